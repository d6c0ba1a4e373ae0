//! Copying against SepBIT on block traces, a quarter of the size of the benchmark's.

use std::process::Command;

use crate::common::mount::LAB;

fn lab(arguments: &[&str]) -> Vec<u8> {
    let output = Command::new(LAB).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// `bit`'s copying as a share of another placement's.
fn share_of(rival: &str, kind: &str, fill: &str) -> f64 {
    share_on(&lab(&["gen", kind, "--blocks", "32768"]), rival, fill)
}

fn share_on(writes: &[u8], rival: &str, fill: &str) -> f64 {
    let trace = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trace, writes).unwrap();
    let policies = ["--placement", &format!("bit,{rival}"), "--victim", "cbe", "--json"];
    let device = ["--zone-size", "128K", "--fill", fill, "--prefill"];
    let json = lab(&[&["sim", trace.path().to_str().unwrap()][..], &policies, &device].concat());
    let outcomes: serde_json::Value = serde_json::from_slice(&json).unwrap();
    let [bit, rival] = [0, 1].map(|index| outcomes[index]["gc_blocks"].as_f64().unwrap());
    bit / rival
}

#[test]
fn skewed_overwrites_are_copied_less_than_under_sepbit() {
    let (zipf, hotcold) =
        (share_of("sepbit", "zipf0.99", "0.9"), share_of("sepbit", "hotcold", "0.8"));
    assert!((zipf * hotcold).sqrt() < 0.82, "{zipf} and {hotcold}");
}

#[test]
fn overwrites_with_no_lasting_pattern_are_copied_about_as_much_as_under_sepbit() {
    for kind in ["uniform", "shift"] {
        let share = share_of("sepbit", kind, "0.8");
        assert!(share < 1.05, "{kind}: {share}");
    }
}

#[test]
fn sweeps_that_run_side_by_side_are_copied_less_than_under_sepbit() {
    const REQUEST: u64 = 32 << 10;
    const PLACES: u64 = 4096;
    for at_once in [3, 12] {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut next = Vec::from_iter((0..at_once).map(|_| rng.u64(..PLACES)));
        let request = |time| {
            let place = &mut next[rng.usize(..at_once)];
            *place = if rng.u8(..64) == 0 { rng.u64(..PLACES) } else { (*place + 1) % PLACES };
            format!("0,W,{},{REQUEST},{time}\n", *place * REQUEST)
        };
        let writes: String = (0..4 * PLACES).map(request).collect();
        let share = share_on(writes.as_bytes(), "sepbit", "0.85");
        assert!(share < 0.95, "{at_once} at once: {share}");
    }
}

#[test]
fn on_a_small_device_bursts_of_rewrites_are_copied_less_than_under_sepbit() {
    const BLOCKS: u64 = 4096;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut busy = [(); 16].map(|()| rng.u64(..BLOCKS));
    let request = |time| {
        let block = &mut busy[rng.usize(..16)];
        if rng.u8(..4) == 0 {
            *block = rng.u64(..BLOCKS);
        }
        format!("0,W,{},4096,{time}\n", *block * 4096)
    };
    let writes: String = (0..4 * BLOCKS).map(request).collect();
    let share = share_on(writes.as_bytes(), "sepbit", "0.8");
    assert!(share < 1.0, "{share}");
}

#[test]
fn classes_that_tell_nothing_apart_cost_next_to_nothing() {
    let share = share_of("nosep", "uniform", "0.9");
    assert!(share < 1.02, "{share}");
}
