//! `zonal status` and `zonal zones`, and what all the watching commands have in common.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;

use crate::common::commands::*;
use crate::common::mount::{Scratch, run};

const VIEWS: [&str; 9] = [
    "status",
    "status --json",
    "zones",
    "zones --files",
    "zones --files --json",
    "zones --map",
    "zones --svg",
    "metrics",
    "report",
];

#[test]
fn every_view_works_under_load_and_keeps_hostile_names_inert() {
    let scratch = hostile_volume();
    churn(&scratch, "bit", 0.5);
    let mount = scratch.mount();
    write_synced(&mount.path(OsStr::from_bytes(&[HOSTILE, b"2"].concat())), 2 << 20);
    under_load(&mount.root(), || {
        for target in [mount.root(), scratch.image()] {
            VIEWS.iter().for_each(|view| assert_inert(&run(&mut zonal(view, &target))));
        }
    });
    assert_eq!(scratch.status().label, String::from_utf8_lossy(HOSTILE));
    mount.unmount();
}

#[test]
fn no_view_writes_to_an_unmounted_volume_even_one_that_needs_recovery() {
    let scratch = hostile_volume();
    let mount = scratch.mount();
    write_synced(&mount.path("file"), 2 << 20);
    mount.kill();
    let before = fs::read(scratch.image()).unwrap();
    for view in VIEWS.iter().chain(&["probe"]) {
        assert_inert(&run(&mut zonal(view, &scratch.image())));
    }
    assert!(run(&mut zonal("zones --files", &scratch.image())).contains("/file"));
    assert!(fs::read(scratch.image()).unwrap() == before);
}

#[test]
fn the_files_of_a_zone_add_up_to_its_live_bytes() {
    let scratch = hostile_volume();
    let mount = scratch.mount();
    fs::create_dir_all(mount.path("a/b")).unwrap();
    write_synced(&mount.path("a/b/deep"), 3 << 20);
    write_synced(&mount.path(OsStr::from_bytes(b"\\xff\xff\n")), 1 << 20);
    write_synced(&mount.path("gone"), 2 << 20);
    let open = File::open(mount.path("gone")).unwrap();
    fs::remove_file(mount.path("gone")).unwrap();

    let zones = json("zones --files", &mount.root());
    let mut totals = BTreeMap::<_, u64>::new();
    for zone in zones.as_array().unwrap() {
        let mut live = 0;
        for file in zone["files"].as_array().unwrap() {
            let bytes = file["live_bytes"].as_u64().unwrap();
            *totals.entry(file["path"].as_str()).or_default() += bytes;
            live += bytes;
        }
        assert_eq!(zone["live_bytes"], live);
    }
    let expected =
        [(None, 2 << 20), (Some("/a/b/deep"), 3 << 20), (Some("/\\\\xff\\xff\n"), 1 << 20)];
    assert_eq!(totals, expected.into());

    let held = zones.as_array().unwrap().iter().find(|zone| zone["live_bytes"] != 0).unwrap();
    let alone = json(&format!("zones --files --zone {}", held["zone"]), &mount.root());
    assert_eq!(alone, serde_json::json!([held]));
    assert!(refusal(&mut zonal("zones --zone 64", &mount.root())).contains("below 64"));
    drop(open);
    mount.unmount();
}

#[test]
fn the_map_is_coloured_only_on_a_terminal_that_wants_it() {
    let scratch = hostile_volume();
    churn(&scratch, "sepbit", 0.5);
    let piped = run(&mut zonal("status", &scratch.image()));
    let shown = |settings: &str| {
        let script = format!(r#"{settings} "$ZONAL" status "$TARGET""#);
        run(&mut on_terminal(&script, &scratch.image())).replace('\r', "")
    };
    assert_eq!(shown("NO_COLOR=1"), piped);
    assert_eq!(shown("TERM=dumb"), piped);
    let coloured = shown("");
    assert!(coloured.contains("\x1b[48;5;") && !coloured.contains("\x1b[2J"), "{coloured:?}");
    assert!(console::strip_ansi_codes(&coloured).starts_with(&piped));
}

#[test]
fn the_map_has_a_true_character_for_each_zone() {
    let scratch = hostile_volume();
    churn(&scratch, "sepbit", 0.5);
    let map = run(&mut zonal("zones --map", &scratch.image()));
    let cells = map.split_whitespace().nth(1).unwrap();
    let zones = json("zones", &scratch.image());
    assert_eq!(cells.len(), 64);
    assert!(cells.contains(char::is_numeric), "{cells}");
    for (cell, zone) in cells.chars().zip(zones.as_array().unwrap()) {
        let live = zone["live_bytes"].as_f64().unwrap() / zone["capacity_bytes"].as_f64().unwrap();
        let states: &[_] = match cell {
            'M' => &["anchor", "journal", "checkpoint"],
            '.' => &["free", "dead"],
            'o' => &["open"],
            _ => {
                assert_eq!(cell.to_digit(10).unwrap_or(10), (live * 10.0) as u32, "{zone}");
                &["sealed"]
            }
        };
        assert!(states.contains(&zone["state"].as_str().unwrap()), "{cell} for {zone}");
    }
}

#[test]
fn what_is_no_volume_is_refused_in_one_line() {
    let scratch = Scratch::empty();
    fs::write(scratch.image(), [0; 1 << 16]).unwrap();
    for view in ["status", "zones", "metrics", "report", "top", "probe"] {
        for target in [scratch.image(), scratch.mount_point(), scratch.path("missing\n")] {
            assert!(refusal(&mut zonal(view, &target)).contains("zonal-test-"));
        }
    }
}
