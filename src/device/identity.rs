//! What the host knows a device by, whichever path leads to it.

use std::fs::Metadata;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use bytemuck::{Pod, Zeroable};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct DeviceId {
    /// A block device's own number, or that of an image's file system.
    number: u64,
    /// An image's inode, or 0.
    inode: u64,
}

impl DeviceId {
    pub fn of(metadata: &Metadata) -> DeviceId {
        match metadata.file_type().is_block_device() {
            true => DeviceId { number: metadata.rdev(), inode: 0 },
            false => DeviceId { number: metadata.dev(), inode: metadata.ino() },
        }
    }
}

impl std::fmt::Display for DeviceId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:x}:{}", self.number, self.inode)
    }
}
