//! The device tests that need the kernel's own devices. They erase the device that they are
//! given, so they run only inside `tools/guest/run`, from `tools/guest/jobs/contract.sh`.

#[path = "../contract.rs"]
mod contract;
mod drive;
mod plain;
#[path = "../test_medium.rs"]
mod test_medium;

use std::path::Path;
use std::process::{Command, ExitCode};
use std::{env, fs};

use crate::test_medium::{EMULATED, PathMedium, TestMedium};

fn main() -> ExitCode {
    if !fs::read_to_string("/proc/cmdline").is_ok_and(|line| line.contains("zonal_guest=1")) {
        eprintln!("these checks erase devices; run them in a guest with tools/guest/smoke");
        return ExitCode::FAILURE;
    }
    let arguments: Vec<String> = env::args().skip(1).collect();
    println!("{}", arguments.join(" "));
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["contract", path, backend] => {
            let mut tested = at(path);
            assert_eq!(tested.open().backend().name(), backend);
            contract::check(&mut tested);
        }
        ["drive", path] => drive::check(&mut at(path)),
        ["failing", path, settings] => drive::check_failures(&mut at(path), Path::new(settings)),
        ["disk", path] => plain::a_large_disk_is_sampled_and_held_exclusively(Path::new(path)),
        ["discard", path] => plain::a_discard_reaches_the_disk(&mut at(path)),
        ["dax", path] => plain::dax_commits_make_no_system_call(&mut at(path)),
        ["full", path] => plain::a_full_host_is_an_error_and_not_a_signal(&mut at(path)),
        _ => panic!("unknown check"),
    }
    ExitCode::SUCCESS
}

fn at(path: &str) -> PathMedium {
    // blkzone gives an account of the zones that owes nothing to the code under test.
    let report = Command::new("blkzone").args(["report", path]).output().unwrap();
    let conventional = String::from_utf8_lossy(&report.stdout).matches("CONVENTIONAL").count();
    let pointerless_zones =
        if report.status.success() { conventional as u32 } else { EMULATED.zones };
    PathMedium { path: path.into(), backend: None, pointerless_zones }
}
