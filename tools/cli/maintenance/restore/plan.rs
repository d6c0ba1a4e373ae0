//! Walks a restore through without writing, to find what is in its way and the room that it takes.

use std::collections::HashSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use zonal::cli::output::size;
use zonal::format::op::cost;
use zonal::meta::tree::entry_cost;
use zonal::units::{BLOCK_BYTES, blocks_for};
use zonal::volume::acl;
use zonal::zones::budget::metadata_charge;
use zonal::{Attr, Error, FileKind, Ino, Volume};

use super::Args;
use crate::maintenance::host::Identity;
use crate::maintenance::source::Node;
use crate::maintenance::{names_in, partial_name};

struct Plan<'a> {
    volume: &'a Volume,
    force: bool,
    seen: HashSet<Identity>,
    data_bytes: u64,
    /// Blocks of new files, and of the files that they have replaced.
    added: u64,
    freed: u64,
    /// Checkpoint bytes of inodes, names and extended attributes.
    named_bytes: u64,
    /// The most blocks that the volume holds at any time beyond what it holds now.
    peak: u64,
}

/// Fails unless the tree can be restored. Returns the bytes of data to copy.
pub fn check(volume: &Volume, tree: &Node, args: &Args) -> Result<u64> {
    let (data_bytes, added, freed, peak, seen) = Default::default();
    let named_bytes = xattr_cost(tree) + entry_cost(partial_name().as_bytes(), &[]);
    let force = args.force;
    let mut plan = Plan { volume, force, seen, data_bytes, added, freed, named_bytes, peak };
    let (mut into, mut handed_down) = (Some(Ino::ROOT), 0);
    for name in names_in(&args.into)? {
        handed_down = plan.handed_down(into, handed_down);
        let found = into.map(|at| find(volume, at, name.as_bytes())).transpose();
        let found = found.with_context(|| args.into.display().to_string())?.flatten();
        if found.is_some_and(|found| found.kind != FileKind::Directory) {
            bail!("{}: it is not a directory in the volume; change --into", args.into.display());
        }
        plan.named_bytes += cost::INODE + entry_cost(name.as_bytes(), &[]) + 2 * handed_down;
        into = found.map(|found| found.ino);
    }
    plan.directory(into, tree, &args.into, handed_down)?;
    let (needed, available) = (plan.peak * BLOCK_BYTES, volume.space().available_bytes);
    ensure!(
        needed <= available,
        "{}: not enough space: the tree needs {} and the volume has {} free; enlarge it with \
         `zonal grow`",
        args.device.display(),
        size(needed),
        size(available)
    );
    Ok(plan.data_bytes)
}

fn xattr_cost(node: &Node) -> u64 {
    node.xattrs.iter().map(|(name, value)| entry_cost(name, value)).sum()
}

impl Plan<'_> {
    /// The cost of the default list that a directory has while it is being filled. New inodes hold
    /// copies of it until they get their own attributes.
    fn handed_down(&self, directory: Option<Ino>, from_parent: u64) -> u64 {
        let own = |ino| {
            self.volume.xattr(ino, acl::DEFAULT).map_or(0, |list| entry_cost(acl::DEFAULT, &list))
        };
        directory.map_or(from_parent, own)
    }

    /// `into` is the directory that the volume has at `path` already, if any.
    fn directory(
        &mut self,
        into: Option<Ino>,
        node: &Node,
        path: &Path,
        from_parent: u64,
    ) -> Result<()> {
        let handed_down = self.handed_down(into, from_parent);
        self.named_bytes += 2 * handed_down;
        for child in &node.children {
            let (name, path) = (child.name.as_bytes(), path.join(&child.name));
            let found = into.map(|into| find(self.volume, into, name)).transpose()?.flatten();
            let merged = found.filter(|found| found.kind == FileKind::Directory);
            let is_directory = child.kind == FileKind::Directory;
            if merged.is_some() && !is_directory {
                bail!(
                    "{}: the volume has a directory there; choose another with --into",
                    path.display()
                );
            } else if found.is_some() && merged.is_none() && !self.force {
                bail!("{}: it exists in the volume; replace it with --force", path.display());
            }
            self.add(child, found.is_some());
            self.freed +=
                found.filter(|old| old.nlink == 1).map_or(0, |old| old.allocated / BLOCK_BYTES);
            if is_directory {
                self.directory(merged.map(|found| found.ino), child, &path, handed_down)?;
            }
        }
        Ok(())
    }

    fn add(&mut self, node: &Node, has_name: bool) {
        self.named_bytes += if has_name { 0 } else { entry_cost(node.name.as_bytes(), &[]) };
        if node.shared.is_none_or(|shared| self.seen.insert(shared)) {
            self.named_bytes += cost::INODE + node.target.len() as u64 + xattr_cost(node);
            let mut counted = 0;
            for range in &node.data {
                self.data_bytes += range.end - range.start;
                self.added += blocks_for(range.end) - counted.max(range.start / BLOCK_BYTES);
                counted = blocks_for(range.end);
            }
        }
        let held = self.added + metadata_charge(self.named_bytes);
        self.peak = self.peak.max(held.saturating_sub(self.freed));
    }
}

/// What a directory of the volume has under a name, if anything.
pub fn find(volume: &Volume, directory: Ino, name: &[u8]) -> zonal::Result<Option<Attr>> {
    match volume.lookup(directory, name) {
        Err(Error::NotFound) => Ok(None),
        other => other.map(Some),
    }
}
