//! What a check is asked to do, and what it reports.

use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// What is wrong with the volume. It is clean if this is empty.
    pub problems: Vec<String>,
    /// What was wrong, and has been repaired.
    pub repaired: Vec<String>,
    /// What is worth knowing and needs no repair, and what a repair did.
    pub notes: Vec<String>,
    /// The files that have lost data.
    pub damaged_files: Vec<DamagedFile>,
    pub inodes: u64,
    pub extents: u64,
    pub live_bytes: u64,
    pub verified_bytes: u64,
}

impl Report {
    /// The report for people, one finding to a line.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        let lists =
            [("repaired", &self.repaired), ("note", &self.notes), ("problem", &self.problems)];
        let findings = lists
            .into_iter()
            .flat_map(|(kind, list)| list.iter().map(move |line| format!("{kind}: {line}")));
        findings.chain(self.damaged_files.iter().map(|file| format!("lost data: {file}")))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DamagedFile {
    /// With any bytes that are not UTF-8 replaced. An unknown name is `#` and the inode's number.
    pub path: String,
    pub inode: u64,
    /// The bytes that read as an error.
    pub lost_bytes: u64,
    pub fate: Fate,
}

/// What has become of a file that lost data.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    /// It has its name, and whatever can be read of it is right.
    Kept,
    /// It is at this path in lost+found, because it may hold old bytes or have the wrong length.
    Moved(String),
    /// Nothing of it was found.
    Gone,
}

impl std::fmt::Display for DamagedFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: ", self.path)?;
        match &self.fate {
            Fate::Kept => write!(f, "{} bytes cannot be read", self.lost_bytes),
            Fate::Moved(to) => write!(f, "may be incomplete or out of date; now at {to}"),
            Fate::Gone => write!(f, "nothing of it was found"),
        }
    }
}

/// Called with the bytes of live data that have been read so far, and their total.
pub type Progress<'a> = &'a mut dyn FnMut(u64, u64);

/// How much of a volume is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    Metadata,
    Data,
}
