//! The arguments of `zonal restore`.

use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// The tree to copy, such as one that `zonal backup` or `zenfs backup` wrote
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    /// A formatted device that is not mounted
    pub device: PathBuf,
    /// The directory of the volume to copy into; it is created if it is missing
    #[arg(long, value_name = "PATH", default_value = "/")]
    pub into: PathBuf,
    /// Replace files that exist in the volume
    #[arg(short, long)]
    pub force: bool,
    /// Copy write_lifetime_hints.dat as a file, and take no hints from it
    #[arg(long)]
    pub no_hints: bool,
}
