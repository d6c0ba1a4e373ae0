//! The reference model: a file system in a few maps, written with no thought for speed or for how
//! the volume works. Cloning one is cheap, so a test can keep one for each step.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use zonal::{Allocate, FileKind, Ino, RenameMode, Volume};

use super::workload::Action;

const BLOCK: u64 = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Node {
    pub kind: FileKind,
    pub permissions: u32,
    /// A file's bytes, or a link's target.
    pub bytes: Vec<u8>,
    /// The blocks of a file that are written or reserved.
    pub allocated: BTreeSet<u64>,
    pub entries: BTreeMap<Vec<u8>, Ino>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Node {
    fn new(kind: FileKind, permissions: u32, bytes: Vec<u8>) -> Node {
        let (allocated, entries, xattrs) = Default::default();
        Node { kind, permissions, bytes, allocated, entries, xattrs }
    }

    fn grow(&mut self, size: u64) {
        self.bytes.resize(self.bytes.len().max(size as usize), 0);
    }
}

/// A refusal, named as the variant of [`zonal::Error`] is.
pub type Outcome = Result<(), &'static str>;

fn refuse_if(condition: bool, error: &'static str) -> Outcome {
    if condition { Err(error) } else { Ok(()) }
}

pub type Nodes = BTreeMap<Ino, Arc<Node>>;

#[derive(Clone, Debug)]
pub struct Model {
    pub nodes: Nodes,
    /// The oldest first. A snapshot does not keep reservations, so none says what is allocated.
    pub snapshots: Vec<(String, Arc<Nodes>)>,
    pub held: BTreeSet<Ino>,
    /// The number that the next new inode gets.
    pub next: u64,
}

impl Default for Model {
    fn default() -> Model {
        let root = Node::new(FileKind::Directory, 0o755, Vec::new());
        let nodes = [(Ino::ROOT, Arc::new(root))].into();
        Model { nodes, snapshots: Vec::new(), held: BTreeSet::new(), next: 2 }
    }
}

impl Model {
    /// Carries out an action on inodes that exist, or refuses it and changes nothing.
    pub fn apply(&mut self, action: &Action) -> Outcome {
        match action.clone() {
            Action::Create { directory, name, kind, target } => {
                refuse_if(self.find(directory, &name)?.is_some(), "Exists")?;
                let ino = Ino(self.next);
                self.next += 1;
                self.nodes.insert(ino, Arc::new(Node::new(kind, 0o600, target)));
                self.node(directory).entries.insert(name, ino);
            }
            Action::Link { ino, directory, name } => {
                refuse_if(self.find(directory, &name)?.is_some(), "Exists")?;
                refuse_if(self.is_directory(ino), "NotPermitted")?;
                self.node(directory).entries.insert(name, ino);
            }
            Action::Remove { directory, name, as_directory } => {
                self.check_removable(
                    self.find(directory, &name)?.ok_or("NotFound")?,
                    as_directory,
                )?;
                self.node(directory).entries.remove(&name);
            }
            Action::Rename { from, to, mode } => self.rename(from, to, mode)?,
            Action::Write { ino, offset, seed, length } => {
                let (file, end) = (self.file(ino)?, offset + length as u64);
                file.grow(end);
                file.bytes[offset as usize..end as usize]
                    .copy_from_slice(&super::noise(seed, length));
                file.allocated.extend(offset / BLOCK..end.div_ceil(BLOCK));
            }
            Action::Truncate { ino, size } => {
                let file = self.file(ino)?;
                file.bytes.resize(size as usize, 0);
                file.allocated.retain(|&block| block < size.div_ceil(BLOCK));
            }
            Action::Allocate { ino, offset, length, mode } => {
                let (file, end) = (self.file(ino)?, offset + length);
                if !matches!(mode, Allocate::Reserve { .. }) {
                    file.bytes
                        .iter_mut()
                        .take(end as usize)
                        .skip(offset as usize)
                        .for_each(|b| *b = 0);
                }
                if let Allocate::Reserve { keep_size } | Allocate::Zero { keep_size } = mode {
                    file.allocated.extend(offset / BLOCK..end.div_ceil(BLOCK));
                    file.grow(if keep_size { 0 } else { end });
                } else {
                    file.allocated
                        .retain(|&block| block * BLOCK < offset || (block + 1) * BLOCK > end);
                }
            }
            Action::Chmod { ino, permissions } => self.node(ino).permissions = permissions,
            Action::Xattr { ino, name, value: Some(value) } => {
                drop(self.node(ino).xattrs.insert(name, value))
            }
            Action::Xattr { ino, name, value: None } => {
                self.node(ino).xattrs.remove(&name).ok_or("NoAttribute")?;
            }
            Action::Hold(ino) => drop(self.held.insert(ino)),
            Action::Release(ino) => drop(self.held.remove(&ino)),
            Action::Snapshot(name) => {
                refuse_if(self.snapshot(&name).is_ok(), "Exists")?;
                self.snapshots.push((name, without_allocation(&self.reopened().nodes).into()));
            }
            Action::DeleteSnapshot(name) | Action::HideSnapshot(name) => {
                drop(self.snapshots.remove(self.snapshot(&name)?))
            }
            Action::Receive(stream) => {
                self.nodes = Nodes::clone(&stream.files);
                self.snapshots.push((stream.snapshot.name.clone(), stream.files.clone()));
            }
            Action::Sync | Action::Confirm | Action::Checkpoint | Action::Merge(_) => {}
        }
        self.reap();
        Ok(())
    }

    /// What is left after a close or a crash, which release every hold.
    pub fn reopened(&self) -> Model {
        let mut model = Model { held: BTreeSet::new(), ..self.clone() };
        model.reap();
        model
    }

    /// What is left after a rollback. [`Model::learn_allocation`] must follow.
    pub fn rolled_back(&self, name: &str) -> Model {
        let snapshots = self.snapshots[..=self.snapshot(name).unwrap()].to_vec();
        let nodes = Nodes::clone(&snapshots.last().unwrap().1);
        Model { nodes, snapshots, held: BTreeSet::new(), next: self.next }
    }

    /// Takes over which blocks are allocated, after the files have come from a snapshot.
    pub fn learn_allocation(&mut self, volume: &Volume) {
        for (&ino, node) in self.nodes.iter_mut().filter(|(_, node)| node.kind == FileKind::File) {
            Arc::make_mut(node).allocated = observe(volume, ino).unwrap().0.allocated;
        }
    }

    fn snapshot(&self, name: &str) -> Result<usize, &'static str> {
        self.snapshots.iter().position(|(other, _)| other == name).ok_or("NotFound")
    }

    fn reap(&mut self) {
        let named = self.nodes.values().flat_map(|node| node.entries.values());
        let kept: BTreeSet<Ino> = named.chain(&self.held).chain([&Ino::ROOT]).copied().collect();
        self.nodes.retain(|ino, _| kept.contains(ino));
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        Arc::make_mut(self.nodes.get_mut(&ino).unwrap())
    }

    fn file(&mut self, ino: Ino) -> Result<&mut Node, &'static str> {
        refuse_if(self.is_directory(ino), "IsDirectory")?;
        refuse_if(self.nodes[&ino].kind != FileKind::File, "Invalid")?;
        Ok(self.node(ino))
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.nodes[&ino].kind == FileKind::Directory
    }

    fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<Ino>, &'static str> {
        refuse_if(!self.is_directory(directory), "NotDirectory")?;
        refuse_if(self.links(directory) == 0, "NotFound")?;
        Ok(self.nodes[&directory].entries.get(name).copied())
    }

    fn links(&self, ino: Ino) -> usize {
        let entries = self.nodes.values().flat_map(|node| node.entries.values());
        let names = entries.filter(|&&entry| entry == ino).count() + usize::from(ino == Ino::ROOT);
        if names == 0 || !self.is_directory(ino) {
            return names;
        }
        2 + self.nodes[&ino].entries.values().filter(|&&child| self.is_directory(child)).count()
    }

    fn contains(&self, ancestor: Ino, ino: Ino) -> bool {
        ancestor == ino
            || self.nodes[&ancestor].entries.values().any(|&child| self.contains(child, ino))
    }

    fn check_removable(&self, ino: Ino, as_directory: bool) -> Outcome {
        refuse_if(self.is_directory(ino) && !as_directory, "IsDirectory")?;
        refuse_if(!self.is_directory(ino) && as_directory, "NotDirectory")?;
        refuse_if(!self.nodes[&ino].entries.is_empty(), "NotEmpty")
    }

    fn rename(&mut self, from: (Ino, Vec<u8>), to: (Ino, Vec<u8>), mode: RenameMode) -> Outcome {
        let ino = self.find(from.0, &from.1)?.ok_or("NotFound")?;
        let other = self.find(to.0, &to.1)?;
        refuse_if(mode == RenameMode::NoReplace && other.is_some(), "Exists")?;
        refuse_if(mode == RenameMode::Exchange && other.is_none(), "NotFound")?;
        if other == Some(ino) {
            return Ok(());
        }
        refuse_if(self.contains(ino, to.0), "Invalid")?;
        match other {
            Some(other) if mode == RenameMode::Exchange => {
                refuse_if(self.contains(other, from.0), "Invalid")?;
                self.node(from.0).entries.insert(from.1, other);
            }
            _ => {
                other
                    .map_or(Ok(()), |other| self.check_removable(other, self.is_directory(ino)))?;
                self.node(from.0).entries.remove(&from.1);
            }
        }
        self.node(to.0).entries.insert(to.1, ino);
        Ok(())
    }

    /// The first way in which a volume is not this model, if there is one.
    pub fn difference(&self, volume: &Volume) -> Option<String> {
        let inodes = volume.space().inodes;
        if inodes != self.nodes.len() as u64 {
            return Some(format!("there are {inodes} inodes and not {}", self.nodes.len()));
        }
        match read_snapshots(volume, Ino::ROOT) {
            Ok(snapshots) if snapshots == self.snapshots => {}
            Ok(_) => return Some("the snapshots are wrong".into()),
            Err(error) => return Some(format!("a snapshot cannot be read: {error}")),
        }
        self.nodes.iter().find_map(|(&ino, expected)| {
            let (found, links) = match observe(volume, ino) {
                Ok(observed) => observed,
                Err(error) => return Some(format!("inode {ino}: {error}")),
            };
            let parts = [
                (
                    "type or mode",
                    (found.kind, found.permissions) == (expected.kind, expected.permissions),
                ),
                ("link count", links == self.links(ino)),
                ("size", found.bytes.len() == expected.bytes.len()),
                ("bytes", found.bytes == expected.bytes),
                ("allocated blocks", found.allocated == expected.allocated),
                ("entries", found.entries == expected.entries),
                ("xattrs", found.xattrs == expected.xattrs),
            ];
            parts
                .iter()
                .find(|(_, same)| !same)
                .map(|(part, _)| format!("inode {ino}: wrong {part}"))
        })
    }
}

pub fn without_allocation(nodes: &Nodes) -> Nodes {
    let bare = |node: &Node| Arc::new(Node { allocated: BTreeSet::new(), ..node.clone() });
    nodes.iter().map(|(&ino, node)| (ino, bare(node))).collect()
}

/// All inodes from a directory down, by their live numbers. That directory passes for the root.
pub fn read_tree(volume: &Volume, top: Ino) -> zonal::Result<Nodes> {
    let (mut nodes, mut unread) = (BTreeMap::new(), vec![top]);
    while let Some(ino) = unread.pop() {
        let (mut node, _) = observe(volume, ino)?;
        for child in node.entries.values_mut() {
            unread.push(std::mem::replace(child, child.live()));
        }
        nodes.insert(if ino == top { Ino::ROOT } else { ino.live() }, Arc::new(node));
    }
    Ok(nodes)
}

/// What each snapshot has in a directory.
pub fn read_snapshots(volume: &Volume, top: Ino) -> zonal::Result<Vec<(String, Arc<Nodes>)>> {
    let read = |(name, root): (String, Ino)| {
        let nodes = read_tree(volume, top.in_snapshot(root.snapshot().unwrap()))?;
        Ok((name, without_allocation(&nodes).into()))
    };
    volume.snapshot_roots().into_iter().map(read).collect()
}

/// An inode as the volume has it, and its link count.
pub fn observe(volume: &Volume, ino: Ino) -> zonal::Result<(Node, usize)> {
    let attr = volume.attr(ino)?;
    let mut node = Node::new(attr.kind, attr.permissions, Vec::new());
    match attr.kind {
        FileKind::File => {
            node.bytes = super::sim::contents(volume, ino)?;
            let extents = volume.extents(ino)?.into_iter();
            node.allocated =
                extents.flat_map(|e| e.offset / BLOCK..(e.offset + e.length) / BLOCK).collect();
            // A snapshot counts what was reserved, and lists no extent for it.
            let listed = node.allocated.len() as u64 * BLOCK;
            assert!(
                attr.allocated == listed || ino.snapshot().is_some() && attr.allocated > listed
            );
        }
        FileKind::Symlink => node.bytes = volume.read_link(ino)?,
        FileKind::Directory => {
            let entries = volume.read_dir(ino, 0, usize::MAX)?.into_iter();
            node.entries = entries.map(|entry| (entry.name, entry.attr.ino)).collect();
        }
        _ => {}
    }
    for name in volume.xattr_names(ino)? {
        node.xattrs.insert(name.clone(), volume.xattr(ino, &name)?);
    }
    Ok((node, attr.nlink as usize))
}
