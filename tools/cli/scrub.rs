//! `zonal scrub`: reads and verifies all of a volume, mounted or not, and changes no file.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use zonal::check::{self, DamagedFile, Depth, Fate, Progress, Report};
use zonal::cli::{self, output, progress};
use zonal::control::Request;
use zonal::device::Access;
use zonal::meta::members;
use zonal::volume::{ScrubCursor, ScrubStep};
use zonal::{Error, Status};

use crate::target::Target;

const DAMAGED: u8 = 4;

#[derive(clap::Args)]
pub struct Args {
    /// A mount point or a device
    target: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let report = scrub(&args.target).with_context(|| args.target.display().to_string())?;
    // Data that was given up earlier counts too, until its files are restored or removed.
    let sound =
        report.problems.is_empty() && report.damaged_files.is_empty() && report.repaired.is_empty();
    // The status is the verdict, even if nobody reads the report.
    let _ = if args.json { output::json(&report) } else { print(&args.target, &report) };
    Ok(ExitCode::from(if sound { 0 } else { DAMAGED }))
}

fn scrub(path: &Path) -> Result<Report> {
    let bar = progress::bar("Scrubbing", Some(0));
    let mut show = |done, total| bar.update(|state| (state.set_len(total), state.set_pos(done)).0);
    if let Some(target) = Target::in_use(path)? {
        return while_in_use(&target, &mut show);
    }
    match cli::when_free(path, || members::open_device(path, Access::Read, None)) {
        Err(Error::Damaged(problem)) => Ok(Report { problems: vec![problem], ..Report::default() }),
        device => Ok(check::check_to(device?, Depth::Data, &mut show)?),
    }
}

fn while_in_use(target: &Target, progress: Progress<'_>) -> Result<Report> {
    let status: Status = target.ask(&Request::Status)?;
    let mut report = Report { inodes: status.inodes, extents: status.extents, ..Report::default() };
    report.problems.extend(status.last_error.filter(|_| status.state == "read-only"));
    let mut next = Some(ScrubCursor::default());
    while let Some(cursor) = next {
        let step: ScrubStep = target.ask(&Request::Scrub(cursor))?;
        let list = if step.mended { &mut report.repaired } else { &mut report.problems };
        list.extend(step.problems);
        for (inode, (path, lost_bytes)) in step.damaged_files {
            match report.damaged_files.last_mut() {
                Some(file) if file.inode == inode => file.lost_bytes += lost_bytes,
                _ => report.damaged_files.push(DamagedFile {
                    path,
                    inode,
                    lost_bytes,
                    fate: Fate::Kept,
                }),
            }
        }
        (next, report.live_bytes) = (step.next, step.live_bytes);
        report.verified_bytes += step.verified_bytes;
        progress(report.verified_bytes, report.live_bytes.max(report.verified_bytes));
    }
    Ok(report)
}

fn print(target: &Path, report: &Report) -> Result<()> {
    report.lines().try_for_each(|line| output::line(output::printable(&line)))?;
    let verdict = match (report.problems.is_empty(), report.damaged_files.is_empty()) {
        (true, true) if report.repaired.is_empty() => "no damage",
        (true, true) => "the damage has been repaired; check the device's health",
        (true, false) => "damaged; restore or remove the files above",
        (false, _) => "damaged; run fsck-zonal --data -y while it is not mounted",
    };
    let verified = output::size(report.verified_bytes);
    output::line(format!("{}: {verified} of data verified; {verdict}", target.display()))
}
