//! RocksDB's own programs, unmodified, with the plugin preloaded.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;

use crate::common::commands::json;
use crate::common::mount::{Scratch, command, run};
use crate::common::shell::output_of;
use crate::programs::{LIBRARY, preloaded, uri};

const WORKLOAD: [&str; 7] = [
    "--num=30000",
    "--value_size=800",
    "--compression_type=none",
    "--write_buffer_size=1048576",
    "--target_file_size_base=1048576",
    "--max_bytes_for_level_base=4194304",
    "--seed=1",
];

fn direct(program: &str, db: &std::path::Path) -> Command {
    let mut direct = command(program);
    direct.arg(format!("--db={}", db.display()));
    direct
}

fn scan(mut ldb: Command) -> String {
    run(ldb.args(["scan", "--hex"]))
}

/// Runs a program that must fail without a signal, and returns all that it printed.
#[track_caller]
fn failure(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
}

#[test]
fn a_database_is_the_same_through_the_plugin_on_a_mount_and_on_the_host() {
    let scratch = Scratch::formatted("--size 128M --zone-size 1M");
    let (uri, host) = (uri(&scratch, "data_cache=8M"), scratch.path("host"));
    for mut db_bench in [preloaded("db_bench", &uri), direct("db_bench", &host)] {
        run(db_bench.args(WORKLOAD).arg("--benchmarks=fillrandom,overwrite,deleterandom"));
    }
    let expected = scan(direct("ldb", &host));
    assert!(expected.lines().count() > 5000);
    assert!(scan(preloaded("ldb", &uri)) == expected);

    let mount = scratch.mount();
    assert!(scan(direct("ldb", &mount.path("db"))) == expected);
    for db in [mount.path("db"), host.clone()] {
        run(direct("db_bench", &db)
            .args(WORKLOAD)
            .args(["--benchmarks=overwrite", "--use_existing_db"]));
    }
    mount.unmount();
    assert!(scan(preloaded("ldb", &uri)) == scan(direct("ldb", &host)));
    scratch.fsck();
}

#[test]
fn a_recording_of_the_plugin_replays_to_what_the_volume_counted() {
    let scratch = Scratch::formatted("--size 128M --zone-size 1M");
    let uri = uri(&scratch, &format!("trace={}", scratch.path("trace").display()));
    run(preloaded("db_bench", &uri).args(WORKLOAD).arg("--benchmarks=fillrandom"));
    let recording = std::fs::read_to_string(scratch.path("trace")).unwrap();
    assert!([".sst\n", " hint ", " read ", " delete "].iter().all(|part| recording.contains(part)));
    let predicted = output_of(&scratch, "zonal-lab predict trace --size 128M --json");
    let predicted: serde_json::Value = serde_json::from_str(&predicted).unwrap();
    assert_eq!(predicted[0]["user_bytes"], scratch.status().user_bytes);
}

#[test]
fn tables_get_rocksdb_s_hints_and_damage_gives_an_error_that_names_the_file() {
    let scratch = Scratch::formatted("--size 128M --zone-size 1M");
    let uri = uri(&scratch, "");
    run(preloaded("db_bench", &uri).args(WORKLOAD).arg("--benchmarks=fillrandom,compact"));
    let mount = scratch.mount();
    let table = output_of(&scratch, "cd mnt; ls -S db/*.sst | sed -n 1p");
    let offset = json("extents", &mount.path(&table))[0]["device_offset"].as_u64().unwrap();
    mount.unmount();
    let learned = json("status", &scratch.image())["learned"].take();
    let has_hint = |name: &str, hints: [u64; 2]| {
        let of_name = learned["kinds"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|kind| kind["name"].as_str().unwrap().ends_with(name));
        of_name
            .map(|kind| kind["hint"].as_u64().unwrap())
            .any(|hint| (hints[0]..=hints[1]).contains(&hint))
    };
    assert!(has_hint(".log", [2, 2]) && has_hint(".sst", [3, 5]), "{learned}");

    let image = File::options().write(true).open(scratch.image()).unwrap();
    // RocksDB 7.8 overlooks an error in the first block of a table, whatever the file system.
    image.write_all_at(b"damage", offset + 20_000).unwrap();
    let errors = failure(preloaded("ldb", &uri).args(["scan", "--key_hex", "--no_value"]));
    assert!(
        errors.contains(&format!("IO error: /{table}: ")) && errors.contains("fails its checksum"),
        "{errors}"
    );
}

#[test]
fn what_cannot_be_opened_gives_a_status_that_names_the_cause() {
    let scratch = Scratch::formatted("--size 64M");
    std::fs::write(scratch.path("foreign"), vec![7; 8 << 20]).unwrap();
    let at = |name| format!("zonal://{}", scratch.path(name).display());
    let mut cases = vec![
        ("zonal:volume.img".into(), "give zonal://DEVICE"),
        ("zonal://".into(), "names no device"),
        ("zonal://uuid:1234".into(), "is not a UUID"),
        (at("missing"), "No such file"),
        (at("foreign"), "Zonal volume"),
        (at("mnt"), "a directory"),
        (at("100%"), "write % as %25"),
        (uri(&scratch, "fast=1"), "unknown option \"fast=1\""),
        (uri(&scratch, "data_cache=lots"), "data_cache=lots: "),
        (uri(&scratch, "data_cache=200000T"), "cannot map a data cache"),
        (uri(&scratch, "stage=1"), "from 64K to 1G"),
        (uri(&scratch, "stage_dir=/nowhere"), "cannot create a stage"),
        (uri(&scratch, "placement=best"), "unknown placement policy"),
    ];
    let refused = |(uri, cause): (String, &str)| {
        let errors = failure(preloaded("db_bench", &uri).args(["--benchmarks=fillseq", "--num=1"]));
        assert!(errors.contains(cause), "{uri}: {errors}");
    };
    cases.drain(..).for_each(refused);
    let mount = scratch.mount();
    refused((uri(&scratch, ""), "the device is in use"));
    mount.unmount();
    scratch.fsck();
}

#[test]
fn the_data_cache_takes_no_more_memory_than_its_bound() {
    let scratch = Scratch::formatted("--size 256M");
    let data = ["--num=150000", "--value_size=800", "--compression_type=none"];
    run(preloaded("db_bench", &uri(&scratch, ""))
        .args(data)
        .args(["--benchmarks=fillseq,flush", "--disable_wal"]));
    let peak_mebibytes = |cache: &str| {
        let uri = uri(&scratch, &format!("ro&data_cache={cache}"));
        let script = format!(
            "LD_PRELOAD={} /usr/bin/time -o peak -f %M db_bench '--fs_uri={uri}' --db=/db {} --readonly \
             --use_existing_db --benchmarks=readrandom,readseq --reads=60000 >/dev/null; cat peak",
            LIBRARY.display(),
            data.join(" ")
        );
        output_of(&scratch, &script).parse::<i64>().unwrap() >> 10
    };
    let growth = peak_mebibytes("64M") - peak_mebibytes("8M");
    // The program's own memory varies a little, and the figures are rounded.
    assert!((48..=56 + 3).contains(&growth), "56 MiB more cache took {growth} MiB");
}
