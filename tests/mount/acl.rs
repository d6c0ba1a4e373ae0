//! Access control lists, held to what the host's own file system does.

use zonal::device::sim::Media;
use zonal::volume::acl::{ACCESS, DEFAULT};
use zonal::{Error, FileKind, Ino, NewInode, SetAttr, Volume, XattrMode};

use crate::common::mount::Scratch;
use crate::common::shell::{MAKE_TREE, exits, sh};
use crate::common::sim;

/// Prints what users may do, and leaves inodes whose modes and lists tell the rest.
const EXERCISE: &str = r#"
try() { if as_user "$@" >/dev/null 2>&1; then echo "allowed: $*"; else echo "denied: $*"; fi; }
kinds() { echo x > file$1; mkdir dir$1; mkfifo fifo$1; ln -s file$1 link$1; }
mkdir plain named minimal; setfacl -m d:u:1000:rwx,d:g:2000:r,d:o::- named; setfacl -m d:g::rwx,d:o::r minimal
for d in plain named minimal named/dir077; do for m in 000 027 077; do (cd $d; umask $m; kinds $m); done; done
try 1000 - cat named/file077; try 1001 - cat named/file000; try 1001 --groups=2000 cat named/file000
echo x > f; chmod 600 f; try 1000 - cat f
setfacl -m u:1000:rw f; try 1000 - cat f; try 1000 - tee -a f; stat -c %a f
chmod 640 f; try 1000 - cat f; try 1000 - tee -a f; try 1000 - setfacl -m u:1000:rwx f
cp -p f removed; setfacl -b removed; try 1000 - cat removed
echo x > barred; try 1000 - cat barred; setfacl -m u:1000:- barred; try 1000 - cat barred
echo x > mode; setfacl --set u::rwx,g::r,o::- mode; try 0 - setfacl -d -m u:1:r mode
setfacl -k named/dir000; (cd named/dir000; kinds 022); mv plain/file000 named/moved
for f in outsider member root; do : > $f; chown 1000:2000 $f; chmod 2775 $f; done
as_user 1000 - setfacl -m u:1:r outsider; as_user 1000 --groups=5,2000 setfacl -m u:1:r member
setfacl -m u:1:r root; stat -c '%n %a' outsider member root
mkdir -m 2777 group; chgrp 2000 group; setfacl -m d:u:1:rx group; as_user 1000 - mkdir group/sub
"#;

const SHOW: &str = "find . -mindepth 1 -printf '%p %m %U:%G\\n' | sort
    find . | sort | xargs getfattr -h -d -m ^system -e hex";

#[test]
fn lists_are_inherited_enforced_and_changed_as_on_the_host() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    let host = sh(&scratch, &format!("mkdir host; cd host; {EXERCISE}"));
    assert!(host.contains("allowed") && host.contains("denied") && host.contains("outsider 775"));
    assert_eq!(sh(&scratch, &format!("cd mnt; {EXERCISE}")), host);
    let compare =
        format!("show() (cd $1; {SHOW}); show host > host.txt; show mnt | diff host.txt -");
    sh(&scratch, &compare);
    mount.unmount();
    let mount = scratch.mount();
    sh(&scratch, &compare);
    mount.unmount();
    scratch.fsck();
}

#[test]
fn rsync_and_tar_carry_a_tree_in_and_out() {
    let scratch = Scratch::formatted("--size 64M");
    // By default rsync takes two times within one second for equal.
    let rsync = "rsync -aHAXS --modify-window=-1";
    let tar = "tar --format=posix --sparse --acls --xattrs --xattrs-include='*' --numeric-owner";
    let mount = scratch.mount();
    sh(&scratch, &format!("{MAKE_TREE} {rsync} tree/ mnt/rsync"));
    // Tar lets a default list reach files that had none, on any file system.
    let untar =
        |from: &str, to: &str| format!("mkdir {to}; {tar} -C {from} -c . | {tar} -C {to} -xp");
    sh(&scratch, &format!("{}; {}", untar("tree", "mnt/tar"), untar("tree", "tar-on-host")));
    mount.unmount();
    let mount = scratch.mount();
    sh(&scratch, &format!("same tree mnt/rsync; {rsync} mnt/rsync/ back; same tree back"));
    assert_eq!(sh(&scratch, "rsync -aHAXnic tree/ mnt/rsync"), "");
    sh(
        &scratch,
        &format!("same tar-on-host mnt/tar; {}; same tar-on-host out", untar("mnt/tar", "out")),
    );
    mount.unmount();
}

#[test]
fn noacl_takes_no_list_and_mounts_no_volume_that_has_one() {
    let scratch = Scratch::formatted("--size 16M");
    let mount = scratch.mount_with("noacl");
    assert_eq!(sh(&scratch, "umask 027; : > mnt/f; stat -c %a mnt/f"), "640\n");
    assert!(exits(&scratch, 1, "setfacl -m u:1:r mnt/f").contains("not supported"));
    mount.unmount();
    let mount = scratch.mount_with("acl");
    sh(&scratch, "setfacl -m u:1:r mnt/f");
    mount.unmount();
    assert!(exits(&scratch, 1, "zonal mount -o noacl volume.img mnt").contains("has ACLs"));
}

/// A list that gives user 1000 everything, under a mask.
fn list(mode: u32) -> Vec<u8> {
    let entries = [(1, mode >> 6), (2, 7), (4, 0), (0x10, mode >> 3 & 7), (0x20, mode & 7)];
    let words = entries.into_iter().flat_map(|(tag, allowed)| [tag | allowed << 16, 1000]);
    [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect()
}

#[test]
fn no_power_cut_parts_a_mode_from_its_list() {
    let device = sim::formatted(sim::geometry(80, 16), Media::Emulated);
    let volume = sim::open(&device, &sim::seeded(1));
    volume.set_xattr(Ino::ROOT, DEFAULT, &list(0o770), XattrMode::Any).unwrap();
    device.record();
    let mut chmod = SetAttr::default();
    let ino = sim::new_file(&volume, "file");
    volume.sync().unwrap();
    volume.set_xattr(ino, ACCESS, &list(0o751), XattrMode::Any).unwrap();
    volume.sync().unwrap();
    chmod.permissions = Some(0o600);
    volume.set_attr(ino, &chmod).unwrap();
    volume.close().unwrap();
    let mut modes = Vec::new();
    for cut in device.take_recording().cuts(1) {
        let volume = sim::open(&cut.device, &sim::seeded(2));
        let Ok(file) = volume.lookup(Ino::ROOT, b"file") else { continue };
        assert_eq!(volume.xattr(file.ino, ACCESS).unwrap(), list(file.permissions));
        modes.extend((!modes.contains(&file.permissions)).then_some(file.permissions));
    }
    assert_eq!(modes, [0o640, 0o751, 0o600]);
}

#[test]
fn an_inherited_list_is_charged_and_a_full_volume_still_takes_chmod() {
    let device = sim::formatted(sim::geometry(48, 16), Media::Emulated);
    let volume = sim::open(&device, &sim::seeded(1));
    volume.set_xattr(Ino::ROOT, DEFAULT, &list(0o770), XattrMode::Any).unwrap();
    let new = NewInode::new(FileKind::Directory, 0o777);
    let create =
        |volume: &Volume, n: u32| volume.create(Ino::ROOT, &n.to_string().into_bytes(), &new);
    let first = create(&volume, 0).unwrap().ino;
    assert!(matches!((1..).find_map(|n| create(&volume, n).err()), Some(Error::NoSpace)));
    assert!(volume.space().used_bytes <= volume.space().capacity_bytes);
    let mut chmod = SetAttr::default();
    chmod.permissions = Some(0o700);
    volume.set_attr(first, &chmod).unwrap();
    assert_eq!(volume.xattr(first, ACCESS).unwrap(), list(0o700));
}
