//! Opening, linking, renaming and removing, where a path may be known to the recording or not.

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use zonal::recording::{Event, FileId, Span};

use super::descriptors::{OpenFile, Target};
use super::host::{self, Contents};
use super::tree::Tree;

/// The most files that are remembered in case the program changes them later.
const MOST_UNCHANGED: usize = 1 << 20;

pub struct Files {
    pub tree: Tree,
    /// When the recording began, unless the tree was surveyed then. Only without a survey can an
    /// older file be unknown.
    pub began: Option<SystemTime>,
    /// Older files as they were when the program first opened them.
    unchanged: HashMap<PathBuf, Contents>,
    /// What the recording lacks, in sentences for the user.
    pub blind_spots: BlindSpots,
}

#[derive(Default)]
pub struct BlindSpots {
    pub mapped: BTreeSet<PathBuf>,
    pub uses_io_uring: bool,
    pub missed_hints: u64,
    pub unknown_sizes: u64,
    pub shifted_ranges: u64,
    pub unread_lines: u64,
}

impl Files {
    pub fn new(tree: Tree, began: Option<SystemTime>) -> Files {
        Files { tree, began, unchanged: HashMap::new(), blind_spots: BlindSpots::default() }
    }

    fn is_below_root(&self, path: &Path) -> bool {
        self.tree.covers(path) && !self.tree.is_root(path)
    }

    /// What a path that has just been opened with `flags` leads to, if that is of interest.
    pub fn open(&mut self, path: &Path, flags: i32) -> Option<Target> {
        if !self.tree.covers(path) || flags & libc::O_PATH != 0 {
            return None;
        }
        let (creates, truncates) = (flags & libc::O_CREAT != 0, flags & libc::O_TRUNC != 0);
        let id = if flags & libc::O_TMPFILE == libc::O_TMPFILE {
            self.tree.create_unnamed(path.parent().filter(|parent| self.tree.covers(parent))?)
        } else if creates && flags & libc::O_EXCL != 0 && !self.tree.is_root(path) {
            self.unchanged.remove(path);
            self.tree.create(path)
        } else if let Some(known) = self.tree.find(path) {
            known
        } else {
            let metadata = path.symlink_metadata().ok();
            if metadata.as_ref().is_some_and(|metadata| !metadata.is_file()) {
                return None;
            }
            // Where the host keeps no time of birth, a file with data is taken to be older.
            let is_older = |(metadata, began): (&std::fs::Metadata, SystemTime)| {
                metadata.created().map_or(metadata.len() > 0 && !truncates, |born| born < began)
            };
            let is_new = !metadata.as_ref().zip(self.began).is_some_and(is_older);
            if creates && is_new && !self.unchanged.contains_key(path) {
                self.tree.create(path)
            } else {
                if let Some(metadata) = metadata.filter(|_| self.unchanged.len() < MOST_UNCHANGED) {
                    let contents = || host::contents(path, &metadata);
                    self.unchanged.entry(path.into()).or_insert_with(contents);
                }
                if !truncates {
                    return Some(Target::Unchanged(path.into()));
                }
                self.take_in(path)
            }
        };
        self.tree.open(id);
        if truncates && self.tree.node(id).size > 0 {
            self.tree.truncate(id, 0);
        }
        Some(Target::Recorded(id))
    }

    /// Makes a regular file part of the recording, since the program has changed it.
    fn take_in(&mut self, path: &Path) -> FileId {
        self.tree.find(path).unwrap_or_else(|| {
            let contents = self.unchanged.remove(path).or_else(|| look_at(path));
            self.blind_spots.unknown_sizes += u64::from(contents.is_none());
            self.tree.found(path, &contents.unwrap_or_default())
        })
    }

    /// The regular file that is about to be changed through a descriptor.
    pub fn file_to_change(&mut self, open: &mut OpenFile) -> Option<FileId> {
        if let Target::Unchanged(path) = &open.target {
            let id = self.take_in(path);
            self.tree.open(id);
            open.target = Target::Recorded(id);
        }
        self.regular(open)
    }

    pub fn regular(&self, open: &OpenFile) -> Option<FileId> {
        match open.target {
            Target::Recorded(id) if !self.tree.is_directory(id) => Some(id),
            _ => None,
        }
    }

    /// What was at `path`, and can now be seen at `now_at`, if it is of interest.
    fn known(&mut self, path: &Path, now_at: &Path) -> Option<FileId> {
        if !self.is_below_root(path) {
            return None;
        }
        self.tree.find(path).or_else(|| {
            let contents = self.unchanged.remove(path).or_else(|| look_at(now_at))?;
            Some(self.tree.found(path, &contents))
        })
    }

    pub fn truncate(&mut self, path: &Path, size: u64) {
        if let Some(file) = self.known(path, path).filter(|&id| !self.tree.is_directory(id)) {
            self.tree.truncate(file, size);
        }
    }

    pub fn make_directory(&mut self, path: &Path) {
        if self.tree.covers(path) {
            self.tree.directory(path);
        }
    }

    pub fn remove(&mut self, path: &Path) {
        if self.unchanged.contains_key(path) {
            self.take_in(path);
        }
        self.tree.remove(path);
    }

    pub fn link(&mut self, from: &Path, to: &Path) {
        match self.known(from, to) {
            Some(file) => self.link_file(file, to),
            None => self.copy_in(to),
        }
    }

    pub fn link_file(&mut self, file: FileId, to: &Path) {
        if self.is_below_root(to) && !self.tree.is_directory(file) {
            self.tree.link(file, to);
        }
    }

    pub fn rename(&mut self, from: &Path, to: &Path) {
        if from.starts_with(to) || to.starts_with(from) {
            return;
        }
        if self.unchanged.contains_key(to) {
            self.take_in(to);
        }
        if self.known(from, to).is_some() && self.is_below_root(to) {
            self.tree.rename(from, to);
        } else {
            self.tree.remove(from);
            self.tree.remove(to);
            self.copy_in(to);
        }
    }

    pub fn exchange(&mut self, one: &Path, other: &Path) {
        if one.starts_with(other) || other.starts_with(one) {
            return;
        }
        if self.known(one, other).is_some() && self.known(other, one).is_some() {
            return self.tree.exchange(one, other);
        }
        for path in [one, other] {
            self.tree.remove(path);
            self.copy_in(path);
        }
    }

    /// Records what has come to `path` from outside as a copy, which it would be on a volume.
    fn copy_in(&mut self, path: &Path) {
        if self.began.is_some() || !self.tree.covers(path) {
            return;
        }
        if path.symlink_metadata().is_ok_and(|metadata| metadata.is_dir()) {
            self.tree.directory(path);
            let entries = std::fs::read_dir(path).into_iter().flatten().flatten();
            entries.for_each(|entry| self.copy_in(&entry.path()));
        } else if let Some(contents) = look_at(path).filter(|_| !self.tree.is_root(path)) {
            let file = self.tree.create(path);
            for bytes in contents.data {
                let span = Span { file, offset: bytes.start, length: bytes.end - bytes.start };
                self.tree.events.push(Event::Store(span));
            }
            self.tree.truncate(file, contents.size);
        }
    }
}

fn look_at(path: &Path) -> Option<Contents> {
    let metadata = path.symlink_metadata().ok().filter(std::fs::Metadata::is_file)?;
    Some(host::contents(path, &metadata))
}
