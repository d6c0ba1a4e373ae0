//! `fsck-zonal`: checks and repairs a volume that is not mounted.

use std::fs::File;
use std::io::Write;
use std::os::fd::{FromRawFd, RawFd};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::Parser;
use zonal::check::{self, Depth, Permit, Report};
use zonal::cli::{self, output, progress};
use zonal::device::Access;
use zonal::meta::members;

/// The exit statuses of fsck(8).
const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const DAMAGE_LEFT: u8 = 4;
const COULD_NOT_RUN: u8 = 8;
const USAGE: u8 = 16;

/// Checks and repairs a Zonal volume that is not mounted.
///
/// Exits 0 if it is clean, 1 if it was repaired, 4 if damage is left, 8 if it could not be checked,
/// and 16 on a mistake in the arguments. A volume that only needs its journal replayed is clean.
#[derive(Parser)]
#[command(name = "fsck-zonal", version, args_override_self = true)]
struct Args {
    /// An image file, a block device or a DAX file
    #[arg(required_unless_present = "completion")]
    device: Option<PathBuf>,
    /// Change nothing, which is the default
    #[arg(short = 'n', conflicts_with_all = ["preen", "yes"])]
    no: bool,
    /// Repair only if that gives up nothing
    #[arg(short = 'p', visible_short_alias = 'a', conflicts_with = "yes")]
    preen: bool,
    /// Repair whatever it takes, and list the files that lost data
    #[arg(short = 'y')]
    yes: bool,
    /// Check even a volume that seems clean, which is always done
    #[arg(short = 'f')]
    _force: bool,
    /// Write progress to this file descriptor, as fsck(8) asks
    #[arg(short = 'C', value_name = "FD", allow_negative_numbers = true)]
    completion: Option<Option<PathBuf>>,
    /// Also verify every data block
    #[arg(long)]
    data: bool,
    /// The volume's hard disk, if it is not where it was last seen
    #[arg(long, value_name = "DEVICE")]
    hdd: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    /// The device, and where -C sends progress. Its value is optional, so it may be the device.
    fn operands(&self) -> Result<(&Path, Option<File>)> {
        let value = self.completion.as_ref().and_then(Option::as_deref);
        let descriptor = value.and_then(|value| value.to_str()?.parse::<RawFd>().ok());
        match (self.device.as_deref(), value, descriptor) {
            (Some(device), _, Some(descriptor @ 1..)) => Ok((device, Some(duplicate(descriptor)?))),
            (Some(_), Some(_), None) => bail!("-C takes a file descriptor's number; see --help"),
            (Some(device), ..) | (None, Some(device), None) => Ok((device, None)),
            (None, ..) => bail!("no device was given; see --help"),
        }
    }
}

fn duplicate(descriptor: RawFd) -> Result<File> {
    // SAFETY: fcntl takes any number, and returns a new descriptor or -1.
    let copy = unsafe { libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, 0) };
    if copy < 0 {
        bail!("file descriptor {descriptor} is not open; give -C one that is, or 0");
    }
    // SAFETY: the descriptor has just been opened, and nothing else owns it.
    Ok(unsafe { File::from_raw_fd(copy) })
}

fn main() -> ExitCode {
    let args: Args = cli::arguments(USAGE.into());
    let (device, completion) = match args.operands() {
        Ok(operands) => operands,
        Err(mistake) => return cli::conclude("fsck-zonal", USAGE, Err(mistake)),
    };
    let report = run(&args, device, completion).with_context(|| device.display().to_string());
    let result = report.map(|report| {
        // The status is the verdict, even if nobody reads the report.
        let _ = if args.json { output::json(&report) } else { print(&args, device, &report) };
        ExitCode::from(match (report.problems.is_empty(), report.repaired.is_empty()) {
            (false, _) => DAMAGE_LEFT,
            (true, false) => REPAIRED,
            (true, true) => CLEAN,
        })
    });
    cli::conclude("fsck-zonal", COULD_NOT_RUN, result)
}

fn run(args: &Args, path: &Path, mut completion: Option<File>) -> Result<Report> {
    let permit = args.yes.then_some(Permit::Any).or(args.preen.then_some(Permit::Lossless));
    let access = if permit.is_some() { Access::Write } else { Access::Read };
    let open = || members::open_device(path, access, args.hdd.as_deref());
    let device = match cli::when_free(path, open) {
        Err(zonal::Error::Damaged(problem)) => {
            let notes = vec!["no superblock is left; restore the volume from a backup".into()];
            return Ok(Report { problems: vec![problem], notes, ..Report::default() });
        }
        opened => opened?,
    };
    let (bar, mut told) = (progress::bar("Checking", Some(0)), None);
    let mut show = |done: u64, total: u64| {
        bar.update(|state| (state.set_len(total), state.set_pos(done)).0);
        let percent = done * 100 / total.max(1);
        if let Some(file) = &mut completion
            && told.replace(percent) != Some(percent)
        {
            // The form is e2fsck's, whose first pass is most of its work. Nobody need be reading.
            let _ = writeln!(file, "1 {percent} 100 {}", path.display());
        }
    };
    let depth = if args.data { Depth::Data } else { Depth::Metadata };
    Ok(match permit {
        Some(permit) => check::repair(device, permit, depth, &mut show)?,
        None => check::check_to(device, depth, &mut show)?,
    })
}

fn print(args: &Args, device: &Path, report: &Report) -> Result<()> {
    report.lines().try_for_each(|line| output::line(output::printable(&line)))?;
    let verdict = match (report.problems.is_empty(), report.repaired.is_empty()) {
        (false, _) if args.yes || args.preen => "damaged",
        (false, _) => "damaged (to repair it, add -y)",
        (true, false) => "repaired",
        (true, true) => "clean",
    };
    let verified = if report.verified_bytes > 0 { ", all read" } else { "" };
    output::line(format!(
        "{}: {verdict}; {} inodes, {} extents, {} of data{verified}",
        device.display(),
        report.inodes,
        report.extents,
        output::size(report.live_bytes),
    ))
}
