//! Steers writes into a hard disk's buffer while that is about as fast as an SSD, after Wang et al.,
//! "BCW: Buffer-Controlled Writes to HDDs for SSD-HDD Hybrid Storage Server", FAST 2020.
//!
//! Nothing here does I/O or reads a clock, so the mount and the lab run the same code.

mod predictor;
mod profile;
mod scheduler;
mod syncs;

pub use self::predictor::{Predictor, State};
pub use self::profile::Profile;
pub use self::scheduler::{Mode, Queues, Scheduler, Step};
pub use self::syncs::SyncCredit;
