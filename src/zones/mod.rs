//! The zone table, the write streams, and the arithmetic of space.

pub mod budget;
mod chunked;
pub mod frozen;
pub mod leases;
pub mod streams;
pub mod summaries;
pub mod table;
