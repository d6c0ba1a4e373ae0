//! The functions on paths and directories.

use std::ffi::{CString, c_char, c_int};
use std::time::UNIX_EPOCH;

use zonal::control::meter::Operation;
use zonal::{Attr, FileKind};

use crate::boundary::{Out, Text, given, guarded};
use crate::volume::VolumeHandle;

type Volume<'a> = Option<&'a VolumeHandle>;

#[repr(C)]
pub struct Attributes {
    inode: u64,
    size: u64,
    modified: u64,
    links: u32,
    is_directory: u32,
}

impl From<Attr> for Attributes {
    fn from(attr: Attr) -> Attributes {
        Attributes {
            inode: attr.ino.0,
            size: attr.size,
            modified: attr.mtime.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            links: attr.nlink,
            is_directory: (attr.kind == FileKind::Directory).into(),
        }
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_stat(
    volume: Volume<'_>,
    path: Text,
    attributes: Out<'_, Attributes>,
) -> c_int {
    guarded(|| {
        given(attributes)?.write(given(volume)?.files()?.target_attr(path.path()?)?.into());
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_create_directory(volume: Volume<'_>, path: Text) -> c_int {
    guarded(|| Ok(given(volume)?.files()?.create_dir(path.path()?).map(drop)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_remove_directory(volume: Volume<'_>, path: Text) -> c_int {
    guarded(|| Ok(given(volume)?.files()?.remove_dir(path.path()?)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_remove_file(volume: Volume<'_>, path: Text) -> c_int {
    guarded(|| {
        let _timer = given(volume)?.meter.time(Operation::Unlink);
        Ok(given(volume)?.files()?.remove_file(path.path()?)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_rename(volume: Volume<'_>, from: Text, to: Text) -> c_int {
    guarded(|| {
        let _timer = given(volume)?.meter.time(Operation::Rename);
        Ok(given(volume)?.files()?.rename(from.path()?, to.path()?)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_link(volume: Volume<'_>, from: Text, to: Text) -> c_int {
    guarded(|| Ok(given(volume)?.files()?.hard_link(from.path()?, to.path()?)?))
}

/// `struct zonal_listing`.
pub struct Listing(Vec<CString>);

#[unsafe(no_mangle)]
pub extern "C" fn zonal_list(
    volume: Volume<'_>,
    path: Text,
    listing: Out<'_, Box<Listing>>,
) -> c_int {
    guarded(|| {
        let entries = given(volume)?.files()?.read_dir(path.path()?)?;
        let names = entries.into_iter().filter_map(|entry| CString::new(entry.name).ok());
        given(listing)?.write(Box::new(Listing(names.collect())));
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_listing_name(listing: Option<&Listing>, index: usize) -> *const c_char {
    let name = listing.and_then(|listing| listing.0.get(index));
    name.map_or(std::ptr::null(), |name| name.as_ptr())
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_listing_free(listing: Option<Box<Listing>>) {
    drop(listing);
}
