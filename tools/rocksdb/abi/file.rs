//! The functions on an open file.

use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use zonal::control::meter::Operation;
use zonal::{Allocate, File, Lifetime, OpenMode, ReadRequest, Usage};

use crate::boundary::{self, Code, Failure, Out, Result, Text, given, guarded};
use crate::names::Attributes;
use crate::volume::VolumeHandle;

// `enum zonal_open_flag`.
const CREATE: u32 = 1;
const TRUNCATE: u32 = 2;
const UNCACHED_READS: u32 = 4;
const CACHED_WRITES: u32 = 8;
const DRAFT: u32 = 16;
const ALL_FLAGS: u32 = CREATE | TRUNCATE | UNCACHED_READS | CACHED_WRITES | DRAFT;

/// `struct zonal_file`.
pub struct FileHandle {
    file: File,
    volume: VolumeHandle,
    has_lock: AtomicBool,
}

type Handle<'a> = Option<&'a FileHandle>;

/// Runs the body of a function on a file, which a forked child may not use.
fn with_file(handle: Handle<'_>, body: impl FnOnce(&FileHandle) -> Result) -> c_int {
    guarded(|| {
        given(handle)?.volume.process().check_is_current()?;
        body(given(handle)?)
    })
}

/// The same for one that the meters count.
fn timed(
    handle: Handle<'_>,
    operation: Operation,
    body: impl FnOnce(&FileHandle) -> Result,
) -> c_int {
    with_file(handle, |handle| {
        let _timer = handle.volume.meter.time(operation);
        body(handle)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_file_open(
    volume: Option<&VolumeHandle>,
    path: Text,
    flags: u32,
    file: Out<'_, Box<FileHandle>>,
) -> c_int {
    guarded(|| {
        let (volume, out, has) = (given(volume)?, given(file)?, |flag| flags & flag != 0);
        let mode = match () {
            () if has(!ALL_FLAGS) => return Err(Failure::new(Code::Invalid, "a flag is unknown")),
            () if has(TRUNCATE) => OpenMode::Truncate,
            () if has(CREATE) => OpenMode::Create,
            () => OpenMode::Existing,
        };
        let _timer = (mode != OpenMode::Existing).then(|| volume.meter.time(Operation::Create));
        let mut file = volume.files()?.open(path.path()?, mode)?;
        file.set_usage(Usage {
            caches_reads: !has(UNCACHED_READS),
            caches_writes: has(CACHED_WRITES),
            is_draft: has(DRAFT),
        });
        out.write(Box::new(FileHandle { file, volume: volume.clone(), has_lock: false.into() }));
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_file_close(handle: Option<Box<FileHandle>>) -> c_int {
    guarded(|| match handle {
        Some(handle) if handle.volume.process().is_current() => {
            let FileHandle { file, volume, has_lock } = *handle;
            if has_lock.into_inner() {
                volume.locked_files.lock().remove(&file.ino());
            }
            let closed = file.close().map_err(Failure::from);
            closed.and(volume.release())
        }
        // Dropping a parent's file would write to its device.
        other => {
            std::mem::forget(other);
            Ok(())
        }
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_file_stat(handle: Handle<'_>, attributes: Out<'_, Attributes>) -> c_int {
    with_file(handle, |handle| {
        given(attributes)?.write(handle.file.attr()?.into());
        Ok(())
    })
}

/// No other process can have the volume open for writing, so a lock in memory is enough.
#[unsafe(no_mangle)]
pub extern "C" fn zonal_file_lock(handle: Handle<'_>) -> c_int {
    with_file(handle, |FileHandle { file, volume, has_lock }| {
        let mut locked = volume.locked_files.lock();
        if !locked.insert(file.ino()) && !has_lock.load(Relaxed) {
            return Err(Failure::new(Code::Busy, "this process has locked it already"));
        }
        has_lock.store(true, Relaxed);
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn zonal_file_read(
    handle: Handle<'_>,
    offset: u64,
    buffer: *mut c_void,
    length: usize,
    count: Out<'_, usize>,
) -> c_int {
    timed(handle, Operation::Read, |handle| {
        // SAFETY: the caller passes a buffer of that length.
        let buffer = unsafe { boundary::items_mut(buffer.cast(), length) }?;
        let count = given(count)?.write(handle.file.read_at(offset, buffer)?);
        handle.volume.meter.count_read(*count);
        Ok(())
    })
}

/// `struct zonal_read_request`.
#[repr(C)]
pub struct CReadRequest {
    offset: u64,
    buffer: *mut u8,
    length: usize,
    code: c_int,
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn zonal_file_read_batch(
    handle: Handle<'_>,
    requests: *mut CReadRequest,
    count: usize,
) -> c_int {
    guarded(|| {
        // SAFETY: the caller passes that many requests.
        let requests = unsafe { boundary::items_mut(requests, count) }?;
        let mut batch = Vec::with_capacity(count);
        requests.iter_mut().for_each(|request| request.code = Code::Failed as c_int);
        for request in &*requests {
            // SAFETY: each request has a buffer of its own, of that length.
            let buffer = unsafe { boundary::items_mut(request.buffer, request.length) }?;
            batch.push(ReadRequest::new(request.offset, buffer));
        }
        let FileHandle { file, volume, .. } = given(handle)?;
        volume.process().check_is_current()?;
        let _timer = volume.meter.time(Operation::Read);
        file.read_batch(&mut batch);
        let mut outcome = Ok(());
        for (request, done) in requests.iter_mut().zip(batch) {
            let result = done.result.map_err(Failure::from);
            request.code =
                result.as_ref().map_or_else(|failure| failure.code, |_| Code::Ok) as c_int;
            request.length = result.map_err(|failure| outcome = Err(failure)).unwrap_or(0);
            volume.meter.count_read(request.length);
        }
        outcome
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_file_prefetch(handle: Handle<'_>, offset: u64, length: u64) -> c_int {
    with_file(handle, |handle| Ok(handle.file.prefetch(offset..offset.saturating_add(length))?))
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_file_uncache(handle: Handle<'_>, offset: u64, length: u64) -> c_int {
    with_file(handle, |handle| Ok(handle.file.uncache(offset..offset.saturating_add(length))?))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn zonal_file_append(
    handle: Handle<'_>,
    data: *const c_void,
    length: usize,
) -> c_int {
    timed(handle, Operation::Write, |handle| {
        // SAFETY: the caller passes that many bytes.
        Ok(handle.file.append(unsafe { boundary::bytes(data, length) }?).map(drop)?)
    })
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn zonal_file_write(
    handle: Handle<'_>,
    offset: u64,
    data: *const c_void,
    length: usize,
) -> c_int {
    timed(handle, Operation::Write, |handle| {
        // SAFETY: the caller passes that many bytes.
        Ok(handle.file.write_at(offset, unsafe { boundary::bytes(data, length) }?)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_file_truncate(handle: Handle<'_>, size: u64) -> c_int {
    with_file(handle, |handle| Ok(handle.file.set_len(size)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_file_reserve(handle: Handle<'_>, offset: u64, length: u64) -> c_int {
    let mode = Allocate::Reserve { keep_size: true };
    with_file(handle, |handle| Ok(handle.file.allocate(offset, length, mode)?))
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_file_set_lifetime(handle: Handle<'_>, lifetime: c_int) -> c_int {
    with_file(handle, |handle| {
        let lifetime = u8::try_from(lifetime).ok().and_then(Lifetime::from_number);
        let lifetime = lifetime.ok_or_else(|| Failure::new(Code::Invalid, "no such lifetime"))?;
        Ok(handle.file.set_lifetime(lifetime)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn zonal_file_sync(handle: Handle<'_>) -> c_int {
    timed(handle, Operation::Fsync, |handle| Ok(handle.file.sync()?))
}
