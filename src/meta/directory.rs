//! A directory: entries in the order of their readdir cookies.
//!
//! A cookie comes from a keyed hash of the name. So one ordered map serves lookups and listings,
//! and a cookie stays valid while other entries come and go, and across mounts.

use siphasher::sip::SipHasher13;

use super::cow_map::{CowMap, Keyed};
use crate::units::Ino;

/// The cookies for each hash. Names whose hashes collide take consecutive ones.
pub const SLOTS: u64 = 16;

#[derive(Clone, Debug)]
pub struct Entry {
    /// At least [`SLOTS`], and below 2^63.
    pub cookie: u64,
    pub ino: Ino,
    pub name: Box<[u8]>,
}

impl Entry {
    pub fn hashed(&self) -> Name<'_> {
        Name { bytes: &self.name, first_cookie: self.cookie / SLOTS * SLOTS }
    }
}

impl Keyed for Entry {
    type Key = u64;

    fn key(&self) -> u64 {
        self.cookie
    }
}

/// A name with its hash.
#[derive(Clone, Copy)]
pub struct Name<'a> {
    bytes: &'a [u8],
    first_cookie: u64,
}

impl<'a> Name<'a> {
    pub fn new(key: &[u8; 16], bytes: &'a [u8]) -> Name<'a> {
        let hash = SipHasher13::new_with_key(key).hash(bytes);
        Name { bytes, first_cookie: (hash / 2 / SLOTS).max(1) * SLOTS }
    }

    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }
}

#[derive(Clone, Default)]
pub struct Directory(CowMap<Entry>);

impl Directory {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The entries whose cookies are above `cookie`.
    pub fn after(&self, cookie: u64) -> impl Iterator<Item = &Entry> {
        self.0.iter_from(cookie.saturating_add(1))
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.0.iter()
    }

    /// The entries whose names have the hash that begins at this cookie.
    pub fn with_hash(&self, first_cookie: u64) -> impl Iterator<Item = &Entry> {
        let end = first_cookie + SLOTS;
        self.0.iter_from(first_cookie).take_while(move |entry| entry.cookie < end)
    }

    pub fn get(&self, name: Name<'_>) -> Option<&Entry> {
        self.with_hash(name.first_cookie).find(|entry| *entry.name == *name.bytes)
    }

    /// Returns false, and changes nothing, if the name is there already or has no cookie left.
    #[must_use]
    pub fn insert(&mut self, name: Name<'_>, ino: Ino) -> bool {
        let mut cookie = name.first_cookie;
        for entry in self.with_hash(name.first_cookie) {
            if *entry.name == *name.bytes {
                return false;
            }
            cookie += u64::from(entry.cookie == cookie);
        }
        cookie < name.first_cookie + SLOTS
            && self.0.insert(Entry { cookie, ino, name: name.bytes.into() }).is_none()
    }

    pub fn remove(&mut self, name: Name<'_>) -> Option<Entry> {
        let cookie = self.get(name)?.cookie;
        self.0.remove(cookie)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_with_one_hash_get_cookies_of_their_own() {
        let name = |bytes| Name { bytes, first_cookie: 64 };
        let mut directory = Directory::default();
        assert!(directory.insert(name(b"a"), Ino(2)) && directory.insert(name(b"b"), Ino(3)));
        assert!(!directory.insert(name(b"b"), Ino(4)));
        assert!(directory.remove(name(b"a")).is_some());
        assert!(directory.insert(name(b"c"), Ino(5)) && directory.insert(name(b"d"), Ino(6)));
        let entries: Vec<_> = directory.entries().map(|e| (e.cookie, e.ino.0)).collect();
        assert_eq!(entries, [(64, 5), (65, 3), (66, 6)]);
    }
}
