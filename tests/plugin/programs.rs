//! Builds the plugin and the program that checks it, and runs programs with it.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::common::mount::{Scratch, ZONAL, command, run};

const SOURCE: &str = env!("CARGO_MANIFEST_DIR");
const SANITIZED: &str = "-O1 -fsanitize=address -fno-omit-frame-pointer";

/// Builds the library into a folder beside Zonal's programs, from the C interface that was built there.
fn build(folder: &str, flags: &str, prefix: Option<&str>) -> PathBuf {
    let programs = Path::new(ZONAL).parent().unwrap();
    let mut build = command(format!("{SOURCE}/tools/rocksdb/build"));
    build.arg("--archive").arg(programs.join("examples/libzonal_c.a"));
    build.arg("--out").arg(programs.join(folder)).env("CXXFLAGS", flags);
    build.args(prefix.iter().flat_map(|prefix| ["--prefix", prefix]));
    run(&mut build).trim_end().into()
}

pub static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| build("rocksdb", "", None));

/// The checks and their library are built with the address sanitizer, and for the RocksDB in
/// `ROCKSDB_PREFIX` if that is set.
static CHECKS: LazyLock<PathBuf> = LazyLock::new(|| {
    let prefix = std::env::var("ROCKSDB_PREFIX").ok().filter(|prefix| !prefix.is_empty());
    let library = build("rocksdb-sanitized", SANITIZED, prefix.as_deref());
    let program = library.with_file_name("checks");
    let mut compile = command("g++");
    compile.args(["-std=c++20", "-Wall", "-Wextra", "-Werror", "-fsanitize=address"]);
    compile
        .arg(format!("-I{SOURCE}/tools/rocksdb"))
        .arg(format!("{SOURCE}/tests/plugin/checks/main.cc"));
    if let Some(prefix) = prefix {
        compile.args([
            format!("-isystem{prefix}/include"),
            format!("-L{prefix}/lib"),
            format!("-Wl,-rpath,{prefix}/lib"),
        ]);
    }
    compile.arg(&library).arg(format!("-Wl,-rpath,{}", library.parent().unwrap().display()));
    run(compile.args(["-lrocksdb", "-o"]).arg(&program));
    program
});

/// The image's URI. Its stage goes into the scratch folder, so that none is left behind.
pub fn uri(scratch: &Scratch, options: &str) -> String {
    let (image, folder) = (scratch.image(), scratch.path(""));
    format!("zonal://{}?stage_dir={}&{options}", image.display(), folder.display())
}

pub fn stages(scratch: &Scratch) -> Vec<PathBuf> {
    let paths = scratch.path("").read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_string_lossy().contains("zonal-stage-")).collect()
}

/// One of the checks, with a time limit. An empty URI means the host's file system.
pub fn check(name: &str, uri: &str, scratch: &Scratch) -> Command {
    let mut check = command(&*CHECKS);
    check.args([name, uri]).arg(scratch.path(""));
    check
}

/// The same without `timeout` in between, for a test that signals it. An alarm is its time limit.
pub fn bare_check(name: &str, uri: &str, scratch: &Scratch) -> Command {
    let mut check = Command::new("perl");
    check
        .args(["-e", "alarm 600; exec @ARGV"])
        .arg(&*CHECKS)
        .args([name, uri])
        .arg(scratch.path(""));
    check
}

/// `db_bench` or `ldb` on the database `/db`, through the plugin.
pub fn preloaded(program: &str, uri: &str) -> Command {
    let mut preloaded = command("env");
    preloaded.arg(format!("LD_PRELOAD={}", LIBRARY.display()));
    preloaded.args([program, &format!("--fs_uri={uri}"), "--db=/db"]);
    preloaded
}
