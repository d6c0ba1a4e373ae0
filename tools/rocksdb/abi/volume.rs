//! The functions on a whole volume.

use std::ffi::c_int;
use std::sync::Arc;

use crate::boundary::{Code, Failure, Out, Text, given, guarded};
use crate::shared::SharedVolume;
use crate::uri::Uri;

/// `struct zonal_volume`.
pub type VolumeHandle = Arc<SharedVolume>;

#[repr(C)]
pub struct VolumeInfo {
    uuid: [u8; 16],
    capacity_bytes: u64,
    available_bytes: u64,
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_open(uri: Text, volume: Out<'_, Box<VolumeHandle>>) -> c_int {
    guarded(|| {
        let (out, text) = (given(volume)?, uri.path()?.to_str());
        let text = text.ok_or_else(|| Failure::new(Code::Invalid, "the URI is not UTF-8"))?;
        let opened = Uri::parse(text).and_then(|uri| SharedVolume::open(&uri));
        out.write(Box::new(opened.map_err(|failure| failure.of(text))?));
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_close(volume: Option<Box<VolumeHandle>>) -> c_int {
    guarded(|| match volume {
        Some(volume) if volume.process().is_current() => volume.release(),
        // Dropping a parent's volume would write to its device.
        other => {
            std::mem::forget(other);
            Ok(())
        }
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_sync(volume: Option<&VolumeHandle>) -> c_int {
    guarded(|| Ok(given(volume)?.files()?.sync()?))
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_info(volume: Option<&VolumeHandle>, info: Out<'_, VolumeInfo>) -> c_int {
    guarded(|| {
        let volume = given(volume)?.files()?.volume();
        let zonal::Space { capacity_bytes, available_bytes, .. } = volume.space();
        given(info)?.write(VolumeInfo { uuid: volume.uuid(), capacity_bytes, available_bytes });
        Ok(())
    })
}
