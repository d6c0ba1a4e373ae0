//! The RocksDB plugin: under Debian's own `db_bench` and `ldb`, and under the program in `checks`.

#[path = "../common/mod.rs"]
pub mod common;

// No argument makes the C interface panic, so its guard is tested from within.
#[path = "../../tools/rocksdb/abi/boundary.rs"]
pub mod boundary;

mod in_use;
mod linked;
mod preloaded;
mod programs;
