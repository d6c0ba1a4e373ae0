//! Looking after a volume with the documented calls alone.

use std::os::unix::fs::FileExt;

use zonal::{FileKind, FormatOptions, Ino, NewInode, Options, Volume};

#[test]
fn a_grown_volume_keeps_its_file_and_a_scrub_names_the_file_once_it_is_damaged() {
    let scratch = tempfile::tempdir().unwrap();
    let image = scratch.path().join("volume.img");
    let open = || Volume::open(&image, &Options::default()).unwrap();
    let mut format = FormatOptions::default();
    format.size = Some(64 << 20);
    Volume::format(&image, &format).unwrap();

    let volume = open();
    let file =
        volume.create(Ino::ROOT, b"file", &NewInode::new(FileKind::File, 0o644)).unwrap().ino;
    volume.write(file, 0, &vec![7; 1 << 20]).unwrap();
    let zones = volume.zones().len();
    volume.close().unwrap();
    drop(volume);
    Volume::grow(&image, Some(128 << 20)).unwrap();

    let volume = open();
    assert_eq!(volume.zones().len(), 2 * zones);
    let report = volume.scrub();
    assert!(report.problems.is_empty() && report.damaged_files.is_empty(), "{report:?}");
    assert!(report.verified_bytes >= 1 << 20);
    let first = volume.extents_from(file, 0, 1).unwrap().remove(0);
    volume.close().unwrap();
    drop(volume);

    let device = std::fs::File::options().write(true).open(&image).unwrap();
    device.write_all_at(b"damage", first.device_offset.unwrap()).unwrap();
    assert_eq!(open().scrub().damaged_files[&file], ("/file".into(), 4096));
}
