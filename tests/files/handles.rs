//! Reading and writing through handles.

use std::io::{ErrorKind, Read, Seek, SeekFrom, Write};

use zonal::{Allocate, Error, Files, Lifetime, OpenMode, ReadRequest};

use crate::common::{noise, sim};
use crate::new_files;

const MIB: usize = 1 << 20;

fn contents(files: &Files, path: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    files.open(path, OpenMode::Existing).unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn handles_of_one_file_agree_with_a_model_whatever_each_does() {
    for seed in 0..6 {
        let ((device, files), mut rng) = (new_files(), fastrand::Rng::with_seed(seed));
        let mut handles = [(); 3].map(|()| files.open("f", OpenMode::Create).unwrap());
        let mut model = Vec::new();
        for step in 0..1500 {
            let (file, size) = (&mut handles[rng.usize(..3)], model.len());
            let most = [100, 5000, 5000, 300_000, 1_200_000][rng.usize(..5)];
            let (data, offset) = (noise(step, rng.usize(1..most)), rng.usize(..size + 100));
            let mut put = |at: usize| {
                model.resize(size.max(at + data.len()), 0);
                model[at..at + data.len()].copy_from_slice(&data);
            };
            match rng.u8(..if size > 8 * MIB { 1 } else { 16 }) {
                0 => {
                    file.set_len(offset as u64).unwrap();
                    model.resize(offset, 0);
                }
                1..=5 => {
                    assert_eq!(file.append(&data).unwrap(), size as u64);
                    put(size);
                }
                6 => file.write_at(offset as u64, &data).map(|()| put(offset)).unwrap(),
                7 => {
                    put(file.stream_position().unwrap() as usize);
                    file.write_all(&data).unwrap();
                }
                8 => assert_eq!(
                    file.seek(SeekFrom::End(offset as i64 - size as i64)).unwrap(),
                    offset as u64
                ),
                9..=13 => {
                    let (at, mut found) = (file.stream_position().unwrap() as usize, Vec::new());
                    Read::take(&mut *file, data.len() as u64).read_to_end(&mut found).unwrap();
                    assert!(found == model[at.min(size)..size.min(at + data.len())], "seed {seed}");
                }
                _ => {
                    let mut buffers = vec![vec![0; data.len().min(9000)]; 8];
                    let near =
                        |buffer| ReadRequest::new((offset + rng.usize(..40_000)) as u64, buffer);
                    let mut requests: Vec<_> =
                        buffers.iter_mut().map(Vec::as_mut_slice).map(near).collect();
                    file.read_batch(&mut requests);
                    for request in requests {
                        let at = request.offset as usize;
                        let expected = &model[at.min(size)..size.min(at + request.buffer.len())];
                        assert!(
                            request.buffer[..request.result.unwrap()] == *expected,
                            "seed {seed}"
                        );
                    }
                }
            }
            assert_eq!(files.attr("f").unwrap().size, model.len() as u64);
        }
        files.close().unwrap();
        assert_eq!(handles[0].write(b"late").unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
        sim::assert_clean(&device);
        assert!(contents(&Files::new(sim::open(&device.reopen(), &sim::seeded(1))), "f") == model);
    }
}

#[test]
fn small_appends_and_small_sequential_reads_reach_the_device_as_large_ones() {
    let (device, files) = new_files();
    let (mut file, data) = (files.open("f", OpenMode::Create).unwrap(), noise(1, 8 * MIB));
    data.chunks(100).for_each(|record| file.write_all(record).unwrap());
    file.sync().unwrap();
    let status = files.volume().status();
    assert!(status.device_bytes < data.len() as u64 * 11 / 10 && status.extents < 40, "{status:?}");

    let (before, mut record) = (device.counts().reads, [0; 100]);
    file.rewind().unwrap();
    for expected in data.chunks_exact(100) {
        file.read_exact(&mut record).unwrap();
        assert!(record == expected);
    }
    // One for each extent, and one for its zone's checksums.
    assert!(device.counts().reads - before < 100);

    let (before, mut buffers) = (device.counts().reads, [[0; 4096]; 16]);
    let request = |(index, buffer)| ReadRequest::new((15 - index as u64) * 4096, buffer);
    let mut requests: Vec<_> =
        buffers.iter_mut().map(|buffer| &mut buffer[..]).enumerate().map(request).collect();
    file.read_batch(&mut requests);
    assert!(device.counts().reads - before <= 2);
}

#[test]
fn a_full_volume_refuses_the_append_itself_and_keeps_all_that_were_buffered() {
    let (device, files) = new_files();
    let mut logs: Vec<_> = (0..8)
        .map(|n| (files.open(n.to_string(), OpenMode::Create).unwrap(), Vec::<u8>::new()))
        .collect();
    let (ballast, mut refusals) = (files.open("ballast", OpenMode::Create).unwrap(), 0);
    for step in 0.. {
        if step == 800 {
            // This would take the buffers' space, since the volume knows nothing of them.
            let (available, mode) =
                (files.volume().space().available_bytes, Allocate::Reserve { keep_size: true });
            assert!(matches!(ballast.allocate(0, available, mode), Err(Error::NoSpace)));
        }
        let ((file, accepted), record) = (&mut logs[step % 8], noise(step as u64, 3000));
        match file.write(&record) {
            Ok(length) => accepted.extend(&record[..length]),
            Err(error) if error.kind() == ErrorKind::StorageFull && refusals < 16 => refusals += 1,
            Err(error) if error.kind() == ErrorKind::StorageFull => break,
            Err(error) => panic!("{error}"),
        }
    }
    files.close().unwrap();
    let space = files.volume().space();
    assert!(space.available_bytes == 0 && space.used_bytes <= space.capacity_bytes);
    let files = Files::new(sim::open(&device.reopen(), &sim::seeded(1)));
    assert!(
        logs.iter()
            .enumerate()
            .all(|(n, (_, accepted))| contents(&files, &n.to_string()) == *accepted)
    );
}

#[test]
fn a_renamed_file_has_its_buffered_bytes_in_the_same_commit_or_an_earlier_one() {
    let (device, files) = new_files();
    let file = files.open("next", OpenMode::Create).unwrap();
    file.set_lifetime(Lifetime::Short).and_then(|()| file.append(b"whole")).unwrap();
    files.rename("next", "current").and_then(|()| files.volume().sync()).unwrap();
    assert_eq!(
        contents(&Files::new(sim::open(&device.reopen(), &sim::seeded(1))), "current"),
        b"whole"
    );
}

#[test]
fn damage_fails_only_the_reads_that_touch_it() {
    let ((device, files), data) = (new_files(), noise(1, 40 * 4096));
    let mut file = files.open("f", OpenMode::Create).unwrap();
    file.write_at(0, &data).and_then(|()| file.sync()).unwrap();
    let first = &files.volume().extents(file.ino()).unwrap()[0];
    let block = first.zone_offset.unwrap() as u32 / 4096 + 3;
    device.flip_bit(zonal::units::ZoneId(first.zone.unwrap()).at(block), 0);

    let mut buffers = [[0; 4096]; 5];
    let request = |(index, buffer)| ReadRequest::new(index as u64 * 4096, buffer);
    let mut requests: Vec<_> =
        buffers.iter_mut().map(|buffer| &mut buffer[..]).enumerate().map(request).collect();
    file.read_batch(&mut requests);
    assert!(
        requests.iter().map(|request| request.result.is_ok()).eq([true, true, true, false, true])
    );
    file.read_exact(&mut [0; 3 * 4096]).unwrap();
    assert!(file.read(&mut [0; 1]).unwrap_err().to_string().contains("\"/f\""));
}
