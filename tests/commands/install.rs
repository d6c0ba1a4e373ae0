//! The package, and what keeps programs and volumes of different ages apart. What needs udev or
//! fusermount3 is in `tools/guest/jobs/install.sh`.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;

use nix::sys::signal::Signal;
use zonal::device::{Access, Medium};
use zonal::meta::identify::identify;

use crate::common::commands::*;
use crate::common::mount::{FSCK, MKFS, Scratch, ZONAL, command, run};

const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

#[test]
fn the_package_serves_mkfs_fsck_mount_umount_and_fstab() {
    let scratch = Scratch::empty();
    let package = run(command(format!("{SOURCE}/packaging/build-deb"))
        .arg("--programs")
        .args(Path::new(ZONAL).parent())
        .arg("--out")
        .arg(scratch.path("out")));
    run(command("unshare")
        .args(["--mount", "bash", &format!("{SOURCE}/tests/commands/installed.sh"), package.trim()])
        .arg(scratch.path(".").canonicalize().unwrap()));
}

#[test]
fn each_program_names_the_format_that_it_reads() {
    let format = hostile_volume().status().format_version;
    for program in [ZONAL, MKFS, FSCK] {
        let version = run(command(program).arg("--version"));
        assert!(version.contains(&format!("volume format {format};")), "{version}");
    }
}

#[test]
fn mounting_changes_neither_the_features_nor_the_superblock() {
    let scratch = hostile_volume();
    let format = || {
        let medium = Medium::open(&scratch.image(), Access::Read, None).unwrap();
        let anchor = identify(&medium).unwrap();
        (anchor.features, anchor.superblock)
    };
    let before = format();
    let mount = scratch.mount_with("placement=sepbit,discard");
    write_synced(&mount.path("file"), 2 << 20);
    mount.unmount();
    assert_eq!(format(), before);
}

#[test]
fn a_daemon_refuses_the_requests_of_a_later_control_channel() {
    nix::ioctl_write_ptr!(ask, b'z', 0xa1, [u8; 1024]);
    nix::ioctl_read!(fetch, b'z', 0xa2, [u8; 16_000]);
    let scratch = hostile_volume();
    let mount = scratch.mount();
    let root = File::open(mount.root()).unwrap();
    let answer = |version: u32, request: &str| {
        let message =
            format!("{:1024}", format!(r#"{{"version":{version},"request":"{request}"}}"#));
        let mut answer = [0; 16_000];
        // SAFETY: each buffer has the size that its command declares.
        let length = unsafe {
            ask(root.as_raw_fd(), message.as_ptr().cast()).unwrap();
            fetch(root.as_raw_fd(), &mut answer).unwrap()
        };
        String::from_utf8_lossy(&answer[..length as usize]).into_owned()
    };
    assert!(answer(1, "status").starts_with(r#"{"Ok""#));
    assert!(answer(zonal::control::VERSION + 1, "status").contains("older than this command"));
    assert!(answer(1, "levitate").contains("older than this command"));
}

#[test]
fn mount_and_umount_each_clear_a_dead_mount_point() {
    let scratch = hostile_volume();
    for clear in ["mount", "umount"] {
        let mut mount = scratch.mount();
        write_synced(&mount.path(clear), 5000);
        mount.signal(Signal::SIGKILL);
        assert!(refusal(&mut zonal("status", &mount.root())).contains("has died"));
        if clear == "mount" {
            run(zonal("mount", &scratch.image()).arg(mount.root()));
            assert_eq!(fs::read(mount.path(clear)).unwrap().len(), 5000);
        }
        run(&mut zonal("umount", &mount.root()));
        assert!(!scratch.is_mounted());
    }
}

#[test]
fn a_label_reaches_udev_as_one_harmless_name() {
    let text = run(&mut zonal("probe", &hostile_volume().image()));
    let expected = r"\x3cscript\x3e\x27\x22\x26\x5c\x0a\x1b\x5b2J\xc2\x9b\x7f\xe2\x80\xae\xff\x7d";
    assert_eq!(text.lines().last().unwrap(), format!("ID_FS_LABEL_ENC={expected}"));
    let text = run(&mut zonal("probe", &Scratch::formatted("--size 64M --label ..").image()));
    assert!(text.contains("ID_FS_UUID=") && !text.contains("LABEL"), "{text}");
}
