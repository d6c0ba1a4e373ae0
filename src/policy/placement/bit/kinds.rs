//! Sorts new files into kinds, by their directory, their name and the thread that creates them.
//!
//! A file has three descriptions: its name's pattern in its directory, its extension in its
//! directory, and its extension anywhere. Its kind is the closest of these that has been seen a few
//! times. So names that never repeat take no room, and a new directory starts from what is known.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::context::{KIND_BITS, Making, Origin};
use crate::policy::placement::NewFile;
use crate::units::{Clock, Ino};

/// Beyond this many kinds, the one that has gone longest without a new file is evicted.
pub const MAX_KINDS: usize = 96;
/// A description becomes a kind once this many files have matched it.
const FILES_FOR_A_KIND: u8 = 3;
/// The slots of the tables that count sightings and bursts.
const SLOTS: usize = 1024;
/// The characters that are kept of a pattern.
const MAX_PATTERN: usize = 32;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Kind {
    /// `None` stands for any directory.
    pub directory: Option<Ino>,
    pub name: String,
    pub thread: String,
    /// The kind that its first files were counted under.
    pub parent: Option<u32>,
    last_file: Clock,
}

/// Counts events by key. A key that collides with another starts again.
struct Tally(Vec<(u32, u8)>);

impl Tally {
    fn of(&mut self, key: u32) -> &mut u8 {
        let slot = &mut self.0[key as usize % SLOTS];
        if slot.0 != key {
            *slot = (key, 0);
        }
        &mut slot.1
    }

    fn add(&mut self, key: u32) -> u8 {
        let count = self.of(key);
        *count = count.saturating_add(1);
        *count
    }
}

pub struct Kinds {
    pub known: BTreeMap<u32, Kind>,
    sightings: Tally,
    /// For each thread, the files that it has made since it last removed one. Programs that merge
    /// files into new ones make longer bursts at some stages than at others.
    bursts: Tally,
}

impl Kinds {
    pub fn new() -> Kinds {
        let tally = || Tally(vec![(0, 0); SLOTS]);
        Kinds { known: BTreeMap::new(), sightings: tally(), bursts: tally() }
    }

    pub fn created(&mut self, file: &NewFile<'_>) -> Origin {
        let made = if file.thread == 0 { 1 } else { self.bursts.add(file.thread) };
        let burst = [3, 8, 23, 64].iter().filter(|&&bound| made >= bound).count() as u8;
        Origin { kind: self.kind_of(file), hint: 0, making: Making::Afresh { burst, reserved: 0 } }
    }

    pub fn removed_by(&mut self, thread: u32) {
        *self.bursts.of(thread) = 0;
    }

    fn kind_of(&mut self, file: &NewFile<'_>) -> u32 {
        let (name, thread) = (pattern(file.name), pattern(file.thread_name));
        let extension = file.name.iter().rposition(|&c| c == b'.').unwrap_or(file.name.len());
        let any_name = format!("*{}", pattern(&file.name[extension..]));
        let here = Some(file.directory);
        let descriptions = [(None, &any_name), (here, &any_name), (here, &name)];
        let ids = descriptions.map(|(directory, name)| id(directory, name, &thread));

        // A wider description counts only the files that no closer one has taken.
        let mut accepted =
            |id| self.known.contains_key(&id) || self.sightings.add(id) >= FILES_FOR_A_KIND;
        let closest = [2, 1].into_iter().find(|&i| accepted(ids[i])).unwrap_or(0);
        let parent = ids[..closest].iter().copied().rfind(|id| self.known.contains_key(id));

        if self.known.len() >= MAX_KINDS && !self.known.contains_key(&ids[closest]) {
            let idlest =
                self.known.iter().min_by_key(|(_, kind)| kind.last_file).map(|(id, _)| *id);
            self.known.retain(|id, _| Some(*id) != idlest);
        }
        let (directory, name) = descriptions[closest];
        let kind = self.known.entry(ids[closest]).or_insert_with(|| Kind {
            directory,
            name: name.clone(),
            thread,
            parent,
            last_file: file.now,
        });
        kind.last_file = file.now;
        ids[closest]
    }
}

/// A description's number, which is the same on every mount. 0 is left for files of no kind.
fn id(directory: Option<Ino>, name: &str, thread: &str) -> u32 {
    let text = format!("{}/{name}/{thread}", directory.map_or(0, |ino| ino.0));
    (SipHasher13::new().hash(text.as_bytes()) >> (u64::BITS - KIND_BITS)).max(1) as u32
}

/// A name without what varies from file to file: `wal12-9f3c.log` gives `wal#-#.log`.
fn pattern(name: &[u8]) -> String {
    let mut pattern = String::new();
    for piece in String::from_utf8_lossy(name).split_inclusive(|c: char| !c.is_alphanumeric()) {
        let word = piece.trim_end_matches(|c: char| !c.is_alphanumeric());
        let stem = word.trim_end_matches(char::is_numeric);
        let is_hex = stem != word && stem.chars().all(|c| c.is_ascii_hexdigit());
        let stem = if is_hex || stem.contains(char::is_numeric) { "" } else { stem };
        pattern.extend([stem, if stem == word { "" } else { "#" }, &piece[word.len()..]]);
    }
    pattern.truncate(
        pattern
            .char_indices()
            .map(|(at, _)| at)
            .find(|&at| at >= MAX_PATTERN)
            .unwrap_or(pattern.len()),
    );
    pattern
}
