//! The parts of the data cache. [`cached_reads`](super::cached_reads) puts them to work.

mod blocks;
mod frames;
mod in_flight;
mod scans;
mod shard;

pub use self::blocks::BlockCache;
pub use self::in_flight::InFlight;
pub use self::scans::Scans;
