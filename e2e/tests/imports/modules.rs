//! Reads a crate's tree of modules from its source files.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use syn::{Expr, ExprLit, Item, ItemMod, Lit};

use crate::paths::{Mentions, Segments, is_private, is_test_only};

pub struct Crate {
    /// Each module by its path from the crate's root. The root's own path is empty.
    pub modules: BTreeMap<Segments, Module>,
}

pub struct Module {
    /// The file that holds it, relative to the folder of the crate's root file.
    pub file: PathBuf,
    /// The module that is the whole of that file. It is this one, unless this one is written inline.
    pub file_module: Segments,
    pub definitions: Vec<Definition>,
    pub mentions: Mentions,
}

/// An item other than a module.
pub struct Definition {
    pub name: String,
    pub is_private: bool,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Its methods can be called without naming it.
    Trait,
    /// It can be in scope without a `use`.
    Macro,
    Other,
}

/// Where a module is written.
struct Location {
    path: Segments,
    file: PathBuf,
    file_module: Segments,
    /// The folder that holds the files of its child modules.
    child_folder: PathBuf,
}

impl Crate {
    /// Reads the crate whose `lib.rs` or `main.rs` is `root_file`.
    pub fn read(root_file: &Path) -> Result<Self> {
        let folder = root_file.parent().context("the root file is in no folder")?;
        let file = root_file.strip_prefix(folder)?.to_owned();
        let root = Location { path: Vec::new(), file, file_module: Vec::new(), child_folder: PathBuf::new() };
        let mut this = Self { modules: BTreeMap::new() };
        this.add_file(folder, root)?;
        Ok(this)
    }

    fn add_file(&mut self, folder: &Path, location: Location) -> Result<()> {
        let file = folder.join(&location.file);
        let text = fs::read_to_string(&file).with_context(|| format!("cannot read {}", file.display()))?;
        let syntax = syn::parse_file(&text).with_context(|| format!("cannot parse {}", file.display()))?;
        if is_test_only(&syntax.attrs) {
            return Ok(());
        }
        self.add_module(folder, location, &syntax.items)
    }

    fn add_module(&mut self, folder: &Path, location: Location, items: &[Item]) -> Result<()> {
        for item in items {
            if let Item::Mod(child) = item
                && !is_test_only(&child.attrs)
            {
                self.add_child(folder, &location, child)?;
            }
        }
        let module = Module {
            file: location.file,
            file_module: location.file_module,
            definitions: items.iter().filter_map(definition).collect(),
            mentions: Mentions::of(items),
        };
        self.modules.insert(location.path, module);
        Ok(())
    }

    fn add_child(&mut self, folder: &Path, parent: &Location, child: &ItemMod) -> Result<()> {
        let name = child.ident.to_string();
        let mut path = parent.path.clone();
        path.push(name.clone());
        let mut child_folder = parent.child_folder.join(&name);

        if let Some((_, items)) = &child.content {
            let inline =
                Location { path, file: parent.file.clone(), file_module: parent.file_module.clone(), child_folder };
            return self.add_module(folder, inline, items);
        }
        let mut file = child_folder.with_extension("rs");
        if let Some(stated) = path_attribute(child) {
            file = parent.file.with_file_name(stated);
            child_folder = file.with_file_name("");
        } else if !folder.join(&file).exists() {
            file = child_folder.join("mod.rs");
        }
        self.add_file(folder, Location { file_module: path.clone(), path, file, child_folder })
    }
}

/// The file that a `#[path = "..."]` attribute names.
fn path_attribute(module: &ItemMod) -> Option<String> {
    let attribute = module.attrs.iter().find(|attribute| attribute.path().is_ident("path"))?;
    match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit { lit: Lit::Str(file), .. }) => Some(file.value()),
        _ => None,
    }
}

fn definition(item: &Item) -> Option<Definition> {
    let (name, is_private, attributes, kind) = match item {
        Item::Const(item) => (&item.ident, is_private(&item.vis), &item.attrs, Kind::Other),
        Item::Enum(item) => (&item.ident, is_private(&item.vis), &item.attrs, Kind::Other),
        Item::Fn(item) => (&item.sig.ident, is_private(&item.vis), &item.attrs, Kind::Other),
        Item::Macro(item) => (item.ident.as_ref()?, false, &item.attrs, Kind::Macro),
        Item::Static(item) => (&item.ident, is_private(&item.vis), &item.attrs, Kind::Other),
        Item::Struct(item) => (&item.ident, is_private(&item.vis), &item.attrs, Kind::Other),
        Item::Trait(item) => (&item.ident, is_private(&item.vis), &item.attrs, Kind::Trait),
        Item::Type(item) => (&item.ident, is_private(&item.vis), &item.attrs, Kind::Other),
        Item::Union(item) => (&item.ident, is_private(&item.vis), &item.attrs, Kind::Other),
        _ => return None,
    };
    if is_test_only(attributes) {
        return None;
    }
    Some(Definition { name: name.to_string(), is_private, kind })
}
