//! `zonal send | zonal receive` on mounts and on idle images.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use crate::common::commands::on_terminal;
use crate::common::mount::{Scratch, ZONAL, wait_until};
use crate::common::shell::{MAKE_TREE, exits, sh};

const CHANGE_TREE: &str = r#"
cd mnt/tree
seq 1000 >> small; truncate -s 5000 a/large; fallocate -p -o 70M -l 1M a/sparse
mv a/b moved; rm -r shared/sub fifo; echo replaced > new; mv new shared/older
setfacl -m u:1002:r small; setfattr -x user.note small; chmod 700 empty; ln -sfn /elsewhere dangling
mkdir fresh; seq 300000 > fresh/file; cd ../..
"#;

fn pair() -> (Scratch, Scratch) {
    (
        Scratch::formatted("--size 128M --zone-size 2M"),
        Scratch::formatted("--size 64M --zone-size 512K"),
    )
}

fn with_replica(replica: &Scratch, script: &str) -> String {
    format!("replica={}; {script}", replica.path("").display())
}

#[test]
fn a_mounted_replica_shows_each_snapshot_whatever_the_kernel_had_cached() {
    let (source, replica) = pair();
    let (from, to) = (source.mount(), replica.mount());
    let run = |script: &str| sh(&source, &with_replica(&replica, script));
    run(&format!(
        "(cd mnt; {MAKE_TREE}); zonal snapshot create mnt one
         zonal send mnt one | zonal receive $replica/mnt
         same mnt $replica/mnt; zonal gc $replica/mnt; zonal scrub $replica/mnt"
    ));
    let [mut changed, mut unchanged] =
        ["tree/small", "tree/setuid"].map(|name| File::open(to.path(name)).unwrap());
    let report = run(&format!(
        "{CHANGE_TREE} zonal snapshot create mnt two > /dev/null; echo later >> mnt/tree/small
         zonal send volume.img two --since one | zonal receive $replica/volume.img
         cmp mnt/.snapshots/two/tree/a/large $replica/mnt/tree/a/large
         test $(stat -c %s $replica/mnt/tree/a/link) = $(stat -c %s mnt/.snapshots/two/tree/small)
         same mnt/.snapshots/two $replica/mnt
         for name in one two; do same mnt/.snapshots/$name $replica/mnt/.snapshots/$name; done"
    ));
    assert_eq!(report, "received snapshot two\n");
    let mut text = String::new();
    unchanged.read_to_string(&mut text).unwrap();
    assert_eq!(text, "hello\n");
    changed.read_to_string(&mut text).unwrap_err();
    drop((changed, unchanged));

    // The replica can take over.
    run("echo more >> $replica/mnt/tree/small; echo later >> $replica/mnt/tree/fresh/file");
    from.unmount();
    to.unmount();
    replica.fsck();
    let to = replica.mount();
    assert!(fs::read_to_string(to.path("tree/small")).unwrap().ends_with("\n1000\nmore\n"));
}

#[test]
fn idle_images_replicate_and_bad_use_is_refused() {
    let (source, replica) = pair();
    let script = |script: &str| with_replica(&replica, script);
    let mount = source.mount();
    sh(&source, &format!("(cd mnt; {MAKE_TREE}); zonal snapshot create mnt one"));
    sh(&source, &format!("{CHANGE_TREE} zonal snapshot create mnt two"));
    mount.unmount();
    sh(&source, "zonal send volume.img one > one; zonal send volume.img two --since one > two");
    for (command, cause) in [
        ("zonal send volume.img three", "no snapshot named \"three\""),
        ("zonal send volume.img two --since none", "no snapshot named \"none\""),
        ("zonal send volume.img two/one", "no slash"),
        ("zonal send volume.img one | head -c 1", "cannot write the stream"),
        ("zonal send volume.img one > /dev/full", "No space left"),
        ("zonal receive $replica/volume.img < /dev/null", "empty"),
        ("zonal receive $replica/volume.img < two", "changes since one"),
        ("zonal receive $replica/volume.img < <(head -c 3000000 one)", "cut short"),
    ] {
        let errors = exits(&source, 1, &script(command));
        assert!(errors.contains(cause) && errors.lines().count() == 1, "{command}: {errors}");
    }
    for command in [r#""$ZONAL" send "$TARGET" one"#, r#""$ZONAL" receive "$TARGET""#] {
        let output = on_terminal(command, &source.image()).output().unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stdout).contains("pipe")
        );
    }
    assert_eq!(replica.status().snapshot_bytes, 0);
    let first = exits(&source, 0, &script("zonal receive $replica/volume.img < one"));
    assert!(first.contains("older releases"), "{first}");
    assert_eq!(exits(&source, 0, &script("zonal receive $replica/volume.img < two")), "");
    replica.fsck();
    let _mounts = (source.mount(), replica.mount());
    sh(&source, &script("same mnt $replica/mnt"));
}

#[test]
fn a_mounted_replica_is_left_as_it_was_by_a_killed_command_and_by_what_it_cannot_take() {
    let (source, replica) = pair();
    let script = |script: &str| with_replica(&replica, script);
    let (_from, to) = (source.mount(), replica.mount_with("noacl"));
    sh(&source, &script(
        "echo one > mnt/file; zonal snapshot create mnt one; zonal send mnt one | zonal receive $replica/mnt
         seq 900000 > mnt/file; zonal snapshot create mnt two; zonal send mnt two --since one > two
         setfacl -m u:7:r mnt/file; zonal snapshot create mnt acl; zonal send mnt acl --since one > acl",
    ));
    let available = || nix::sys::statvfs::statvfs(&to.root()).unwrap().blocks_available();
    let before = available();
    let mut command = Command::new(ZONAL);
    let mut child = command.arg("receive").arg(to.root()).stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all(&fs::read(source.path("two")).unwrap()).unwrap();
    wait_until("the data takes room", || available() < before - 1000);
    assert_eq!(fs::read(to.path("file")).unwrap(), b"one\n");
    child.kill().unwrap();
    child.wait().unwrap();
    wait_until("the room is free again", || available() == before);

    let refusal =
        |name| exits(&source, 1, &script(&format!("zonal receive $replica/mnt < {name}")));
    assert!(refusal("acl").contains("noacl"));
    let mut writer = File::options().append(true).open(to.path("file")).unwrap();
    assert!(refusal("two").contains("open for writing"));
    assert_eq!(available(), before);
    // This write stays in the kernel's cache until the command has it written back.
    writer.write_all(b"mine\n").unwrap();
    refusal("two");
    drop(writer);
    to.unmount();
    replica.fsck();
    assert_eq!(fs::read(replica.mount().path("file")).unwrap(), b"one\nmine\n");
}
