//! Directories that are moved at once, each checked over several holds of the lock.

use std::sync::Arc;

use zonal::device::sim::Media;
use zonal::{Error, FileKind, Ino, NewInode, RenameMode};

use crate::common::sim;
use crate::{explore_seeds, join, spawn};

#[test]
fn two_directories_are_never_both_moved_into_each_other() {
    explore_seeds(60, |seed| {
        let device = sim::formatted(sim::geometry(48, 16), Media::Zoned);
        let volume = Arc::new(sim::open(&device, &sim::seeded(seed)));
        let new = NewInode::new(FileKind::Directory, 0o755);
        let [a, b] = [b"a", b"b"].map(|name| volume.create(Ino::ROOT, name, &new).unwrap().ino);
        join([(b"a", b), (b"b", a)].map(|(name, into)| {
            let volume = volume.clone();
            spawn("rename", move || {
                let moved = volume.rename((Ino::ROOT, name), (into, name), RenameMode::NoReplace);
                assert!(matches!(moved, Ok(()) | Err(Error::Invalid(_))), "{moved:?}");
            })
        }));
        assert_eq!(volume.read_dir(Ino::ROOT, 0, 2).unwrap().len(), 1);
        volume.close().unwrap();
        sim::assert_clean(&device);
    });
}
