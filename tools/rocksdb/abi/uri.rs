//! `zonal://DEVICE[?OPTION=VALUE&...]`.

use std::path::{Path, PathBuf};

use zonal::device::Medium;
use zonal::{Embedding, Options};

use crate::boundary::{Code, Failure, Result};

const FORM: &str = "zonal://DEVICE[?OPTION=VALUE&...], where DEVICE is a path or uuid:UUID";
const OPTIONS: &str = "data_cache, stage, stage_dir, log, trace, ro, placement, victim, discard, \
                       cache, memory, backend, hdd, mios and bcw";

pub struct Uri {
    pub device: PathBuf,
    /// The options as they were given, in order of their names.
    pub given: Vec<String>,
    pub volume: Options,
    pub embedding: Embedding,
    pub log: Option<PathBuf>,
}

fn invalid(message: String) -> Failure {
    Failure::new(Code::Invalid, message)
}

impl Uri {
    pub fn parse(text: &str) -> Result<Uri> {
        let rest = text.strip_prefix("zonal://").ok_or_else(|| invalid(format!("give {FORM}")))?;
        let (device, query) = rest.split_once('?').unwrap_or((rest, ""));
        let given = query.split('&').filter(|option| !option.is_empty());
        let mut given = given.map(unescape).collect::<Result<Vec<_>>>()?;
        let (mut volume, mut embedding, mut log) = (Options::default(), Embedding::default(), None);
        for option in &given {
            let is_known = volume.set(option).and_then(|set| Ok(set || embedding.set(option)?));
            match option.strip_prefix("log=").filter(|path| !path.is_empty()) {
                Some(path) => log = Some(path.into()),
                None if is_known.map_err(|error| Failure::from(error).of(option))? => {}
                None => {
                    return Err(invalid(format!("unknown option {option:?}; there are {OPTIONS}")));
                }
            }
        }
        given.sort();
        let device = match (device, device.strip_prefix("uuid:")) {
            ("", _) => return Err(invalid(format!("it names no device; give {FORM}"))),
            (_, Some(uuid)) => device_with_uuid(uuid)?,
            (path, None) => unescape(path)?.into(),
        };
        Ok(Uri { device, given, volume, embedding, log })
    }
}

/// Replaces each `%XX`, with which a path can hold `?`, `&` or `%`.
fn unescape(text: &str) -> Result<String> {
    let wrong = || invalid(format!("{text:?} has a % that begins no character; write % as %25"));
    let mut parts = text.split('%');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let (digits, rest) = part.split_at_checked(2).ok_or_else(wrong)?;
        bytes.push(u8::from_str_radix(digits, 16).map_err(|_| wrong())?);
        bytes.extend(rest.bytes());
    }
    String::from_utf8(bytes).map_err(|_| wrong())
}

/// Follows udev's link if there is one, and otherwise reads the superblock of each block device.
fn device_with_uuid(text: &str) -> Result<PathBuf> {
    let uuid =
        uuid::Uuid::try_parse(text).map_err(|_| invalid(format!("{text:?} is not a UUID")))?;
    let has_uuid = |path: &PathBuf| {
        let anchor = Medium::open_to_identify(path)
            .ok()
            .and_then(|medium| zonal::meta::identify::identify(&medium).ok());
        anchor.is_some_and(|anchor| {
            anchor.superblock.uuid == uuid.into_bytes() && anchor.superblock.member == 0
        })
    };
    let link = Path::new("/dev/disk/by-uuid").join(uuid.to_string());
    if has_uuid(&link) {
        return Ok(link);
    }
    let names = std::fs::read_dir("/sys/class/block").into_iter().flatten().flatten();
    let found: Vec<_> =
        names.map(|entry| Path::new("/dev").join(entry.file_name())).filter(has_uuid).collect();
    match &found[..] {
        [device] => Ok(device.clone()),
        [] => Err(Failure::new(
            Code::NotFound,
            "no block device that this user can read has that UUID",
        )),
        _ => Err(invalid(format!("several devices have that UUID, so give one's path: {found:?}"))),
    }
}
