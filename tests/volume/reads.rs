//! Large reads, whose buffers are recycled.

use zonal::Allocate;
use zonal::device::sim::Media;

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
