//! Zonal's C interface. `zonal.h` documents each function.
//!
//! # Safety
//!
//! Every function trusts that a pointer is null or what the header says: a string that ends with a
//! zero byte, a handle that has not been closed, or memory of the stated length.

#![allow(clippy::missing_safety_doc, reason = "one rule, above, holds for all")]

mod boundary;
mod file;
mod fork;
mod logging;
mod names;
mod shared;
mod uri;
mod volume;
