//! What a command can ask of the process that has a volume open, and the answers, as JSON. How they
//! travel is up to that process.

pub mod meter;
pub mod socket;

use std::io;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use self::meter::Activity;
use crate::error::{Error, Result};
use crate::units::Ino;
use crate::volume::Volume;

/// A daemon answers requests of its own version and of every earlier one.
pub const VERSION: u32 = 1;
const EXTENTS_PER_ANSWER: usize = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Zones,
    /// The files with live data in one zone, or in each.
    Holders(Option<u32>),
    /// Live data by age and class.
    Cohorts,
    /// What the daemon has served, or null if there is no daemon.
    Activity,
    /// One step of a scrub.
    Scrub(crate::volume::ScrubCursor),
    /// All extents of the file that the request is made on. Only older commands ask this.
    Extents,
    /// Some of them, from this offset on. None are left when the answer is empty.
    ExtentsFrom(u64),
    /// One step of garbage collection.
    Compact(crate::volume::Compaction),
    /// The mount's options, as a remount needs them.
    Options,
    /// Changes `sync` and `dirsync`.
    SetSync(SyncOptions),
}

/// Which changes are durable by the time that their call returns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SyncOptions {
    /// `sync`.
    pub all: bool,
    /// `dirsync`.
    pub names: bool,
}

/// The answer to [`Request::Options`].
#[derive(Debug, Serialize, Deserialize)]
pub struct CurrentOptions {
    /// As they were given when the daemon started.
    pub given: Vec<String>,
    pub sync: SyncOptions,
    /// Whether the kernel's `sync` flag must stay set, because the volume is nearly full.
    pub needs_sync_flag: bool,
}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    request: T,
}

impl Request {
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        Ok(serde_json::to_vec(&Envelope { version: VERSION, request: self })
            .map_err(io::Error::from)?)
    }

    /// The answer as JSON. Commands call this themselves on a volume that is not mounted.
    pub fn answer(&self, volume: &Volume, ino: Ino, pid: Option<u32>) -> Result<Vec<u8>> {
        match self {
            Request::Status => encode(&crate::volume::Status { pid, ..volume.durable_status() }),
            Request::Scrub(cursor) => encode(&volume.scrub_step(*cursor)),
            Request::Zones => encode(&volume.zones()),
            Request::Compact(goal) => encode(&volume.compact(*goal)?),
            Request::Holders(zone) => encode(&volume.holders(*zone)),
            Request::Cohorts => encode(&volume.cohorts()),
            Request::Activity => encode(&None::<Activity>),
            Request::Extents => encode(&volume.extents(ino)?),
            Request::ExtentsFrom(offset) => {
                encode(&volume.extents_from(ino, *offset, EXTENTS_PER_ANSWER)?)
            }
            Request::Options | Request::SetSync(_) => Err(Error::invalid("it is not mounted")),
        }
    }
}

pub fn encode(answer: &impl Serialize) -> Result<Vec<u8>> {
    Ok(serde_json::to_vec(&Ok::<_, ()>(answer)).map_err(io::Error::from)?)
}

/// Decodes what [`Request::answer`] or a daemon returned.
pub fn decode<T: DeserializeOwned>(answer: &[u8]) -> Result<T> {
    let answer: Result<T, String> = serde_json::from_slice(answer).map_err(io::Error::from)?;
    answer.map_err(Error::Refused)
}

/// Answers the request that [`Request::to_bytes`] gave `input` for. A failure is an answer too.
pub fn serve(input: &[u8], answer: impl FnOnce(Request) -> Result<Vec<u8>>) -> Vec<u8> {
    parse(input).and_then(answer).unwrap_or_else(|error| encode_failure(&error))
}

fn encode_failure(error: &Error) -> Vec<u8> {
    serde_json::json!({ "Err": error.to_string() }).to_string().into()
}

fn parse(input: &[u8]) -> Result<Request> {
    let unknown =
        |_| Error::Refused("the daemon is older than this command; mount the volume again".into());
    serde_json::from_slice::<Envelope<Request>>(input)
        .map_err(drop)
        .and_then(|envelope| (envelope.version <= VERSION).then_some(envelope.request).ok_or(()))
        .map_err(unknown)
}
