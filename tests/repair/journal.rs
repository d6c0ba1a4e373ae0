//! A journal that has lost commits which later ones confirm.

use zonal::check::{Fate, Permit};
use zonal::device::sim::SimDevice;
use zonal::units::BlockAddr;

use crate::common::files::{self, BLOCK};
use crate::common::{noise, sim};
use crate::{damage, fsck};

fn pages(device: &SimDevice) -> Vec<BlockAddr> {
    damage::journal_blocks(device, &damage::anchor(device).current)
}

#[test]
fn files_made_after_a_lost_commit_are_kept_and_the_one_made_in_it_is_named() {
    for (seed, wiped) in [(0, false), (1, false), (2, true), (3, true)] {
        let device = damage::formatted(seed);
        let volume = sim::open(&device, &sim::seeded(seed));
        let bytes = |n: u64| noise(n, 2 * BLOCK);
        for n in 0..20 {
            files::put(&volume, &format!("/dir/{n}"), &bytes(n));
            volume.sync().unwrap();
        }
        let device = sim::end(volume, &device, false);
        let page = pages(&device)[5];
        if wiped {
            damage::wipe(&device, &[page])
        } else {
            device.flip_bit(page, 8 * 4000)
        }
        fsck::assert_needs_consent(&device);
        fsck::assert_repair_survives_power_cuts(&device);
        let (report, volume) = (fsck::repair(&device, Permit::Any), fsck::mount(&device));
        for n in (0..20).filter(|&n| n != 5) {
            assert!(files::get(&volume, &format!("/dir/{n}")).unwrap() == bytes(n), "{n}");
        }
        let [file] = &report.damaged_files[..] else { panic!("{report:#?}") };
        let Fate::Moved(to) = &file.fate else { panic!("{report:#?}") };
        assert!(files::get(&volume, to).unwrap() == bytes(5));
        assert!(wiped || (&*file.path, &**to) == ("/dir/5", "/lost+found/dir/5"), "{report:#?}");
    }
}

#[test]
fn a_file_that_changed_on_both_sides_of_the_gap_never_passes_for_whole() {
    let device = damage::formatted(0);
    let volume = sim::open(&device, &sim::seeded(0));
    let (table, still) = (noise(0, 8 * BLOCK), noise(1, 8 * BLOCK));
    let file = files::put(&volume, "/table", &table);
    files::put(&volume, "/still", &still);
    for n in 0..6 {
        volume.write(file, n * BLOCK as u64, &noise(n + 2, BLOCK)).unwrap();
        volume.sync().unwrap();
    }
    let device = sim::end(volume, &device, false);
    damage::wipe(&device, &[pages(&device)[2]]);
    let (listed, volume) = (fsck::repair(&device, Permit::Any).damaged_files, fsck::mount(&device));
    assert!(matches!(&listed[..], [file] if file.fate == Fate::Moved("/lost+found/table".into())));
    assert!(
        files::find(&volume, "/table").is_err() && files::get(&volume, "/still").unwrap() == still
    );
}

#[test]
fn no_gap_in_the_journals_of_random_volumes_gives_bytes_that_a_file_never_had() {
    let (mut whole, mut repairs) = (0, 0);
    for seed in 0..40 {
        let (sound, history) = damage::random_volume(seed, 300 + 20 * seed as usize, false);
        let (pages, mut rng) = (pages(&sound), fastrand::Rng::with_seed(seed));
        for _ in 0..if pages.len() > 4 { 5 } else { 0 } {
            let device = sound.reopen();
            for _ in 0..rng.usize(1..3) {
                let at = pages[rng.usize(..pages.len() - 1)];
                match rng.u8(..3) {
                    0 => damage::wipe(&device, &[at]),
                    1 => device.flip_bit(at, rng.usize(..8 * 400)),
                    _ => device.make_unreadable(at),
                }
            }
            let report = fsck::repair(&device, Permit::Any);
            whole += fsck::assert_no_wrong_bytes(&device, &report, &history);
            repairs += 1;
        }
    }
    assert!(repairs > 100 && whole > repairs, "{whole} files were whole after {repairs} repairs");
}
