//! Decides when a change clears a file's setuid and setgid bits, by the rules that the kernel
//! applies for ext4. For FUSE the kernel leaves that to the daemon, and does not always say when it
//! is needed.

use super::caller::{Caller, Capability};
use crate::error::{Error, Result};
use crate::meta::inode::FileKind;
use crate::volume::Attr;

/// The attribute that holds a file's capabilities.
pub const CAPABILITIES: &str = "security.capability";

/// Whether the caller may set the file's setgid bit, and so may change the file and keep it.
pub fn may_keep_setgid(caller: &Caller, file: &Attr) -> bool {
    file.permissions & libc::S_ISGID == 0
        || caller.is_in_group(file.gid)
        || caller.has(Capability::KeepSetuid)
}

/// The file's permissions without the bits that a change drops, or `None` if it has none of those.
pub fn dropped(caller: &Caller, file: &Attr) -> Option<u32> {
    let is_program = file.permissions & libc::S_IXGRP != 0;
    let setgid = if is_program || !may_keep_setgid(caller, file) { libc::S_ISGID } else { 0 };
    let permissions = file.permissions & !(libc::S_ISUID | setgid);
    (permissions != file.permissions && file.kind != FileKind::Directory).then_some(permissions)
}

/// The permissions after the kernel has announced a write or a fallocate. It also announces root's
/// writes to a file with capabilities, and those keep the bits.
pub fn after_write(caller: &Caller, file: &Attr) -> Option<u32> {
    dropped(caller, file).filter(|_| !caller.has(Capability::KeepSetuid))
}

/// The permissions after `chown(-1, -1)`. Anyone may make that call, but only the owner may change
/// the mode.
pub fn after_empty_chown(caller: &Caller, file: &Attr) -> Result<Option<u32>> {
    let is_owner = || caller.uid == Some(file.uid) || caller.has(Capability::ActAsOwner);
    match dropped(caller, file) {
        Some(_) if !is_owner() => Err(Error::NotPermitted),
        permissions => Ok(permissions),
    }
}
