//! The checker's own tests, on small made-up crates.

use std::fs;

use crate::loops::Loop;
use crate::modules::Crate;
use crate::{layers, loops, resolve};

/// Each file's name and text. The root is `lib.rs`.
type Files<'a> = &'a [(&'a str, &'a str)];

fn read(files: Files<'_>) -> Crate {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let file = folder.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    }
    Crate::read(&folder.path().join("lib.rs")).unwrap()
}

/// The pairs of files in which the first imports the second, as `a.rs > b.rs`.
fn edges(files: Files<'_>) -> Vec<String> {
    let imports = resolve::imports(&read(files));
    let mut edges: Vec<String> =
        imports.iter().map(|import| format!("{} > {}", import.from.name.display(), import.to.name.display())).collect();
    edges.dedup();
    edges
}

/// The edges of a crate in which `a.rs` has this text, and `lib.rs` re-exports all that `b.rs` defines.
fn edges_of(a: &str) -> Vec<String> {
    let b = "pub struct B; pub const LIMIT: u8 = 1; pub fn limit() {} fn hidden() {}
             #[macro_export] macro_rules! shout { () => {} }";
    edges(&[("lib.rs", "mod a; mod b; pub use b::*; pub use b::B as Renamed;"), ("a.rs", a), ("b.rs", b)])
}

fn members(loops: Vec<Loop>) -> Vec<String> {
    loops.iter().map(|found| found.members.join(" ")).collect()
}

#[test]
fn every_way_to_name_an_item_imports_the_file_that_defines_it() {
    for a in [
        "use crate::b::B;",
        "use super::{b::{B as _}};",
        "use crate::B;",
        "use crate::Renamed;",
        "use crate::b::{self as other}; fn f() { other::limit() }",
        "use crate::*; fn f(_: Vec<B>) {}",
        "use crate::*; fn f() { let limit = limit(); }",
        "use crate::*; fn f(n: u8) { match n { LIMIT => {} _ => {} } }",
        "use crate::*; fn f() { println!(\"{LIMIT:?}\") }",
        "pub use crate::b::B; fn f() -> B {}",
        "fn f() { use crate::b::limit; }",
        "fn f() { self::super::b::B::new() }",
        "fn f() { crate::b::MadeByAMacro::new() }",
        "fn f() { assert!(matches!(1, 0..crate::LIMIT)) }",
        "fn f() { shout!() }",
        "fn f() { crate::shout!() }",
        "macro_rules! m { () => { $crate::b::limit() } }",
        "struct A { #[arg(default_value_t = crate::LIMIT)] n: u8 }",
        "struct A { #[serde(default = \"crate::b::limit\")] n: u8 }",
        "mod inline { use super::super::B; }",
        "#[cfg(not(test))] use crate::B;",
    ] {
        assert_eq!(edges_of(a), ["a.rs > b.rs"], "{a}");
    }
}

#[test]
fn tests_re_exports_and_namesakes_import_nothing() {
    for a in [
        "pub use crate::b::B; pub(crate) use crate::b::limit;",
        "#[cfg(test)] use crate::B;",
        "#[cfg(test)] mod tests;",
        "#[cfg(all(test, unix))] mod tests { use crate::B; }",
        "struct A; impl A { #[cfg(test)] fn f() -> crate::B {} }",
        "/// See [`crate::B`].\nfn f() -> &'static str { \"crate::B\" }",
        "use crate::*; struct B; fn f() -> B {}",
        "use crate::*; use other::B; fn f() -> B {}",
        "use crate::*; fn f(limit: u8) -> u8 { limit }",
        "use crate::*; fn f() { info!(limit = self.limit) }",
        "use crate::b::*; fn f() { hidden() }",
    ] {
        assert_eq!(edges_of(a), [""; 0], "{a}");
    }
}

#[test]
fn a_glob_imports_the_traits_that_it_brings() {
    let files = [("lib.rs", "mod a; trait Shout {}"), ("a.rs", "use super::*; fn f() { 1.shout() }")];
    assert_eq!(edges(&files), ["a.rs > lib.rs"]);
}

#[test]
fn a_function_may_share_its_module_s_name() {
    let files =
        [("lib.rs", "mod a; mod run; pub use run::run;"), ("a.rs", "use crate::run;"), ("run.rs", "pub fn run() {}")];
    assert_eq!(edges(&files), ["a.rs > run.rs"]);
}

#[test]
fn modules_are_found_wherever_their_files_are() {
    let files = [
        ("lib.rs", "mod a; mod b; #[path = \"elsewhere/other.rs\"] mod c;"),
        ("a.rs", "mod x; use x::X;"),
        ("a/x.rs", "pub struct X(crate::b::Y);"),
        ("b/mod.rs", "mod y; pub use self::y::Y;"),
        ("b/y.rs", "pub struct Y(crate::c::C);"),
        ("elsewhere/other.rs", "pub struct C;"),
    ];
    assert_eq!(edges(&files), ["a/x.rs > b/y.rs", "a.rs > a/x.rs", "b/y.rs > elsewhere/other.rs"]);
}

#[test]
fn a_loop_is_named_with_its_imports_and_without_bystanders() {
    let imports = resolve::imports(&read(&[
        ("lib.rs", "mod a; mod b; mod c; mod d; use a::A;"),
        ("a.rs", "pub struct A(crate::b::B);"),
        ("b.rs", "pub struct B(crate::c::C, crate::d::D);"),
        ("c.rs", "pub struct C(crate::a::A);"),
        ("d.rs", "pub struct D;"),
    ]));
    let described: Vec<String> = loops::among_files(&imports).iter().map(Loop::to_string).collect();
    let expected = "these import each other in a loop: a.rs, b.rs, c.rs
    a.rs imports `crate::b::B` from b.rs
    b.rs imports `crate::c::C` from c.rs
    c.rs imports `crate::a::A` from a.rs\n";
    assert_eq!(described, [expected]);
}

#[test]
fn a_parent_may_use_its_child_or_define_for_it_but_not_both() {
    let loops_with = |parent| {
        let files =
            [("lib.rs", parent), ("child.rs", "pub struct Child(super::Shared);"), ("shared.rs", "pub struct Shared;")];
        members(loops::among_files(&resolve::imports(&read(&files))))
    };
    assert_eq!(loops_with("mod child; pub use child::Child; struct Shared;"), [""; 0]);
    assert_eq!(loops_with("mod child; mod shared; use shared::Shared; fn f(_: child::Child) {}"), [""; 0]);
    assert_eq!(loops_with("mod child; struct Shared; fn f(_: child::Child) {}"), ["child.rs lib.rs"]);
}

#[test]
fn siblings_can_form_a_loop_where_no_files_do() {
    let imports = resolve::imports(&read(&[
        ("lib.rs", "mod top { mod a { mod high; mod low; } mod b; }"),
        ("top/a/high.rs", "use crate::top::b::B;"),
        ("top/a/low.rs", "pub struct Low;"),
        ("top/b.rs", "pub struct B(super::a::low::Low);"),
    ]));
    assert_eq!(members(loops::among_files(&imports)), [""; 0]);
    assert_eq!(members(loops::among_siblings(&imports)), ["top::a top::b"]);
}

#[test]
fn layers_are_listed_and_import_only_downwards() {
    let source = read(&[
        ("lib.rs", "mod high; mod low; mod stray; mod internals { pub use crate::low::Low; } struct Root(high::High);"),
        ("high.rs", "pub struct High(crate::low::Low);"),
        ("low/mod.rs", "mod inner; pub struct Low(crate::Root);"),
        ("low/inner.rs", "use crate::high::High;"),
        ("stray.rs", ""),
    ]);
    let expected = [
        "`stray` is not a layer",
        "low/inner.rs imports `crate::high::High` from high.rs, which is above it",
        "low/mod.rs imports `crate::Root` from lib.rs, which is above it",
    ];
    assert_eq!(layers::violations(&source, &["high", "low"]), expected);
}
