//! Checks each snapshot's tree, and finds the files, live or in a snapshot, that have lost data.

use std::collections::{BTreeMap, BTreeSet};

use super::accounts::PlacedExtent;
use super::paths::Paths;
use super::{DamagedFile, Fate};
use crate::error::{Error, Result};
use crate::format::NUMBER_LIMIT;
use crate::format::op::{Extent, Place, SnapshotRecord};
use crate::meta::namespace::{Namespace, snapshot_path};
use crate::meta::structure;
use crate::units::{BLOCK_BYTES, BlockAddr, Ino};

/// What keeps the snapshots from being sound trees.
pub fn flaws(namespace: &Namespace<'_>) -> Vec<String> {
    let mut flaws = Vec::new();
    let visited = namespace.for_each_snapshot(|snapshot, files| {
        let path = snapshot_path(snapshot);
        flaws.extend(structure::check_tree(files).iter().map(|flaw| format!("in {path}, {flaw}")));
        Ok(())
    });
    flaws.extend(visited.err().map(|error| format!("the snapshots do not fit the files: {error}")));
    flaws
}

/// Each file that has blocks which are `bad`, or were given up as lost before, with how many are
/// bad. A file is listed once for the live volume and once for each snapshot that has the damage.
pub fn damaged_files(
    namespace: &Namespace<'_>,
    bad: &[PlacedExtent],
) -> Result<Vec<(DamagedFile, u64)>> {
    let mut inodes: BTreeSet<Ino> = bad.iter().map(|run| run.ino).collect();
    let mut note_lost = |ino: Ino, extent: Extent| {
        inodes.extend((extent.place == Place::Lost).then_some(ino.live()));
    };
    namespace.for_each_kept_extent(&mut note_lost);
    namespace.for_each_extent(note_lost)?;
    if inodes.is_empty() {
        return Ok(Vec::new());
    }
    let addresses = |run: &PlacedExtent| {
        let PlacedExtent { at, blocks, ino, .. } = *run;
        (0..blocks).map(move |index| (at.plus(index), ino))
    };
    let bad: BTreeSet<_> = bad.iter().flat_map(addresses).collect();
    let mut search = Search { unseen: bad.clone(), bad, inodes, found: Vec::new() };
    search.look_in(namespace, None)?;
    // Snapshots that cannot be gone through are a problem of their own.
    let _: Result<(), Error> =
        namespace.for_each_snapshot(|snapshot, files| search.look_in(files, Some(snapshot)));
    let mut unseen = BTreeMap::<Ino, u64>::new();
    search.unseen.iter().for_each(|&(_, ino)| *unseen.entry(ino).or_default() += 1);
    for (ino, blocks) in unseen {
        search.add(format!("/.snapshots/#{ino}"), ino, blocks, blocks);
    }
    Ok(search.found)
}

struct Search {
    bad: BTreeSet<(BlockAddr, Ino)>,
    /// Those that no file has been found to have, such as the blocks of an unfinished receive.
    unseen: BTreeSet<(BlockAddr, Ino)>,
    /// The inodes of which some version is damaged.
    inodes: BTreeSet<Ino>,
    found: Vec<(DamagedFile, u64)>,
}

impl Search {
    fn look_in(&mut self, files: &Namespace<'_>, snapshot: Option<&SnapshotRecord>) -> Result<()> {
        let paths = Paths::of(files)?;
        for ino in self.inodes.clone() {
            if !files.file(ino).is_ok_and(|file| snapshot.is_none() || file.record.nlink > 0) {
                continue;
            }
            let (mut bad, mut lost) = (0, 0);
            for extent in files.extents(ino, 0..NUMBER_LIMIT, usize::MAX)? {
                lost += if extent.place == Place::Lost { extent.blocks.into() } else { 0 };
                let Some(at) = extent.address() else { continue };
                let within = self.bad.range((at, Ino(0))..(at.plus(extent.blocks), Ino(0)));
                for block in within.filter(|block| block.1 == ino) {
                    self.unseen.remove(block);
                    bad += 1;
                }
            }
            if bad + lost > 0 {
                let path = snapshot.map(snapshot_path).unwrap_or_default() + &paths.display(ino);
                let ino = snapshot.map_or(ino, |snapshot| ino.in_snapshot(snapshot.id));
                self.add(path, ino, bad + lost, bad);
            }
        }
        Ok(())
    }

    fn add(&mut self, path: String, ino: Ino, unreadable: u64, bad: u64) {
        let (inode, lost_bytes) = (ino.0, unreadable * BLOCK_BYTES);
        self.found.push((DamagedFile { path, inode, lost_bytes, fate: Fate::Kept }, bad));
    }
}
