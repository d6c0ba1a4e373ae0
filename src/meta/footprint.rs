//! Estimates of the memory that metadata takes, with the allocator's overhead.

use super::inode::Inode;

/// The leaves of a map have a few vacant places, and an index.
const fn in_map(bytes: usize) -> u64 {
    (bytes + bytes / 8) as u64
}

pub const INODE: u64 = in_map(size_of::<Inode>());
pub const EXTENT: u64 = in_map(32);
/// An empty file with a short name.
pub const EMPTY_FILE: u64 = INODE + in_map(32) + 48;
/// An inline block, apart from its bytes.
pub const INLINE: u64 = 80;
/// The first node of the B-tree that an inode with any extended attributes has.
pub const XATTR_MAP: u64 = 416;

/// What glibc's allocator takes for a request.
pub fn allocation(bytes: usize) -> u64 {
    if bytes == 0 { 0 } else { (bytes + 8).next_multiple_of(16).max(32) as u64 }
}

pub fn entry(name: &[u8]) -> u64 {
    in_map(32) + allocation(name.len())
}

/// The nodes of a B-tree are about half full, and a value has two reference counts before it.
pub fn xattr(name: &[u8], value: &[u8]) -> u64 {
    64 + allocation(name.len()) + allocation(16 + value.len())
}
