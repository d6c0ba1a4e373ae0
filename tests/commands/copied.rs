//! How `status`, `top` and `report` name what GC copied most.

use std::os::unix::ffi::OsStrExt;

use zonal::volume::Copied;
use zonal::{Ino, Volume};

use crate::common::commands::*;
use crate::common::mount::{Scratch, run};
use crate::common::{files, sim};

/// Two files that are overwritten at random, of which one is larger, and one that is left alone.
fn overwritten(volume: &Volume) {
    let sizes = [("/db/main table", 16 << 20), ("/db/index", 4 << 20), ("/archive/old", 4 << 20)];
    let made = sizes.map(|(path, size)| (files::put(volume, path, &vec![1; size]), size as u64));
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let (ino, size) = made[usize::from(rng.u8(..5) == 0)];
        volume.write(ino, rng.u64(..size >> 14) << 14, &[2; 1 << 14]).unwrap();
    }
}

fn paths(list: &[Copied]) -> Vec<&str> {
    list.iter().map(|copied| &*copied.path).collect()
}

#[test]
fn each_command_names_them_and_explains_its_signs() {
    let scratch = Scratch::formatted("--size 32M --zone-size 128K");
    overwritten(&open_image(&scratch.image(), &sim::seeded(1)));
    let recent = scratch.status().recent;
    assert_eq!(paths(&recent.copied_files)[..2], ["/db/main table", "/db/index"]);
    assert_eq!(paths(&recent.copied_directories)[0], "/db");
    for list in [&recent.copied_files, &recent.copied_directories] {
        assert_eq!(list.iter().map(|copied| copied.gc_bytes).sum::<u64>(), recent.gc_bytes);
    }
    assert!((12 << 20..=16 << 20).contains(&recent.user_bytes), "{recent:?}");

    let mount = scratch.mount();
    for command in ["status", "report"] {
        let text = run(&mut zonal(command, &mount.root()));
        let words =
            ["/db/main table", "A class is data", "# stands for a number", "* for any name"];
        assert!(words.iter().all(|words| text.contains(words)), "{text}");
    }
    let lines = run(&mut zonal("top -n 1 -d 0.05", &mount.root()));
    let last = lines.split_whitespace().rev().take(2).collect::<Vec<_>>();
    assert_eq!(last, ["/db", r"/db/main\x20table"]);

    let hostile = std::ffi::OsStr::from_bytes(HOSTILE);
    std::fs::rename(mount.path("db/index"), mount.path(hostile)).unwrap();
    let screen = run(&mut on_terminal(r#""$ZONAL" top -n 1 -d 0.05 "$TARGET""#, &mount.root()));
    let words = ["files: /db/main table (", "directories: /db (", "a class (colour) is data"];
    assert!(words.iter().all(|words| screen.contains(words)), "{screen}");
    assert!(!screen.contains("\x1b[2J") && screen.contains("/<script>"));
    assert_inert(&run(&mut zonal("status", &mount.root())));
    assert!(!run(&mut zonal("report", &mount.root())).contains("<script>"));
}

#[test]
fn a_directory_keeps_the_count_of_removed_files_until_that_is_long_past() {
    let device = sim::formatted(sim::geometry(256, 32), sim::MEDIA[0]);
    let volume = sim::open(&device, &sim::seeded(1));
    overwritten(&volume);
    let before = volume.status().recent;
    let directory = files::find(&volume, "/db").unwrap();
    volume.unlink(directory, b"main table").unwrap();
    let after = volume.status().recent;
    assert_eq!(after.copied_files, before.copied_files[1..]);
    assert_eq!(after.copied_directories, before.copied_directories);

    let volume = sim::open(&sim::end(volume, &device, false), &sim::seeded(1));
    assert!(volume.status().recent.gc_bytes >= before.gc_bytes, "a crash loses no counts");
    for _ in 0..24 {
        files::put(&volume, "/new", &vec![3; 1 << 20]);
        volume.unlink(Ino::ROOT, b"new").unwrap();
    }
    let recent = volume.status().recent;
    assert_eq!((recent.gc_bytes, recent.copied_directories), (0, Vec::new()));
}
