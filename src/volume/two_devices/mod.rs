//! What a hard disk adds to a volume. The rest of `volume` calls this for every volume, and with
//! one device each call does nothing.

mod bells;
mod grow;
mod mkfs;
mod names;
mod options;
mod status;
mod threads;

pub(super) use self::bells::DeviceThreads;
pub(super) use self::grow::tier_that_grows;
pub(super) use self::names::part_that_grows;
pub(super) use self::options::check_options;
pub use self::status::HddStatus;
