//! A RocksDB LOG as a recording, beside the recording of the same run.

use std::fs;

use serde_json::Value;

use crate::common::mount::Scratch;
use crate::common::shell::sh;
use crate::run::*;

const DB_BENCH: &str = "db_bench --db=db --num=4000 --value_size=4000 --compression_type=none \
    --write_buffer_size=1048576 --target_file_size_base=262144 --max_bytes_for_level_base=2097152 \
    --level0_slowdown_writes_trigger=6 --level0_stop_writes_trigger=6 --seed=1";

#[track_caller]
fn assert_alike(from_log: &Value, recorded: &Value, key: &str, tolerance: f64) {
    assert_near(
        &from_log[0][key],
        number(&recorded[0][key]),
        tolerance * number(&recorded[0][key]),
    );
}

#[test]
fn a_log_tells_what_a_recording_does_and_damage_is_refused_with_its_line() {
    let scratch = Scratch::empty();
    let record = "zonal-lab record -o recording --under db --";
    let work = "--use_existing_db --benchmarks=overwrite --writes=6000";
    sh(&scratch, &format!("{DB_BENCH} --benchmarks=fillseq; {record} {DB_BENCH} {work}"));
    let [log, recording] =
        ["db/LOG", "recording"].map(|name| fs::read_to_string(scratch.path(name)).unwrap());
    let predict = |input: &str| json("predict - --size 128M --zone-size 1M", input);
    let (from_log, recorded) = (predict(&log), predict(&recording));
    assert_alike(&from_log, &recorded, "user_bytes", 0.05);
    assert_alike(&from_log, &recorded, "peak_bytes", 0.15);
    assert_eq!(predict(&log.replace('\n', "\r\n")), from_log);

    let mut lines: Vec<_> = log.lines().collect();
    let at = lines.iter().rposition(|line| line.contains("table_file_creation")).unwrap();
    lines[at] = &lines[at][..150];
    refused("predict -", lines.join("\n"), &format!("line {}: the event is cut short", at + 1));
    let unfinished = messages("predict - --size 128M", lines[..=at].join("\n"));
    assert!(unfinished.contains(&format!("left out line {}", at + 1)), "{unfinished}");
    refused("predict -", lines[..50].join("\n"), "tells of no new table");
}
