//! Who does the work of making zones free.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use zonal::device::sim::Media;
use zonal::{Options, Volume, sync};

use crate::common::hooked::{Call, Hooked};
use crate::common::sim;
use crate::explore_seeds;

#[test]
fn the_committer_frees_emptied_zones_so_that_gc_need_not_stop_for_them() {
    explore_seeds(4, |seed| {
        let flushes = Arc::new([0, 0].map(AtomicU64::new));
        let counts = flushes.clone();
        let hooks = Arc::new(move |call: Call| {
            if call == Call::Flush {
                let by_committer = std::thread::current().name() == Some("zonal-commit");
                counts[usize::from(by_committer)].fetch_add(1, Relaxed);
            }
            Ok(())
        });
        let device = sim::formatted(sim::geometry(48, 32), Media::Zoned);
        let volume = Volume::open_device(Arc::new(Hooked { device, hooks }), &Options::default());
        let (volume, mut rng) = (volume.unwrap(), fastrand::Rng::with_seed(seed));
        let (file, blocks) = (sim::new_file(&volume, "file"), volume.space().available_bytes >> 13);
        while volume.status().zones_reclaimed < 30 {
            volume.write(file, rng.u64(..blocks) * 4096, &[1; 4 * 4096]).unwrap();
            sync::sleep(Duration::ZERO);
        }
        let [by_others, by_committer] = flushes.each_ref().map(|count| count.load(Relaxed));
        assert!(by_committer >= 10, "{by_committer} flushes, and {by_others} by other threads");
    });
}
