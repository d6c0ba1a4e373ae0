//! Surveys of all live data. Each goes through a frozen namespace, so writers do not wait for it.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::Volume;
use crate::error::Result;
use crate::format::op::Extent;
use crate::meta::namespace::FrozenNamespace;
use crate::units::{BLOCK_BYTES, Ino};

/// A file's part of a zone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub inode: u64,
    /// One of its paths from the volume's root, or `None` if it has no name outside snapshots.
    pub path: Option<String>,
    pub live_bytes: u64,
}

/// The live data of one class whose age is below a limit, and at least half of that limit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cohort {
    /// The limit, a power of two. Ages are measured in bytes written to the volume.
    pub below_age_bytes: u64,
    pub class: u8,
    pub live_bytes: u64,
}

/// The directory and name of each inode that is asked for, and of each directory.
struct Names(FxHashMap<Ino, (Ino, Box<[u8]>)>);

impl Names {
    fn of(namespace: &FrozenNamespace, wanted: &FxHashSet<Ino>) -> Result<Names> {
        let mut names = FxHashMap::default();
        namespace.for_each_entry(|directory, name, ino| {
            if wanted.contains(&ino) || namespace.directory(ino).is_ok() {
                names.insert(ino, (directory, name.into()));
            }
        })?;
        Ok(Names(names))
    }

    fn path(&self, mut ino: Ino) -> Option<String> {
        let mut names = Vec::new();
        while ino != Ino::ROOT {
            let (parent, name) = self.0.get(&ino).filter(|_| names.len() < self.0.len())?;
            names.push(name);
            ino = *parent;
        }
        Some(names.iter().rev().flat_map(|name| ["/".into(), text(name)]).collect())
    }
}

impl Volume {
    /// The files that have live data in one zone or in each, those with the most first.
    #[doc(hidden)]
    pub fn holders(&self, only: Option<u32>) -> BTreeMap<u32, Vec<Holder>> {
        or_nothing(self.find_holders(only))
    }

    fn find_holders(&self, only: Option<u32>) -> Result<BTreeMap<u32, Vec<Holder>>> {
        let namespace = self.core.store.frozen_namespace();
        let mut blocks = BTreeMap::<(u32, Ino), u64>::new();
        for_each_stored_extent(&namespace, |ino, extent| {
            let zone = extent.address().map(|at| at.zone.0);
            if let Some(zone) = zone.filter(|&zone| only.is_none_or(|only| only == zone)) {
                *blocks.entry((zone, ino)).or_default() += u64::from(extent.blocks);
            }
        })?;
        let names = Names::of(&namespace, &blocks.keys().map(|&(_, ino)| ino).collect())?;
        let mut zones = BTreeMap::<u32, Vec<Holder>>::new();
        for ((zone, ino), blocks) in blocks {
            let (path, live_bytes) = (names.path(ino), blocks * BLOCK_BYTES);
            zones.entry(zone).or_default().push(Holder { inode: ino.0, path, live_bytes });
        }
        for holders in zones.values_mut() {
            holders.sort_by_key(|holder| std::cmp::Reverse(holder.live_bytes));
        }
        Ok(zones)
    }

    /// The live data by age and class, the youngest first.
    #[doc(hidden)]
    pub fn cohorts(&self) -> Vec<Cohort> {
        or_nothing(self.find_cohorts())
    }

    fn find_cohorts(&self) -> Result<Vec<Cohort>> {
        let (namespace, now) = {
            let store = self.core.store.lock();
            (store.namespace().freeze(), store.now())
        };
        let zones = self.core.store.frozen_zones();
        let mut blocks = BTreeMap::<(u64, u8), u64>::new();
        for_each_stored_extent(&namespace, |_, extent| {
            let Some(at) = extent.address() else { return };
            let age = now.since(extent.written).saturating_add(1).saturating_mul(BLOCK_BYTES);
            let bound = age.checked_next_power_of_two().unwrap_or(1 << 63);
            *blocks.entry((bound, zones[at.zone].class.0)).or_default() += u64::from(extent.blocks);
        })?;
        let cohort = |((below_age_bytes, class), blocks)| Cohort {
            below_age_bytes,
            class,
            live_bytes: blocks * BLOCK_BYTES,
        };
        Ok(blocks.into_iter().map(cohort).collect())
    }
}

/// Visits the extents of live files, and those that snapshots keep of them or of deleted ones.
fn for_each_stored_extent(
    namespace: &FrozenNamespace,
    mut visit: impl FnMut(Ino, Extent),
) -> Result<()> {
    namespace.for_each_kept_extent(|ino, extent| visit(ino.live(), extent));
    namespace.for_each_extent(visit)
}

/// Logs a survey that failed, and gives an empty one.
fn or_nothing<T: Default>(survey: Result<T>) -> T {
    survey
        .inspect_err(|error| log::error!("the files cannot be listed: {error}"))
        .unwrap_or_default()
}

/// A name as text, escaped so that its bytes can be recovered: a byte that is not UTF-8 becomes `\xNN`,
/// and a backslash two.
pub(super) fn text(name: &[u8]) -> String {
    let chunk = |chunk: std::str::Utf8Chunk<'_>| {
        format!("{}{}", chunk.valid().replace('\\', r"\\"), chunk.invalid().escape_ascii())
    };
    name.utf8_chunks().map(chunk).collect()
}
