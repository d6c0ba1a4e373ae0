//! Extended attributes.

use super::{Volume, acl};
use crate::error::{Error, Result};
use crate::format::op::{Op, Timestamp};
use crate::format::{MAX_NAME_BYTES, MAX_XATTR_BYTES};
use crate::meta::allocator::Need;
use crate::meta::pin;
use crate::recording::Event;
use crate::units::Ino;

/// The most that listxattr(2) can return.
pub(super) const MAX_LISTED_BYTES: usize = 64 << 10;
/// The same, less the names of the two access control lists.
const MAX_LIST_BYTES: usize = MAX_LISTED_BYTES - (acl::ACCESS.len() + 1) - (acl::DEFAULT.len() + 1);

/// Whether an extended attribute that is being set may, or must, exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum XattrMode {
    /// It may.
    Any,
    /// It must not.
    Create,
    /// It must.
    Replace,
}

/// Checks that an inode can have an extended attribute.
pub(super) fn check(name: &[u8], value: &[u8]) -> Result<()> {
    if name.is_empty() || name.contains(&0) {
        return Err(Error::invalid("an attribute's name cannot be empty or contain a zero byte"));
    }
    if name.len() > MAX_NAME_BYTES || value.len() > MAX_XATTR_BYTES {
        return Err(Error::AttributeTooLarge);
    }
    if name == pin::ATTRIBUTE {
        pin::parse(value, 0)?;
    }
    Ok(())
}

impl Volume {
    /// The value of an extended attribute.
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let store = self.core.store.lock();
        let value = match ino.snapshot() {
            None => store.namespace().xattr(ino, name)?,
            Some(_) => store.namespace().snapshot_inode(ino)?.xattr(name),
        };
        value.map(|value| value.to_vec()).ok_or(Error::NoAttribute)
    }

    /// The names of an inode's extended attributes, in order.
    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let store = self.core.store.lock();
        match ino.snapshot() {
            None => store.namespace().xattr_names(ino),
            Some(_) => Ok(store.namespace().snapshot_inode(ino)?.xattr_names()),
        }
    }

    /// Sets an extended attribute. `system.posix_acl_access` and `system.posix_acl_default` are
    /// access control lists as Linux encodes them, and ignore `mode`. The first also sets the
    /// inode's permissions.
    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        check(name, value)?;
        self.change_xattr(ino, name, Some(value), mode)
    }

    /// Removes an extended attribute.
    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.change_xattr(ino, name, None, XattrMode::Replace)
    }

    fn change_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result<()> {
        if acl::is_acl(name) {
            return self.set_acl(ino, name, value, true);
        }
        let mut store = self.core.begin_with(|store| {
            let namespace = store.namespace();
            match (namespace.xattr(ino, name)?, mode) {
                (Some(_), XattrMode::Create) => return Err(Error::Exists),
                (None, XattrMode::Replace) => return Err(Error::NoAttribute),
                (None, _) if namespace.xattr_list_bytes(ino)? + name.len() >= MAX_LIST_BYTES => {
                    return Err(Error::NoSpace);
                }
                _ => {}
            }
            namespace.cost_of_xattr(ino, name, value).map(Need::named)
        })?;
        if name == pin::ATTRIBUTE {
            self.core.trace(|| Event::Pin(super::trace::file(ino), value.unwrap_or(&[]).into()));
        }
        let (name, value) = (name.to_vec().into(), value.map(|value| value.to_vec().into()));
        store.record(&Op::Xattr { ino, name, value });
        store.edit(ino, |record| record.ctime = Timestamp::now());
        Ok(())
    }
}
