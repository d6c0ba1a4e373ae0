//! fio's iolog.

use serde_json::json;

use crate::run::{self, refused};

#[test]
fn a_files_name_may_hold_blanks_commas_and_numbers() {
    for name in ["my disk/f", "2024 data/a,b", "/srv/write me/f 2", "x/open"] {
        for (version, time) in [(2, ""), (3, "17 ")] {
            let lines = [(name, "add"), (name, "write 0 8192"), ("other", "write 0 4096")];
            let lines = lines.map(|(file, action)| format!("{time}{file} {action}\n")).concat();
            let found = run::json("analyze -", format!("fio version {version} iolog\n{lines}"));
            let volume = json!({"name": name, "user_blocks": 2, "working_set_blocks": 2});
            assert_eq!((&found["volumes"][0], &found["user_blocks"]), (&volume, &json!(3)));
        }
    }
}

#[test]
fn without_its_header_only_a_full_path_may_have_blanks() {
    for line in ["/my disk/f write 0 4096\n", "17 /my disk/f write 0 4096\n"] {
        assert_eq!(run::json("analyze -", line)["volumes"][0]["name"], "/my disk/f");
    }
    refused("analyze - --format fio", "17 4 2 write 8 8\n", "has several words");
}

#[test]
fn every_kind_of_sync_is_counted_as_left_out() {
    let syncs = ["sync", "datasync", "sync_file_range", "syncfs", "wait"];
    let syncs = syncs.map(|action| format!("2 f {action} 0 0\n")).concat();
    let found = run::json("analyze -", format!("fio version 3 iolog\n1 f write 0 4096\n{syncs}"));
    assert_eq!(found["user_blocks"], 1);
    assert_eq!(found["left_out"], json!({"no_data": 5, "headers": 1}));
}

#[test]
fn a_damaged_line_does_not_pass_for_a_long_name() {
    for (bad, cause) in [
        ("2 f write 0 40963 f write 0 4096", "it holds two requests"),
        ("2 f write 4096", "it is not FILE ACTION OFFSET LENGTH"),
        ("2 f wrote 0 4096", "the action \"wrote\""),
        ("f write 0 4096", "the time \"f\""),
    ] {
        let trace = format!("fio version 3 iolog\n1 f write 0 4096\n{bad}\n");
        refused("analyze -", trace, &format!("line 3: {cause}"));
    }
}
