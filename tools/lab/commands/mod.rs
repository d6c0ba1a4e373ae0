//! One module for each subcommand.

mod advise;
pub mod analyze;
pub mod generate;
pub mod hdd;
pub mod model;
pub mod predict;
pub mod record;
pub mod replay;
pub mod reproduce;
pub mod sim;
