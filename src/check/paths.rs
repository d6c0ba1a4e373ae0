//! Paths for reports, found in one pass over the directories, which need not form a tree.

use std::collections::HashMap;

use crate::error::Result;
use crate::meta::namespace::Namespace;
use crate::units::Ino;

/// A path is followed up through this many directories, which also ends a cycle.
const DEEPEST: usize = 256;

/// One name for each inode that has any.
#[derive(Default)]
pub struct Paths(HashMap<Ino, (Ino, Box<[u8]>)>);

impl Paths {
    pub fn of(namespace: &Namespace<'_>) -> Result<Paths> {
        let mut paths = Paths::default();
        namespace.for_each_entry(|directory, name, ino| paths.add(directory, name, ino))?;
        Ok(paths)
    }

    /// Records a name, unless the inode has one.
    pub fn add(&mut self, directory: Ino, name: &[u8], ino: Ino) {
        self.0.entry(ino).or_insert_with(|| (directory, name.into()));
    }

    pub fn has_name(&self, ino: Ino) -> bool {
        self.0.contains_key(&ino)
    }

    /// The names from the root down. If one is not known, the list begins with an inode's number.
    pub fn components(&self, ino: Ino) -> Vec<Box<[u8]>> {
        let (mut names, mut at) = (Vec::new(), ino);
        while at != Ino::ROOT {
            match self.0.get(&at) {
                Some(_) if names.len() == DEEPEST => return vec![number(ino)],
                Some((directory, name)) => {
                    names.push(name.clone());
                    at = *directory;
                }
                None => {
                    names.push(number(at));
                    break;
                }
            }
        }
        names.reverse();
        names
    }

    pub fn display(&self, ino: Ino) -> String {
        format!("/{}", String::from_utf8_lossy(&self.components(ino).join(&b'/')))
    }
}

/// The name of an inode whose own is not known.
pub fn number(ino: Ino) -> Box<[u8]> {
    format!("#{ino}").into_bytes().into()
}
