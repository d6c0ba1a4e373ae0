//! `zonal-lab predict` on written recordings, and on those of a mount.

use std::fmt::Write;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::common::mount::Scratch;
use crate::common::shell::{sh, sh_fails};
use crate::run::*;

const MIB: u64 = 1 << 20;

/// A recording of these events, which are separated by semicolons, a microsecond apart.
fn recording(events: &str) -> String {
    let mut text = String::from("zonal-recording 1\n");
    let events = events.split(';').map(str::trim).filter(|event| !event.is_empty());
    let count = events.zip(0..).map(|(event, at)| writeln!(text, "{at} 7 {event}")).count();
    text + &format!("end {count}\n")
}

/// Random overwrites of a file of 16 MiB that was there before.
fn overwrites(count: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(1);
    let stores: String =
        (0..count).map(|_| format!("store 2 {} 16384;", rng.u64(..1024) << 14)).collect();
    recording(&format!("found 2 1 table {0}; filled 2 0 {0}; {stores}", 16 * MIB))
}

fn user_bytes(options: &str, events: &str) -> u64 {
    let outcomes = json(&format!("predict - --size 32M {options}"), recording(events));
    outcomes[0]["user_bytes"].as_u64().unwrap()
}

#[test]
fn copying_rises_with_the_fill_until_the_files_do_not_fit() {
    let arguments =
        "predict - --fill 0.4,0.75,0.99 --zone-size 128K --placement nosep --victim greedy";
    let outcomes = json(arguments, overwrites(8000));
    let copying = |n: usize| number(&outcomes[n]["gc_bytes"]) / number(&outcomes[n]["user_bytes"]);
    // Uniform overwrites have a known cost: 0.12 at a fill of 0.4, and 1.2 at 0.75, of data zones alone.
    assert!((0.05..0.2).contains(&copying(0)) && (1.0..2.2).contains(&copying(1)), "{outcomes:#}");
    assert_eq!(outcomes[1]["user_bytes"], 8000 << 14);
    assert_eq!(
        (&outcomes[1]["zones"], &outcomes[1]["peak_bytes"]),
        (&171.into(), &(16 * MIB).into())
    );
    assert!(number(&outcomes[1]["write_amplification"]) > 1.0 + copying(1));
    assert!(outcomes[2]["fits"] == false && outcomes[2]["write_amplification"].is_null());
}

#[test]
fn a_table_and_a_plot_have_each_placement_and_a_short_recording_is_called_so() {
    let folder = tempfile::tempdir().unwrap();
    let plot = folder.path().join("plot.svg");
    let arguments = "predict - --size 12M,32M --zone-size 128K --placement bit,sepbit";
    let table = text(&format!("{arguments} --plot {}", plot.display()), overwrites(100));
    assert_eq!((table.lines().count(), table.matches("does not fit").count()), (5, 2), "{table}");
    let plot = fs::read_to_string(plot).unwrap();
    assert!(plot.contains("sepbit, cbe") && plot.contains(">bit, cbe"), "{plot}");
    assert!(messages(arguments, overwrites(100)).contains("a longer run may copy more"));
}

#[test]
fn the_page_cache_absorbs_what_is_overwritten_or_deleted_before_it_is_written_back() {
    let twice = |between| format!("create 2 1 a; write 2 0 8192; {between}; write 2 0 8192");
    assert_eq!(user_bytes("", &twice("")), 8192);
    for between in ["sync 2", "close 2", "syncall", "flush 2 0 8192"] {
        assert_eq!(user_bytes("", &twice(between)), 16384, "{between}");
    }
    assert_eq!(user_bytes("--dirty-limit 4K", &twice("")), 16384);
    assert_eq!(user_bytes("", &twice("create 3 1 b; write 3 0 999; unlink 1 b; delete 3")), 8192);
}

#[test]
fn a_damaged_recording_is_refused_with_its_line() {
    for (event, cause) in [
        ("store 2 0", "the length is missing"),
        ("store 2 0 4.1E+9", "the length is \"4.1E+9\""),
        ("store 2 0 1 1", "\"1\" is one field too many"),
        ("stroe 2 0 1", "there is no event"),
        ("store 3 0 1", "file 3 was never created"),
        ("store 1 0 1", "file 1 is not a regular file"),
        ("create 3 1 a", "directory 1 already has"),
        ("create 3 1 %4", "the name is \"%4\""),
        ("unlink 1 b", "directory 1 has no"),
        ("delete 2", "file 2 is deleted while it still has a name"),
    ] {
        let damaged = recording(&format!("create 2 1 a; {event}; store 2 0 4096"));
        refused("predict -", damaged, &format!("line 3: {cause}"));
    }
    let whole = recording("create 2 1 a; store 2 0 4096; store 2 0 8192");
    refused("predict -", whole.replace("1 7 store 2 0 4096\n", ""), "line 4: the recording had 3");
    refused("predict -", whole.replace("0 7 create", "5 7 create"), "line 3: the time goes back");
    refused("predict -", whole.repeat(2), "line 6 follows the `end` line");
    refused("predict -", whole.replace("ing 1", "ing 2"), "line 1: the recording has version 2");
    refused("predict -", [&[0; 257][..], b"ustar\0"].concat(), "a tar archive");
    refused("predict -", trace(0..9), "zonal-lab sim");
    refused("predict -", recording("create 2 1 a"), "no writes");

    let cut = &whole[..whole.find("92\n").unwrap()];
    refused("predict -", cut, "line 4: the recording stops here");
    assert_eq!(json("predict - --size 32M --unfinished", cut)[0]["user_bytes"], 4096);
}

#[test]
fn the_trace_of_a_mount_predicts_what_that_mount_copied() {
    let scratch = Scratch::formatted("--size 32M --zone-size 128K");
    let mount = scratch.mount_with(&format!("trace={}", scratch.path("trace").display()));
    let (table, mut rng) =
        (File::create(mount.path("table")).unwrap(), fastrand::Rng::with_seed(1));
    table.write_all_at(&vec![1; 18 << 20], 0).unwrap();
    for round in 0..300 {
        for _ in 0..16 {
            let among = if rng.u8(..5) > 0 { 200 } else { 1152 };
            table.write_all_at(&[2; 1 << 14], rng.u64(..among) << 14).unwrap();
        }
        table.sync_data().unwrap();
        fs::write(mount.path(format!("{round}.log")), [3; 100_000]).unwrap();
        if round >= 40 {
            fs::remove_file(mount.path(format!("{}.log", round - 40))).unwrap();
        }
    }
    drop(table);
    mount.unmount();
    let status = scratch.status();
    let recording = fs::read(scratch.path("trace")).unwrap();
    let predicted = &json("predict - --size 32M --zone-size 128K", recording)[0];
    assert_eq!(predicted["user_bytes"], status.user_bytes);
    let copying = status.gc_bytes as f64 / status.user_bytes as f64;
    assert!(copying > 0.2, "{copying}");
    let actual = status.write_amplification.unwrap();
    assert_near(&predicted["write_amplification"], actual, (copying / 10.0).max(0.03));
}

#[test]
fn the_trace_of_a_mount_begins_with_its_files_and_replaces_only_a_recording() {
    let scratch = Scratch::formatted("--size 32M --zone-size 128K");
    sh(
        &scratch,
        "zonal mount volume.img mnt; mkdir mnt/d; head -c 1M /dev/zero > 'mnt/d/old one'
        ln mnt/d/* mnt/link; zonal umount mnt
        for time in 1 2; do zonal mount volume.img mnt -o trace=trace; cat mnt/link > /dev/null
            echo private > mnt/new; mv mnt/new mnt/d/moved; zonal umount mnt; done",
    );
    let recording = fs::read_to_string(scratch.path("trace")).unwrap();
    let parts = [" 0 1048576\n", "old%20one", " link ", " read ", " rename ", " delete "];
    assert!(parts.iter().all(|part| recording.contains(part)), "{recording}");
    assert!(!recording.contains("private"));
    let predicted = &json("predict - --size 32M", recording)[0];
    assert_eq!(
        (&predicted["user_bytes"], &predicted["peak_bytes"]),
        (&8.into(), &(MIB + 8192).into())
    );

    let refusal = sh_fails(&scratch, "zonal mount volume.img mnt -o trace=volume.img");
    assert!(refusal.contains("not a recording"), "{refusal}");
    scratch.fsck();
}
