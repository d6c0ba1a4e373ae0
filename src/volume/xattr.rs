//! Extended attributes.

use super::{Volume, acl};
use crate::error::{Error, Result};
use crate::format::op::{Op, Timestamp};
use crate::format::{MAX_NAME_BYTES, MAX_XATTR_BYTES};
use crate::meta::allocator::Need;
use crate::meta::pin;
use crate::meta::tree::entry_cost;
use crate::units::Ino;

/// The most that listxattr(2) can return, less the names of the two access control lists.
const MAX_LIST_BYTES: usize = (64 << 10) - (acl::ACCESS.len() + 1) - (acl::DEFAULT.len() + 1);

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

impl Volume {
    /// The value of an extended attribute.
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        let store = self.core.store.lock();
        store.namespace().xattr(ino, name)?.map(|value| value.to_vec()).ok_or(Error::NoAttribute)
    }

    /// The names of an inode's extended attributes, in order.
    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        self.core.store.lock().namespace().xattr_names(ino)
    }

    /// Sets an extended attribute. `system.posix_acl_access` and `system.posix_acl_default` are
    /// access control lists as Linux encodes them, and ignore `mode`. The first also sets the
    /// inode's permissions.
    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], mode: XattrMode) -> Result<()> {
        if name.is_empty() || name.contains(&0) {
            return Err(Error::invalid(
                "an attribute's name cannot be empty or contain a zero byte",
            ));
        }
        if name.len() > MAX_NAME_BYTES || value.len() > MAX_XATTR_BYTES {
            return Err(Error::AttributeTooLarge);
        }
        if name == pin::ATTRIBUTE {
            pin::parse(value, 0)?;
        }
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
            let old = match (namespace.xattr(ino, name)?, mode) {
                (Some(_), XattrMode::Create) => return Err(Error::Exists),
                (None, XattrMode::Replace) => return Err(Error::NoAttribute),
                (None, _) if namespace.xattr_list_bytes(ino)? + name.len() >= MAX_LIST_BYTES => {
                    return Err(Error::NoSpace);
                }
                (old, _) => old,
            };
            let cost = |value: Option<&[u8]>| value.map_or(0, |value| entry_cost(name, value));
            Ok(Need::named(cost(value).saturating_sub(cost(old.as_deref()))))
        })?;
        let (name, value) = (name.to_vec().into(), value.map(|value| value.to_vec().into()));
        store.record(&Op::Xattr { ino, name, value });
        store.edit(ino, |record| record.ctime = Timestamp::now());
        Ok(())
    }
}
