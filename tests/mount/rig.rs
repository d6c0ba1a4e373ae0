//! What the tests of this suite share.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::statvfs;

use crate::common::mount::{Scratch, ZONAL, command, run, wait_until};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// A bash script that runs in the scratch folder, with Zonal's programs on its path.
pub fn script(scratch: &Scratch, text: &str) -> Command {
    let programs = Path::new(ZONAL).parent().unwrap().display();
    let mut bash = command("bash");
    bash.args(["-euo", "pipefail", "-c", text]).current_dir(scratch.path("."));
    bash.env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
    bash
}

/// Runs a script that must succeed, and returns what it printed, without the last line's end.
#[track_caller]
pub fn sh(scratch: &Scratch, text: &str) -> String {
    run(&mut script(scratch, text)).trim_end().into()
}

/// Runs a script that must fail, and returns its error output.
#[track_caller]
pub fn sh_fails(scratch: &Scratch, text: &str) -> String {
    let output = script(scratch, text).output().unwrap();
    assert!(!matches!(output.status.code(), Some(0 | 124 | 127 | 137)), "{text}: {output:?}");
    String::from_utf8_lossy(&output.stderr).into()
}

/// Runs a script in a mount namespace where any user may mount. `as_nobody` runs a command as one,
/// who owns the folder and finds Zonal's programs in `bin`.
#[track_caller]
pub fn sh_with_fuse_for_all(scratch: &Scratch, text: &str) -> String {
    // This namespace's copies of other tests' mounts would keep their daemons from ending.
    let setup = r#"
        umount --all --lazy --internal-only --types fuse.zonal || true
        trap 'umount --all --lazy --internal-only --types fuse.zonal' EXIT
        mkdir bin node && mount -t tmpfs node node && mknod -m 666 node/fuse c 10 229
        mount --bind node/fuse /dev/fuse
        install "$(command -v zonal)" "$(command -v mkfs-zonal)" bin && chown -R nobody .
        as_nobody() { PATH=$PWD/bin:$PATH setpriv --reuid=65534 --regid=65534 --clear-groups "$@"; }
    "#;
    fs::write(scratch.path("script"), [setup, text].join("\n")).unwrap();
    sh(scratch, "unshare --mount bash -euo pipefail script")
}

/// Fills the mounted volume with the file `ballast`, but for so many bytes.
pub fn leave(scratch: &Scratch, bytes: usize) {
    let ballast = File::create(scratch.mount_point().join("ballast")).unwrap();
    let available = statvfs(&scratch.mount_point()).unwrap().blocks_available() as usize * 4096;
    // One block more than is called available can be had.
    let length = (available + 4096 - bytes) as i64;
    fallocate(&ballast, FallocateFlags::empty(), 0, length).unwrap();
}

/// A program that has written to a file and keeps it open, so that its pages stay dirty. A
/// descriptor of the test's own would not do: each program that any test starts closes a copy.
pub struct DirtyWriter(Child);

impl DirtyWriter {
    /// Writes over the file from its start, and returns once it is as long as `data`.
    pub fn start(path: &Path, data: &[u8]) -> DirtyWriter {
        let mut dd = command("dd");
        dd.arg(format!("of={}", path.display())).args(["bs=64k", "conv=notrunc", "status=none"]);
        let mut writer = dd.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        writer.stdin.as_mut().unwrap().write_all(data).unwrap();
        let is_written = || fs::metadata(path).is_ok_and(|file| file.len() == data.len() as u64);
        wait_until("the data is written", is_written);
        DirtyWriter(writer)
    }
}

impl Drop for DirtyWriter {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}
