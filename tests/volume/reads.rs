//! Reads into recycled buffers, and straight into the buffer of the caller.

use zonal::Allocate;
use zonal::device::sim::Media;
use zonal::units::{Block, ZoneId};

use crate::allocator;
use crate::common::{noise, sim};

#[test]
fn holes_reserved_blocks_and_inline_tails_show_nothing_of_an_earlier_read() {
    const BYTES: usize = 1 << 20;
    let device = sim::formatted(sim::geometry(64, 512), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    let (secret, sparse) = (sim::new_file(&volume, "secret"), sim::new_file(&volume, "sparse"));
    volume.write(secret, 0, &noise(1, BYTES)).unwrap();

    let mut expected = vec![0; BYTES];
    // The last of these is a short tail, which stays inline when the file grows past it.
    for (offset, length) in [(8192, 4096), (100_000, 30_000), (600 << 10, 100)] {
        expected[offset..][..length].copy_from_slice(&noise(2, length));
        volume.write(sparse, offset as u64, &noise(2, length)).unwrap();
    }
    volume.allocate(sparse, 300_000, 50_000, Allocate::Reserve { keep_size: true }).unwrap();
    let mut growth = zonal::SetAttr::default();
    growth.size = Some(BYTES as u64);
    volume.set_attr(sparse, &growth).unwrap();

    let mut found = vec![0; BYTES];
    for _ in 0..10 {
        volume.read(secret, 0, &mut found).unwrap();
        assert_eq!(volume.read(sparse, 0, &mut found).unwrap(), BYTES);
        assert!(found == expected);
    }
}

#[test]
fn a_read_gives_the_same_bytes_however_its_buffer_is_aligned_and_writes_none_beyond_them() {
    const SIZE: usize = (5 << 20) + 100;
    let device = sim::formatted(sim::geometry(64, 512), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    let (file, mut expected) = (sim::new_file(&volume, "file"), noise(1, SIZE));
    volume.write(file, 0, &expected).unwrap();
    volume.allocate(file, 8192, 8192, Allocate::PunchHole).unwrap();
    expected[8192..16_384].fill(0);

    let mut memory = Block::zeroed_vec(1400);
    let memory = Block::bytes_mut(&mut memory);
    for (address, offset) in [(0, 0), (0, 4096), (0, 7), (7, 7), (7, 0), (0, SIZE - 100), (0, SIZE)]
    {
        for length in [0, 1, 4096, 20_000, 2 << 20, SIZE + 5000] {
            memory.fill(0xee);
            let count = volume.read(file, offset as u64, &mut memory[address..][..length]).unwrap();
            assert_eq!(count, length.min(SIZE - offset));
            let (read, rest) = memory[address..].split_at(count);
            assert!(read == &expected[offset..][..count] && rest.iter().all(|&byte| byte == 0xee));
        }
    }
}

#[test]
fn an_aligned_read_allocates_no_buffer_and_leaves_no_damaged_bytes_in_the_callers() {
    let device = sim::formatted(sim::geometry(64, 512), Media::Zoned);
    let volume = sim::open(&device, &sim::seeded(1));
    let file = sim::new_file(&volume, "file");
    volume.write(file, 0, &[7; 32 * 4096]).and_then(|()| volume.sync()).unwrap();
    let mut memory = Block::zeroed_vec(32);
    let buffer = Block::bytes_mut(&mut memory);
    let (count, growth) = allocator::measure(|| volume.read(file, 0, buffer).unwrap());
    assert!(count == buffer.len() && growth.peak < 16 << 10, "{growth:?}");

    let zone = volume.extents(file).unwrap()[0].zone.unwrap();
    device.flip_bit(ZoneId(zone).at(5), 0);
    assert!(volume.read(file, 0, buffer).is_err() && buffer.iter().all(|&byte| byte == 0));
}
