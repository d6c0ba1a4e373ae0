//! Streams whose checksums are right, and whose records would break the volume's rules.

use zonal::format::send_stream::{Attributes, Record};
use zonal::{Ino, Volume};

use super::support::*;
use crate::common::sim::{self, assert_clean};

/// The records of the sample's second snapshot, to be forged.
struct Forgery<'a> {
    source: &'a Volume,
    records: Vec<Record>,
}

impl Forgery<'_> {
    fn ino(&self, path: &str) -> u64 {
        let step = |ino, name: &str| self.source.lookup(ino, name.as_bytes()).unwrap().ino;
        path.split_terminator('/').fold(Ino::ROOT, step).0
    }

    fn index(&self, path: &str) -> usize {
        let is_it = |record: &Record| matches!(record, Record::Inode(a) if a.ino == self.ino(path));
        self.records.iter().position(is_it).unwrap()
    }

    fn inode(&mut self, path: &str) -> &mut Attributes {
        let index = self.index(path);
        let Record::Inode(attributes) = &mut self.records[index] else { unreachable!() };
        attributes
    }

    fn add(&mut self, path: &str, record: Record) {
        self.records.insert(self.index(path) + 1, record);
    }

    fn add_entry(&mut self, path: &str, name: &str, ino: u64) {
        self.add(path, Record::Entry { name: name.as_bytes().to_vec().into(), ino: Some(ino) });
    }

    fn add_xattr(&mut self, path: &str, name: &str, value: &[u8]) {
        let (name, value) = (name.as_bytes().to_vec().into(), Some(value.to_vec().into()));
        self.add(path, Record::Xattr { name, value });
    }

    fn drop_first(&mut self, after: &str, wanted: fn(&Record) -> bool) {
        let start = self.index(after);
        self.records.remove(start + self.records[start..].iter().position(wanted).unwrap());
    }
}

const NEW: &str = "inner/outer/new";
const NEW_FILE: &str = "inner/outer/new/file";
const NEW_SYMLINK: &str = "inner/outer/new/symlink";

type Forge = fn(&mut Forgery<'_>);

/// What is forged, words of the refusal, and how.
const FORGERIES: &[(&str, &str, Forge)] = &[
    ("no beginning", "one beginning", |f| drop(f.records.remove(0))),
    ("two beginnings", "one beginning", |f| f.add("", f.records[0].clone())),
    ("contents before any inode", "no inode", |f| drop(f.records.remove(1))),
    ("an inode twice", "out of order", |f| f.add(NEW, f.records[f.index(NEW)].clone())),
    ("the root removed", "cannot be removed", |f| {
        f.records.splice(1..f.records.len() - 1, [Record::Remove { ino: 1 }]).for_each(drop)
    }),
    ("a name that leaves its directory", "impossible name", |f| {
        f.add_entry("", "../etc", f.ino("file"));
        f.inode("file").nlink += 1;
    }),
    ("a name for no inode", "does not exist", |f| f.add_entry("", "dangling", 999)),
    ("a name for a snapshot's inode", "impossible inode", |f| f.add_entry("", "old", 1 << 48 | 1)),
    ("a name for a removed inode", "does not exist", |f| {
        f.records.retain(|r| !matches!(r, Record::Entry { name, .. } if name[..] == *b"gone"));
    }),
    ("a file left behind by its directory", "link count", |f| {
        let last = f.records.iter().rposition(|r| matches!(r, Record::Remove { .. })).unwrap();
        f.records.remove(last);
    }),
    ("a name in a file", "cannot have", |f| f.add_entry("file", "name", f.ino("short"))),
    ("an uncounted name", "link count", |f| f.add_entry("", "another", f.ino("inner/symlink"))),
    ("a second name for a directory", "link count", |f| {
        f.add_entry("", "again", f.ino(NEW));
        f.inode("").nlink += 1;
    }),
    ("a cycle that the root does not reach", "not below the root", |f| {
        f.records.retain(|r| !matches!(r, Record::Entry { name, .. } if name[..] == *b"inner"));
        f.inode("").nlink -= 1;
        f.inode("inner/outer").nlink += 1;
        f.inode("inner").parent = f.ino("inner/outer");
    }),
    ("a wrong link count", "link count", |f| f.inode("file").nlink += 1),
    ("a wrong parent", "its parent", |f| f.inode(NEW).parent = 1),
    ("no links", "no links", |f| f.inode(NEW_FILE).nlink = 0),
    ("another type", "changes its type", |f| {
        f.drop_first("short", |r| matches!(r, Record::Data { .. }));
        (f.inode("short").mode, f.inode("short").size) = (0o010_600, 0);
    }),
    ("no type", "impossible", |f| f.inode(NEW_FILE).mode = 0o600),
    ("too large a size", "impossible", |f| f.inode("file").size = u64::MAX),
    ("data beyond the size", "beyond its size", |f| f.inode(NEW_FILE).size = 4096),
    ("bytes beyond the size in the last block", "bytes beyond", |f| f.inode(NEW_FILE).size = 4097),
    ("old bytes left beyond the size", "keeps bytes", |f| {
        f.drop_first("short", |r| matches!(r, Record::Data { .. }))
    }),
    ("data twice", "out of order", |f| {
        f.add(NEW_FILE, Record::Data { block: 0, bytes: vec![1; 4096].into() })
    }),
    ("data in a directory", "cannot have", |f| {
        f.add(NEW, Record::Data { block: 0, bytes: vec![1].into() })
    }),
    ("data at the last block of all", "beyond its size", |f| {
        f.add("file", Record::Data { block: u64::MAX, bytes: vec![1].into() })
    }),
    ("a hole that ends before it starts", "out of order", |f| {
        f.add("file", Record::Hole { start: 1, end: 0 })
    }),
    ("a link without a target", "target", |f| {
        f.drop_first(NEW_SYMLINK, |r| matches!(r, Record::Target(_)))
    }),
    ("a link that passes for a claim", "impossible", |f| {
        f.inode(NEW_SYMLINK).rdev = u32::from_le_bytes(*b"STG1")
    }),
    ("an impossible hint", "impossible", |f| f.inode("file").hint = 6),
    ("an impossible time", "impossible", |f| f.inode("file").mtime.nanos = 1_000_000_000),
    ("an impossible pin", "invalid extended", |f| {
        f.add_xattr("file", "user.zonal.lifetime", b"never")
    }),
    ("an impossible access list", "invalid extended", |f| {
        f.add_xattr("file", "system.posix_acl_access", b"all")
    }),
    ("an attribute without a name", "invalid extended", |f| f.add_xattr("file", "", b"")),
    ("too many attributes to list", "too many", |f| {
        (0..300).for_each(|n| f.add_xattr("file", &format!("user.{n:0250}"), b""));
    }),
    ("the last inode number", "impossible", |f| {
        let (old, last) = (f.ino("inner/outer/new/device"), (1 << 48) - 1);
        f.inode("inner/outer/new/device").ino = last;
        for record in &mut f.records {
            if let Record::Entry { ino: Some(ino), .. } = record
                && *ino == old
            {
                *ino = last;
            }
        }
    }),
];

#[test]
fn a_forged_stream_with_right_checksums_is_refused() {
    let source = sample();
    let ((device, replica), good) = (replica_of(&source), stream(&source, "two", Some("one")));
    for (what, cause, change) in FORGERIES {
        println!("{what}");
        let mut forgery = Forgery { source: &source, records: records(&good) };
        change(&mut forgery);
        assert_refused(&replica, &forge(&forgery.records), cause);
    }
    receive(&replica, &good).unwrap();
    assert_clean(&sim::end(replica, &device, true));
}
