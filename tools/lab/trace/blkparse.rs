//! blkparse's default output: `8,16 cpu sequence seconds pid action RWBS sector + sectors [name]`.
//!
//! A request is logged at each stage of its way, and must be counted at one. Devices differ in
//! their stages (device-mapper dispatches nothing), so each device has its own.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use rustc_hash::{FxHashMap, FxHashSet};

use super::fields::{self, Fields, quote};
use super::{Omission, Op, Parsed, Record, SECTOR};

/// How the lines of blkparse's statistics begin.
const STATISTICS: &[&str] = &[
    "read",
    "reads",
    "write",
    "writes",
    "io",
    "pc",
    "cpu",
    "total",
    "throughput",
    "events",
    "skips",
    "input",
    "allocation",
    "dispatch",
    "completion",
];
const ACTIONS: &[&str] = &[
    "a", "b", "c", "d", "f", "g", "i", "m", "p", "q", "r", "s", "t", "u", "ut", "x", "z", "za",
    "zm", "zp", "zu",
];
/// The kernel's limit on the name of a process.
const MAX_PROCESS_NAME: usize = 16;

/// The stages that can be counted, the best first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Dispatch,
    Queue,
    Completion,
}

/// What the RWBS field asks for.
#[derive(Clone, Copy, PartialEq)]
enum Command {
    Plain(Op),
    ZoneAppend,
    ZoneReset,
    ZoneResetAll,
    /// Opens, closes or finishes a zone.
    ZoneOther,
}

/// A line that is an event.
struct Event<'a> {
    device: (u64, u64),
    action: &'a str,
    /// The request, with its operation and range still to be filled in.
    record: Record<'a>,
    words: Fields<'a>,
}

#[derive(Clone, Default)]
struct Device {
    counted: Option<Stage>,
    /// The offsets of requests that the driver gave back, and that will be dispatched again.
    requeued: FxHashSet<u64>,
    /// The bytes appended to each zone since its reset, by the zone's offset.
    appended: FxHashMap<u64, u64>,
}

#[derive(Clone)]
pub struct Blkparse {
    devices: BTreeMap<(u64, u64), Device>,
}

impl Blkparse {
    /// Counts each device's best stage in `sample`. A device that appears only later is counted at
    /// the first stage that it shows.
    pub fn new<'a>(sample: impl Iterator<Item = &'a str>) -> Blkparse {
        let mut devices = BTreeMap::<_, Device>::new();
        for event in sample.filter_map(|line| Event::parse(line).ok()) {
            if let (Some(stage), Ok(Some(_))) = (event.stage(), event.range()) {
                let counted = &mut devices.entry(event.device).or_default().counted;
                *counted = Some(counted.map_or(stage, |other| other.min(stage)));
            }
        }
        Blkparse { devices }
    }

    /// Says which events were counted.
    pub fn note(&self) -> Option<String> {
        let stages = self.devices.iter().filter_map(|((major, minor), device)| {
            let events = match device.counted? {
                Stage::Dispatch => "dispatches (D)",
                Stage::Queue => "queued requests (Q)",
                Stage::Completion => "completions (C)",
            };
            Some(format!("{events} on {major},{minor}"))
        });
        let stages: Vec<_> = stages.collect();
        (!stages.is_empty()).then(|| format!("counted {}", stages.join(" and ")))
    }

    pub fn parse<'a>(&mut self, line: &'a str) -> Result<Parsed<'a>> {
        let event = match Event::parse(line) {
            Ok(event) => event,
            Err(_) if is_statistics(line) => return Ok(Parsed::LeftOut(Omission::Statistics)),
            Err(error) => return Err(error),
        };
        let device = self.devices.entry(event.device).or_default();
        let Some(stage) = event.stage() else {
            if event.action.eq_ignore_ascii_case("r")
                && device.counted == Some(Stage::Dispatch)
                && let Some((offset, _)) = event.range()?
            {
                device.requeued.insert(offset);
            }
            return Ok(Parsed::LeftOut(Omission::OtherStages));
        };
        let command = event.command()?;
        // Of a reset's stages, only the completion may name the zone.
        match (command, event.offset()) {
            (Command::ZoneReset, Some(zone)) => drop(device.appended.remove(&zone)),
            (Command::ZoneResetAll, _) => device.appended.clear(),
            _ => {}
        }
        if device.counted.is_some_and(|counted| counted != stage) {
            return Ok(Parsed::LeftOut(Omission::OtherStages));
        }
        let op = match command {
            Command::Plain(op) => op,
            Command::ZoneAppend => Op::Write,
            Command::ZoneReset | Command::ZoneResetAll => {
                return Ok(Parsed::LeftOut(Omission::ZoneResets));
            }
            Command::ZoneOther => return Ok(Parsed::LeftOut(Omission::ZoneCommands)),
        };
        let Some((mut offset, length)) = event.range()? else {
            ensure!(op == Op::Other || event.has_no_range(), "it has no SECTOR + SECTORS");
            return Ok(Parsed::Request(event.record));
        };
        device.counted = Some(stage);
        if device.requeued.remove(&offset) {
            return Ok(Parsed::LeftOut(Omission::RepeatedDispatches));
        }
        // Until it completes, an append names the start of its zone and not where it lands.
        if command == Command::ZoneAppend && stage != Stage::Completion {
            let appended = device.appended.entry(offset).or_default();
            offset = offset.checked_add(*appended).context("the zone ends beyond 2^64 bytes")?;
            *appended = appended.saturating_add(length);
        }
        Ok(Parsed::Request(Record { op, offset, length, ..event.record }))
    }
}

pub fn is_event(line: &str) -> bool {
    Event::parse(line).is_ok()
}

impl<'a> Event<'a> {
    const RWBS: usize = 7;

    fn parse(line: &'a str) -> Result<Event<'a>> {
        let words = Fields::tokens(line);
        let [major, minor, cpu, sequence, time, pid, action, _, ..] = words[..] else {
            bail!("it ends before the operation");
        };
        let device = (fields::whole(major, "device")?, fields::whole(minor, "device")?);
        for (field, what) in [(cpu, "CPU"), (sequence, "sequence"), (pid, "PID")] {
            fields::whole(field, what)?;
        }
        let seconds = fields::real(time, "time")?;
        ensure!(fields::is_any(action, ACTIONS), "the action {} is unknown", quote(action));
        let record = Record { host: major, volume: minor, seconds, ..Record::default() };
        Ok(Event { device, action, record, words })
    }

    fn stage(&self) -> Option<Stage> {
        match self.action {
            "D" | "d" => Some(Stage::Dispatch),
            "Q" | "q" => Some(Stage::Queue),
            "C" | "c" => Some(Stage::Completion),
            _ => None,
        }
    }

    /// RWBS is an F if a flush comes first, then the operation, then flags.
    fn command(&self) -> Result<Command> {
        let given = self.words[Self::RWBS];
        let rwbs = given.to_ascii_uppercase();
        let unknown = || format!("the operation {} is unknown", quote(given));
        ensure!(rwbs.chars().all(|letter| "RWDNFASMBEUPZCO".contains(letter)), unknown());
        Ok(match rwbs.strip_prefix('F').unwrap_or(&rwbs).as_bytes() {
            [b'Z', b'A', ..] => Command::ZoneAppend,
            [b'Z', b'R', b'A', ..] => Command::ZoneResetAll,
            [b'Z', b'R', ..] => Command::ZoneReset,
            [b'Z', b'O' | b'C' | b'F', ..] => Command::ZoneOther,
            [b'Z', ..] => bail!(unknown()),
            letters if letters.contains(&b'D') => Command::Plain(Op::Discard),
            letters if letters.contains(&b'W') => Command::Plain(Op::Write),
            letters if letters.contains(&b'R') => Command::Plain(Op::Read),
            _ => Command::Plain(Op::Other),
        })
    }

    fn details(&self) -> &[&'a str] {
        &self.words[Self::RWBS + 1..]
    }

    fn offset(&self) -> Option<u64> {
        fields::as_whole(self.details().first()?)?.checked_mul(SECTOR)
    }

    /// The offset and the length in bytes, if the event gives both.
    fn range(&self) -> Result<Option<(u64, u64)>> {
        let [sector, "+", sectors, ..] = *self.details() else { return Ok(None) };
        let offset = fields::bytes(sector, SECTOR, "sector")?;
        Ok(Some((offset, fields::bytes(sectors, SECTOR, "length")?)))
    }

    /// Whether it has the form of a flush or a SCSI command, and not of a damaged request.
    fn has_no_range(&self) -> bool {
        self.details().iter().take(2).any(|word| word.starts_with(['[', '(']))
    }
}

fn is_statistics(line: &str) -> bool {
    let words = Fields::tokens(line);
    let first = words.first().map_or("", |word| word.trim_end_matches(':'));
    fields::is_any(first.trim_end_matches(|c: char| c.is_ascii_digit()), STATISTICS)
        || is_process_heading(&words)
}

/// `blkparse -s` heads each program's statistics with `name (pid)` or `name (pid, ...)`.
fn is_process_heading(words: &[&str]) -> bool {
    let (name, pid) = match words {
        [name @ .., pid, "...)"] => (name, Some(*pid)),
        [name @ .., pid] => (name, pid.strip_suffix(')')),
        [] => return false,
    };
    let pid = pid.and_then(|pid| pid.strip_prefix('('));
    pid.is_some_and(|pid| pid.parse::<u32>().is_ok())
        && name.join(" ").chars().count() <= MAX_PROCESS_NAME
}
