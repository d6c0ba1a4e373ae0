//! What a stream holds, and what it costs.

use zonal::format::op::Timestamp;
use zonal::format::send_stream::{Attributes, Begin, Identity, Record};
use zonal::{FileKind, Ino, NewInode, Volume};

use super::support::*;
use crate::common::sim::{contents, new_file};
use crate::common::{MIB, noise};

#[test]
fn an_increment_is_within_a_tenth_of_the_changed_blocks_and_reads_no_others() {
    let ((device, source), (replica_device, replica)) = (empty(256), empty(128));
    let file = new_file(&source, "table");
    source.write(file, 0, &noise(1, 8 * MIB)).unwrap();
    (0..500).for_each(|n| _ = new_file(&source, &format!("other {n}")));
    replicate(&source, &replica, "one", None);
    // Single blocks are the worst case. Each is written twice, and some files come and go.
    for block in (0..2).flat_map(|_| (0..2000).step_by(10)) {
        source.write(file, block * 4096, &noise(block, 4096)).unwrap();
        source.write(new_file(&source, "temporary"), 0, &[1; 8192]).unwrap();
        source.unlink(Ino::ROOT, b"temporary").unwrap();
    }
    source.create_snapshot("two").unwrap();
    source.write(file, 0, &noise(2, 4 * MIB)).unwrap();
    source.sync().unwrap();

    let (read, written) = (device.counts().blocks_read, replica_device.counts().blocks_written);
    let bytes = stream(&source, "two", Some("one"));
    assert!((200 * 4096..220 * 4096).contains(&bytes.len()), "{}", bytes.len());
    assert_eq!(records(&bytes).len(), 200 + 4, "only the root and the file have changed");
    receive(&replica, &bytes).unwrap();
    // The summaries of zones are read too, and the journal is written.
    assert!(device.counts().blocks_read - read <= 220);
    assert!(replica_device.counts().blocks_written - written <= 220);
}

#[test]
fn a_sparse_file_costs_only_its_data() {
    let ((_, source), (_, replica)) = (empty(64), empty(16));
    let file = new_file(&source, "sparse");
    source.write(file, 1 << 50, b"far").unwrap();
    source.write(file, 0, b"near").unwrap();
    replicate(&source, &replica, "one", None);
    source.allocate(file, 0, 1 << 55, zonal::Allocate::PunchHole).unwrap();
    replicate(&source, &replica, "two", Some("one"));
    assert!(stream(&source, "one", None).len() < 4500);
    assert!(stream(&source, "two", Some("one")).len() < 300);
}

#[test]
fn hints_and_pins_arrive() {
    let source = sample();
    let (_, replica) = replica_of(&source);
    receive(&replica, &stream(&source, "two", Some("one"))).unwrap();
    let ino = |name: &[u8], directory| replica.lookup(directory, name).unwrap().ino;
    let pinned = ino(b"outer", ino(b"inner", Ino::ROOT));
    assert_eq!(replica.xattr(pinned, b"user.zonal.lifetime").unwrap(), b"long");
    let hints = records(&stream(&replica, "two", None)).into_iter().filter_map(|r| match r {
        Record::Inode(Attributes { ino, hint: hint @ 1.., .. }) => Some((Ino(ino), hint)),
        _ => None,
    });
    assert_eq!(Vec::from_iter(hints), [(ino(b"file", Ino::ROOT), 3)]);
}

/// Frames items as docs/format.md says, without the encoder.
fn framed(items: &[&[u8]]) -> Vec<u8> {
    let mut bytes = b"ZNLSEND\n\x01\0\0\0".to_vec();
    for item in items {
        let (covered, length) = (bytes.len() - 4, item.len() as u8);
        bytes.extend([0xff ^ length, length, 0, 0].iter().chain(*item));
        bytes.extend(crc_fast::crc32_iscsi(&bytes[covered..]).to_le_bytes());
    }
    bytes
}

#[test]
fn streams_of_version_1_keep_their_bytes_and_their_meaning() {
    let identity = |name: u8| [&[name; 16][..], &[1, name, 20, 9]].concat();
    let times = [2, 0, 4, 0, 1, 5];
    let inode = |fields: &[u8], hint: u8| [&[2], fields, &times, &[hint]].concat();
    let root = inode(&[1, 251, 0xed, 0x41, 0, 0, 2, 0, 0, 1], 0);
    let file = inode(&[2, 251, 0xa4, 0x81, 7, 8, 1, 0, 2, 1], 4);
    let whole = framed(&[
        &[&[0][..], &identity(b'a'), &[0, 1]].concat(),
        &root,
        &[6, 1, b'f', 1, 2],
        &[6, 1, b'l', 1, 3],
        &file,
        &[5, 6, b'u', b's', b'e', b'r', b'.', b'x', 1, 1, b'v'],
        &[7, 0, 2, b'h', b'i'],
        &inode(&[3, 251, 0xff, 0xa1, 0, 0, 1, 0, 1, 1], 0),
        &[4, 1, b'f'],
        &[1],
    ]);
    let increment = framed(&[
        &[&[0][..], &identity(b'b'), &[1], &identity(b'a'), &[0]].concat(),
        &root,
        &[6, 1, b'l', 0],
        &file,
        &[8, 0, 1],
        &[3, 3],
        &[1],
    ]);
    let at = |seconds, nanos| Timestamp { seconds, nanos };
    let snapshot = Identity { uuid: [b'a'; 16], name: "a".into(), created: at(10, 9) };
    assert_eq!(records(&whole)[0], Record::Begin(Begin { snapshot, parent: None, blocks: 1 }));
    let (ino, mode, uid, gid, nlink, rdev, size, parent) = (2, 0o100_644, 7, 8, 1, 0, 2, 1);
    let (atime, mtime, ctime, hint) = (at(1, 0), at(2, 0), at(-1, 5), 4);
    let expected =
        Attributes { ino, mode, uid, gid, nlink, rdev, size, parent, atime, mtime, ctime, hint };
    assert_eq!(records(&whole)[4], Record::Inode(expected));

    let (_, volume) = empty(16);
    let under = |volume: &Volume, name: &[u8]| volume.lookup(Ino::ROOT, name).map(|attr| attr.ino);
    receive(&volume, &whole).unwrap();
    assert_eq!(contents(&volume, under(&volume, b"f").unwrap()).unwrap(), b"hi");
    assert_eq!(volume.read_link(under(&volume, b"l").unwrap()).unwrap(), b"f");
    assert_eq!(volume.xattr(Ino(2), b"user.x").unwrap(), b"v");
    receive(&volume, &increment).unwrap();
    assert!(contents(&volume, Ino(2)).unwrap() == [0, 0] && under(&volume, b"l").is_err());
    assert!(forge(&records(&whole)) == whole && forge(&records(&increment)) == increment);
    volume.create(Ino::ROOT, b"new", &NewInode::new(FileKind::File, 0o600)).unwrap();
}
