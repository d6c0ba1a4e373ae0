//! A volume's options as text, the way that a mount and the RocksDB plugin are given them.

use super::Options;
use crate::device::Backend;
use crate::device::mios::Mode;
use crate::error::{Error, Result};
use crate::units::parse_size;

impl Options {
    /// Applies one option, such as `ro` or `victim=greedy`. Returns false if it is not a volume's.
    #[doc(hidden)]
    pub fn set(&mut self, option: &str) -> Result<bool> {
        let size = |text| parse_size(text).map_err(Error::Invalid);
        match option.split_once('=').map_or((option, None), |(key, value)| (key, Some(value))) {
            ("placement", Some(name)) => self.placement = name.into(),
            ("victim", Some(name)) => self.victim = name.into(),
            ("backend", Some(name)) => self.backend = Some(backend(name)?),
            ("hdd", Some(path)) if !path.is_empty() => self.hdd = Some(path.into()),
            ("trace", Some(path)) if !path.is_empty() => self.trace = Some(path.into()),
            ("mios", Some(mode)) => self.mios = mios(mode)?,
            ("bcw", Some(profile)) => self.bcw = Some(profile.parse().map_err(Error::Invalid)?),
            ("cache", Some(text)) => self.cache_bytes = size(text)?,
            ("memory", Some(text)) => self.memory_bytes = Some(size(text)?),
            ("ro" | "rw", None) => self.read_only = option == "ro",
            ("discard" | "nodiscard", None) => self.discard = option == "discard",
            _ => return Ok(false),
        }
        Ok(true)
    }
}

fn mios(name: &str) -> Result<Option<Mode>> {
    match [Mode::D, Mode::E].into_iter().find(|mode| mode.name() == name) {
        None if name != "off" => {
            Err(Error::invalid(format!("unknown mios mode {name:?}; choose off, d or e")))
        }
        mode => Ok(mode),
    }
}

fn backend(name: &str) -> Result<Backend> {
    let known = [Backend::File, Backend::Pmem, Backend::Zbd];
    known.into_iter().find(|backend| backend.name() == name).ok_or_else(|| {
        Error::invalid(format!("unknown backend {name:?}; choose file, pmem or zbd"))
    })
}
