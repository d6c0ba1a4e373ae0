//! The RocksDB plugin: under Debian's own `db_bench` and `ldb`, and under the program in `checks`.

#[path = "../common/mod.rs"]
pub mod common;

mod linked;
mod preloaded;
mod programs;
