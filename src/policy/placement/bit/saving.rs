//! What `bit` keeps in a checkpoint: a [`Header`], then as many life tables as there is room for.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::kinds::{Kind, MAX_KINDS};
use super::lanes::scaled_classes;
use super::life::LifeTable;
use super::predictor::{Bit, MAX_TABLES, SCORE_BOUNDS, Traffic};
use super::scale::Scale;
use crate::policy::placement::MAX_SAVED_BYTES;

/// Changes whenever the bytes or their meaning do. Any other version's are ignored.
const VERSION: u8 = 4;

#[derive(Serialize, Deserialize)]
struct Header {
    version: u8,
    turn: f64,
    now: f64,
    typical_victim_score: f64,
    scale: Scale,
    traffic: Vec<Traffic>,
    kinds: BTreeMap<u32, Kind>,
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard()).unwrap_or_default()
}

/// Takes a value off the front of `bytes`.
fn decode<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let config = bincode::config::standard().with_limit::<{ 8 * MAX_SAVED_BYTES }>();
    let (value, length) = bincode::serde::decode_from_slice(bytes, config).ok()?;
    *bytes = &bytes[length..];
    Some(value)
}

pub fn save(bit: &Bit) -> Vec<u8> {
    let mut bytes = encode(&Header {
        version: VERSION,
        turn: bit.turn,
        now: bit.now,
        typical_victim_score: bit.typical_victim_score,
        scale: bit.scale.clone(),
        traffic: bit.traffic.clone(),
        kinds: bit.kinds.known.clone(),
    });
    // The busiest tables go first, and those of long-idle groups last.
    let worth = |table: &LifeTable| table.totals.written / (1.0 + bit.now - table.used);
    let mut tables: Vec<_> = bit.tables.iter().collect();
    tables.sort_by(|a, b| worth(b.1).total_cmp(&worth(a.1)));
    for (key, table) in tables {
        let mut table = table.clone();
        table.update(bit.now);
        let entry = encode(&(key, table));
        if bytes.len() + entry.len() > MAX_SAVED_BYTES {
            break;
        }
        bytes.extend(entry);
    }
    bytes
}

pub fn load(bit: &mut Bit, mut bytes: &[u8]) {
    let Some(header) = decode::<Header>(&mut bytes) else { return };
    // A volume that has grown a little keeps its old turn. One that has doubled learns afresh.
    if header.version != VERSION
        || !(0.5..2.0).contains(&(header.turn / bit.turn))
        || !(SCORE_BOUNDS.0 / 2.0..SCORE_BOUNDS.1 * 2.0).contains(&header.typical_victim_score)
        || !header.now.is_finite()
    {
        return;
    }
    (bit.turn, bit.now, bit.typical_victim_score) =
        (header.turn, header.now, header.typical_victim_score);
    bit.kinds.known = header.kinds.into_iter().take(MAX_KINDS).collect();
    if header.traffic.len() == bit.traffic.len()
        && header.scale.is_sane(scaled_classes(bit.classes))
    {
        (bit.scale, bit.traffic) = (header.scale, header.traffic);
    }
    let tables = std::iter::from_fn(|| decode::<(u32, LifeTable)>(&mut bytes));
    bit.tables = tables.filter(|(_, table)| table.is_sane()).take(MAX_TABLES).collect();
}
