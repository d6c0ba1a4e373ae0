//! `zonal`: mounts, unmounts and inspects volumes.

mod daemon;
mod helper;
mod idle;
mod inspect;
mod learned;
mod local_time;
mod logger;
mod maintenance;
mod metrics;
mod mount;
mod palette;
mod probe;
mod recent;
mod remount;
mod replication;
mod report;
mod screen;
mod scrub;
mod snapshot;
mod stripped;
mod target;
mod top;
mod umount;
mod usage;
mod zone_map;
mod zone_picture;
mod zones;

use std::process::ExitCode;

use clap::Parser;
use zonal::cli;

/// Mounts and inspects Zonal volumes. A TARGET is a mount point or a device.
#[derive(Parser)]
#[command(name = "zonal", version)]
enum Command {
    /// Mount a volume, and return once it serves requests
    Mount(mount::Args),
    /// Unmount a volume, and return once all is durable and the device is free
    #[command(alias = "unmount")]
    Umount(umount::Args),
    /// Show a volume's health, space and write amplification
    Status(inspect::TargetArgs),
    /// List each zone's state, class, age, live and dead bytes, and resets
    Zones(zones::Args),
    /// Watch the zone map, throughput, write amplification, GC and latency
    Top(top::Args),
    /// Write an HTML page on a volume's zones, writes, lifetimes and wear, with advice
    Report(report::Args),
    /// Print metrics for Prometheus, or serve them over HTTP
    Metrics(metrics::Args),
    /// Print a device's type, UUID and label as udev properties
    Probe(probe::Args),
    /// Verify all metadata and data, and exit 4 if any is damaged
    Scrub(scrub::Args),
    /// List where a file's data lies
    Extents(inspect::FileArgs),
    /// Copy the live data out of zones with garbage now, to free them
    Gc(maintenance::gc::Args),
    /// Create, list, delete or roll back to read-only snapshots of a volume
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Enlarge a volume
    Grow(maintenance::reshape::GrowArgs),
    /// Show or change the label and the reserve of a volume
    Tune(maintenance::reshape::TuneArgs),
    /// List the files of a snapshot, or of a volume that is not in use
    Ls(maintenance::list::Args),
    /// Copy one moment of a volume to a directory tree; exits with 4 if it is damaged
    Backup(maintenance::backup::Args),
    /// Copy a directory tree into a volume that is not mounted
    Restore(maintenance::restore::Args),
    /// Write a snapshot, or the changes since an older one, as a stream to standard output
    Send(replication::SendArgs),
    /// Read a stream from standard input, and make its snapshot and its files the volume's
    Receive(replication::ReceiveArgs),
}

fn main() -> ExitCode {
    if let Some(status) = helper::run() {
        return status;
    }
    let done = |()| ExitCode::SUCCESS;
    let result = match cli::arguments(2) {
        Command::Mount(args) => mount::run(&args),
        Command::Umount(args) => umount::run(&args).map(done),
        Command::Status(args) => inspect::status(&args).map(done),
        Command::Zones(args) => zones::run(&args).map(done),
        Command::Top(args) => top::run(&args).map(done),
        Command::Report(args) => report::run(&args).map(done),
        Command::Metrics(args) => metrics::run(&args).map(done),
        Command::Probe(args) => probe::run(&args).map(done),
        Command::Scrub(args) => scrub::run(&args),
        Command::Extents(args) => inspect::extents(&args).map(done),
        Command::Gc(args) => maintenance::gc::run(&args).map(done),
        Command::Snapshot(command) => snapshot::run(command).map(done),
        Command::Grow(args) => maintenance::reshape::grow(&args).map(done),
        Command::Tune(args) => maintenance::reshape::tune(&args).map(done),
        Command::Ls(args) => maintenance::list::run(&args),
        Command::Backup(args) => maintenance::backup::run(&args),
        Command::Restore(args) => maintenance::restore::run(&args).map(done),
        Command::Send(args) => replication::send(&args).map(done),
        Command::Receive(args) => replication::receive(&args).map(done),
    };
    cli::conclude("zonal", 1, result)
}
