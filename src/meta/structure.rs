//! Checks that metadata is one tree with the right link counts. A mount relies on that, and fsck
//! reports where it is not so. Nothing here uses the totals that the metadata keeps.

use std::fmt;

use super::inode::{Body, Inode};
use super::metadata::Metadata;
use super::namespace::Namespace;
use crate::format::op::Place;
use crate::units::{Ino, ZoneId, blocks_for};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Flaw {
    NoRoot,
    /// An entry names an inode that does not exist.
    Dangling {
        directory: Ino,
        name: Box<[u8]>,
    },
    /// An entry names a directory that has a name already, as happens in a cycle.
    SecondName {
        directory: Ino,
        name: Box<[u8]>,
    },
    /// No path leads to an inode that claims links.
    Unreachable {
        ino: Ino,
    },
    WrongParent {
        ino: Ino,
        parent: Ino,
    },
    LinkCount {
        ino: Ino,
        recorded: u32,
        counted: u32,
    },
    /// A file has data beyond its size.
    BeyondEnd {
        ino: Ino,
    },
    /// A zone has no summary, and the checkpoint does not hold all its owners.
    MissingOwners {
        zone: ZoneId,
    },
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Flaw::NoRoot => write!(f, "the root directory is missing"),
            Flaw::Dangling { directory, name } => {
                write!(f, "\"{}\" in directory {directory} names no inode", name.escape_ascii())
            }
            Flaw::SecondName { directory, name } => write!(
                f,
                "\"{}\" in directory {directory} is a second name for a directory",
                name.escape_ascii()
            ),
            Flaw::Unreachable { ino } => write!(f, "no path leads to inode {ino}"),
            Flaw::WrongParent { ino, parent } => {
                write!(f, "directory {ino} does not name its parent, {parent}")
            }
            Flaw::LinkCount { ino, recorded, counted } => {
                write!(f, "inode {ino} has {counted} links and records {recorded}")
            }
            Flaw::BeyondEnd { ino } => write!(f, "inode {ino} has data beyond its size"),
            Flaw::MissingOwners { zone } => write!(f, "zone {zone} lacks some of its checksums"),
        }
    }
}

pub fn check(metadata: &Metadata) -> Vec<Flaw> {
    let mut flaws = check_tree(&metadata.namespace());
    for (&zone, owners) in metadata.zones.owners() {
        if owners.len() != metadata.zones[zone].length as usize {
            flaws.push(Flaw::MissingOwners { zone });
        }
    }
    flaws
}

/// Checks the live inodes alone.
pub fn check_tree(namespace: &Namespace<'_>) -> Vec<Flaw> {
    let inodes: Vec<&Inode> = namespace.tree().inodes().collect();
    if !inodes.first().is_some_and(|root| root.record.ino == Ino::ROOT && root.is_directory()) {
        return vec![Flaw::NoRoot];
    }
    let mut flaws = Vec::new();
    let links = count_links(&inodes, &mut flaws);
    for (inode, counted) in inodes.into_iter().zip(links) {
        let (ino, recorded) = (inode.record.ino, inode.record.nlink);
        let has_entries = inode.directory().is_ok_and(|directory| !directory.is_empty());
        if counted == 0 && (recorded > 0 || has_entries) {
            flaws.push(Flaw::Unreachable { ino });
        } else if counted != recorded {
            flaws.push(Flaw::LinkCount { ino, recorded, counted });
        }
        if let Body::File(file) = inode.body()
            && file
                .range(blocks_for(inode.record.size)..u64::MAX)
                .any(|e| e.place != Place::Reserved)
        {
            flaws.push(Flaw::BeyondEnd { ino });
        }
    }
    flaws
}

/// Walks the tree from the root, which is first in `inodes`, and counts the links to each.
fn count_links(inodes: &[&Inode], flaws: &mut Vec<Flaw>) -> Vec<u32> {
    let numbers: Vec<Ino> = inodes.iter().map(|inode| inode.record.ino).collect();
    let mut links = vec![0; inodes.len()];
    let mut to_visit = vec![(0, Ino::ROOT)];
    links[0] = 2;
    while let Some((index, parent)) = to_visit.pop() {
        let directory = numbers[index];
        if inodes[index].record.parent != parent {
            flaws.push(Flaw::WrongParent { ino: directory, parent });
        }
        for entry in inodes[index].directory().into_iter().flat_map(|entries| entries.entries()) {
            match numbers.binary_search(&entry.ino) {
                Err(_) => flaws.push(Flaw::Dangling { directory, name: entry.name.clone() }),
                Ok(child) if !inodes[child].is_directory() => links[child] += 1,
                Ok(child) if links[child] > 0 => {
                    flaws.push(Flaw::SecondName { directory, name: entry.name.clone() });
                }
                Ok(child) => {
                    links[child] = 2;
                    links[index] += 1;
                    to_visit.push((child, directory));
                }
            }
        }
    }
    links
}
