//! Traces as people have them.

use std::io::Write;
use std::process::{Command, Stdio};

use ruzstd::encoding::{CompressionLevel, compress_to_vec};
use serde_json::{Value, json};

use crate::run::{self, refused};

/// Volume, whether it is a write, sector and sectors. Rounded outward, the writes are to blocks
/// 1 and 2, then 1 and 2 again, then 1 of the other volume, then one beyond 2^32.
const REQUESTS: [(u64, bool, u64, u64); 5] = [
    (1, true, 8, 16),
    (1, false, 800, 8),
    (1, true, 15, 2),
    (2, true, 8, 1),
    (1, true, 1 << 40, 8),
];

struct Sample {
    format: &'static str,
    header: &'static str,
    separator: &'static str,
    /// `{` and `}` around: volume, time, sector, offset, sectors, length, and the operation.
    row: &'static str,
    read_and_write: [&'static str; 2],
}

const fn sample(
    format: &'static str,
    header: &'static str,
    separator: &'static str,
    row: &'static str,
    read_and_write: [&'static str; 2],
) -> Sample {
    Sample { format, header, separator, row, read_and_write }
}

const SAMPLES: [Sample; 11] = [
    sample(
        "alibaba",
        "device_id,opcode,offset,length,timestamp",
        ",",
        "{v},{op},{o},{l},{t}",
        ["R", "W"],
    ),
    sample(
        "tencent",
        "Timestamp,Offset,Size,IOType,VolumeID",
        ",",
        "{t},{s},{n},{op},{v}",
        ["0", "1"],
    ),
    sample(
        "msr",
        "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime",
        ",",
        "{t},src,{v},{op},{o},{l},31",
        ["Read", "Write"],
    ),
    sample("spc", "ASU,LBA,Size,Opcode,Timestamp", ",", "{v},{s},{l},{op},{t}.5", ["r", "w"]),
    sample(
        "systor",
        "Timestamp,Response,IOType,LUN,Offset,Size",
        ",",
        "{t}.5,,{op},{v},{o},{l}",
        ["R", "W"],
    ),
    sample("cloudphysics", "version,time,op,size,lbn", ",", "1,{t},{op},{l},{s}", ["28", "2a"]),
    sample("disksim", "time devno blkno bcount flags", " ", "{t}.5 {v} {s} {n} {op}", ["1", "0"]),
    sample(
        "blkparse",
        "Input file sda.blktrace.0 added",
        " ",
        "8,{v} 0 1 {t}.5 70 Q {op} {s} + {n} [db]\n8,{v} 0 2 {t}.6 70 D {op} {s} + {n} [db]",
        ["RA", "WS"],
    ),
    sample(
        "fio",
        "fio version 2 iolog",
        " ",
        "disk{v} open\ndisk{v} {op} {o} {l}",
        ["read", "write"],
    ),
    sample(
        "fio",
        "fio version 3 iolog",
        " ",
        "{t} disk{v} open\n{t} disk{v} {op} {o} {l}",
        ["read", "write"],
    ),
    sample(
        "fiu",
        "ts pid process lba size op major minor md5",
        " ",
        "{t} 42 nfsd {s} {n} {op} 6 {v} 0f3c9a6e51d24b78a0c1e2d3f4a5b6c7",
        ["R", "W"],
    ),
];

impl Sample {
    fn text(&self) -> String {
        let row = |(&(volume, write, sector, sectors), time): (&(u64, bool, u64, u64), u64)| {
            // With no column for the volume, the second one lies further up.
            let sector = sector + if self.row.contains("{v}") { 0 } else { (volume - 1) << 20 };
            let values = [
                ("{v}", volume),
                ("{t}", time),
                ("{s}", sector),
                ("{o}", sector * 512),
                ("{n}", sectors),
                ("{l}", sectors * 512),
            ];
            let row = self.row.replace("{op}", self.read_and_write[usize::from(write)]);
            values.iter().fold(row, |row, (key, value)| row.replace(key, &value.to_string())) + "\n"
        };
        REQUESTS.iter().zip(1000..).map(row).collect()
    }
}

#[track_caller]
fn assert_reads_as(format: &str, arguments: &str, input: impl AsRef<[u8]>) {
    let found = run::json(&format!("analyze - {arguments}"), &input);
    let keys = [
        "format",
        "read_requests",
        "write_requests",
        "user_blocks",
        "working_set_blocks",
        "lifespans",
    ];
    assert_eq!(
        keys.iter().map(|key| found[key].clone()).collect::<Value>(),
        json!([format, 1, 4, 6, 4, [{"below_blocks": 4, "writes": 2}]]),
        "{}",
        String::from_utf8_lossy(input.as_ref())
    );
}

#[test]
fn every_format_is_detected_or_named() {
    for sample in SAMPLES {
        assert_reads_as(sample.format, "", sample.text());
        assert_reads_as(
            sample.format,
            &format!("--format {}", sample.format.to_uppercase()),
            sample.text(),
        );
    }
}

#[test]
fn the_way_a_file_was_saved_changes_nothing() {
    for sample in SAMPLES {
        let (plain, separator) = (sample.text(), sample.separator);
        let headed = format!("{}\n{plain}", sample.header);
        let quote =
            |line: &str| format!("\"{}\"\n", line.replace(separator, &format!("\"{separator}\"")));
        let mut variants = vec![
            headed.clone(),
            format!("Write trace of host 7\nExported 2024-03-01 10:00\n\n{headed}"),
            format!("\u{feff}{plain}"),
            format!("# 1 2 3\n{plain}# the end\n"),
            format!("```text\n{headed}```\n"),
            headed.replace('\n', "\r\n"),
            headed.replace('\n', "\r"),
            headed.replace('\n', "\n\n ,,\n"),
            headed.trim_end().into(),
            headed.to_uppercase(),
            headed.to_lowercase(),
            headed.lines().map(quote).collect(),
        ];
        variants.extend([";", "\t", "|", ", ", ","].map(|other| headed.replace(separator, other)));
        variants.iter().for_each(|variant| assert_reads_as(sample.format, "", variant));
        let utf16 = format!("\u{feff}{headed}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>();
        assert_reads_as(sample.format, "", utf16);
    }
}

fn filter(program: &str, input: &str) -> Vec<u8> {
    let mut child =
        Command::new(program).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    child.wait_with_output().unwrap().stdout
}

#[test]
fn compressed_traces_are_read_to_the_last_part_and_refused_when_cut_short() {
    let text = SAMPLES[0].text();
    let compressors: [fn(&str) -> Vec<u8>; 3] = [
        |text| filter("gzip", text),
        |text| filter("xz", text),
        |text| compress_to_vec(text.as_bytes(), CompressionLevel::Fastest),
    ];
    for compress in compressors {
        let joined = [compress(&text[..30]), compress(&text[30..])].concat();
        assert_reads_as("alibaba", "", &joined);
        refused("analyze -", &joined[..joined.len() - 9], "cannot read");
    }
}

#[test]
fn a_header_moves_columns_by_name_and_is_never_contradicted() {
    let moved = "note,length,offset,timestamp,opcode,device_id\nx,8192,0,1,W,0\n";
    assert_eq!(run::json("analyze -", moved)["user_blocks"], 2);
    assert_eq!(run::json("analyze -", format!("# {moved}"))["user_blocks"], 2);
    refused(
        "analyze -",
        "disk,rw,size,address,when\n0,W,8192,0,1\n",
        "line 1: the rows look like alibaba",
    );
    refused(
        "analyze -",
        "disk,rw,sector,bytes,when\n0,W,8,4096,1\n",
        "column 3 is called \"sector\"",
    );
}

#[test]
fn a_bad_line_is_named_wherever_it_stands() {
    let good = run::trace(0..1500);
    for (bad, cause) in [
        ("0,W,abc,4096,1", "the offset \"abc\""),
        ("0,W,-4096,4096,1", "the offset \"-4096\""),
        ("0,W,4.1E+9,4096,1", "the offset \"4.1E+9\""),
        ("0;W;8.000;4096;1", "the offset \"8.000\""),
        ("0,X,0,4096,1", "the operation \"X\""),
        ("0,W,0,4096,soon", "the time \"soon\""),
        ("n/a,W,0,4096,1", "the volume \"n/a\""),
        ("#REF!,W,0,4096,1", "the volume \"#REF!\""),
        ("0,W,0", "it has 3 fields"),
        ("0,W,4,096,4096,1", "it has 6 fields"),
        ("0,W,0,99999999999999,1", "a request of 99999999999999 bytes"),
        ("0,W,18446744073709551615,4096,1", "the request ends beyond"),
    ] {
        refused("analyze -", format!("{bad}\n{good}"), &format!("line 1: {cause}"));
        refused("analyze -", format!("\r\n{good}{bad}\r\n"), &format!("line 1502: {cause}"));
    }
}

#[test]
fn a_damaged_line_is_refused_in_every_format() {
    for sample in SAMPLES {
        let text = sample.text();
        let damaged =
            text.replace("1099511627776", "10995116z7776").replace("562949953421312", "5629z");
        refused("analyze -", damaged, &format!("line {}: ", text.lines().count()));
    }
}

#[test]
fn what_is_no_trace_is_refused() {
    refused("analyze -", "", "no requests");
    refused("analyze -", "0,R,0,4096,1\n", "no writes");
    refused("analyze -", "1".repeat(1 << 20), "line 1 is over");
    refused("analyze /dev/zero", "", "line 1 is binary");
    refused("analyze /", "", "cannot read");
    refused("analyze no-such-trace", "", "cannot open");
    refused("analyze -", "0,W,\"4,096\",4096,1\n", "as alibaba, the offset \"4,096\"");
    refused("analyze - --format msr", "0,W,0,4096,1\n", "line 1: ");
}

#[test]
fn an_ambiguous_trace_needs_its_format_named() {
    let either = "5 0 8 1 0\n6 0 16 1 0\n";
    refused("analyze -", either, "line 1: it may be tencent or disksim");
    assert_eq!(run::json("analyze - --format disksim", either)["working_set_blocks"], 2);
    assert_eq!(run::json("analyze - --format tencent", either)["user_blocks"], 3);
}

#[test]
fn numbers_may_be_rewritten_so_long_as_no_digit_is_lost() {
    let found = run::json(
        "analyze -",
        "0,W,8192,4096,1\n00,W,8192.0,4.096E+03,2\n0,W,0x2000,1,3\n0,W,77,0,4\n",
    );
    assert_eq!([&found["user_blocks"], &found["working_set_blocks"]], [3, 1]);
}

#[test]
fn one_volume_can_be_chosen() {
    for (sample, name) in [(&SAMPLES[0], "2"), (&SAMPLES[2], "SRC_2"), (&SAMPLES[7], "8,2")] {
        assert_eq!(
            run::json(&format!("analyze - --volume {name}"), sample.text())["user_blocks"],
            1
        );
    }
    refused("analyze - --volume 9", SAMPLES[0].text(), "one such as \"1\", \"2\"");
}

#[test]
fn a_program_in_an_fiu_trace_may_have_blanks_in_its_name() {
    let good = "1000 42 Web Content 8 16 W 6 0 0f3c\n1001 42 nfsd 16 8 W 6 0 9a6e\n";
    let found = run::json("analyze -", good);
    assert_eq!([&found["user_blocks"], &found["working_set_blocks"]], [3, 2]);
    refused("analyze -", format!("{good}1002 42 nfsd 4 096 8 W 6 0 51d2\n"), "line 3: it has 10");
}

#[test]
fn every_line_that_is_left_out_is_counted_in_a_message() {
    let header = "version,time,op,size,lbn";
    let trace = format!(
        "{header}\n1,1,2a,4096,0\n1,2,28,4096,0\n# a pause\n1,3,42,4096,0\n1,4,35,0,0\n\
         {header}\n1,5,2a,0,8\n1,6,28,4096,0\n"
    );
    let others = "discards (1); writes of 0 bytes (1); flushes and other requests that move no \
                  data (1); comments (1); header lines (1)\n";
    for command in ["analyze -", "sim -"] {
        let messages = run::messages(command, &trace);
        assert!(messages.contains("title or header on line 1\n"), "{messages}");
        assert!(messages.contains(&format!("left out: reads (2); {others}")), "{messages}");
    }
    let messages = run::messages("hdd sim -", &trace);
    assert!(messages.contains(&format!("left out: {others}")), "{messages}");

    let chosen = run::json("analyze - --volume 2", SAMPLES[0].text());
    assert_eq!(chosen["left_out"], json!({"other_volumes": 4}));
    assert!(!run::messages("analyze -", run::trace(0..4)).contains("left out"));
}

#[test]
fn times_in_the_wrong_unit_draw_a_warning() {
    for (time, warns) in [("1538323200", false), ("1538323200000", true)] {
        let messages = run::messages("analyze -", format!("{time},8000,8,1,1063\n"));
        assert_eq!(messages.contains("times are too large"), warns, "{messages}");
    }
}
