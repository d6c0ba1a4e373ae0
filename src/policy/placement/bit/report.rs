//! Describes what `bit` has learned, for people to read.

use std::collections::BTreeMap;

use super::context::Context;
use super::life::{LifeTable, Totals};
use super::predictor::Bit;
use super::survival::{self, Evidence, FOREVER, Guess};
use crate::policy::Class;
use crate::policy::placement::{ClassReport, KindReport, Learned};
use crate::units::{BLOCK_BYTES, Ino};

/// The tables that are reported as one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Row {
    Kind { id: u32, hint: u8 },
    Other,
    Overwrites,
}

pub fn of(bit: &Bit) -> Learned {
    let mut rows: BTreeMap<Row, Vec<&LifeTable>> = BTreeMap::new();
    for (&key, table) in bit.tables.iter().filter(|(_, table)| table.totals.written > 0.0) {
        let row = match Context::unpack(key) {
            Context::New(new) if bit.kinds.known.contains_key(&new.kind) => {
                Row::Kind { id: new.kind, hint: new.hint }
            }
            Context::New(_) => Row::Other,
            Context::Overwrite(_) => Row::Overwrites,
        };
        rows.entry(row).or_default().push(table);
    }
    let mut kinds: Vec<_> = rows.iter().map(|(row, tables)| kind(bit, *row, tables)).collect();
    kinds.sort_by_key(|kind| std::cmp::Reverse(kind.written_bytes));

    let classes = (0..bit.classes).zip(&bit.traffic).map(|(class, traffic)| ClassReport {
        class,
        least_wait_bytes: bit.scale.least_wait(Class(class)).map(|wait| bytes(wait * bit.turn)),
        sweeps: bit.lanes.classes().contains(&class),
        user_bytes: traffic.written.saturating_mul(BLOCK_BYTES),
        gc_in_bytes: traffic.copied_in.saturating_mul(BLOCK_BYTES),
        gc_out_bytes: traffic.copied_out.saturating_mul(BLOCK_BYTES),
    });
    let used = |class: &ClassReport| {
        class.least_wait_bytes.is_some() || class.user_bytes > 0 || class.gc_in_bytes > 0
    };
    Learned { kinds, classes: classes.filter(used).collect() }
}

fn kind(bit: &Bit, row: Row, tables: &[&LifeTable]) -> KindReport {
    let (mut evidence, mut totals, mut guesses) = (Evidence::default(), Totals::default(), 0.0);
    for &table in tables {
        let mut table = table.clone();
        table.update(bit.now);
        evidence.renew(&table.evidence, 0.0);
        guesses += table.guess.life * table.totals.written;
        totals.written += table.totals.written;
        totals.dead += table.totals.dead;
        totals.lifespans += table.totals.lifespans;
    }
    let predicted =
        survival::median_life(&evidence, Guess::new(guesses / totals.written, bit.turn));
    let (name, directory, thread, hint) = match row {
        Row::Kind { id, hint } => {
            let kind = &bit.kinds.known[&id];
            (&*kind.name, kind.directory, &*kind.thread, hint)
        }
        Row::Other => ("(other)", None, "", 0),
        Row::Overwrites => ("(overwrites)", None, "", 0),
    };
    KindReport {
        name: name.into(),
        directory_inode: directory.map(|Ino(number)| number),
        directory: None,
        thread: thread.into(),
        hint,
        written_bytes: bytes(totals.written),
        dead_bytes: bytes(totals.dead),
        predicted_life_bytes: (predicted < FOREVER).then(|| bytes(predicted * bit.turn)),
        observed_life_bytes: (totals.dead > 0.0)
            .then(|| bytes(totals.lifespans / totals.dead * bit.turn)),
    }
}

fn bytes(blocks: f64) -> u64 {
    (blocks * BLOCK_BYTES as f64).round() as u64
}
