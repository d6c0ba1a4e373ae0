//! Opens a volume that nobody is using.

use std::path::Path;

use anyhow::{Context, Result};
use zonal::{Options, Volume, cli};

/// Runs `open` once no daemon has the device, and names the device in any error.
pub fn on_device<T>(device: &Path, open: impl FnMut() -> zonal::Result<T>) -> Result<T> {
    cli::when_free(device, open).with_context(|| device.display().to_string())
}

/// Opens a volume that will be written to, but without writing yet.
pub fn open_to_plan(device: &Path) -> Result<Volume> {
    let mut options = Options::default();
    options.read_only = true;
    on_device(device, || {
        let volume = Volume::open(device, &options)?;
        volume.check_not_forced_read_only().map(|()| volume)
    })
}

/// Opens for writing, with the policies that it last had, what [`open_to_plan`] returned.
pub fn open_to_write(device: &Path, planned: Volume) -> Result<Volume> {
    let options = planned.last_options();
    drop(planned);
    on_device(device, || {
        let volume = Volume::open(device, &options)?;
        volume.check_not_forced_read_only().map(|()| volume)
    })
}
