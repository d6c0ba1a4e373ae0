//! Lost metadata on a volume that holds several versions of a file. Each test loses chosen records.

use std::sync::Arc;

use zonal::check::{Fate, Permit};
use zonal::device::sim::SimDevice;
use zonal::format::op::{Extent, Op, Piece, Place};
use zonal::{Embedding, Files, Ino, OpenMode, Volume};

use crate::common::files::{self, BLOCK};
use crate::common::ledger::Ledger;
use crate::common::transfer::Transfer;
use crate::common::{noise, sim};
use crate::{damage, forge, fsck};

/// A closed volume with a table of 20 blocks, and a snapshot that keeps an older version of 10.
fn two_versions() -> (Arc<SimDevice>, Ledger) {
    let device = damage::formatted(0);
    let volume = sim::open(&device, &sim::seeded(1));
    let mut table = Ledger::new(&volume, "table", 20);
    volume.write(sim::new_file(&volume, "sparse"), 5 * 4096, &[1; BLOCK]).unwrap();
    volume.create_snapshot("first").unwrap();
    (0..10).for_each(|block| table.write(&volume, block).unwrap());
    let device = sim::end(volume, &device, true);
    damage::wipe_previous(&device);
    (device, table)
}

fn maps(op: &Op, file: Ino) -> bool {
    matches!(op, Op::Map { ino, .. } if *ino == file)
}

fn keeps_blocks(op: &Op) -> bool {
    matches!(op, Op::Kept { piece: Piece::Extents(_), .. })
}

#[test]
fn summaries_give_a_file_its_own_blocks_back_if_those_of_the_snapshots_are_known() {
    let (device, table) = two_versions();
    forge::lose_operations(&device, |op| maps(op, table.ino));
    fsck::repair(&device, Permit::Any);
    assert!(table.lost(&fsck::mount(&device)).is_empty());
}

#[test]
fn summaries_give_a_file_no_old_block_if_those_of_the_snapshots_are_not_known() {
    let (device, table) = two_versions();
    forge::lose_operations(&device, |op| maps(op, table.ino) || keeps_blocks(op));
    fsck::repair(&device, Permit::Any);
    assert!(table.lost(&fsck::mount(&device)).len() >= 10);
}

#[test]
fn summaries_do_not_take_the_later_of_two_versions_in_a_zone_for_the_live_one() {
    for rolls_back in [false, true] {
        let (device, mut options) = (damage::formatted(0), sim::seeded(1));
        options.placement = "nosep".into();
        let volume = sim::open(&device, &options);
        let mut table = Ledger::new(&volume, "table", 8);
        let old = table.clone();
        // A gap that reaches the snapshots' records would put those in doubt too.
        sim::new_file(&volume, "later");
        volume.create_snapshot("first").unwrap();
        (0..4).for_each(|block| table.write(&volume, block).unwrap());
        if rolls_back { volume.roll_back_to_snapshot("first") } else { volume.close() }.unwrap();
        let (device, table) = (device.reopen(), if rolls_back { old } else { table });
        damage::wipe_previous(&device);
        forge::lose_operations(&device, |op| maps(op, table.ino));
        fsck::repair(&device, Permit::Any);
        // A block that can be read must have the right version.
        assert!(table.lost(&fsck::mount(&device)).is_empty() || rolls_back);
    }
}

#[test]
fn losing_only_what_a_snapshot_keeps_costs_the_snapshot_and_no_file() {
    let (device, table) = two_versions();
    forge::lose_operations(&device, keeps_blocks);
    fsck::assert_needs_consent(&device);
    let (report, volume) = (fsck::repair(&device, Permit::Any), fsck::mount(&device));
    assert!(report.damaged_files.is_empty() && table.lost(&volume).is_empty(), "{report:#?}");
    assert_eq!(volume.status().snapshots, 0);
}

#[test]
fn snapshots_are_given_up_if_they_or_the_live_files_are_not_a_tree() {
    for in_snapshot in [true, false] {
        let (device, table) = two_versions();
        forge::checkpoint(&device, |ops| {
            for op in ops {
                match op {
                    Op::Kept { piece: Piece::Attributes { record, .. }, .. } if in_snapshot => {
                        record.nlink = 2;
                    }
                    Op::Inode(record) if record.ino == table.ino && !in_snapshot => {
                        record.nlink = 2
                    }
                    _ => {}
                }
            }
        });
        fsck::assert_needs_consent(&device);
        fsck::repair(&device, Permit::Any);
        let volume = fsck::mount(&device);
        assert!(volume.status().snapshots == 0 && table.lost(&volume).is_empty());
    }
}

/// The operations are forged, since it takes much luck for GC to choose the very same address.
#[test]
fn an_old_version_that_gc_puts_where_a_lost_commit_took_the_live_one_from_does_not_pass_for_it() {
    let (device, table) = two_versions();
    forge::checkpoint(&device, |ops| {
        let kept = ops.iter().find_map(|op| match op {
            Op::Kept { piece: Piece::Extents(extents), .. } => Some(extents[0].clip(0, 1)),
            _ => None,
        });
        let (ino, extent) = (table.ino, kept.unwrap());
        let from = extent.address().unwrap().plus(1);
        ops.retain(|op| !matches!(op, Op::Snapshot { .. } | Op::Kept { .. }));
        ops.push(Op::Map { ino, extents: vec![extent] });
        ops.push(Op::Move { ino, from, extent, checksums: Vec::new() });
    });
    fsck::repair(&device, Permit::Any);
    assert_eq!(table.lost(&fsck::mount(&device)), [0]);
}

#[test]
fn a_repair_clears_the_mark_of_a_kept_block_that_can_be_read_again() {
    let (device, _) = two_versions();
    forge::checkpoint(&device, |ops| {
        for op in ops {
            if let Op::Kept { piece: Piece::Extents(extents), .. } = op {
                assert!(matches!(extents[0].place, Place::Zone(_)));
                extents[0] = Extent { state: Piece::DAMAGED, ..extents[0] };
            }
        }
    });
    assert_eq!(fsck::mount(&device).status().state, "degraded");
    let checkpoint = damage::checkpoint_blocks(&device, &damage::anchor(&device).current);
    damage::wipe(&device, &checkpoint[..1]);
    fsck::repair(&device, Permit::Lossless);
    let status = fsck::mount(&device).status();
    assert_eq!((&*status.state, status.snapshots), ("ok", 1));
}

/// A replica whose journal has a receive that replaces a part of a table, in a zone that is still open.
fn replica() -> (Arc<SimDevice>, Volume, Ledger) {
    let (source, device) = (damage::formatted(0), damage::formatted(0));
    let [source, volume] = [&source, &device].map(|device| sim::open(device, &sim::seeded(1)));
    let mut table = Ledger::new(&source, "table", 20);
    source.create_snapshot("first").unwrap();
    (0..3).for_each(|block| table.write(&source, block).unwrap());
    source.create_snapshot("second").unwrap();
    Transfer::of(&source, None, "first", Arc::default()).receive(&volume).unwrap();
    volume.checkpoint().unwrap();
    Transfer::of(&source, Some("first"), "second", Arc::default()).receive(&volume).unwrap();
    (device, volume, table)
}

#[test]
fn a_commit_that_is_lost_after_a_receive_leaves_the_received_files() {
    let (device, volume, table) = replica();
    let before = damage::journal_blocks(&device, &damage::anchor(&device).current).len();
    for n in 0..3 {
        files::put(&volume, &format!("/{n}"), &noise(n, BLOCK));
        volume.sync().unwrap();
    }
    let device = sim::end(volume, &device, false);
    let journal = damage::journal_blocks(&device, &damage::anchor(&device).current);
    damage::wipe(&device, &[journal[before + 1]]);
    fsck::repair(&device, Permit::Any);
    assert!(table.lost(&fsck::mount(&device)).is_empty());
}

#[test]
fn a_file_that_is_written_after_a_receive_that_cannot_be_followed_never_passes_for_whole() {
    let (device, volume, mut table) = replica();
    table.write(&volume, 15).unwrap();
    let device = sim::end(volume, &device, false);
    damage::wipe_previous(&device);
    forge::lose_operations(&device, |op| matches!(op, Op::Policies(_)));
    let listed = fsck::repair(&device, Permit::Any).damaged_files;
    let moved = Fate::Moved("/lost+found/table".into());
    assert!(matches!(&listed[..], [file] if file.fate == moved), "{listed:#?}");
}

#[test]
fn a_repair_that_keeps_the_snapshots_keeps_the_stage_only_if_it_gives_no_data_up() {
    for loses_data in [false, true] {
        let (folder, (device, table)) = (tempfile::tempdir().unwrap(), two_versions());
        let embedding = Embedding { stage_directory: folder.path().into(), ..Embedding::default() };
        let embedded = Files::embed(sim::open(&device, &sim::seeded(2)), &embedding).unwrap();
        let log = embedded.open("log", OpenMode::Create).unwrap();
        log.append(b"staged").unwrap();
        let data = files::address(embedded.volume(), table.ino, 0);
        std::mem::forget((embedded, log));
        let device = device.reopen();
        let page = damage::checkpoint_blocks(&device, &damage::anchor(&device).current)[0];
        damage::wipe(&device, &[if loses_data { data } else { page }]);
        fsck::repair(&device, Permit::Any);
        let volume = fsck::mount(&device);
        assert_eq!(volume.status().snapshots, 1);
        assert_eq!(files::get(&volume, "/log").unwrap().is_empty(), loses_data);
    }
}
