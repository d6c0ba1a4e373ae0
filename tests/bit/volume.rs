//! The policy in a volume, on the simulated device.

use zonal::device::sim::Media;
use zonal::{Ino, Volume, XattrMode};

use crate::common::{noise, sim};

fn write_pinned(volume: &Volume, name: &str, lifetime: &str, data: &[u8]) -> Ino {
    let file = sim::new_file(volume, name);
    volume.set_xattr(file, b"user.zonal.lifetime", lifetime.as_bytes(), XattrMode::Any).unwrap();
    volume.write(file, 0, data).unwrap();
    file
}

#[test]
fn the_open_zone_of_a_class_that_falls_idle_is_filled_by_the_nearest_busy_one() {
    let device = sim::formatted(sim::geometry(256, 32), Media::Zoned);
    let (volume, data) = (sim::open(&device, &sim::seeded(1)), noise(1, 16 << 10));
    let zone_of = |file| volume.extents(file).unwrap()[0].zone.unwrap();
    let kept = write_pinned(&volume, "kept", "forever", &data);
    let zone = zone_of(kept);

    let mut joined = Vec::new();
    for round in 0..500 {
        for lifetime in ["short", "medium"] {
            if zone_of(write_pinned(&volume, lifetime, lifetime, &data)) == zone {
                joined.push((round, lifetime));
            }
            volume.unlink(Ino::ROOT, lifetime.as_bytes()).unwrap();
        }
    }
    assert!(
        joined.iter().all(|&(round, lifetime)| round > 200 && lifetime == "medium"),
        "{joined:?}"
    );
    assert_eq!(volume.zones()[zone as usize].state, "sealed");
    assert_eq!(sim::contents(&volume, kept).unwrap(), data);
    volume.close().unwrap();
    sim::assert_clean(&device);
}
