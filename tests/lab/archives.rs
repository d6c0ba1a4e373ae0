//! Traces inside tar archives.

use std::process::Command;

use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::run::{self, refused};

/// What `tar` makes of these files, in this order, in the directory `traces`.
fn archive(options: &str, files: &[(&str, &[u8])]) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    std::fs::create_dir(directory.path().join("traces")).unwrap();
    let mut tar = Command::new("tar");
    tar.current_dir(&directory).args(options.split_whitespace());
    tar.args(["-cf", "-", "--no-recursion", "traces"]);
    for (name, content) in files {
        let path = format!("traces/{name}");
        std::fs::write(directory.path().join(&path), content).unwrap();
        tar.arg(path);
    }
    let output = tar.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

#[test]
fn a_trace_in_an_archive_reads_as_it_does_alone() {
    let (trace, name) = (run::trace([1, 2, 1, 7]), "long".repeat(40));
    let alone = run::json("analyze -", &trace);
    for options in ["", "--gzip", "--xz", "--format=pax"] {
        let packed = archive(options, &[(&name, trace.as_bytes())]);
        assert_eq!(run::json("analyze -", packed), alone, "{options}");
    }
}

#[test]
fn every_trace_is_read_in_order_and_every_other_file_is_named() {
    let (first, second) = (run::trace([1, 2]), run::trace([2, 3, 4]));
    let compressed = compress_to_vec(second.as_bytes(), CompressionLevel::Fastest);
    let others: [(&str, &[u8]); 5] = [
        ("README.txt", b"A row looks like this:\n0,W,0,4096,1\n"),
        ("notes", b"An example:\n0,W,0,4096,1\nIt is a write.\nThere are more.\n"),
        ("device_size.csv", b"0,536870912000\n"),
        ("._monday.csv", b"\0\x05\x16\x07"),
        ("empty", b""),
    ];
    let traces = [("monday.csv", first.as_bytes()), ("tuesday.csv.zst", &compressed)];
    let packed = archive("--gzip", &[&others[..], &traces].concat());
    assert_eq!(run::json("analyze -", &packed), run::json("analyze -", first + &second));
    let messages = run::messages("analyze -", &packed);
    for (name, _) in others {
        assert!(messages.contains(&format!("left out \"traces/{name}\": ")), "{messages}");
    }
    assert!(messages.contains("read \"traces/tuesday.csv.zst\""), "{messages}");

    assert_eq!(run::json("analyze - --member tuesday.csv.zst", &packed)["user_blocks"], 3);
    refused("analyze - --member friday.csv", &packed, "it has no file \"friday.csv\"");
    refused("analyze - --member device_size.csv", &packed, "is in no known format");
    refused("analyze - --member monday.csv", second, "it is not a tar archive");
    refused("analyze -", archive("", &others), "none of its files");
}

#[test]
fn traces_of_two_formats_need_a_choice() {
    let packed =
        archive("", &[("a", b"0,W,0,4096,1\n"), ("b", b"fio version 2 iolog\nf write 0 8192\n")]);
    refused("analyze -", &packed, "it is fio, but an earlier file is alibaba");
    assert_eq!(run::json("analyze - --format fio", &packed)["user_blocks"], 2);
}

#[test]
fn a_damaged_archive_is_refused() {
    let good = run::trace(0..100);
    let bad = format!("{good}0,W,x,4096,1\n");
    let packed = archive("", &[("a", good.as_bytes()), ("b", bad.as_bytes())]);
    refused("analyze -", packed, "\"traces/b\": line 101: the offset");

    // The directory's header and the file's come before the first of its lines.
    let packed = archive("", &[("a", good.as_bytes())]);
    refused("analyze -", &packed[..1024 + run::trace(0..50).len()], "cut short");
    let mut packed = archive("--gzip", &[("a", good.as_bytes())]);
    let checksum = packed.len() - 8;
    packed[checksum] ^= 1;
    refused("analyze -", packed, "may be damaged");
}
