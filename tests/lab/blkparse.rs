//! blkparse's output.

use serde_json::{Value, json};

use crate::run::{self, refused};

/// Each event is an action, an operation and what follows them.
fn events<'a>(device: &str, events: impl IntoIterator<Item = &'a str>) -> String {
    events.into_iter().map(|event| format!("{device} 0 1 0.000000001 77 {event}\n")).collect()
}

/// The blocks written, the working set, and the reads.
fn counts(analysis: &Value) -> [&Value; 3] {
    ["user_blocks", "working_set_blocks", "read_requests"].map(|key| &analysis[key])
}

#[test]
fn each_write_counts_once_among_flushes_discards_and_reports() {
    let trace = "\
        253,0 1 1 0.1 9 Q FWS [jbd2]\n\
        253,0 1 2 0.2 9 Q WS 16 + 16 [my db]\n\
        253,0 1 3 0.3 9 m N cfq9 insert_request\n\
        253,0 1 4 0.4 0 C WS 16 + 16 [0]\n\
        253,0 1 5 0.5 9 Q DS 0 + 8388607 [fstrim]\n\
        CPU1 (253,0):\n Reads Queued: 0, 0KiB\t Writes Queued: 2, 8KiB\n IO unplugs: 0\n\
        Throughput (R/W): 0KiB/s / 8KiB/s\nSkips: 0 forward (0 -   0.0%)\n";
    let found = run::json("analyze -", trace);
    assert_eq!(
        [&found["user_blocks"], &found["write_requests"], &found["discard_requests"]],
        [2, 1, 1]
    );
}

#[test]
fn each_device_is_counted_at_a_stage_that_it_has() {
    let disk = events("8,0", ["Q W 8 + 8 [db]", "D W 8 + 8 [db]", "C W 8 + 8 [0]"]);
    let mapper = events("253,0", ["Q W 8 + 16 [db]", "C W 8 + 16 [0]"]);
    // The second device appears at once, or after the lines that the format is detected from.
    for disk_writes in [1, 400] {
        let trace = disk.repeat(disk_writes) + &mapper.repeat(3);
        assert_eq!(counts(&run::json("analyze -", &trace)), [disk_writes + 6, 3, 0]);
        let messages = run::messages("analyze -", trace);
        let stages = "counted dispatches (D) on 8,0 and queued requests (Q) on 253,0";
        assert!(messages.contains(stages), "{messages}");
    }
}

#[test]
fn a_requeued_request_counts_once() {
    let (dispatch, requeue) = ("D W 8 + 8 [db]", "R W 8 + 8 [0]");
    let trace = events("8,0", [dispatch, requeue, dispatch, "C W 8 + 8 [0]", dispatch]);
    let found = run::json("analyze -", trace);
    assert_eq!(counts(&found), [2, 1, 0]);
    assert_eq!(found["left_out"], json!({"other_stages": 2, "repeated_dispatches": 1}));
}

#[test]
fn appends_follow_each_other_until_their_zone_is_reset() {
    let (first, second) = ("D ZAS 4096 + 16 [db]", "D ZA 8192 + 8 [db]");
    let trace = [first, first, second, "D ZR [db]", "C ZR 4096 [0]", first, second];
    assert_eq!(counts(&run::json("analyze -", events("259,0", trace))), [8, 6, 0]);
    let trace = [first, second, "D ZRA 0 + 0 [mkfs]", first, second];
    assert_eq!(counts(&run::json("analyze -", events("259,0", trace))), [6, 3, 0]);
    // A completion tells where the append landed.
    let trace = ["C ZA 4096 + 8 [0]", "C ZA 4104 + 8 [0]", "C ZA 4096 + 8 [0]"];
    assert_eq!(counts(&run::json("analyze -", events("259,0", trace))), [3, 2, 0]);
}

#[test]
fn other_zone_operations_are_neither_reads_nor_writes() {
    let trace = [
        "D ZO 0 + 0 [db]",
        "ZP WS [db]",
        "ZU WS [db] 1",
        "D WS 0 + 8 [db]",
        "D ZC 0 + 0 [db]",
        "D ZFS [db]",
        "D ZRS 0 + 4194304 [db]",
    ];
    let found = run::json("analyze -", events("259,0", trace));
    assert_eq!(counts(&found), [1, 1, 0]);
    let left_out = json!({"zone_resets": 1, "zone_commands": 3, "other_stages": 2});
    assert_eq!(found["left_out"], left_out);
    refused("analyze -", events("259,0", [trace[3], "D ZW 0 + 8 [db]"]), "line 2: the operation");
}

#[test]
fn the_statistics_of_each_program_are_passed_over_but_a_damaged_event_is_not() {
    let write = events("8,0", ["D W 8 + 8 (    1000) [a b c d e f]"]);
    let statistics = "db (77)\n Reads Queued: 0, 0KiB\t Writes Queued: 1, 4KiB\n\
                      Web Content (78, ...)\n Allocation wait: 0\n Dispatch wait: 0\n\
                      7z (79)\n Completion wait: 0\n";
    let found = run::json("analyze -", format!("{write}{statistics}"));
    assert_eq!(counts(&found), [1, 1, 0]);
    assert_eq!(found["left_out"], json!({"statistics": 7}));
    refused(
        "analyze -",
        format!("{write}8,0 0 x 0.1 77 D W 8 + 8 (1000)\n"),
        "line 2: the sequence",
    );
}
