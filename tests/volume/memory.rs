//! The limit on the memory that metadata takes.

use zonal::device::sim::Media;
use zonal::{Error, FileKind, Ino, NewInode, Options, RenameMode, Volume, XattrMode};

use crate::allocator::measure;
use crate::common::mount::{Scratch, ZONAL, command, run};
use crate::common::{noise, sim};

const MIB: u64 = 1 << 20;

fn limited(bytes: u64) -> Options {
    let mut options = sim::seeded(1);
    options.memory_bytes = Some(bytes);
    options
}

fn create(volume: &Volume, number: u64) -> zonal::Result<Ino> {
    let (name, new) = (format!("file-{number}"), NewInode::new(FileKind::File, 0o644));
    Ok(volume.create(Ino::ROOT, name.as_bytes(), &new)?.ino)
}

fn set_xattr(volume: &Volume, ino: Ino, number: u64, bytes: usize) -> zonal::Result<()> {
    volume.set_xattr(ino, format!("user.{number}").as_bytes(), &vec![7; bytes], XattrMode::Any)
}

type Grow = fn(&Volume, u64) -> zonal::Result<()>;

/// Ways to add metadata, each given how often it has been done.
const SHAPES: [(&str, Grow); 4] = [
    ("empty files", |volume, n| create(volume, n).map(drop)),
    ("labelled files", |volume, n| set_xattr(volume, create(volume, n)?, 0, 30)),
    ("large attributes", |volume, n| set_xattr(volume, Ino::ROOT, n, 64 << 10)),
    ("symbolic links", |volume, n| {
        let mut link = NewInode::new(FileKind::Symlink, 0o777);
        link.target = &[b'x'; 200];
        volume.create(Ino::ROOT, format!("{n:0200}").as_bytes(), &link).map(drop)
    }),
];

fn fill(volume: &Volume, grow: Grow) {
    let refusal = (0..).find_map(|n| grow(volume, n).err());
    assert!(matches!(refusal, Some(Error::NoSpace)), "{refusal:?}");
}

#[test]
fn at_the_limit_nothing_is_added_but_writing_and_removing_work() {
    let device = sim::formatted(sim::geometry(128, 256), Media::Zoned);
    let volume = sim::open(&device, &limited(MIB));
    let file = sim::new_file(&volume, "kept");
    set_xattr(&volume, file, 0, 1000).unwrap();
    let promised = volume.space().available_inodes;
    fill(&volume, SHAPES[0].1);
    let made = volume.space().inodes - 2;
    assert!((promised..promised * 5 / 4).contains(&made), "{made} of {promised}");
    assert!(volume.space().available_inodes == 0 && volume.space().available_bytes > 50 * MIB);
    volume.close().unwrap();

    // Now the volume holds twice what it may.
    let volume = sim::open(&device.reopen(), &limited(MIB / 2));
    let refusals = [
        create(&volume, u64::MAX).map(drop),
        volume.create_unnamed(Ino::ROOT, &NewInode::new(FileKind::File, 0o600)).map(drop),
        volume.link(file, Ino::ROOT, b"twin").map(drop),
        set_xattr(&volume, file, 1, 1),
        set_xattr(&volume, file, 0, 1001),
    ];
    assert!(refusals.iter().all(|result| matches!(result, Err(Error::NoSpace))), "{refusals:?}");
    volume.write(file, 0, &noise(1, MIB as usize)).unwrap();
    volume.rename((Ino::ROOT, b"kept"), (Ino::ROOT, b"same"), RenameMode::Replace).unwrap();
    set_xattr(&volume, file, 0, 999).unwrap();
    volume.remove_xattr(file, b"user.0").unwrap();
    (0..made).for_each(|n| volume.unlink(Ino::ROOT, format!("file-{n}").as_bytes()).unwrap());
    create(&volume, 0).unwrap();
    assert!(volume.status().memory_bytes < 2000);
}

#[test]
fn opening_and_checkpointing_take_about_the_memory_that_the_limit_allowed() {
    const LIMIT: u64 = 48 * MIB;
    for (shape, grow) in SHAPES {
        let scratch = Scratch::formatted("--size 512M");
        let open = || Volume::open(scratch.image(), &limited(LIMIT)).unwrap();
        let volume = open();
        fill(&volume, grow);
        volume.confirm().unwrap();
        volume.abandon();
        // The first replays a journal and writes a checkpoint, and the second loads that.
        for _ in 0..2 {
            let (volume, opening) = measure(open);
            assert!(opening.kept > LIMIT * 3 / 4, "{shape}: {opening:?}");
            assert!(opening.kept < LIMIT * 9 / 8, "{shape}: {opening:?}");
            assert!(opening.peak < LIMIT + 20 * MIB, "{shape}: {opening:?}");
            let ((), checkpoint) = measure(|| volume.checkpoint().unwrap());
            assert!(checkpoint.peak < 4 * MIB, "{shape}: {checkpoint:?}");
        }
    }
}

#[test]
fn the_default_limit_follows_the_limit_on_the_address_space() {
    let scratch = Scratch::formatted("--size 16M");
    let script = r#"ulimit -v 800000; exec "$0" status --json "$1""#;
    let status = run(command("sh").args(["-c", script, ZONAL]).arg(scratch.image()));
    let limit = serde_json::from_str::<zonal::Status>(&status).unwrap().memory_limit_bytes;
    assert_eq!(limit, scratch.status().memory_limit_bytes.min(800_000 * 1024 / 4));
}
