//! `zonal snapshot`, and the ways to read a snapshot.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::common::mount::Scratch;
use crate::common::shell::{MAKE_TREE, exits, output_of, refused, sh};

fn list(scratch: &Scratch) -> Vec<Value> {
    serde_json::from_str(&sh(scratch, "zonal snapshot list volume.img --json")).unwrap()
}

#[test]
fn a_snapshot_keeps_all_about_a_tree_for_a_mount_for_ls_and_for_backup() {
    let scratch = Scratch::formatted("--size 64M");
    sh(&scratch, &format!("{MAKE_TREE} zonal restore tree volume.img"));
    let listing = sh(&scratch, "zonal ls -R volume.img");
    assert!(sh(&scratch, "zonal snapshot create volume.img first").contains("incompatible"));
    let mount = scratch.mount();
    sh(&scratch, "rm -r mnt/a; echo changed >> mnt/small; chmod 755 mnt; setfacl -b mnt/shared");
    assert_eq!(sh(&scratch, "zonal snapshot create mnt 'the second'"), "");
    sh(&scratch, "same tree mnt/.snapshots/first; same mnt 'mnt/.snapshots/the second'");
    assert_eq!(sh(&scratch, "ls -a mnt/.snapshots"), ".\n..\nfirst\nthe second\n");
    assert!(!sh(&scratch, "ls -a mnt").contains(".snapshots"));
    sh(&scratch, "as_user 1000 - cat mnt/.snapshots/first/{small,a/large} > /dev/null");
    assert!(exits(&scratch, 2, "as_user 7 - ls mnt/.snapshots/first").contains("denied"));

    let read = |target: &str| {
        assert_eq!(sh(&scratch, &format!("zonal ls -R {target} --snapshot first")), listing);
        assert_eq!(sh(&scratch, &format!("zonal ls -R {target} /.snapshots/first")), listing);
        sh(
            &scratch,
            &format!("zonal backup {target} out --snapshot first; same tree out; rm -r out"),
        );
        refused(&scratch, &format!("zonal ls {target} --snapshot third"), "no snapshot named");
        refused(&scratch, &format!("zonal backup {target} out --snapshot third"), "no snapshot");
    };
    read("mnt");
    refused(&scratch, "zonal backup mnt/shared out", "not the root");
    let listed = list(&scratch);
    mount.unmount();
    read("volume.img");
    assert_eq!(list(&scratch), listed);
    assert_eq!([&listed[0]["name"], &listed[1]["name"]], ["first", "the second"]);
    let age =
        std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() - listed[0]["created"].as_u64().unwrap();
    assert!(age < 3600, "{listed:?}");

    let used = scratch.status().used_bytes;
    assert_eq!(sh(&scratch, "zonal snapshot delete volume.img first"), "");
    assert_eq!(used - scratch.status().used_bytes, listed[0]["exclusive_bytes"]);
    assert!(sh(&scratch, "zonal snapshot delete volume.img 'the second'").contains("last"));
    scratch.fsck();
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    sh(&scratch, "mkdir mnt/empty; echo kept > mnt/file; setfattr -n user.a mnt/file");
    sh(&scratch, "zonal snapshot create mnt s; cp -a mnt/.snapshots/s copy");
    for change in [
        "echo x >> file",
        "truncate -s 0 file",
        "chmod 600 file",
        "chown 1 file",
        "touch file",
        "touch new",
        "rm file",
        "rmdir empty",
        "mkdir new",
        "mkfifo new",
        "ln -s file new",
        "ln file ../../linked",
        "ln ../../file linked",
        "mv file new",
        "mv file ../../new",
        "mv ../../file new",
        "setfattr -n user.b file",
        "setfattr -x user.a file",
        "setfacl -m u:1:r file",
        "mkdir ../new",
        "touch ../new",
        "touch ..",
        "rmdir ../s",
        "mv ../s ../t",
    ] {
        let errors = exits(&scratch, 1, &format!("cd mnt/.snapshots/s; {change}"));
        assert!(errors.contains("Read-only file system"), "{change}: {errors}");
    }
    sh(&scratch, "same copy mnt/.snapshots/s; same copy mnt");
    mount.unmount();
    scratch.fsck();
}

#[test]
fn a_deleted_snapshot_goes_at_once_and_a_user_s_own_entry_wins() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    sh(&scratch, "[ ! -e mnt/.snapshots ]; mkdir mnt/d; echo one | tee mnt/file > mnt/d/file");
    sh(&scratch, "zonal snapshot create mnt s; zonal snapshot create mnt t");
    refused(&scratch, "zonal snapshot create mnt s", "of that name");
    refused(&scratch, "zonal snapshot delete mnt u", "no snapshot named");
    for name in ["''", "..", "a/b", "$'a\\nb'", "$(printf %0256d 1)", "$(printf %02000d 1)"] {
        exits(&scratch, 1, &format!("zonal snapshot create mnt {name}"));
    }
    assert_eq!(output_of(&scratch, "cat mnt/.snapshots/s/file"), "one");
    let open = File::open(mount.path(".snapshots/s/d/file")).unwrap();
    let mut listing = fs::read_dir(mount.path(".snapshots/s/d")).unwrap();
    sh(&scratch, "zonal snapshot delete mnt s; [ ! -e mnt/.snapshots/s ]");
    sh(&scratch, "echo two | tee mnt/file > mnt/d/file; zonal snapshot create mnt s");
    assert_eq!(output_of(&scratch, "cat mnt/.snapshots/s/file"), "two");
    assert!(open.read_at(&mut [0; 4], 0).is_err() && listing.next().unwrap().is_err());
    drop((open, listing));

    sh(&scratch, "mv -T mnt/d mnt/.snapshots");
    assert_eq!(output_of(&scratch, "ls mnt/.snapshots"), "file");
    sh(&scratch, "rm -r mnt/.snapshots; zonal snapshot delete mnt s; [ -d mnt/.snapshots/t ]");
    sh(&scratch, "zonal snapshot delete mnt t; mkdir -p mnt/.snapshots/own/inner");
    sh(&scratch, "zonal snapshot create mnt own; [ -d mnt/.snapshots/own/inner ]");
    mount.unmount();
    assert!(sh(&scratch, "zonal ls volume.img /.snapshots/own").contains("inner"));
    scratch.fsck();
}

#[test]
fn a_rollback_needs_an_idle_volume_and_says_what_it_discards() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    sh(&scratch, "seq 9999 | tee mnt/changed > mnt/removed; cp -a mnt copy");
    sh(&scratch, "zonal snapshot create mnt good; rm mnt/removed; echo x >> mnt/changed");
    sh(&scratch, "head -c 2M /dev/zero > mnt/new; zonal snapshot create mnt later");
    refused(&scratch, "zonal snapshot rollback mnt good", "in use");
    refused(&scratch, "zonal snapshot rollback volume.img good", "in use");
    mount.unmount();
    refused(&scratch, "zonal snapshot rollback volume.img bad", "no snapshot named");

    let plan = sh(&scratch, "zonal snapshot rollback volume.img good --dry-run");
    assert!(plan.contains("later\n") && plan.contains("2.00 MiB"), "{plan}");
    assert_eq!(list(&scratch).len(), 2);
    assert!(sh(&scratch, "zonal snapshot rollback volume.img good").starts_with(&plan));
    assert_eq!(list(&scratch).len(), 1);
    sh(&scratch, "zonal backup volume.img out; same copy out");
    scratch.fsck();
}

#[test]
fn the_example_service_keeps_the_newest_of_its_own_snapshots() {
    let unit = include_str!("../../packaging/examples/zonal-snapshot@.service");
    let commands = unit.lines().filter_map(|line| line.strip_prefix("ExecStart="));
    // As systemd would run them, with a date that differs each time.
    let script = commands.collect::<Vec<_>>().join("\n").replace("%f", "mnt").replace("%%", "%");
    let script = script.replace("$$", "$").replace("%S", "%S.%N");
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    sh(&scratch, "zonal snapshot create mnt mine");
    let mut names = Vec::new();
    for _ in 0..5 {
        sh(&scratch, &format!("export KEEP=3; {script}"));
        names.push(list(&scratch).pop().unwrap()["name"].take());
    }
    let kept: Vec<_> = list(&scratch).into_iter().map(|mut it| it["name"].take()).collect();
    assert!(kept[0] == "mine" && kept[1..] == names[2..], "{kept:?}");
    mount.unmount();
}
