//! What operations cost on a mount, in requests to the daemon. Counts, unlike times, are steady.

use std::fs::{self, File};
use std::io::Write;
use std::time::Duration;

use crate::common::mount::{Mount, Scratch, wait_until};
use crate::common::shell::output_of;
use crate::common::{noise, sim};

/// The sum of a field of one of the daemon's files in /proc, over all its threads.
fn total(mount: &Mount<'_>, file: &str, field: &str) -> u64 {
    let threads = fs::read_dir(format!("/proc/{}/task", mount.pid())).unwrap();
    let text: String =
        threads.map(|t| fs::read_to_string(t.unwrap().path().join(file)).unwrap()).collect();
    let lines = text.lines().filter_map(|line| line.split_once(':'));
    lines
        .filter(|(name, _)| name.ends_with(field))
        .map(|(_, n)| n.trim().parse::<u64>().unwrap())
        .sum()
}

/// The daemon's read calls for each of `times` runs of `work`. Taking a request is one such call, and
/// so is a read of the device or of /proc. Lingering reads /proc by the clock, so it must be off.
fn calls_each(mount: &Mount<'_>, times: u64, work: impl FnMut(u64)) -> f64 {
    let before = total(mount, "io", "syscr");
    (0..times).for_each(work);
    (total(mount, "io", "syscr") - before) as f64 / times as f64
}

/// Keeps the machine from reclaiming a file's cached pages. The mount can still invalidate them.
fn while_locked_in_memory<T>(path: &std::path::Path, work: impl FnOnce() -> T) -> T {
    // SAFETY: nothing reads the mapping.
    let mapping = unsafe { memmap2::Mmap::map(&File::open(path).unwrap()) }.unwrap();
    mapping.lock().unwrap();
    work()
}

#[test]
fn operations_cost_few_requests_and_cached_ones_none() {
    // With less than 8 GiB free, a written file's attributes expire sooner, and counts would follow the clock.
    let scratch = Scratch::formatted("--size 16G");
    let mount = scratch.mount_with("nolinger");
    let (mut log, mut large) =
        (File::create(mount.path("log")).unwrap(), File::create(mount.path("large")).unwrap());
    let (piece, small) = (noise(1, 1 << 20), |number: u64| mount.path(number.to_string()));
    for (what, most, calls) in [
        ("a buffered append", 0.1, calls_each(&mount, 2000, |_| log.write_all(&[1; 100]).unwrap())),
        (
            "a synced append",
            3.2,
            calls_each(&mount, 500, |_| {
                log.write_all(&[1; 100]).and_then(|()| log.sync_data()).unwrap()
            }),
        ),
        (
            "a MiB written",
            2.5,
            calls_each(&mount, 64, |index| {
                large.write_all(&piece).unwrap();
                if index == 63 {
                    large.sync_all().unwrap();
                }
            }),
        ),
        (
            "a small file",
            10.0,
            calls_each(&mount, 500, |n| fs::write(small(n), [1; 4096]).unwrap()),
        ),
        ("a stat", 1.1, calls_each(&mount, 500, |n| assert!(small(n).is_file()))),
        ("a second stat", 0.1, calls_each(&mount, 500, |n| assert!(small(n).is_file()))),
        (
            "reopening and reading 64 MiB",
            5.0,
            while_locked_in_memory(&mount.path("large"), || {
                calls_each(&mount, 4, |_| drop(fs::read(mount.path("large"))))
            }),
        ),
        ("an unlink", 4.0, calls_each(&mount, 500, |n| fs::remove_file(small(n)).unwrap())),
    ] {
        assert!(calls <= most, "{what} took {calls} calls");
    }
    drop((log, large));
    mount.unmount();
}

#[test]
fn a_synced_append_costs_one_flush_although_its_commit_may_begin_early() {
    let scratch = Scratch::formatted("--size 512M");
    let mount = scratch.mount();
    let (mut log, before) = (File::create(mount.path("log")).unwrap(), scratch.status().flushes);
    for append in 0..2000 {
        log.write_all(&[1; 100]).and_then(|()| log.sync_data()).unwrap();
        // The kernel sends the file's times only if its clock has ticked.
        std::thread::sleep(Duration::from_millis(if append < 200 { 5 } else { 0 }));
    }
    let flushes = scratch.status().flushes - before;
    assert!((2000..2060).contains(&flushes), "{flushes} flushes");
}

#[test]
fn a_listing_with_attributes_costs_far_less_than_a_request_for_each_entry() {
    let scratch = Scratch::formatted("--size 64M");
    let mount = scratch.mount();
    (0..2000).for_each(|number| drop(File::create(mount.path(number.to_string()))));
    mount.unmount();
    let mount = scratch.mount_with("nolinger");
    let calls = calls_each(&mount, 1, |_| {
        let entries = fs::read_dir(mount.root()).unwrap();
        assert_eq!(
            entries.filter(|entry| entry.as_ref().unwrap().metadata().is_ok()).count(),
            2000
        );
    });
    assert!(calls < 200.0, "{calls} calls");
    mount.unmount();
}

#[test]
fn an_idle_mount_wakes_no_thread_and_writes_nothing() {
    let scratch = Scratch::formatted("--size 32M");
    let mount = scratch.mount();
    mount.fragment(4);
    fs::write(mount.path("file"), noise(1, 8 << 20)).unwrap();
    // Longer than the commit timer, so a timer that kept running would be seen.
    let activity = || (total(&mount, "status", "ctxt_switches"), total(&mount, "io", "wchar"));
    wait_until("the daemon has been still for five seconds", || {
        let before = activity();
        std::thread::sleep(Duration::from_secs(5));
        activity() == before
    });
    mount.unmount();
}

#[test]
fn the_daemon_s_memory_does_not_grow_with_the_bytes_written() {
    let scratch = Scratch::formatted("--size 1G");
    let (mount, piece) = (scratch.mount(), noise(1, 1 << 20));
    let mut file = File::create(mount.path("file")).unwrap();
    (0..600).for_each(|_| file.write_all(&piece).unwrap());
    file.sync_all().unwrap();
    let status = fs::read_to_string(format!("/proc/{}/status", mount.pid())).unwrap();
    let memory = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
    assert!(memory.trim_end_matches("kB").trim().parse::<u64>().unwrap() < 100 << 10, "{memory}");
    drop(file);
    mount.unmount();
}

#[test]
fn listing_the_extents_of_a_fragmented_file_takes_little_memory_on_either_side() {
    const EXTENTS: u64 = 200_000;
    let scratch = Scratch::formatted("--size 2G");
    let volume = zonal::Volume::open(scratch.image(), &zonal::Options::default()).unwrap();
    let (file, reserve) =
        (sim::new_file(&volume, "f"), zonal::Allocate::Reserve { keep_size: false });
    (0..EXTENTS).for_each(|extent| volume.allocate(file, extent << 13, 4096, reserve).unwrap());
    drop(volume);
    let mount = scratch.mount();
    let peak = format!("awk '/VmHWM/ {{ print $2 }}' /proc/{}/status", mount.pid());
    let peak_kib = || output_of(&scratch, &peak).parse::<u64>().unwrap();
    let before = peak_kib();
    let list = "ulimit -d 32768; zonal extents mnt/f | grep -c reserved; zonal extents --json mnt/f | grep -c reserved";
    assert_eq!(output_of(&scratch, list), format!("{EXTENTS}\n{EXTENTS}"));
    assert!(peak_kib() - before < 24 << 10, "from {before} KiB to {}", peak_kib());
}
