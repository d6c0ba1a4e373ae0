//! What a volume and its device are known by.

use std::os::fd::{AsRawFd, RawFd};

use super::Volume;
use crate::device::DeviceId;

impl Volume {
    #[doc(hidden)]
    pub fn uuid(&self) -> [u8; 16] {
        self.core.superblock.lock().uuid
    }

    /// The descriptors that keep the device locked.
    #[doc(hidden)]
    pub fn descriptors(&self) -> Vec<RawFd> {
        self.core.queue.device().files().into_iter().map(AsRawFd::as_raw_fd).collect()
    }

    /// What the host knows the device by.
    pub(crate) fn device_id(&self) -> DeviceId {
        let files = self.core.queue.device().files();
        let metadata = files.first().and_then(|file| file.metadata().ok());
        metadata.map(|metadata| DeviceId::of(&metadata)).unwrap_or_default()
    }
}
