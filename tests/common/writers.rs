//! Programs that fill a mount, or keep dirty pages on it.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::{Child, Stdio};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::statvfs;

use crate::common::mount::{Scratch, command, wait_until};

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
