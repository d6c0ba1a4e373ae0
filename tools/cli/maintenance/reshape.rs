//! `zonal grow` and `zonal tune`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use zonal::cli::output::{self, size};
use zonal::cli::{parse_percent, parse_size};
use zonal::control::Request;
use zonal::device::Tier;
use zonal::volume::{Growth, Reshape, Reshaped};
use zonal::{Status, Volume};

use crate::idle::on_device;
use crate::target::Target;

#[derive(clap::Args)]
pub struct GrowArgs {
    /// A mount point or a device
    target: PathBuf,
    /// The new size, to which an image file is extended [default: all of the file or device]
    #[arg(long, value_name = "N", value_parser = parse_size)]
    size: Option<u64>,
    /// The same for the hard disk, which is the one of two devices that can grow
    #[arg(long, value_name = "N", value_parser = parse_size, conflicts_with = "size")]
    hdd_size: Option<u64>,
    /// Do not preallocate an image file; one that is sparse stays so anyway
    #[arg(long)]
    sparse: bool,
}

#[derive(clap::Args)]
pub struct TuneArgs {
    /// A mount point or a device
    target: PathBuf,
    /// A name for the volume; an empty one removes it
    #[arg(short = 'L', long, value_name = "TEXT")]
    label: Option<OsString>,
    /// The share of the data zones to keep from users; more means less copying when full
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    reserve: Option<u8>,
    /// Where the volume's hard disk is now
    #[arg(long, value_name = "DEVICE")]
    hdd: Option<PathBuf>,
}

pub fn grow(args: &GrowArgs) -> Result<()> {
    let device = &args.target;
    let tier = args.size.map(|_| Tier::Fast).or(args.hdd_size.map(|_| Tier::Disk));
    let growth = Growth { size: args.size.or(args.hdd_size), tier, sparse: args.sparse };
    let change = reshape(
        device,
        |target| Ok(target.ask(&Request::Grow(growth))?),
        || Volume::grow_device(device, growth),
    )?;
    if change.after.zones == change.before.zones {
        super::warn(
            device,
            "nothing to do, as no zone more fits; raise the size or enlarge the device",
        );
    }
    print(&change)
}

pub fn tune(args: &TuneArgs) -> Result<()> {
    let label = args.label.clone().map(OsString::into_vec);
    let change = Reshape { label, reserve_percent: args.reserve, ..Reshape::default() };
    let in_use = |target: Target| {
        ensure!(args.hdd.is_none(), "it is in use, so its hard disk is known; leave --hdd out");
        let request =
            Request::Tune { has_label: args.label.is_some(), reserve_percent: args.reserve };
        Ok(target.ask_with(&request, change.label.as_deref().unwrap_or_default())?)
    };
    let idle = || Volume::tune(&args.target, &change, args.hdd.as_deref());
    print(&reshape(&args.target, in_use, idle)?)
}

/// Makes a change in the one of two ways that suits the volume.
fn reshape(
    path: &Path,
    in_use: impl FnOnce(Target) -> Result<Reshaped>,
    idle: impl FnMut() -> zonal::Result<Reshaped>,
) -> Result<Reshaped> {
    let asked = Target::in_use(path).and_then(|target| target.map(in_use).transpose());
    asked.with_context(|| path.display().to_string())?.map_or_else(|| on_device(path, idle), Ok)
}

fn print(Reshaped { before, after }: &Reshaped) -> Result<()> {
    let field = |show: fn(&Status) -> String| match (show(before), show(after)) {
        (old, new) if old == new => new,
        (old, new) => format!("{new} (was {old})"),
    };
    output::fields([
        (
            "Label",
            field(
                |status| if status.label.is_empty() { "none".into() } else { status.label.clone() },
            ),
        ),
        ("Zones", field(|status| format!("{} of {}", status.zones, size(status.zone_size)))),
        ("Write streams", field(|status| status.streams.to_string())),
        ("Reserve", field(|status| format!("{}%", status.reserve_percent))),
        ("Usable", field(|status| size(status.capacity_bytes))),
    ])
}
