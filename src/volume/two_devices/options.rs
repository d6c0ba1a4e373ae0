//! The options that concern the hard disk.

use std::path::Path;

use crate::device::ZonedDevice;
use crate::error::{Error, Result, setting};
use crate::volume::{FormatOptions, Options};

impl Options {
    /// Where the second device is, if not where it was last seen.
    pub(in crate::volume) fn second_path(&self) -> Option<&Path> {
        self.hdd.as_deref()
    }
}

impl FormatOptions {
    /// The second device, if one is asked for.
    pub(in crate::volume) fn second_device(&self) -> Result<Option<&Path>> {
        if self.hdd.is_none() && self.hdd_size.is_some() {
            return Err(Error::invalid(format!(
                "{} is the size of a hard disk; give {} too",
                setting("hdd_size"),
                setting("hdd")
            )));
        }
        Ok(self.hdd.as_deref())
    }
}

/// Refuses options that need a second device, if there is none.
pub fn check_options(options: &Options, device: &dyn ZonedDevice) -> Result<()> {
    if options.mios.is_some() && device.pair().is_none() {
        return Err(Error::invalid("the volume has no hard disk; leave mios out"));
    }
    Ok(())
}
