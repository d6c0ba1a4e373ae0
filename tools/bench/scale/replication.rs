//! The time to send and receive a whole volume, and then the same change, against the number of files.

use std::path::Path;

use anyhow::Result;
use zonal::control::replication::{Receiver, send};
use zonal::{FileKind, Ino, Volume};

use crate::sizes::populate;
use crate::{GIB, create, format, open, timed};

const ROUNDS: usize = 5;
const CHANGED_BLOCKS: u64 = 1000;
const NEW_FILES: u64 = 100;

/// The length of a stream, and the seconds to send and to receive it.
fn transfer([source, replica]: [&Volume; 2], name: &str, since: Option<&str>) -> Result<[f64; 3]> {
    source.create_snapshot(name)?;
    let mut pieces = Vec::new();
    let mut keep = |piece| {
        pieces.push(piece);
        Ok(())
    };
    let ((), sending) = timed(|| Ok(send(source, name, since, &mut keep)?))?;
    let (_, receiving) = timed(|| {
        let mut receiver = Receiver::default();
        pieces.iter().try_for_each(|piece| receiver.push(replica, piece))?;
        Ok(receiver.finish(replica)?)
    })?;
    Ok([pieces.iter().map(Vec::len).sum::<usize>() as f64, sending, receiving])
}

pub fn files(image: &Path, count: u64) -> Result<()> {
    let other = image.with_extension("replica");
    format(image, 8 * GIB).and_then(|()| format(&other, 8 * GIB))?;
    let (source, replica) = (open(image)?, open(&other)?);
    populate(&source, count)?;
    let directory = create(&source, Ino::ROOT, "database", FileKind::Directory)?;
    let table = create(&source, directory, "table", FileKind::File)?;
    source.write(table, 0, &vec![1; 10 * CHANGED_BLOCKS as usize * 4096])?;
    let [bytes, sending, receiving] = transfer([&source, &replica], "0", None)?;
    println!(
        "{count} tiny files, whole: {:.0} MB; send {sending:.2} s, receive {receiving:.2} s",
        bytes / 1e6
    );
    let mut rounds = Vec::new();
    for round in 1..=ROUNDS {
        (0..CHANGED_BLOCKS).try_for_each(|n| source.write(table, n * 10 * 4096, &[2; 4096]))?;
        for number in 0..NEW_FILES {
            let file = create(&source, directory, &format!("{round}-{number}"), FileKind::File)?;
            source.write(file, 0, &[3; 4096])?;
        }
        let (name, since) = (round.to_string(), (round - 1).to_string());
        rounds.push(transfer([&source, &replica], &name, Some(&since))?);
    }
    let [bytes, sending, receiving] = std::array::from_fn(|column| {
        rounds.sort_by(|a, b| a[column].total_cmp(&b[column]));
        rounds[ROUNDS / 2][column]
    });
    println!(
        "{count} tiny files, {CHANGED_BLOCKS} blocks changed and {NEW_FILES} files added: {:.2}% more \
         than their data; send {:.0} ms, receive {:.0} ms",
        100.0 * (bytes / ((CHANGED_BLOCKS + NEW_FILES) * 4096) as f64 - 1.0),
        sending * 1e3,
        receiving * 1e3,
    );
    Ok(())
}
