//! POSIX access control lists. The kernel enforces them; the volume keeps them in step with modes.
//!
//! They are stored as the two extended attributes that Linux names, in Linux's encoding. Invariant:
//! an access list's owner, mask and other entries equal the mode's three triples, and a list that
//! says no more than a mode is not stored. Each change to both is one transaction.

use super::Volume;
use crate::error::{Error, Result};
use crate::format::op::{Op, Timestamp};
use crate::meta::allocator::Need;
use crate::meta::inode::{FileKind, SETGID};
use crate::meta::namespace::Namespace;
use crate::meta::transaction::Transaction;
use crate::meta::tree::entry_cost;
use crate::units::Ino;

/// The attribute that holds an inode's own list.
pub const ACCESS: &[u8] = b"system.posix_acl_access";
/// The attribute that holds the list which a directory hands down.
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
/// A tag and permissions of 16 bits each, and a user or group of 32.
const ENTRY_BYTES: usize = 8;
/// FUSE fetches a list into one page, and denies access to the inode if it does not fit.
const MAX_BYTES: usize = 4096;
const TRIPLES: u32 = 0o777;

const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Whether an extended attribute is one of the two lists.
pub fn is_acl(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

/// Whether an extended attribute is a list that can be stored, or no list at all.
pub(super) fn is_valid(name: &[u8], value: &[u8]) -> bool {
    !is_acl(name) || (value.len() <= MAX_BYTES && Acl::parse(value).is_some())
}

/// The entries of a well-formed list.
#[derive(Clone)]
struct Acl(Vec<[u8; ENTRY_BYTES]>);

impl Acl {
    fn parse(bytes: &[u8]) -> Option<Acl> {
        let (entries, []) = bytes.strip_prefix(&HEADER)?.as_chunks::<ENTRY_BYTES>() else {
            return None;
        };
        let count = |tag| entries.iter().filter(|entry| entry[0] == tag).count();
        let named = count(NAMED_USER) + count(NAMED_GROUP);
        let sound = entries.iter().all(|entry| matches!(entry, [_, 0, 0..=7, 0, ..]))
            && entries.is_sorted_by_key(|entry| entry[0])
            && [OWNER, GROUP, OTHER].map(count) == [1; 3]
            && (named.min(1)..=1).contains(&count(MASK))
            && entries.len() == 3 + named + count(MASK);
        sound.then(|| Acl(entries.to_vec()))
    }

    fn encode(&self) -> Vec<u8> {
        [&HEADER, self.0.as_flattened()].concat()
    }

    fn is_just_a_mode(&self) -> bool {
        self.0.len() == 3
    }

    /// The entries that a mode mirrors, each with the position of its triple. The mask, or else the
    /// owning group, is always the second last entry.
    fn mirrored(&self) -> [(usize, u32); 3] {
        [(0, 6), (self.0.len() - 2, 3), (self.0.len() - 1, 0)]
    }

    fn mode(&self) -> u32 {
        self.mirrored().into_iter().map(|(index, shift)| u32::from(self.0[index][2]) << shift).sum()
    }

    fn with_mode(mut self, mode: u32) -> Acl {
        for (index, shift) in self.mirrored() {
            self.0[index][2] = (mode >> shift & 7) as u8;
        }
        self
    }
}

/// What a new inode gets from its directory's default list or, failing that, from the umask.
#[derive(Default)]
pub(super) struct Inheritance {
    pub permissions: u32,
    lists: Vec<(&'static [u8], Vec<u8>)>,
}

impl Inheritance {
    pub fn new(default: Option<&[u8]>, kind: FileKind, permissions: u32, umask: u32) -> Self {
        let default = default.filter(|_| kind != FileKind::Symlink);
        let Some(default) = default.and_then(Acl::parse) else {
            let permissions = permissions & !(umask & TRIPLES);
            return Inheritance { permissions, lists: Vec::new() };
        };
        let permissions = permissions & (default.mode() | !TRIPLES);
        let mut lists = Vec::new();
        if kind == FileKind::Directory {
            lists.push((DEFAULT, default.encode()));
        }
        if !default.is_just_a_mode() {
            lists.push((ACCESS, default.with_mode(permissions).encode()));
        }
        Inheritance { permissions, lists }
    }

    /// The checkpoint bytes of the lists.
    pub fn cost(&self) -> u64 {
        self.lists.iter().map(|(name, value)| entry_cost(name, value)).sum()
    }

    pub fn record(self, store: &mut Transaction<'_>, ino: Ino) {
        self.lists.into_iter().for_each(|(name, value)| put(store, ino, name, Some(value)));
    }
}

fn put(store: &mut Transaction<'_>, ino: Ino, name: &[u8], value: Option<Vec<u8>>) {
    store.record(&Op::Xattr { ino, name: name.to_vec().into(), value: value.map(Into::into) });
}

/// Makes an inode's access list, if it has one, agree with its new mode. The list keeps its size.
pub(super) fn follow_mode(store: &mut Transaction<'_>, ino: Ino) -> Result<()> {
    let list = store.namespace().xattr(ino, ACCESS)?.as_deref().and_then(Acl::parse);
    let mode = store.namespace().inode(ino)?.record.mode & TRIPLES;
    if let Some(list) = list.filter(|list| list.mode() != mode) {
        put(store, ino, ACCESS, Some(list.with_mode(mode).encode()));
    }
    Ok(())
}

/// What [`follow_mode`] needs after a change of permissions, if a snapshot keeps the old list.
pub(super) fn need_to_follow(
    namespace: &Namespace<'_>,
    ino: Ino,
    permissions: Option<u32>,
) -> Result<Need> {
    let Some(permissions) = permissions else { return Ok(Need::NOTHING) };
    let list = namespace.xattr(ino, ACCESS)?;
    let changes =
        |list: &&[u8]| Acl::parse(list).is_some_and(|l| l.mode() != permissions & TRIPLES);
    match list.as_deref().filter(changes) {
        Some(list) => namespace.cost_of_xattr(ino, ACCESS, Some(list)).map(Need::named),
        None => Ok(Need::NOTHING),
    }
}

impl Volume {
    /// Whether any inode has a list. If that cannot be found out, it is safe to assume so.
    pub(crate) fn has_acls(&self) -> bool {
        self.core.store.frozen_namespace().has_xattr(is_acl).unwrap_or(true)
    }

    /// Sets or removes one of the two lists. An access list also sets the mode, and clears setgid
    /// unless the caller may keep it.
    pub(crate) fn set_acl(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        keep_setgid: bool,
    ) -> Result<()> {
        if value.is_some_and(|value| value.len() > MAX_BYTES) {
            return Err(Error::AttributeTooLarge);
        }
        let malformed = || Error::invalid("the access control list is malformed");
        let list = value.map(|value| Acl::parse(value).ok_or_else(malformed)).transpose()?;
        let mode = list.as_ref().filter(|_| name == ACCESS).map(Acl::mode);
        let stored = list.filter(|list| name == DEFAULT || !list.is_just_a_mode());
        let stored = stored.as_ref().map(Acl::encode);
        let mut store = self.core.begin_with(|store| {
            let inode = store.namespace().inode(ino)?;
            if value.is_some() && inode.kind == FileKind::Symlink {
                return Err(Error::Unsupported);
            }
            if value.is_some() && name == DEFAULT {
                store.namespace().directory(ino)?;
            }
            store.namespace().cost_of_xattr(ino, name, stored.as_deref()).map(Need::named)
        })?;
        if store.namespace().xattr(ino, name)?.as_deref() != stored.as_deref() {
            put(&mut store, ino, name, stored);
        }
        store.edit(ino, |record| {
            if let Some(mode) = mode {
                let cleared = if keep_setgid { TRIPLES } else { TRIPLES | SETGID };
                record.mode = record.mode & !cleared | mode;
            }
            record.ctime = Timestamp::now();
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(entries: &[(u8, u8)]) -> Vec<u8> {
        Acl(entries.iter().map(|&(tag, allowed)| [tag, 0, allowed, 0, 9, 0, 0, 0]).collect())
            .encode()
    }

    #[test]
    fn the_mask_stands_for_the_group_in_the_mode() {
        let bytes = list(&[(OWNER, 6), (NAMED_USER, 7), (GROUP, 4), (MASK, 5), (OTHER, 0)]);
        let parsed = Acl::parse(&bytes).unwrap();
        assert_eq!(parsed.mode(), 0o650);
        let changed = list(&[(OWNER, 7), (NAMED_USER, 7), (GROUP, 4), (MASK, 1), (OTHER, 4)]);
        assert_eq!(parsed.with_mode(0o714).encode(), changed);
    }

    #[test]
    fn a_malformed_list_is_refused() {
        let plain = list(&[(OWNER, 6), (GROUP, 4), (OTHER, 0)]);
        assert!(Acl::parse(&plain).is_some());
        for bytes in [
            list(&[]),
            list(&[(OWNER, 6), (OTHER, 0)]),
            list(&[(GROUP, 4), (OWNER, 6), (OTHER, 0)]),
            list(&[(OWNER, 8), (GROUP, 4), (OTHER, 0)]),
            list(&[(OWNER, 6), (NAMED_USER, 7), (GROUP, 4), (OTHER, 0)]),
            list(&[(OWNER, 6), (GROUP, 4), (MASK, 4), (MASK, 4), (OTHER, 0)]),
            list(&[(OWNER, 6), (GROUP, 4), (OTHER, 0), (0x40, 0)]),
            plain[1..].to_vec(),
            [&plain[..], &[0]].concat(),
        ] {
            assert!(Acl::parse(&bytes).is_none(), "{bytes:?}");
        }
    }
}
