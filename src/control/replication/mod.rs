//! Turns a snapshot into a stream of bytes, and such a stream into a snapshot of another volume.

mod receiver;
mod sender;
mod transfer;
mod translation;

pub use self::receiver::{Receipt, Receiver};
pub use self::sender::send;
pub(super) use self::transfer::Transfer;
