//! The files that are being recorded, by their paths. Every event goes through here, so a recording
//! is consistent even where the recorder has missed something.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use zonal::recording::{Entry, Event, FileId, Span};

use super::host::{self, Contents};

#[derive(Default)]
pub struct Node {
    pub size: u64,
    /// `None` for a regular file.
    children: Option<BTreeMap<OsString, FileId>>,
    names: u32,
    opens: u32,
    /// The name that it was last given.
    entry: Option<Entry>,
    pin: Vec<u8>,
}

pub struct Tree {
    /// The directory that [`FileId::ROOT`] stands for.
    root: PathBuf,
    nodes: HashMap<FileId, Node>,
    last_id: u64,
    /// What has happened, and has not yet been written.
    pub events: Vec<Event>,
}

impl Tree {
    pub fn new(root: PathBuf) -> Tree {
        let top = Node { children: Some(BTreeMap::new()), names: 1, ..Node::default() };
        Tree { root, nodes: [(FileId::ROOT, top)].into(), last_id: 1, events: Vec::new() }
    }

    /// Takes in all that the root holds, on its own file system, except for `output`.
    pub fn survey(&mut self, output: &Path) -> Result<()> {
        let Ok(top) = self.root.metadata() else { return Ok(()) };
        let (mut directories, mut linked) = (vec![self.root.clone()], HashMap::new());
        while let Some(directory) = directories.pop() {
            let id = self.directory(&directory);
            self.update_pin(id, &directory);
            let listed = fs::read_dir(&directory).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            let mut entries = match listed {
                // The program runs as the same user, and so has no use for it either.
                Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => continue,
                listed => listed.with_context(|| format!("cannot list {directory:?}"))?,
            };
            entries.sort_by_key(fs::DirEntry::file_name);
            for entry in entries {
                let (path, Ok(metadata)) = (entry.path(), entry.metadata()) else { continue };
                if metadata.is_dir() && metadata.dev() == top.dev() {
                    directories.push(path);
                } else if let Some(&file) = linked.get(&(metadata.dev(), metadata.ino())) {
                    self.link(file, &path);
                } else if metadata.is_file() && path != output {
                    let file = self.found(&path, &host::contents(&path, &metadata));
                    self.update_pin(file, &path);
                    if metadata.nlink() > 1 {
                        linked.insert((metadata.dev(), metadata.ino()), file);
                    }
                }
            }
        }
        Ok(())
    }

    /// Whether a path is one of those that are recorded.
    pub fn covers(&self, path: &Path) -> bool {
        let is_virtual = ["/proc", "/sys", "/dev"].iter().any(|top| path.starts_with(top));
        let is_storage = !is_virtual || path.starts_with("/dev/shm") && self.root != Path::new("/");
        is_storage && path.starts_with(&self.root)
    }

    pub fn is_root(&self, path: &Path) -> bool {
        path == self.root
    }

    pub fn node(&mut self, id: FileId) -> &mut Node {
        self.nodes.get_mut(&id).expect("a file stays while it has a name or is open")
    }

    pub fn is_directory(&self, id: FileId) -> bool {
        self.nodes[&id].children.is_some()
    }

    fn child(&self, directory: FileId, name: &OsStr) -> Option<FileId> {
        self.nodes[&directory].children.as_ref()?.get(name).copied()
    }

    pub fn find(&self, path: &Path) -> Option<FileId> {
        let mut names = path.strip_prefix(&self.root).ok()?.iter();
        names.try_fold(FileId::ROOT, |directory, name| self.child(directory, name))
    }

    /// Where a file was last seen.
    pub fn path(&self, mut id: FileId) -> Option<PathBuf> {
        let mut names = Vec::new();
        while id != FileId::ROOT {
            let entry = self.nodes.get(&id)?.entry.as_ref()?;
            names.push(OsStr::from_bytes(&entry.name));
            id = entry.directory;
        }
        Some(self.root.join(names.iter().rev().collect::<PathBuf>()))
    }

    /// The directory at a path that is covered. It is made if it is not known.
    pub fn directory(&mut self, path: &Path) -> FileId {
        let names = path.strip_prefix(&self.root).expect("the path is covered");
        names.iter().fold(FileId::ROOT, |directory, name| {
            if let Some(known) = self.child(directory, name).filter(|&id| self.is_directory(id)) {
                return known;
            }
            let entry = Entry { directory, name: name.as_bytes().into() };
            self.remove_entry(&entry);
            let id = self.add(Node { children: Some(BTreeMap::new()), ..Node::default() });
            self.attach(id, &entry);
            self.events.push(Event::Mkdir(id, entry));
            id
        })
    }

    /// The entry of a path that lies below the root.
    fn entry(&mut self, path: &Path) -> Entry {
        let (parent, name) = path.parent().zip(path.file_name()).expect("it is below the root");
        Entry { directory: self.directory(parent), name: name.as_bytes().into() }
    }

    fn vacant_entry(&mut self, path: &Path) -> Entry {
        let entry = self.entry(path);
        self.remove_entry(&entry);
        entry
    }

    fn add(&mut self, node: Node) -> FileId {
        self.last_id += 1;
        self.nodes.insert(FileId(self.last_id), node);
        FileId(self.last_id)
    }

    fn children(&mut self, directory: FileId) -> &mut BTreeMap<OsString, FileId> {
        self.node(directory).children.as_mut().expect("entries are in directories")
    }

    fn attach(&mut self, id: FileId, entry: &Entry) {
        self.children(entry.directory).insert(OsStr::from_bytes(&entry.name).into(), id);
        let node = self.node(id);
        (node.names, node.entry) = (node.names + 1, Some(entry.clone()));
    }

    fn detach(&mut self, entry: &Entry) -> Option<FileId> {
        let id = self.children(entry.directory).remove(OsStr::from_bytes(&entry.name))?;
        let node = self.node(id);
        node.names -= 1;
        node.entry.take_if(|last| last == entry);
        Some(id)
    }

    fn delete_if_unused(&mut self, id: FileId) {
        if let Node { names: 0, opens: 0, .. } = self.node(id) {
            self.nodes.remove(&id);
            self.events.push(Event::Delete(id));
        }
    }

    pub fn create(&mut self, path: &Path) -> FileId {
        let (entry, id) = (self.vacant_entry(path), self.add(Node::default()));
        self.attach(id, &entry);
        self.events.push(Event::Create(id, entry));
        id
    }

    /// The caller opens it at once.
    pub fn create_unnamed(&mut self, directory: &Path) -> FileId {
        let (directory, id) = (self.directory(directory), self.add(Node::default()));
        self.events.push(Event::Create(id, Entry { directory, name: Vec::new() }));
        id
    }

    /// Takes in a file that existed before the recording began.
    pub fn found(&mut self, path: &Path, contents: &Contents) -> FileId {
        let entry = self.vacant_entry(path);
        let file = self.add(Node { size: contents.size, ..Node::default() });
        self.attach(file, &entry);
        self.events.push(Event::Found(file, entry, contents.size));
        let spans = contents.data.iter().map(|bytes| Span {
            file,
            offset: bytes.start,
            length: bytes.end - bytes.start,
        });
        self.events.extend(spans.map(Event::Filled));
        file
    }

    pub fn link(&mut self, file: FileId, path: &Path) {
        if self.find(path) != Some(file) {
            let entry = self.vacant_entry(path);
            self.attach(file, &entry);
            self.events.push(Event::Link(file, entry));
        }
    }

    /// Removes what is at a path, with all that is in it. The root itself stays.
    pub fn remove(&mut self, path: &Path) {
        match self.find(path) {
            Some(FileId::ROOT) => self.empty(FileId::ROOT),
            Some(_) => drop(self.vacant_entry(path)),
            None => {}
        }
    }

    fn empty(&mut self, directory: FileId) {
        for name in self.children(directory).keys().cloned().collect::<Vec<_>>() {
            self.remove_entry(&Entry { directory, name: name.as_bytes().into() });
        }
    }

    fn remove_entry(&mut self, entry: &Entry) {
        let Some(id) = self.detach(entry) else { return };
        if self.is_directory(id) {
            self.empty(id);
            self.events.push(Event::Rmdir(entry.clone()));
        } else {
            self.events.push(Event::Unlink(entry.clone()));
        }
        self.delete_if_unused(id);
    }

    /// Moves a known file or directory. Neither path lies within the other.
    pub fn rename(&mut self, from: &Path, to: &Path) {
        let (moved, replaced) = (self.find(from), self.find(to));
        let Some(id) = moved.filter(|_| moved != replaced) else { return };
        let (from, to) = (self.entry(from), self.entry(to));
        if replaced.is_some_and(|replaced| self.is_directory(id) || self.is_directory(replaced)) {
            self.remove_entry(&to);
        }
        self.detach(&from);
        let replaced = self.detach(&to);
        self.attach(id, &to);
        self.events.push(Event::Rename(from, to));
        replaced.into_iter().for_each(|replaced| self.delete_if_unused(replaced));
    }

    /// Swaps two that are known.
    pub fn exchange(&mut self, one: &Path, other: &Path) {
        let (one, other) = (self.entry(one), self.entry(other));
        let ids = [self.detach(&other), self.detach(&one)];
        for (id, entry) in ids.into_iter().flatten().zip([&one, &other]) {
            self.attach(id, entry);
        }
        self.events.push(Event::Exchange(one, other));
    }

    pub fn open(&mut self, id: FileId) {
        self.node(id).opens += 1;
        if !self.is_directory(id) {
            self.events.push(Event::Open(id));
        }
    }

    /// Closes a descriptor. `is_last` says that no other refers to the same open file.
    pub fn close(&mut self, id: FileId, is_last: bool) {
        if !self.is_directory(id) {
            self.events.push(Event::Close(id));
        }
        self.node(id).opens -= u32::from(is_last);
        self.delete_if_unused(id);
    }

    pub fn truncate(&mut self, file: FileId, size: u64) {
        self.node(file).size = size;
        self.events.push(Event::Truncate(file, size));
    }

    pub fn update_pin(&mut self, id: FileId, path: &Path) {
        let pin = host::pinned_lifetime(path);
        if std::mem::replace(&mut self.node(id).pin, pin.clone()) != pin {
            self.events.push(Event::Pin(id, pin));
        }
    }
}
