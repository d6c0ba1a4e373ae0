//! Usage: fill-and-check DIR RECORD_DIR SEED ROUNDS
//!
//! Fills the file system at DIR again and again from several processes, each of which writes in a way
//! of its own through a descriptor that it opened long before. After each round the files must hold
//! exactly what `write` acknowledged. That is left in RECORD_DIR, to be compared after a remount.
//! It passes on ext4. `fill-and-check seek DIR` checks seeks, which guests need a program for.

mod seek;
mod writer;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::statvfs;

use crate::writer::{SHARED_LOG, SOURCE, STYLES, Writer};

const MIB: u64 = 1 << 20;

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let number = |text: &String| text.parse::<u64>().expect("a number");
    match &arguments[..] {
        [role, directory, records, seed, index] if role == "writer" => {
            Writer::new(directory.as_ref(), number(seed), number(index) as usize)
                .serve(records.as_ref());
        }
        [role, directory] if role == "seek" => seek::check(directory.as_ref()),
        [directory, records, seed, rounds] => {
            conduct(directory.as_ref(), records.as_ref(), number(seed), number(rounds));
        }
        _ => panic!("usage: fill-and-check DIR RECORD_DIR SEED ROUNDS"),
    }
}

/// Gives every writer an order, runs `meanwhile`, and returns the number that each answers with.
fn order(writers: &mut [Child], order: &str, meanwhile: impl FnOnce()) -> Vec<u64> {
    for writer in writers.iter_mut() {
        writeln!(writer.stdin.as_mut().unwrap(), "{order}").unwrap();
    }
    meanwhile();
    let answer = |writer: &mut Child| {
        let mut line = String::new();
        BufReader::new(writer.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        line.trim().parse().expect("a writer has failed")
    };
    writers.iter_mut().map(answer).collect()
}

fn available(directory: &Path) -> u64 {
    let space = statvfs(directory).unwrap();
    space.blocks_available() * space.fragment_size()
}

/// Takes all but `left` bytes at a stroke, while the writers have dirty pages.
fn take_space(directory: &Path, ballast: &File, left: u64) {
    let mut length = available(directory).saturating_sub(left);
    while length > 0 && fallocate(ballast, FallocateFlags::empty(), 0, length as i64).is_err() {
        length = length.min(available(directory)).saturating_sub(left.max(MIB));
    }
}

fn conduct(directory: &Path, records: &Path, seed: u64, rounds: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    fs::write(directory.join(SOURCE), writer::source()).unwrap();
    let log = File::create(directory.join(SHARED_LOG)).unwrap();
    let ballast = File::create(directory.join("ballast")).unwrap();
    let start = |index: usize| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command
            .arg("writer")
            .args([directory, records])
            .args([seed.to_string(), index.to_string()]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
    };
    let mut writers: Vec<_> = (0..STYLES.len()).map(start).collect();
    for round in 0..rounds {
        let began = Instant::now();
        ballast.set_len(0).unwrap();
        log.set_len(0).unwrap();
        order(&mut writers, "empty", || {});
        let (delay, left) = (Duration::from_millis(rng.u64(..200)), rng.u64(..12 * MIB));
        // In every third round the writers alone fill the volume.
        let refusals = order(&mut writers, "fill", || {
            std::thread::sleep(delay);
            if round % 3 != 2 {
                take_space(directory, &ballast, left);
            }
        });
        let logged = order(&mut writers, "check", || {});
        check_log(&writer::stored(&directory.join(SHARED_LOG)), &logged);
        let refusals: u64 = refusals.iter().sum();
        println!("seed {seed}, round {round}: {refusals} refusals in {:.1?}", began.elapsed());
    }
    fs::copy(directory.join(SHARED_LOG), records.join(SHARED_LOG)).unwrap();
    for mut writer in writers {
        drop(writer.stdin.take());
        assert!(writer.wait().unwrap().success());
    }
    [SOURCE, "ballast"].iter().for_each(|name| fs::remove_file(directory.join(name)).unwrap());
}

/// Each writer appends bytes of a value of its own: its number and one.
fn check_log(log: &[u8], acknowledged: &[u64]) {
    let mut found = vec![0; 256];
    log.iter().for_each(|&byte| found[byte as usize] += 1);
    assert_eq!(found[1..=acknowledged.len()], *acknowledged, "the shared log is wrong");
    assert_eq!(
        log.len() as u64,
        acknowledged.iter().sum::<u64>(),
        "the shared log has other bytes"
    );
}
