//! `zonal report`: one HTML page about a volume, which needs no script and no other file.

mod advice;
mod html;
mod sections;

use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use zonal::Status;
use zonal::control::Request;
use zonal::volume::{Cohort, ZoneInfo};

use crate::target::Target;

#[derive(clap::Args)]
pub struct Args {
    /// A mount point or a device
    target: PathBuf,
    /// The file to write [default: standard output]
    #[arg(short, long, value_name = "FILE.html")]
    output: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let output = args.output.as_deref().filter(|&path| path != "-");
    if let Some(path) = output {
        check_replaceable(path).with_context(|| path.display().to_string())?;
    }
    let target = Target::open(&args.target)?;
    let status: Status = target.ask(&Request::Status)?;
    let zones: Vec<ZoneInfo> = target.ask(&Request::Zones)?;
    let cohorts: Vec<Cohort> = target.ask(&Request::Cohorts)?;
    drop(target);

    let name = if status.label.is_empty() { &status.uuid } else { &status.label };
    let title = format!("Zonal volume {name}");
    let body = html::join([
        html::tag("h1", &title),
        sections::summary(&status),
        sections::advice(&advice::advice(&status, &zones)),
        sections::zones(&zones),
        sections::bytes(&status),
        sections::copied(&status.recent),
        sections::devices(&status),
        sections::lifetimes(&cohorts),
        status.learned.as_ref().map(sections::kinds).unwrap_or_default(),
        sections::wear(&status, &zones),
    ]);
    let page = html::page(&title, body);
    match output {
        Some(path) => fs::write(path, page)
            .with_context(|| format!("cannot write the report to {}", path.display())),
        None => Ok(std::io::stdout().write_all(page.as_bytes())?),
    }
}

/// A slip of the hand must not put a report over an image, a device or any other data.
fn check_replaceable(path: &Path) -> Result<()> {
    use std::os::unix::fs::FileTypeExt;
    let Ok(found) = path.metadata() else { return Ok(()) };
    let mut start = Vec::new();
    if found.is_file() {
        fs::File::open(path)?.take(15).read_to_end(&mut start)?;
    }
    ensure!(
        !found.file_type().is_block_device()
            && (start.is_empty() || start.eq_ignore_ascii_case(b"<!DOCTYPE html>")),
        "it exists and is not an HTML page; give -o another name"
    );
    Ok(())
}
