//! Follows each path through `use` declarations and globs, to the module that defines what it names.

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;

use crate::modules::{Crate, Kind, Module};
use crate::paths::Segments;

/// One file's use of an item that another file of the same crate defines.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Import {
    pub from: File,
    pub to: File,
    /// The path as it is written.
    pub path: String,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct File {
    pub name: PathBuf,
    pub module: Segments,
}

impl File {
    fn of(module: &Module) -> Self {
        Self { name: module.file.clone(), module: module.file_module.clone() }
    }
}

impl fmt::Display for Import {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} imports `{}` from {}", self.from.name.display(), self.path, self.to.name.display())
    }
}

/// What a name stands for. One name can stand for both a module and a function.
#[derive(Clone)]
enum Target {
    Module(Segments),
    /// An item, by the module that defines it.
    ItemOf(Segments),
    /// Something from another crate.
    External,
}

pub fn imports(source: &Crate) -> BTreeSet<Import> {
    let mut resolver = Resolver { source, open_lookups: Vec::new() };
    let mut imports = BTreeSet::new();
    for (module_path, module) in &source.modules {
        for (path, target) in resolver.mentioned_by(module_path) {
            let Target::ItemOf(definer) = target else { continue };
            let definer = &source.modules[&definer];
            if definer.file != module.file {
                imports.insert(Import { from: File::of(module), to: File::of(definer), path: path.join("::") });
            }
        }
    }
    imports
}

struct Resolver<'a> {
    source: &'a Crate,
    /// The lookups under way, as a module and a name. Globs that lead back to one of them end there.
    open_lookups: Vec<(Segments, String)>,
}

impl Resolver<'_> {
    /// Everything that a module names, with the path by which it does so.
    fn mentioned_by(&mut self, module: &Segments) -> Vec<(Segments, Target)> {
        let mentions = &self.source.modules[module].mentions;
        let mut paths = mentions.paths.clone();
        for declaration in mentions.uses.iter().filter(|declaration| declaration.is_private) {
            paths.insert(declaration.path.clone());
            if declaration.name.is_none() {
                paths.extend(self.traits_in_glob(module, &declaration.path));
            }
        }

        let mut mentioned = Vec::new();
        for path in paths {
            for target in self.resolve(module, &path) {
                mentioned.push((path.clone(), target));
            }
        }
        for name in &mentions.macros {
            if let Some(target) = self.find_macro(name) {
                mentioned.push((vec![format!("{name}!")], target));
            }
        }
        mentioned
    }

    /// The traits that a glob brings into scope. They count as used, since a method call does not name its trait.
    fn traits_in_glob(&mut self, module: &Segments, glob: &Segments) -> Vec<Segments> {
        let Some(globbed) = first_module(&self.resolve(module, glob)) else { return Vec::new() };
        let definitions = self.source.modules[&globbed].definitions.iter();
        definitions.filter(|item| item.kind == Kind::Trait).map(|item| vec![item.name.clone()]).collect()
    }

    fn find_macro(&self, name: &str) -> Option<Target> {
        let defines =
            |module: &Module| module.definitions.iter().any(|item| item.kind == Kind::Macro && item.name == name);
        let (path, _) = self.source.modules.iter().find(|(_, module)| defines(module))?;
        Some(Target::ItemOf(path.clone()))
    }

    /// What `path` stands for, when it is written in `module`.
    fn resolve(&mut self, module: &Segments, path: &[String]) -> Vec<Target> {
        let mut targets = vec![Target::Module(module.clone())];
        for (position, name) in path.iter().enumerate() {
            // What follows a type is a variant or an associated item, which belongs with the type.
            let Some(mut scope) = first_module(&targets) else { break };
            targets = match name.as_str() {
                "crate" => vec![Target::Module(Vec::new())],
                "self" => vec![Target::Module(scope)],
                "super" => {
                    scope.pop();
                    vec![Target::Module(scope)]
                }
                _ => {
                    let found = self.look_up(&scope, name, module);
                    if !found.is_empty() {
                        found
                    } else if position == 0 {
                        vec![Target::External]
                    } else {
                        // The crate compiles, so a macro made this item, or it is itself an exported macro.
                        vec![self.find_macro(name).unwrap_or(Target::ItemOf(scope))]
                    }
                }
            };
        }
        targets
    }

    /// What `name` stands for in the module `scope`, as far as the module `viewer` can see.
    fn look_up(&mut self, scope: &Segments, name: &str, viewer: &Segments) -> Vec<Target> {
        let module = &self.source.modules[scope];
        let is_visible = |is_private: bool| !is_private || viewer.starts_with(scope);
        let mut found = Vec::new();

        let mut child = scope.clone();
        child.push(name.to_owned());
        if self.source.modules.contains_key(&child) {
            found.push(Target::Module(child));
        }
        if module.definitions.iter().any(|item| item.name == name && is_visible(item.is_private)) {
            found.push(Target::ItemOf(scope.clone()));
        }

        let lookup = (scope.clone(), name.to_owned());
        if self.open_lookups.contains(&lookup) {
            return found;
        }
        self.open_lookups.push(lookup);
        let declarations = module.mentions.uses.iter().filter(|declaration| is_visible(declaration.is_private));
        for declaration in declarations.clone().filter(|declaration| declaration.name.as_deref() == Some(name)) {
            found.extend(self.resolve(scope, &declaration.path));
        }
        // An item that is defined or imported by name hides those of the globs.
        if found.iter().all(|target| matches!(target, Target::Module(_))) {
            for glob in declarations.filter(|declaration| declaration.name.is_none()) {
                if let Some(globbed) = first_module(&self.resolve(scope, &glob.path)) {
                    found.extend(self.look_up(&globbed, name, scope));
                }
            }
        }
        self.open_lookups.pop();
        found
    }
}

fn first_module(targets: &[Target]) -> Option<Segments> {
    targets.iter().find_map(|target| match target {
        Target::Module(path) => Some(path.clone()),
        _ => None,
    })
}
