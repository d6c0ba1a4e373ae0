//! Records an unmodified program, by turning the system calls that strace sees into events.

mod calls;
mod descriptors;
mod host;
mod line;
mod names;
mod strace;
mod threads;
mod transfers;
mod tree;

pub use self::strace::Strace;
pub use self::threads::Recorder;
