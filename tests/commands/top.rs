//! `zonal top`.

use std::fs::{self, File};
use std::io::Write;
use std::process::Stdio;

use crate::common::commands::*;
use crate::common::mount::{run, wait_until};

#[test]
fn in_a_pipe_it_prints_a_line_of_rates_for_each_update() {
    let scratch = hostile_volume();
    let mount = scratch.mount();
    let lines = || -> Vec<Vec<String>> {
        let text = run(&mut zonal("top -n 3 -d 0.2", &mount.root()));
        text.lines().map(|line| line.split_whitespace().map(String::from).collect()).collect()
    };
    let column = |lines: &[Vec<String>], name: &str| -> f64 {
        let index = lines[0].iter().position(|head| head == name).unwrap();
        lines[1..].iter().map(|line| line[index].parse().unwrap_or(0.0)).sum()
    };
    let figures = ["WRITE_MIB/S", "DEVICE_MIB/S", "AMPLIFICATION", "FSYNC/S", "P50_MS", "P99_MS"];
    let idle = lines();
    assert_eq!(idle.len(), 4);
    assert_eq!(column(&idle, "WRITE_MIB/S") + column(&idle, "FSYNC/S"), 0.0);
    under_load(&mount.root(), || {
        wait_until("top shows the load", || {
            let busy = lines();
            figures.iter().all(|name| column(&busy, name) > 0.0)
        })
    });
    mount.unmount();
    assert!(refusal(&mut zonal("top", &scratch.image())).contains("not mounted"));
    assert!(refusal(&mut zonal("top -d 0", &scratch.image())).contains("0.05"));
}

#[test]
fn the_terminal_is_given_back_after_q_an_interrupt_or_an_unmount() {
    let scratch = hostile_volume();
    let mut mount = Some(scratch.mount());
    for key in ["q", "\x03", ""] {
        let script = r#"trap : INT; "$ZONAL" top -d 0.1 "$TARGET"; echo "status $?"; stty -a"#;
        let mut top = on_terminal(script, &scratch.mount_point())
            .stdin(Stdio::piped())
            .stdout(File::create(scratch.path("screen")).unwrap())
            .spawn()
            .unwrap();
        let screen =
            || String::from_utf8_lossy(&fs::read(scratch.path("screen")).unwrap()).into_owned();
        wait_until("two frames are drawn", || screen().matches("tenths live").count() >= 2);
        let mut keyboard = top.stdin.take().unwrap();
        match key {
            "" => mount.take().unwrap().unmount(),
            key => keyboard.write_all(key.as_bytes()).unwrap(),
        }
        assert!(top.wait().unwrap().success());

        let screen = screen();
        let (frames, after) = screen.split_once("\x1b[?25h\x1b[?1049l").unwrap();
        assert!(after.contains(if key.is_empty() { "status 1" } else { "status 0" }), "{after}");
        assert!(after.contains(" icanon") && after.contains(" echo "), "{after}");
        assert!(!frames.contains("\x1b[2J") && !frames.contains('\u{9b}'));
        let frame = console::strip_ansi_codes(frames.split("\x1b[H").nth(1).unwrap());
        assert!(frame.lines().count() <= 24, "{frame}");
        assert!(frame.lines().all(|line| console::measure_text_width(line) < 80), "{frame}");
        assert!(["amplification", "GC", "fsync", " MM"].iter().all(|part| frame.contains(part)));
    }
}
