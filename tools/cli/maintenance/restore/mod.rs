//! `zonal restore`: copies a plain directory tree into an unmounted volume.
//!
//! The tree is read and the work planned before the volume is opened for writing. A file gets its
//! name only once it is whole, so an interrupted restore leaves no part of one.

mod args;
mod plan;

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use zonal::cli::output::{self, size};
use zonal::cli::progress;
use zonal::volume::acl;
use zonal::{File, FileKind, Files, Ino, Lifetime, NewInode, RenameMode, Volume, XattrMode};

pub use self::args::Args;
use self::plan::find;
use super::PIECE_BYTES;
use super::hints::Hints;
use super::host::{Directory, Identity};
use super::source::{self, Node};
use crate::idle;

struct Restore<'a> {
    files: &'a Files,
    volume: &'a Volume,
    args: &'a Args,
    hints: Hints,
    /// The copy of each inode that has several names.
    copies: HashMap<Identity, Ino>,
    buffer: Vec<u8>,
    bar: ProgressBar,
    entries: u64,
    hinted: u64,
}

pub fn run(args: &Args) -> Result<()> {
    let shown = args.directory.display();
    let top = Directory::open(&args.directory)
        .with_context(|| format!("cannot read {shown} as a directory (DIR comes before DEVICE)"))?;
    super::refuse_mounted(&args.device, |mount| {
        format!("copy into the mount with `rsync -aHAXS {shown}/ {mount}`")
    })?;
    let volume = idle::open_to_plan(&args.device)?;
    let mut tree =
        source::scan(&top, &args.directory, &super::identities(&args.device, &volume.status())?)?;
    let hints = match args.no_hints {
        true => Hints::default(),
        false => Hints::take(&top, &mut tree, &args.directory)?,
    };
    let bytes = plan::check(&volume, &tree, args)?;

    let files = Files::new(idle::open_to_write(&args.device, volume)?);
    let mut restore = Restore {
        files: &files,
        volume: files.volume(),
        args,
        hints,
        copies: HashMap::new(),
        buffer: vec![0; PIECE_BYTES],
        bar: progress::bar("Copying", Some(bytes)),
        entries: 0,
        hinted: 0,
    };
    let into = files.create_dir_all(&args.into)?;
    restore.fill(into, &top, &tree, Path::new(""))?;
    files.close().with_context(|| args.device.display().to_string())?;
    let Restore { entries, hinted, bar, .. } = restore;
    drop(bar);
    let hinted = if hinted > 0 { format!(", {hinted} with hints") } else { String::new() };
    output::line(format!("Restored {entries} entries, {}{hinted}", size(bytes)))
}

impl Restore<'_> {
    /// Copies a directory's entries, and then its attributes. One that was in use already keeps
    /// its own, unless forced.
    fn fill(&mut self, into: Ino, from: &Directory, node: &Node, path: &Path) -> Result<()> {
        let (volume, args) = (self.volume, self.args);
        let context =
            |path: &Path| format!("cannot restore {}", args.directory.join(path).display());
        let adopt = args.force || volume.read_dir(into, 0, 1)?.is_empty();
        for child in &node.children {
            let path = path.join(&child.name);
            if child.kind == FileKind::Directory {
                let below = from.subdirectory(&child.name).with_context(|| context(&path))?;
                let directory = self.make_directory(into, child).with_context(|| context(&path))?;
                self.fill(directory, &below, child, &path)?;
            } else {
                self.put_leaf(into, from, child, &path).with_context(|| context(&path))?;
            }
            self.entries += 1;
        }
        if adopt {
            self.set_attributes(into, node).with_context(|| context(path))?;
        }
        Ok(())
    }

    fn make_directory(&self, into: Ino, node: &Node) -> Result<Ino> {
        let name = node.name.as_bytes();
        match find(self.volume, into, name)? {
            Some(found) if found.kind == FileKind::Directory => return Ok(found.ino),
            Some(_) if self.args.force => self.volume.unlink(into, name)?,
            _ => {}
        }
        Ok(self.volume.create(into, name, &NewInode::new(FileKind::Directory, 0o700))?.ino)
    }

    fn put_leaf(&mut self, into: Ino, from: &Directory, node: &Node, path: &Path) -> Result<()> {
        let (volume, name) = (self.volume, node.name.as_bytes());
        let replaces = self.args.force && find(volume, into, name)?.is_some();
        let partial = replaces.then(super::partial_name);
        let first_name = partial.as_ref().map_or(name, String::as_bytes);
        let mut new = NewInode::new(node.kind, 0o600);
        (new.rdev, new.target) = (node.rdev, &node.target);
        let ino = if let Some(&ino) = node.shared.and_then(|shared| self.copies.get(&shared)) {
            volume.link(ino, into, first_name)?.ino
        } else if node.kind == FileKind::File {
            let copy = self.files.create_unnamed(into)?;
            self.copy_data(&copy, from, node, path)?;
            self.set_attributes(copy.ino(), node)?;
            volume.link(copy.ino(), into, first_name)?.ino
        } else {
            let ino = volume.create(into, first_name, &new)?.ino;
            self.set_attributes(ino, node)?;
            ino
        };
        if replaces {
            volume.rename((into, first_name), (into, name), RenameMode::Replace)?;
        }
        self.copies.extend(node.shared.map(|shared| (shared, ino)));
        Ok(())
    }

    fn copy_data(&mut self, copy: &File, from: &Directory, node: &Node, path: &Path) -> Result<()> {
        const CHANGED: &str =
            "it changed while it was being copied; stop its writer and use --force";
        if let Some(hint) = self.hints.of(path) {
            copy.set_lifetime(Lifetime::from_number(hint).unwrap_or(Lifetime::Extreme))?;
            self.hinted += 1;
        }
        let file = from.read(&node.name)?;
        let mut copy_ranges = || -> Result<()> {
            for range in &node.data {
                for offset in range.clone().step_by(PIECE_BYTES) {
                    let length = (range.end - offset).min(PIECE_BYTES as u64);
                    let piece = &mut self.buffer[..length as usize];
                    file.read_exact_at(piece, offset)?;
                    copy.write_at(offset, piece)?;
                    self.bar.inc(length);
                }
            }
            Ok(())
        };
        let (copied, now) = (copy_ranges(), file.metadata()?);
        anyhow::ensure!(
            (now.len(), now.modified().ok()) == (node.size, node.attributes.mtime),
            CHANGED
        );
        copied?;
        Ok(copy.set_len(node.size)?)
    }

    fn set_attributes(&self, ino: Ino, node: &Node) -> Result<()> {
        for inherited in self.volume.xattr_names(ino)?.iter().filter(|name| acl::is_acl(name)) {
            self.volume.remove_xattr(ino, inherited)?;
        }
        for (name, value) in &node.xattrs {
            self.volume.set_xattr(ino, name, value, XattrMode::Any)?;
        }
        Ok(self.volume.set_attr(ino, &node.attributes).map(drop)?)
    }
}
