//! `zonal grow` and `zonal tune`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::Result;
use zonal::cli::output::{self, size};
use zonal::cli::{parse_percent, parse_size};
use zonal::device::Tier;
use zonal::volume::{Reshape, Reshaped};
use zonal::{Status, Volume};

#[derive(clap::Args)]
pub struct GrowArgs {
    /// A device that is not mounted
    device: PathBuf,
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
    /// A device that is not mounted
    device: PathBuf,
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
    let device = &args.device;
    let size =
        args.size.map(|size| (Tier::Fast, size)).or(args.hdd_size.map(|size| (Tier::Disk, size)));
    let change = super::on_device(device, || Volume::grow_device(device, size, args.sparse))?;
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
    print(&super::on_device(&args.device, || {
        Volume::tune(&args.device, &change, args.hdd.as_deref())
    })?)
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
