//! Sending from, and receiving into, a volume that a program embeds as the RocksDB plugin does.

use std::io::{Read, Write};
use std::sync::Arc;

use zonal::control::Program;
use zonal::control::socket::Server;
use zonal::device::DeviceId;
use zonal::{Embedding, Files, OpenMode, Options};

use crate::common::commands::open_image;
use crate::common::mount::Scratch;
use crate::common::shell::{exits, sh};
use crate::common::{MIB, noise};

fn embed(scratch: &Scratch) -> (Files, Server) {
    let (stage_directory, data_cache_bytes) = (scratch.path(""), 16 << 20);
    let embedding = Embedding { stage_directory, data_cache_bytes, ..Embedding::default() };
    let files =
        Files::embed(open_image(&scratch.image(), &Options::default()), &embedding).unwrap();
    let device = DeviceId::of(&scratch.image().metadata().unwrap());
    let program = Program { files: files.clone(), meter: Arc::default() };
    (files, Server::start(device, Arc::new(program)).unwrap())
}

fn read(files: &Files, path: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    files.open(path, OpenMode::Existing).unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_program_s_volume_sends_and_receives_and_its_cache_follows() {
    let [source, replica] = [(); 2].map(|()| Scratch::formatted("--size 64M --zone-size 1M"));
    // The claim on the source's stage comes after its first file, and the replica's has that number.
    let first = Files::new(open_image(&source.image(), &Options::default()));
    first.open("/table", OpenMode::Create).unwrap().write_all(&noise(1, 2 * MIB)).unwrap();
    drop(first);
    let ((from, sender), (to, receiver)) = (embed(&source), embed(&replica));
    let replicate = |name: &str, since: &str| {
        let send = format!("zonal snapshot create volume.img {name}; zonal send volume.img {name}");
        format!("{send} {since} > stream; zonal receive {} < stream", replica.image().display())
    };
    sh(&source, &replicate("one", ""));
    assert!(read(&to, "/table") == noise(1, 2 * MIB));

    let mut kept_open = to.open("/table", OpenMode::Existing).unwrap();
    kept_open.read_exact(&mut [0; 4096]).unwrap();
    from.open("/table", OpenMode::Truncate).unwrap().write_all(&noise(2, 3 * MIB)).unwrap();
    let mut log = from.open("/log", OpenMode::Create).unwrap();
    log.write_all(b"buffered").unwrap();
    sh(&source, &replicate("two", "--since one"));
    assert!(read(&to, "/table") == noise(2, 3 * MIB) && read(&to, "/log") == b"buffered");
    let mut rest = Vec::new();
    kept_open.read_to_end(&mut rest).unwrap();
    assert!(rest == noise(2, 3 * MIB)[4096..]);

    // An append that is still in a buffer is a change.
    kept_open.write_all(b"mine").unwrap();
    assert!(exits(&source, 1, &replicate("three", "--since two")).contains("changed"));
    drop((sender, receiver, log, kept_open));
    to.close().unwrap();
    assert_eq!(to.volume().space().inodes, 3, "the claim has gone");
    drop(to);
    replica.fsck();
}
