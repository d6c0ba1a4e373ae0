//! The options that a LOG lists, and the preallocation and hints that RocksDB derives from them.

use std::collections::HashMap;

use super::entry::{family_before, number_after};

/// The write-life hints, as `F_SET_RW_HINT` numbers them.
pub const SHORT: u8 = 2;
const MEDIUM: u8 = 3;
const EXTREME: u8 = 5;
/// Earlier versions pass the kernel four bytes of a hint's eight, so it refuses nearly all hints.
const FIRST_WITH_HINTS: (u64, u64) = (9, 3);
/// From this version on, a table above the last level may grow to twice its target.
const FIRST_WITH_DYNAMIC_FILE_SIZE: (u64, u64) = (7, 8);
const MOST_PREALLOCATED: u64 = 1 << 30;

/// A column family. The defaults are RocksDB's.
#[derive(Clone)]
pub struct Family {
    write_buffer_size: u64,
    target_file_size: u64,
    target_multiplier: u64,
    is_levelled: bool,
    has_dynamic_levels: bool,
    base_level: u64,
    /// The deepest level that has tables.
    pub last_level: u64,
}

impl Default for Family {
    fn default() -> Family {
        Family {
            write_buffer_size: 64 << 20,
            target_file_size: 64 << 20,
            target_multiplier: 1,
            is_levelled: true,
            has_dynamic_levels: false,
            base_level: 1,
            last_level: 0,
        }
    }
}

impl Family {
    /// The hint of a table of this level.
    pub fn hint(&self, level: u64) -> Option<u8> {
        let depth = level.saturating_sub(self.base_level).min((EXTREME - MEDIUM).into());
        self.is_levelled.then_some(MEDIUM + depth as u8)
    }
}

pub struct Settings {
    pub version: (u64, u64),
    preallocates: bool,
    manifest_preallocation: u64,
    /// Whether the LOG is kept apart from the tables.
    pub has_log_directory: bool,
    families: HashMap<String, Family>,
    /// The family whose options are being listed.
    listed: String,
}

impl Settings {
    pub fn new() -> Settings {
        Settings {
            version: (0, 0),
            preallocates: true,
            manifest_preallocation: 4 << 20,
            has_log_directory: false,
            families: HashMap::new(),
            listed: "default".into(),
        }
    }

    /// The options of some families are not listed. They are taken to be the default family's.
    pub fn family(&mut self, name: &str) -> &mut Family {
        let usual = self.families.get("default").cloned().unwrap_or_default();
        self.families.entry(name.into()).or_insert(usual)
    }

    pub fn read(&mut self, message: &str) {
        if let Some((_, version)) = message.split_once("RocksDB version:") {
            let major = number_after(version, "").unwrap_or(0);
            self.version = (major, number_after(version, ".").unwrap_or(0));
        } else if let Some((_, rest)) = message.split_once("Options for column family [") {
            self.listed = rest.rsplit_once(']').map_or(rest, |(name, _)| name).into();
        } else if let Some(level) = number_after(message, ": base level") {
            let label =
                if message.contains("compacted to") { "compacted to" } else { "Level summ" };
            self.family(family_before(message, label).unwrap_or("default")).base_level = level;
        } else if let Some(option) = message.trim_start().strip_prefix("Options.")
            && let Some((name, value)) = option.split_once(':')
        {
            self.set(name.trim(), value.trim());
        }
    }

    fn set(&mut self, name: &str, value: &str) -> Option<()> {
        let (listed, is_on) = (self.listed.clone(), matches!(value, "1" | "true"));
        match name {
            "allow_fallocate" => self.preallocates = is_on,
            "manifest_preallocation_size" => self.manifest_preallocation = value.parse().ok()?,
            "db_log_dir" => self.has_log_directory = !value.is_empty(),
            "write_buffer_size" => self.family(&listed).write_buffer_size = value.parse().ok()?,
            "target_file_size_base" => {
                self.family(&listed).target_file_size = value.parse().ok()?
            }
            "target_file_size_multiplier" => {
                self.family(&listed).target_multiplier = value.parse().ok()?;
            }
            "level_compaction_dynamic_level_bytes" => {
                self.family(&listed).has_dynamic_levels = is_on;
            }
            "compaction_style" => self.family(&listed).is_levelled = value.ends_with("Level"),
            _ => {}
        }
        Some(())
    }

    pub fn hints_reach_the_kernel(&self) -> bool {
        self.version >= FIRST_WITH_HINTS
    }

    fn preallocation(&self, bytes: u64) -> u64 {
        if self.preallocates { bytes.min(MOST_PREALLOCATED) } else { 0 }
    }

    pub fn manifest_preallocation(&self) -> u64 {
        self.preallocation(self.manifest_preallocation)
    }

    pub fn wal_preallocation(&mut self) -> u64 {
        let bytes = self.family("default").write_buffer_size;
        self.preallocation(bytes.saturating_add(bytes / 10))
    }

    /// For a table that a compaction of `input_bytes` writes to `level`.
    pub fn table_preallocation(&mut self, family: &str, level: u64, input_bytes: u64) -> u64 {
        let may_grow = self.version >= FIRST_WITH_DYNAMIC_FILE_SIZE;
        let family = self.family(family);
        let first = if family.has_dynamic_levels { family.base_level } else { 1 };
        let factor = family.target_multiplier.saturating_pow(level.saturating_sub(first) as u32);
        let growth =
            if may_grow && family.is_levelled && level < family.last_level { 2 } else { 1 };
        let most = family.target_file_size.saturating_mul(factor).saturating_mul(growth);
        let bytes =
            if family.is_levelled || level > 0 { input_bytes.min(most) } else { input_bytes };
        self.preallocation(bytes + bytes / 10)
    }
}
