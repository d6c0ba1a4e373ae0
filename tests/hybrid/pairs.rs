//! Pairs of simulated devices and of images.

use std::path::PathBuf;
use std::sync::Arc;

use zonal::device::sim::{Media, SimDevice};
use zonal::device::{Pair, Tier};
use zonal::{HddStatus, Ino, Options, Volume, XattrMode};

use crate::common::commands::open_image;
use crate::common::hooked::{Call, Hooked};
use crate::common::mount::{MKFS, Scratch, command, run};
use crate::common::{MIB, noise, sim};

pub const FAST_ZONES: u32 = 64;

/// A fast device of 16 MiB and a disk of 64 MiB.
pub fn pair(media: Media) -> Arc<SimDevice> {
    sim::format(&sim::pair(sim::geometry(5 * FAST_ZONES, 64), FAST_ZONES, media))
}

pub fn hdd(volume: &Volume) -> HddStatus {
    volume.status().hdd.unwrap()
}

/// An empty file whose life is pinned.
pub fn pinned(volume: &Volume, name: &str, life: &str) -> Ino {
    let ino = sim::new_file(volume, name);
    volume.set_xattr(ino, b"user.zonal.lifetime", life.as_bytes(), XattrMode::Any).unwrap();
    ino
}

pub fn put(volume: &Volume, name: &str, life: &str, length: usize) -> Ino {
    let ino = pinned(volume, name, life);
    volume.write(ino, 0, &noise(ino.0, length)).unwrap();
    ino
}

#[track_caller]
pub fn assert_holds(volume: &Volume, ino: Ino, length: usize) {
    assert!(sim::contents(volume, ino).unwrap() == noise(ino.0, length));
}

/// The share of a file that is on the disk.
pub fn on_disk(volume: &Volume, ino: Ino) -> f64 {
    let extents = volume.extents(ino).unwrap();
    let there = extents.iter().filter(|extent| extent.device.as_deref() == Some("hdd"));
    there.map(|extent| extent.length).sum::<u64>() as f64 / volume.attr(ino).unwrap().size as f64
}

/// Opens a simulated pair. `hook` is called before each read, write and flush, and may delay it or
/// make it fail.
pub fn open_hooked(
    device: &Arc<SimDevice>,
    options: &Options,
    hook: impl Fn(Tier, Call) -> std::io::Result<()> + Send + Sync + 'static,
) -> Volume {
    let hook = Arc::new(hook);
    let [fast, disk] = Tier::BOTH.map(|tier| {
        let hook = hook.clone();
        let hooks = Arc::new(move |call| hook(tier, call));
        Arc::new(Hooked { device: device.member(tier).unwrap(), hooks })
    });
    Volume::open_device(Arc::new(Pair::new(fast, disk, "hooked".into())), options).unwrap()
}

/// Two sparse images side by side, of these sizes, named by relative paths.
pub fn images(fast: &str, disk: &str) -> Scratch {
    let scratch = Scratch::empty();
    let arguments =
        ["volume.img", "--sparse", "--size", fast, "--hdd", "disk.img", "--hdd-size", disk];
    run(command(MKFS).current_dir(scratch.path("")).args(arguments).args(["--label", "pair"]));
    scratch
}

pub fn disk(scratch: &Scratch) -> PathBuf {
    scratch.path("disk.img")
}

/// Two images with the file `hot` on the fast one and `cold` on the disk, of a MiB each.
pub fn filled_images() -> Scratch {
    let scratch = images("16M", "48M");
    let volume = open_image(&scratch.image(), &Options::default());
    let files = [put(&volume, "hot", "short", MIB), put(&volume, "cold", "long", MIB)];
    assert_eq!(files.map(|ino| on_disk(&volume, ino)), [0.0, 1.0]);
    scratch
}
