//! Predicts write amplification from a recording of what a program did to its files.
//!
//! A recording is read once. The `ledger` checks each event and follows the space that the files
//! take, and the `page_cache` turns the program's writes into those that a mount would get. The
//! result is a [`Script`] in a temporary file, which is then replayed on each volume to be tried.

mod hollow;
mod ledger;
mod page_cache;
mod parser;
mod replay;
mod rocksdb;
mod script;

pub use self::replay::{Outcome, Trial, replay};
pub use self::script::{ReadOptions, Script};
