//! `zonal backup` and `zonal ls`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use zonal::device::{Access, Medium};
use zonal::meta::identify::identify;
use zonal::{Ino, Options, Volume};

use crate::common::mount::Scratch;
use crate::common::shell::{MAKE_TREE, exits, refused, sh};

/// A volume that holds the `tree` which the script makes.
fn restored(script: &str) -> Scratch {
    let scratch = Scratch::formatted("--size 64M");
    sh(&scratch, &format!("{script}\nzonal restore tree volume.img"));
    scratch
}

#[test]
fn a_tree_comes_back_from_restore_and_backup_as_it_was() {
    let scratch = restored(MAKE_TREE);
    scratch.fsck();
    let written = scratch.image().metadata().unwrap().modified().unwrap();
    // What the destination hands down must not stick to the copies.
    sh(&scratch, "mkdir out; setfacl -m d:u:7:rwx out; zonal backup volume.img out/copy");
    assert_eq!(scratch.image().metadata().unwrap().modified().unwrap(), written);
    let small = scratch.path("out/copy/small").metadata().unwrap();
    assert_eq!((small.atime(), small.atime_nsec()), (small.mtime(), 123_456_789));
    assert!(scratch.path("out/copy/a/sparse").metadata().unwrap().blocks() < 64);
    sh(&scratch, "same tree out/copy; [ out/copy/small -ef out/copy/a/b/c/link ]");
    let mount = scratch.mount();
    sh(&scratch, "same tree mnt");
    sh(&scratch, "zonal backup volume.img live; same tree live");
    refused(&scratch, "zonal restore tree volume.img", "unmount it first");
    refused(&scratch, "zonal ls volume.img", "ls -l");
    mount.unmount();
}

#[test]
fn ls_shows_each_entry_on_a_line_of_its_own() {
    let scratch = restored(MAKE_TREE);
    let line = sh(&scratch, "zonal ls volume.img /small");
    assert_eq!(line, "-rw-r--r-- 3 0 0 6 1961-04-12 06:07 /small\n");
    let all = sh(&scratch, "zonal ls -R volume.img");
    assert_eq!(all.lines().count(), sh(&scratch, "find tree -mindepth 1 -printf x").len());
    for part in ["-rwsr-sr-x", "drwxrwsr-t", " a/relative -> ../small", r" new\nline \xff\u{1b}["] {
        assert!(all.contains(part), "{part}\n{all}");
    }
    let json = sh(&scratch, "zonal ls --json volume.img a/b/c");
    let json: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!((&json[0]["name"], &json[0]["size"]), (&"link".into(), &6.into()));
    refused(&scratch, "zonal ls volume.img a/missing", "no such file");
    refused(&scratch, "zonal ls tree/a/large", "not a Zonal volume");
}

#[test]
fn nothing_is_replaced_without_force_nor_written_through_a_link() {
    let scratch = restored("mkdir -p tree/d; for f in a d/b hard z; do echo new > tree/$f; done");
    sh(&scratch, "mkdir out outside; echo old > outside/file; ln outside/file out/hard");
    sh(&scratch, "ln -s ../outside out/d; ln -s ../outside/file out/z; describe outside > was");
    refused(&scratch, "zonal backup volume.img out", "--force");
    assert!(!scratch.path("out/a").exists());
    sh(&scratch, "zonal backup --force volume.img out; same tree out");
    assert_eq!(sh(&scratch, "cat outside/*; ls outside; stat -c %a outside"), "old\nfile\n755\n");

    sh(&scratch, "rm out/z; mkdir out/z");
    refused(&scratch, "zonal backup --force volume.img out", "a directory is in the way");
    sh(&scratch, "mkdir own; : > own/volume.img; zonal restore own volume.img");
    refused(&scratch, "zonal backup --force volume.img .", "its own image");
}

#[test]
fn a_part_of_a_volume_joins_a_directory_that_keeps_its_own_mode() {
    let scratch = restored("mkdir -p tree/d; echo 1 > tree/d/one; echo 2 > tree/two");
    sh(&scratch, "mkdir -m 1777 out; : > out/mine; zonal backup volume.img out --from d");
    sh(&scratch, "zonal backup volume.img out --from /two");
    assert_eq!(sh(&scratch, "ls out; stat -c %a out"), "mine\none\ntwo\n1777\n");
}

#[test]
fn paths_longer_than_the_kernel_takes_are_copied() {
    let descend = "for i in {1..30}; do n=$(printf %0200d $i); mkdir -p $n; cd $n; done";
    let scratch = restored(&format!("mkdir tree; (cd tree; {descend}; echo deep > f; ln f g)"));
    let script = format!("zonal backup volume.img out >&2; cd out; {descend}; [ f -ef g ]; cat g");
    assert_eq!(sh(&scratch, &script), "deep\n");
}

#[test]
fn a_user_gets_the_data_without_owners_or_setuid() {
    let scratch = restored("mkdir tree; echo x > tree/f; chmod 4555 tree/f; chmod 555 tree");
    sh(&scratch, "chmod 644 volume.img; install -d -o 1000 out; cp $(which zonal) .");
    let errors = exits(&scratch, 0, "as_user 1000 - ./zonal backup volume.img out");
    assert!(errors.contains("run as root to keep owners"), "{errors}");
    exits(&scratch, 0, "as_user 1000 - ./zonal backup --force volume.img out");
    assert_eq!(sh(&scratch, "stat -c '%a %u' out out/f; cat out/f"), "555 1000\n555 1000\nx\n");
}

#[test]
fn a_full_destination_ends_the_backup_and_leaves_no_part_of_a_file() {
    let scratch = restored("mkdir -p tree/d; echo x > tree/d/a; seq 4000000 > tree/d/b");
    let small = Scratch::formatted("--size 16M");
    let mount = small.mount_with("sync");
    refused(&scratch, &format!("zonal backup volume.img {}", mount.root().display()), "is full");
    assert_eq!(sh(&small, "ls -A mnt/d"), "a\n");
}

fn spoil(scratch: &Scratch, offset: u64) {
    let image = File::options().write(true).open(scratch.image()).unwrap();
    image.write_all_at(b"spoiled", offset + 100).unwrap();
}

#[test]
fn a_damaged_file_is_listed_and_its_rest_saved_beside_the_last_good_copy() {
    let scratch = restored("mkdir tree; for f in a b c; do seq 100000 > tree/$f; done");
    sh(&scratch, "zonal backup volume.img out; rm out/a out/c");
    let volume = Volume::open(scratch.image(), &Options::default()).unwrap();
    let extent = volume.extents(volume.lookup(Ino::ROOT, b"b").unwrap().ino).unwrap().remove(1);
    drop(volume);
    spoil(&scratch, extent.device_offset.unwrap());

    let errors = exits(&scratch, 4, "zonal backup --force volume.img out");
    assert!(errors.contains("out/b: 4096 of 588895 bytes are lost"), "{errors}");
    sh(&scratch, "diff -r -x b.damaged tree out");
    let mut expected = fs::read(scratch.path("tree/b")).unwrap();
    expected[extent.offset as usize..][..4096].fill(0);
    assert!(fs::read(scratch.path("out/b.damaged")).unwrap() == expected);
}

#[test]
fn a_volume_that_does_not_mount_gives_up_the_files_that_it_still_has() {
    let scratch = restored("mkdir tree; for f in {1..1000}; do echo $f > tree/$f; done");
    // Another checkpoint, and no journal that the lost one could be rebuilt from.
    sh(&scratch, "mkdir more; zonal restore more volume.img --into more");
    let anchor = identify(&Medium::open(&scratch.image(), Access::Read, None).unwrap());
    let anchor = anchor.unwrap();
    let geometry = anchor.superblock.geometry();
    for root in anchor.previous.iter().chain([&anchor.current]) {
        for block in [root.checkpoint.blocks - 4, root.checkpoint.blocks - 5] {
            let at = root.checkpoint.address(block, geometry.zone_capacity);
            spoil(&scratch, geometry.byte_offset(at));
        }
    }
    refused(&scratch, "zonal mount volume.img mnt", "fsck-zonal");
    let written = scratch.image().metadata().unwrap().modified().unwrap();
    exits(&scratch, 4, "zonal ls volume.img");
    let errors = exits(&scratch, 4, "zonal backup volume.img out");
    assert_eq!(scratch.image().metadata().unwrap().modified().unwrap(), written);
    let mut saved = 0;
    for file in 1..=1000 {
        match fs::read_to_string(scratch.path(&format!("out/{file}"))) {
            Ok(text) => {
                assert_eq!(text, format!("{file}\n"));
                saved += 1;
            }
            Err(_) => assert!(errors.contains(&format!("/{file}: ")), "{file}\n{errors}"),
        }
    }
    assert!((500..1000).contains(&saved), "{saved} were saved\n{errors}");
}

#[test]
fn what_a_killed_daemon_acknowledged_is_in_the_backup() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    sh(&scratch, "seq 100000 > mnt/synced; sync mnt/synced");
    mount.kill();
    sh(&scratch, "zonal backup volume.img out; seq 100000 | cmp - out/synced");
}
