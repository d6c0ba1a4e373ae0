//! The length of an image file.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;

use nix::sys::statvfs::fstatvfs;

use super::file;

/// Durably sets an image's length, and reserves its storage unless `sparse`. A failure leaves the
/// old length.
pub fn resize(image: &File, bytes: u64, sparse: bool) -> io::Result<()> {
    if i64::try_from(bytes).is_err() {
        return Err(io::Error::from_raw_os_error(libc::EFBIG));
    }
    let old_bytes = image.metadata()?.len();
    let reserved = if sparse || bytes == 0 { Ok(()) } else { reserve(image, bytes) };
    if let Err(error) = reserved.and_then(|()| image.set_len(bytes)) {
        image.set_len(old_bytes)?;
        return Err(error);
    }
    image.sync_all()
}

fn reserve(image: &File, bytes: u64) -> io::Result<()> {
    // An fallocate that cannot succeed would fill the host's disk before it failed.
    let host = fstatvfs(image)?;
    let free = u128::from(host.blocks_free()) * u128::from(host.fragment_size());
    let needed = bytes.saturating_sub(image.metadata()?.blocks() * 512);
    if host.blocks() > 0 && u128::from(needed) > free {
        return Err(io::Error::from_raw_os_error(libc::ENOSPC));
    }
    file::preallocate(image, 0, bytes)
}
