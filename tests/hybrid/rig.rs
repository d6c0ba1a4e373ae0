//! Pairs of simulated devices and of images.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Output;
use std::sync::Arc;

use zonal::device::sim::{Media, SimDevice};
use zonal::device::{Backend, DeviceError, Geometry, Pair, Tier, ZoneReport, ZonedDevice};
use zonal::units::{Block, BlockAddr, ZoneId};
use zonal::{HddStatus, Ino, Options, Volume, XattrMode};

use crate::common::mount::{MKFS, Scratch, command, run};
use crate::common::{noise, sim};

pub const MIB: usize = 1 << 20;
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Read,
    Write(usize),
    Flush,
}

type Hook = Arc<dyn Fn(Tier, Call) -> std::io::Result<()> + Send + Sync>;

/// Opens a simulated pair. `hook` is called before each read, write and flush, and may delay it or
/// make it fail.
pub fn open_hooked(
    device: &Arc<SimDevice>,
    options: &Options,
    hook: impl Fn(Tier, Call) -> std::io::Result<()> + Send + Sync + 'static,
) -> Volume {
    let hook: Hook = Arc::new(hook);
    let [fast, disk] = Tier::BOTH.map(|tier| {
        Arc::new(Hooked { device: device.member(tier).unwrap(), tier, hook: hook.clone() })
    });
    Volume::open_device(Arc::new(Pair::new(fast, disk, "hooked".into())), options).unwrap()
}

struct Hooked {
    device: Arc<dyn ZonedDevice>,
    tier: Tier,
    hook: Hook,
}

impl ZonedDevice for Hooked {
    fn backend(&self) -> Backend {
        self.device.backend()
    }

    fn geometry(&self) -> Geometry {
        self.device.geometry()
    }

    fn report(&self) -> Result<Vec<ZoneReport>, DeviceError> {
        self.device.report()
    }

    fn read(&self, at: BlockAddr, blocks: &mut [Block]) -> Result<(), DeviceError> {
        (self.hook)(self.tier, Call::Read)?;
        self.device.read(at, blocks)
    }

    fn append(&self, at: BlockAddr, parts: &[&[Block]]) -> Result<(), DeviceError> {
        (self.hook)(self.tier, Call::Write(parts.iter().map(|part| size_of_val(*part)).sum()))?;
        self.device.append(at, parts)
    }

    fn flush(&self) -> Result<(), DeviceError> {
        (self.hook)(self.tier, Call::Flush)?;
        self.device.flush()
    }

    fn reset(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.device.reset(zone)
    }

    fn finish(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.device.finish(zone)
    }

    fn discard(&self, zone: ZoneId) -> Result<(), DeviceError> {
        self.device.discard(zone)
    }

    fn resume(&self, at: BlockAddr) -> Result<u32, DeviceError> {
        self.device.resume(at)
    }
}

/// Two sparse images side by side, of these sizes, named by relative paths.
pub fn images(fast: &str, disk: &str) -> Scratch {
    let scratch = Scratch::empty();
    let arguments =
        ["volume.img", "--sparse", "--size", fast, "--hdd", "disk.img", "--hdd-size", disk];
    run(command(MKFS).current_dir(scratch.path("")).args(arguments).args(["--label", "pair"]));
    scratch
}

/// A program that another test is starting holds this process's locks for a moment.
pub fn open_image(path: &Path, options: &Options) -> Volume {
    zonal::cli::when_free(path, || Volume::open(path, options)).unwrap()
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

/// Runs a program in the scratch folder, with arguments that are separated by spaces.
pub fn attempt(scratch: &Scratch, program: impl AsRef<OsStr>, arguments: &str) -> Output {
    command(program).current_dir(scratch.path("")).args(arguments.split(' ')).output().unwrap()
}

#[track_caller]
pub fn succeed(scratch: &Scratch, program: &str, arguments: &str) -> String {
    run(command(program).current_dir(scratch.path("")).args(arguments.split(' ')))
}

/// Requires a program to fail with one line that has all these words.
#[track_caller]
pub fn assert_refused(scratch: &Scratch, program: &str, arguments: &str, words: &[&str]) {
    let Output { status, stderr, .. } = attempt(scratch, program, arguments);
    let message = String::from_utf8_lossy(&stderr);
    let says_so = message.lines().count() == 1 && words.iter().all(|word| message.contains(word));
    assert!(!status.success() && says_so, "{arguments}: {status}: {message}");
}
