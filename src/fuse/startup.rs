//! Agrees on features with the kernel, as the mount is made.

use std::io;
use std::sync::{Arc, OnceLock};

use fuser::{InitFlags, KernelConfig, Version};

use super::options::MountOptions;
use super::server::{Features, Server};

/// The most writes and read-aheads that the kernel keeps in flight.
const MAX_BACKGROUND: u16 = 64;
/// Asks for `syncfs` to be passed on, which Linux offers from 7.4 on.
const HAS_SYNCFS: InitFlags = InitFlags::from_bits_retain(1 << 44);
/// The protocol of Linux 6.16, whose write-back was the first to wait for the replies.
const AWAITS_WRITE_BACK: Version = Version(7, 44);

/// What is filled in after the adapter has been made: the kernel reports its features during the
/// mount, and the server can be built only after it.
#[derive(Default)]
pub struct Startup {
    pub features: OnceLock<Features>,
    pub server: OnceLock<Arc<Server>>,
}

impl Startup {
    pub fn negotiate(&self, options: &MountOptions, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_ASYNC_DIO
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HAS_IOCTL_DIR
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
            | HAS_SYNCFS;
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, options.writeback);
        wanted.set(InitFlags::FUSE_POSIX_ACL | InitFlags::FUSE_DONT_MASK, options.acl);
        let granted = wanted & config.capabilities();
        self.features.get_or_init(|| Features {
            maps_direct_handles: granted.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP),
            awaits_write_back: config.kernel_abi() >= AWAITS_WRITE_BACK,
        });
        let refused =
            |what: &dyn std::fmt::Debug| io::Error::other(format!("FUSE refused {what:?}"));
        config.add_capabilities(granted).map_err(|flags| refused(&flags))?;
        config.set_max_background(MAX_BACKGROUND).map(drop).map_err(|limit| refused(&limit))
    }
}
