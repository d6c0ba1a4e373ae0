//! With `nowriteback`, nothing takes the room that a store through a shared mapping needs.

use std::fs;

use crate::common::MIB;
use crate::common::mount::Scratch;
use crate::common::shell::{output_of, refused, sh};

/// Maps a file, brings its pages in by another descriptor as its argument says, and then stores into
/// them once a snapshot holds them and the volume is full.
const STORE: &str = r#"
import mmap, os, sys
how, size = sys.argv[1], 8 << 20
if how != 'read by a later descriptor':
    other = os.open('mnt/f', os.O_WRONLY if how == 'written' else os.O_RDONLY)
if how == 'read before it is mapped':
    os.read(other, size)
mapping = mmap.mmap(os.open('mnt/f', os.O_RDWR), size)
if how == 'written':
    os.write(other, bytes(size))
elif how == 'read':
    os.read(other, size)
elif how == 'read by a later descriptor':
    os.read(os.open('mnt/f', os.O_RDONLY), size)
os.system('zonal snapshot create mnt s >/dev/null; cat /dev/zero >mnt/filler')
mapping[:] = b'1' * size
mapping.flush()
"#;

#[test]
fn a_store_into_a_page_that_another_descriptor_has_cached_is_kept_or_is_a_signal() {
    const SIGBUS: &str = "135";
    for (how, status) in [
        ("read", "0"),
        ("written", "0"),
        ("read before it is mapped", SIGBUS),
        ("read by a later descriptor", SIGBUS),
    ] {
        let scratch = Scratch::formatted("--size 64M");
        let mount = scratch.mount_with("nowriteback");
        fs::write(scratch.path("store.py"), STORE).unwrap();
        sh(&scratch, "head -c 8M /dev/zero >mnt/f");
        mount.unmount();
        let mount = scratch.mount_with("nowriteback");
        let script = format!("ulimit -c 0; python3 store.py '{how}' && echo 0 || echo $?");
        assert_eq!(output_of(&scratch, &script), status, "{how}");
        mount.unmount();
        assert_eq!(scratch.status().dropped_bytes, 0, "{how}");
        let mount = scratch.mount();
        let byte = if status == SIGBUS { 0 } else { b'1' };
        assert!(fs::read(mount.path("f")).unwrap() == vec![byte; 8 * MIB], "{how}");
        mount.unmount();
    }
}

/// Does `meddle` on a full volume, while a file that a snapshot holds is mapped.
fn assert_stores_are_kept(meddle: fn(&Scratch)) {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount_with("nowriteback");
    sh(&scratch, "head -c 8M /dev/zero >mnt/f");
    (0..600).for_each(|n| fs::write(mount.path(format!("small{n}")), [1; 4096]).unwrap());
    let file = fs::File::options().read(true).write(true).open(mount.path("f")).unwrap();
    // SAFETY: nothing else changes the file.
    let mut mapping = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
    mapping.fill(1);
    sh(&scratch, "zonal snapshot create mnt s");
    refused(&scratch, "cat /dev/zero >mnt/filler", "No space left");
    meddle(&scratch);
    mapping.fill(2);
    mapping.flush().unwrap();
    drop((mapping, file));
    mount.unmount();
    assert_eq!(scratch.status().dropped_bytes, 0);
}

#[test]
fn truncations_leave_a_mapping_its_room() {
    assert_stores_are_kept(|scratch| {
        let truncate = |n| nix::unistd::truncate(&scratch.path(&format!("mnt/small{n}")), 100);
        assert_eq!((0..600).try_for_each(truncate), Err(nix::Error::ENOSPC));
    });
}

#[test]
fn a_higher_reserve_leaves_a_mapping_its_room() {
    assert_stores_are_kept(|scratch| refused(scratch, "zonal tune mnt --reserve 15", "lower it"));
}
