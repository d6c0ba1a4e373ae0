//! Checks that a hard disk belongs to a fast device, and says what is wrong if it does not.

use crate::error::{Error, Result, advice};
use crate::format::anchor::{Anchor, Superblock};

pub(super) fn refusal(disk: &str, problem: &str) -> Error {
    Error::Refused(format!(
        "the disk {disk} {problem}; attach the volume's own, and give its path {}",
        advice("with the mount option hdd= or with zonal tune --hdd", "in `hdd`")
    ))
}

/// Says that an error is the disk's.
pub fn of_disk(disk: &str, error: Error) -> Error {
    let text = format!("the disk {disk}: {error}");
    match error {
        Error::Damaged(_) => Error::Damaged(text),
        Error::Invalid(_) => Error::Invalid(text),
        _ => Error::Refused(text),
    }
}

/// Words to add to "it holds data", if the superblock found on a device is that of a hard disk.
pub fn describe_role(found: &Superblock) -> &'static str {
    if found.member == 0 { "" } else { ", as the hard disk of a Zonal volume" }
}

pub(super) fn check_identity(ours: &Superblock, theirs: &Superblock, name: &str) -> Result<()> {
    let uuid = |superblock: &Superblock| superblock.disk().map(|member| member.uuid);
    if (ours.uuid, uuid(ours)) != (theirs.uuid, uuid(theirs)) {
        let other = uuid::Uuid::from_bytes(theirs.uuid);
        return Err(refusal(name, &format!("belongs to another volume ({other})")));
    }
    if theirs.member != 1 {
        return Err(refusal(name, "is a copy of the fast device"));
    }
    Ok(())
}

/// Requires the newest anchors of two devices to be of one volume at one time.
pub(super) fn check_disk(fast: &Anchor, disk: &Anchor, name: &str) -> Result<()> {
    check_identity(&fast.superblock, &disk.superblock, name)?;
    let (Some(ours), Some(theirs)) = (&fast.pairing, &disk.pairing) else {
        unreachable!("an anchor with two members has a pairing");
    };
    if theirs.stamps.contains(&ours.stamps[0]) {
        return Ok(());
    }
    let problem = match theirs.update.cmp(&ours.update) {
        std::cmp::Ordering::Less => format!("the disk {name} is stale, older than the fast device"),
        std::cmp::Ordering::Equal => {
            format!("the disk {name} is stale, from another copy of the volume")
        }
        std::cmp::Ordering::Greater => {
            format!("the fast device is stale, older than the disk {name}")
        }
    };
    Err(Error::Refused(format!(
        "{problem}; use two devices of the same moment, or save what they hold with zonal backup"
    )))
}
