//! Imports run downward, and never in a circle.

use std::collections::BTreeSet;

use crate::sources::Sources;

/// The library's modules. Each may use only those after it.
const LAYERS: &[&str] = &[
    "cli",
    "fuse",
    "control",
    "files",
    "volume",
    "check",
    "gc",
    "meta",
    "zones",
    "policy",
    "format",
    "recording",
    "error",
    "stage",
    "device",
    "counters",
    "blocks",
    "sync",
    "units",
];

/// The files that lead back to themselves, by what they use.
fn files_in_circles(sources: &Sources) -> Vec<&str> {
    let uses = sources.uses();
    let leads_to_itself = |file: &&str| {
        let (mut reached, mut to_visit) = (BTreeSet::new(), vec![*file]);
        while let Some(next) = to_visit.pop() {
            to_visit.extend(uses[next].iter().filter(|&&used| reached.insert(used)));
        }
        reached.contains(file)
    };
    uses.keys().copied().filter(leads_to_itself).collect()
}

/// Each file that uses a file of a higher layer, with that file.
fn upward_uses(sources: &Sources) -> Vec<(&str, &str)> {
    let depth = |file: &str| {
        let module = file.split(['/', '.']).next().unwrap();
        let depth = LAYERS.iter().position(|&layer| layer == module);
        depth.unwrap_or_else(|| panic!("add `{module}` to LAYERS, and to docs/design.md"))
    };
    let mut upward = Vec::new();
    for (file, used) in sources.uses() {
        let higher = used.into_iter().filter(|used| depth(used) < depth(file));
        upward.extend(higher.map(|used| (file, used)));
    }
    upward
}

#[test]
fn no_files_use_each_other_in_a_circle() {
    for directory in ["src", "tools/cli", "tools/lab"] {
        let sources = Sources::read(directory);
        assert_eq!(files_in_circles(&sources), [""; 0], "in {directory}");
    }
}

#[test]
fn each_layer_uses_only_those_below_it() {
    assert_eq!(upward_uses(&Sources::read("src")), []);
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let uses_of_a = [
        "use super::a::A;",
        "use crate::{units::Ino, meta::a::{self, A as Renamed}};",
        "use super::A;",
        "use super::a; fn f() { a::run() }",
        "fn f() { crate::meta::a::run() }",
    ];
    let with = |b| {
        Sources::parse([
            ("lib.rs", "mod meta;"),
            ("meta/mod.rs", "mod a; mod b; pub use self::a::A;"),
            ("meta/a.rs", "use super::b::B; pub struct A(B);"),
            ("meta/b.rs", b),
        ])
    };
    for b in uses_of_a {
        assert_eq!(files_in_circles(&with(b)), ["meta/a.rs", "meta/b.rs"], "{b}");
    }
    let only_mentions = "// super::a::A\nconst TEXT: (char, &str) = ('\"', \"super::a::A\");";
    assert_eq!(files_in_circles(&with(only_mentions)), [""; 0]);
}

#[test]
fn a_use_of_a_higher_layer_is_found() {
    let sources = Sources::parse([
        ("lib.rs", "mod cli; mod fuse;"),
        ("cli.rs", "use crate::fuse::Mounted;"),
        ("fuse.rs", "fn f() { crate::cli::when_free() }"),
    ]);
    assert_eq!(upward_uses(&sources), [("fuse.rs", "cli.rs")]);
}

/// The compiler then refuses any use of them outside `meta`.
#[test]
fn inodes_and_the_tree_are_visible_only_within_meta() {
    let sources = Sources::read("src");
    for (name, declaration) in [
        ("meta/inode.rs", "pub(super) struct Inode"),
        ("meta/inode.rs", "pub(super) enum Body"),
        ("meta/tree.rs", "pub(super) struct Tree"),
    ] {
        let file = sources.files().find(|file| file.name == name).unwrap();
        assert!(file.contains(declaration), "{name} lacks `{declaration}`");
    }
}
