//! What a command can ask of the process that has a volume open, and the answers. How they travel is
//! up to that process.

mod browse;
mod host;
mod message;
pub mod meter;
pub mod replication;
mod request;
mod session;
mod snapshots;
pub mod socket;

pub use self::browse::Browser;
pub use self::host::{Host, Program, Replaced, Work};
pub use self::message::{
    MAX_DATA_BYTES, VERSION, decode, decode_raw, encode, encode_failure, encode_raw,
};
pub use self::request::{CurrentOptions, Request, SyncOptions, TransferStep};
pub use self::session::Session;
pub use self::snapshots::{ListedSnapshot, SNAPSHOT_DIRECTORY, root as snapshot_root};
