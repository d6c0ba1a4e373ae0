//! Measures the volume at scale through the Rust API, each case at one size and at ten times that.
//! `tools/bench/performance` runs it with a scratch folder.

mod commands;
mod hollow;
mod latency;
mod replication;
mod sizes;

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use zonal::{FileKind, FormatOptions, Ino, NewInode, Options, Volume};

const GIB: u64 = 1 << 30;

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let scratch = arguments.next().context("usage: scale SCRATCH_FOLDER [CASE...]")?;
    let chosen: Vec<_> = arguments.collect();
    let wanted = |case: &str| chosen.is_empty() || chosen.iter().any(|name| name == case);
    let folder = tempfile::tempdir_in(scratch)?;
    let image = folder.path().join("image");
    if wanted("files") {
        sizes::files(&image, 100_000)?;
        sizes::files(&image, 1_000_000)?;
        latency::fsync(&image)?;
    }
    if wanted("commands") {
        commands::with_files(folder.path(), 100_000)?;
        commands::with_files(folder.path(), 1_000_000)?;
    }
    if wanted("extents") {
        sizes::extents([400_000, 4_000_000])?;
    }
    if wanted("large") {
        sizes::large_files(4 * GIB)?;
        sizes::large_files(40 * GIB)?;
    }
    if wanted("recovery") {
        sizes::recovery(&image, 1 << 40)?;
        sizes::recovery(&image, 10 << 40)?;
    }
    if wanted("replication") {
        replication::files(&image, 100_000)?;
        replication::files(&image, 1_000_000)?;
    }
    if wanted("pmem") {
        latency::pmem_append()?;
    }
    Ok(())
}

/// Formats a sparse image afresh.
fn format(image: &Path, size: u64) -> Result<()> {
    let _ = std::fs::remove_file(image);
    let mut options = FormatOptions::default();
    (options.size, options.sparse) = (Some(size), true);
    Volume::format(image, &options)?;
    Ok(())
}

fn open(image: &Path) -> Result<Volume> {
    Ok(Volume::open(image, &Options::default())?)
}

fn create(volume: &Volume, directory: Ino, name: &str, kind: FileKind) -> Result<Ino> {
    Ok(volume.create(directory, name.as_bytes(), &NewInode::new(kind, 0o755))?.ino)
}

/// What `work` returns, and the seconds that it took.
fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed().as_secs_f64()))
}

/// The bytes that the allocator has handed out, with its own overhead on each.
fn heap() -> f64 {
    // SAFETY: mallinfo2 takes nothing and returns a plain struct.
    let info = unsafe { libc::mallinfo2() };
    (info.uordblks + info.hblkhd) as f64
}
