//! `zonal-lab hdd`. The simulation runs on a virtual clock, so its figures are exact.

use std::fs;

use serde_json::Value;

use crate::common::commands::{assert_refused, attempt, succeed};
use crate::common::mount::{LAB, Scratch};

fn with_load(seed: u64) -> Scratch {
    let scratch = Scratch::empty();
    let trace = succeed(&scratch, LAB, &format!("gen bursty --passes 4 --seed {seed}"));
    fs::write(scratch.path("load.csv"), trace).unwrap();
    scratch
}

/// The figures for the SSD alone, MIOS_D and MIOS_E, by JSON pointer.
fn simulate(scratch: &Scratch, arguments: &str) -> impl Fn(&str) -> [f64; 3] + use<> {
    let text = succeed(scratch, LAB, format!("hdd sim load.csv --json {arguments}").trim());
    let outcomes: [Value; 3] = serde_json::from_str(&text).unwrap();
    move |key| outcomes.each_ref().map(|outcome| outcome.pointer(key).unwrap().as_f64().unwrap())
}

#[test]
fn on_a_bursty_load_mios_d_shortens_the_tail_and_mios_e_halves_the_ssds_bytes() {
    for seed in 1..=3 {
        let figure = simulate(&with_load(seed), &format!("--seed {seed} --jitter 0.2"));
        let [alone, d, _] = figure("/writes/p99_us");
        assert!(d < alone, "{d} µs against {alone}");
        let [alone, _, e] = figure("/ssd_bytes");
        assert!(e <= alone / 2.0, "{e} bytes against {alone}");
        for mode in [1, 2] {
            let of = |key| figure(key)[mode];
            assert!(of("/right_predictions") >= 0.99 * of("/predictions"));
            assert!(of("/slow_writes") < 0.01 * of("/steered_writes"));
            assert!(
                of("/padding_bytes") > 0.0 && of("/padding_bytes") <= of("/steered_bytes") / 4.0
            );
            assert_eq!(of("/ssd_bytes") + of("/steered_bytes"), alone);
            assert_eq!(of("/writes/count"), figure("/writes/count")[0]);
        }
    }
}

/// Only a load that outlasts the fast stage makes BCW pad up to a slow write.
#[test]
fn under_overload_padding_takes_the_slow_writes_even_if_stages_vary() {
    let scratch = with_load(1);
    for (arguments, least_right) in [("--speed 20", 0.99), ("--speed 20 --stage-jitter 0.05", 0.9)]
    {
        let figure = simulate(&scratch, arguments);
        for mode in [1, 2] {
            let of = |key| figure(key)[mode];
            assert!(of("/slow_pads") > 0.0 && of("/slow_writes") < 0.01 * of("/steered_writes"));
            let right = of("/right_predictions") / of("/predictions");
            assert!(right >= least_right && (right < 1.0 || least_right > 0.9), "{right}");
        }
    }
}

#[test]
fn keeping_synced_writes_on_the_ssd_spares_fsync_the_disks_flush() {
    let scratch = with_load(1);
    let [alone, _, kept] = simulate(&scratch, "--sync-every 8")("/fsyncs/mean_us");
    let [.., steered] = simulate(&scratch, "--sync-every 8 --steer-synced")("/fsyncs/mean_us");
    assert!(kept < 1.1 * alone && steered > 5.0 * alone, "{alone}, {kept} and {steered} µs");
}

#[test]
fn a_higher_threshold_makes_mios_d_steer_less() {
    let scratch = with_load(1);
    let [low, high] =
        ["", "--threshold 2M"].map(|with| simulate(&scratch, with)("/steered_bytes")[1]);
    assert!(0.0 < high && high < low, "{high} bytes against {low}");
}

#[test]
fn reads_of_the_disk_suspend_steering() {
    let scratch = Scratch::empty();
    let pair =
        |n: u64| format!("0,W,{},65536,{}\n0,R,0,4096,{}\n", n << 16, n * 20_000, n * 20_000 + 500);
    fs::write(scratch.path("load.csv"), (0..500).map(pair).collect::<String>()).unwrap();
    let figure = simulate(&scratch, "");
    assert_eq!((figure("/steered_writes")[2], figure("/reads/count")[2]), (1.0, 500.0));
}

#[test]
fn the_plot_shows_both_figures_for_each_mode_and_says_that_they_are_modelled() {
    let scratch = with_load(1);
    assert!(succeed(&scratch, LAB, "hdd sim load.csv --plot plot.svg").contains("Padding"));
    let plot = fs::read_to_string(scratch.path("plot.svg")).unwrap();
    assert_eq!(plot.matches("<polyline").count(), 6);
    assert!(plot.contains("not from hardware") && !plot.contains("NaN"));
    assert_refused(&scratch, LAB, "hdd sim load.csv --stage-jitter 0.9", &["no buffer pattern"]);
    assert_refused(&scratch, LAB, "hdd sim load.csv --speed 0", &["--speed"]);
}

#[test]
fn profiling_finds_the_parameters_of_a_modelled_disk() {
    let scratch = with_load(1);
    let output = attempt(&scratch, LAB, "hdd sim load.csv --jitter 0 --bcw 6M:3M:100:150:9000");
    assert!(String::from_utf8_lossy(&output.stderr).contains("bcw=6144K:3072K:100:150:9000"));
}

#[test]
fn profiling_writes_to_nothing_that_exists_leaves_nothing_and_says_when_there_is_no_pattern() {
    let scratch = Scratch::empty();
    fs::write(scratch.path("precious"), "data").unwrap();
    assert_refused(&scratch, LAB, "hdd profile precious", &["exists", "directory"]);
    // No two stages fit in so small a file, whatever the host's disk.
    for place in ["mnt", "mnt/scratch"] {
        let text = succeed(&scratch, LAB, &format!("hdd profile {place} --size 1M"));
        assert!(text.contains("No buffer pattern") && text.contains("MIOS then stays off"));
    }
    assert_eq!(fs::read_dir(scratch.mount_point()).unwrap().count(), 0);
    assert_eq!(fs::read(scratch.path("precious")).unwrap(), b"data");
}
