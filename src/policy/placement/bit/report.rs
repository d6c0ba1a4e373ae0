//! What `bit` has learned, for people to read. A life is the bytes that users write to the whole
//! volume while the data lives.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Bit;
use super::context::Context;
use super::life::{LifeTable, Totals};
use super::survival::{self, Evidence, FOREVER};
use crate::policy::Class;
use crate::units::{BLOCK_BYTES, Ino};

/// What a placement policy has learned.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Learned {
    /// The kinds of data, the most written first.
    pub kinds: Vec<KindReport>,
    /// The classes that are or have been in use.
    pub classes: Vec<ClassReport>,
}

/// One kind of data.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KindReport {
    /// The pattern of its files' names, in which `#` is a number and `*` anything. Data of no kind
    /// of file is `(overwrites)` or `(other)`.
    pub name: String,
    /// The inode number of the directory that its files are made in, or `None` for any.
    pub directory_inode: Option<u64>,
    /// That directory's path, which the volume fills in.
    pub directory: Option<String>,
    /// The pattern of the creating thread's name.
    pub thread: String,
    /// The write-life hint (`RWH_WRITE_LIFE_*`), or 0.
    pub hint: u8,
    /// The bytes written.
    pub written_bytes: u64,
    /// How many of those have died.
    pub dead_bytes: u64,
    /// The median life that is expected of new data, or `None` if it is endless.
    pub predicted_life_bytes: Option<u64>,
    /// The mean life of the data that has died, or `None` if none has.
    pub observed_life_bytes: Option<u64>,
}

/// One class of zones.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClassReport {
    /// Its number.
    pub class: u8,
    /// It takes data whose zone is expected to wait at least this long for GC. `None` for the class
    /// of sweeps, and for one that is out of use.
    pub least_wait_bytes: Option<u64>,
    /// Whether it takes long overwrites in file order.
    pub sweeps: bool,
    /// The bytes that users wrote into it.
    pub user_bytes: u64,
    /// The bytes that GC copied into it.
    pub gc_in_bytes: u64,
    /// The bytes that GC copied out of it.
    pub gc_out_bytes: u64,
}

/// The blocks that went through a class.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Traffic {
    pub written: u64,
    pub copied_in: u64,
    pub copied_out: u64,
    /// When it last took any, in turns.
    pub used: f64,
}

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
        sweeps: bit.sweep_class() == Some(Class(class)),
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
        guesses += table.guess * table.totals.written;
        totals.written += table.totals.written;
        totals.dead += table.totals.dead;
        totals.lifespans += table.totals.lifespans;
    }
    let predicted = survival::median_life(&evidence, guesses / totals.written);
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
