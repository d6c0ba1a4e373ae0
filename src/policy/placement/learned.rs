//! What a policy has learned, for people to read. Lifetimes are measured in bytes written to the
//! volume, not in seconds.

use serde::{Deserialize, Serialize};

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
