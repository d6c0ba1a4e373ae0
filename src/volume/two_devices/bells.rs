//! Wakes and stops the two threads that a hard disk adds.

use crate::volume::bell::Bell;

#[derive(Default)]
pub struct DeviceThreads {
    pub(super) disk_writer: Bell,
    pub(super) balancer: Bell,
}

impl DeviceThreads {
    pub fn stop(&self) {
        self.disk_writer.stop();
        self.balancer.stop();
    }
}
