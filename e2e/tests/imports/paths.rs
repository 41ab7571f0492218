//! Collects the paths that one module writes: in `use` trees, in code, and in the arguments of macros and attributes.

use std::collections::BTreeSet;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, ImplItem, Item, Lit, Meta, Stmt, UseTree, Visibility};

/// A path such as `crate::net::Interface`, split at each `::`.
pub type Segments = Vec<String>;

/// One leaf of a `use` tree.
pub struct Use {
    pub path: Segments,
    /// The name that it brings into scope. A glob has none.
    pub name: Option<String>,
    pub is_private: bool,
}

#[derive(Default)]
pub struct Mentions {
    /// A `use` inside a function counts as one of its module's.
    pub uses: Vec<Use>,
    /// The paths outside `use` trees.
    pub paths: BTreeSet<Segments>,
    /// The macros that are called by a bare name.
    pub macros: BTreeSet<String>,
    /// The variables that the current function has bound so far. They hide items of the same name.
    variables: BTreeSet<String>,
}

pub fn is_private(visibility: &Visibility) -> bool {
    matches!(visibility, Visibility::Inherited)
}

/// Whether the attributes include `#[cfg(test)]` or `#[cfg(all(test, ...))]`.
pub fn is_test_only(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| {
        let Meta::List(list) = &attribute.meta else { return false };
        let condition = list.tokens.to_string().replace(' ', "");
        list.path.is_ident("cfg") && (condition == "test" || condition.starts_with("all(test,"))
    })
}

impl Mentions {
    /// What these items mention. Child modules are left out.
    pub fn of(items: &[Item]) -> Self {
        let mut mentions = Self::default();
        for item in items {
            mentions.variables.clear();
            mentions.visit_item(item);
        }
        mentions
    }

    fn add_path(&mut self, path: Segments) {
        let is_variable = matches!(&path[..], [name] if self.variables.contains(name));
        if !is_variable {
            self.paths.insert(path);
        }
    }

    fn add_use(&mut self, mut path: Segments, tree: &UseTree, is_private: bool) {
        let (last, name) = match tree {
            UseTree::Path(branch) => {
                path.push(branch.ident.to_string());
                return self.add_use(path, &branch.tree, is_private);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_use(path.clone(), tree, is_private);
                }
                return;
            }
            UseTree::Glob(_) => return self.uses.push(Use { path, name: None, is_private }),
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.to_string())),
        };
        if last != "self" {
            path.push(last.to_string());
        }
        let name = name.or_else(|| path.last().cloned());
        self.uses.push(Use { path, name, is_private });
    }

    /// Finds the paths among tokens that have no fixed grammar.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let tokens: Vec<TokenTree> = tokens.into_iter().collect();
        let mut position = 0;
        while let Some(token) = tokens.get(position) {
            let before = &tokens[..position];
            position += 1;
            match token {
                TokenTree::Group(group) => self.add_tokens(group.stream()),
                TokenTree::Literal(literal) => self.add_format_arguments(&literal.to_string()),
                TokenTree::Punct(_) => {}
                TokenTree::Ident(first) => {
                    let mut path = vec![first.to_string()];
                    while punctuation(&tokens[position..]) == "::"
                        && let Some(TokenTree::Ident(next)) = tokens.get(position + 2)
                    {
                        path.push(next.to_string());
                        position += 3;
                    }
                    let is_member = ends_with_one_dot(before);
                    let is_key = path.len() == 1 && matches!(punctuation(&tokens[position..]).as_str(), ":" | "=");
                    if !is_member && !is_key {
                        self.add_path(path);
                    }
                }
            }
        }
    }

    /// Finds the names in a format string, such as `LIMIT` in `"at most {LIMIT:?}"`.
    fn add_format_arguments(&mut self, literal: &str) {
        for after_brace in literal.replace("{{", "").split('{').skip(1) {
            if let Some((name, _)) = after_brace.split_once(['}', ':']) {
                self.add_path(vec![name.to_owned()]);
            }
        }
    }

    /// Finds the paths that serde and schemars take as strings, as in `#[serde(default = "crate::limits::ttl")]`.
    fn add_quoted_paths(&mut self, tokens: TokenStream) {
        for token in tokens {
            if let TokenTree::Literal(literal) = token
                && let Lit::Str(text) = Lit::new(literal)
                && let Ok(path) = text.parse::<syn::Path>()
                && path.segments.len() > 1
            {
                self.visit_path(&path);
            }
        }
    }
}

/// The punctuation with which the tokens begin.
fn punctuation(tokens: &[TokenTree]) -> String {
    let character = |token: &TokenTree| match token {
        TokenTree::Punct(mark) => Some(mark.as_char()),
        _ => None,
    };
    tokens.iter().map_while(character).collect()
}

/// Whether a field or a method comes next. Two dots are a range.
fn ends_with_one_dot(tokens: &[TokenTree]) -> bool {
    let is_dot = |token: &&TokenTree| matches!(token, TokenTree::Punct(mark) if mark.as_char() == '.');
    tokens.iter().rev().take_while(is_dot).count() == 1
}

fn attributes_of(item: &Item) -> &[Attribute] {
    match item {
        Item::Const(item) => &item.attrs,
        Item::Enum(item) => &item.attrs,
        Item::Fn(item) => &item.attrs,
        Item::Impl(item) => &item.attrs,
        Item::Macro(item) => &item.attrs,
        Item::Static(item) => &item.attrs,
        Item::Struct(item) => &item.attrs,
        Item::Trait(item) => &item.attrs,
        Item::Type(item) => &item.attrs,
        Item::Use(item) => &item.attrs,
        _ => &[],
    }
}

impl Visit<'_> for Mentions {
    fn visit_item(&mut self, item: &Item) {
        match item {
            _ if is_test_only(attributes_of(item)) => {}
            Item::Mod(_) => {}
            Item::Use(item) if item.leading_colon.is_some() => {}
            Item::Use(item) => self.add_use(Vec::new(), &item.tree, is_private(&item.vis)),
            _ => visit::visit_item(self, item),
        }
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        let outer_variables = self.variables.clone();
        match item {
            ImplItem::Const(item) if is_test_only(&item.attrs) => {}
            ImplItem::Fn(item) if is_test_only(&item.attrs) => {}
            _ => visit::visit_impl_item(self, item),
        }
        self.variables = outer_variables;
    }

    fn visit_stmt(&mut self, statement: &Stmt) {
        match statement {
            Stmt::Local(local) if is_test_only(&local.attrs) => {}
            Stmt::Local(local) => {
                // The value comes first, because `let limit = limit();` calls the function that it then hides.
                if let Some(value) = &local.init {
                    self.visit_local_init(value);
                }
                self.visit_pat(&local.pat);
            }
            _ => visit::visit_stmt(self, statement),
        }
    }

    fn visit_field(&mut self, field: &syn::Field) {
        if !is_test_only(&field.attrs) {
            visit::visit_field(self, field);
        }
    }

    fn visit_pat_ident(&mut self, pattern: &syn::PatIdent) {
        // The grammar cannot tell a variable from a constant in a pattern, but the naming convention can.
        let name = pattern.ident.to_string();
        if name.starts_with(char::is_uppercase) {
            self.add_path(vec![name]);
        } else {
            self.variables.insert(name);
        }
        visit::visit_pat_ident(self, pattern);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.add_path(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        if let Some(name) = call.path.get_ident() {
            self.macros.insert(name.to_string());
        } else {
            self.visit_path(&call.path);
        }
        self.add_tokens(call.tokens.clone());
    }

    fn visit_attribute(&mut self, attribute: &Attribute) {
        if let Meta::List(list) = &attribute.meta {
            self.add_tokens(list.tokens.clone());
            self.add_quoted_paths(list.tokens.clone());
        }
    }

    /// The path in `pub(in crate::net)` imports nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}
}
