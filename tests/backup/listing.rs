//! `zonal ls` on trees that are too large to list in memory.

use zonal::{FileKind, Ino, NewInode, Options, Volume};

use crate::common::mount::Scratch;
use crate::common::shell::output_of;

#[test]
fn a_deep_tree_is_listed_in_little_memory() {
    const DEPTH: usize = 1000;
    let scratch = Scratch::formatted("--size 64M");
    let (volume, name) = (Volume::open(scratch.image(), &Options::default()).unwrap(), [b'n'; 255]);
    let directory = NewInode::new(FileKind::Directory, 0o755);
    (0..DEPTH).fold(Ino::ROOT, |above, _| volume.create(above, &name, &directory).unwrap().ino);
    volume.close().unwrap();
    drop(volume);
    // The paths come to 128 MB.
    let list = "ulimit -d 65536; zonal ls -R volume.img";
    assert_eq!(output_of(&scratch, &format!("{list} | wc -l")), DEPTH.to_string());
    assert_eq!(output_of(&scratch, &format!("{list} --json | grep -c name")), DEPTH.to_string());
}
