//! Ties a [stage](crate::stage) to its volume, and takes in what a killed process has left there.
//!
//! The tie is a *claim*: a symbolic link without a name, whose target says where the stage is. Every
//! release deletes nameless inodes when it opens a volume for writing. So a claim exists only while
//! nobody else has changed the volume, and a stage that is out of date is never taken in.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::sys::statfs::{TMPFS_MAGIC, statfs};

use super::{Volume, WriteMode};
use crate::error::{Error, Result};
use crate::format::MAX_TARGET_BYTES;
use crate::format::op::{InodeRecord, Op, Timestamp};
use crate::meta::inode::FileKind;
use crate::meta::namespace::{CLAIM_MARK, Namespace, is_claim};
use crate::stage::{Secret, Stage, StageContents};
use crate::units::{BLOCK_BYTES, BLOCK_SIZE, Ino};

/// What a claim's target says: the boot's id, the secret in hexadecimal, and the stage's path.
struct ClaimTarget {
    boot: String,
    secret: Secret,
    path: PathBuf,
}

impl ClaimTarget {
    fn encode(&self) -> Vec<u8> {
        let words = format!("{} {} ", self.boot, uuid::Uuid::from_bytes(self.secret).simple());
        [words.as_bytes(), self.path.as_os_str().as_bytes()].concat()
    }

    fn decode(target: &[u8]) -> Option<ClaimTarget> {
        let mut words = target.splitn(3, |&byte| byte == b' ');
        Some(ClaimTarget {
            boot: str::from_utf8(words.next()?).ok()?.into(),
            secret: uuid::Uuid::try_parse_ascii(words.next()?).ok()?.into_bytes(),
            path: OsStr::from_bytes(words.next()?).into(),
        })
    }
}

/// Empty where /proc/sys is hidden.
fn boot_id() -> String {
    fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into()
}

/// Whether a file ends with the boot. A restart can leave any other with stale parts.
fn is_in_memory(path: &Path) -> bool {
    statfs(path).is_ok_and(|host| host.filesystem_type() == TMPFS_MAGIC)
}

/// The bytes that each file lacks at its end, with the offset of the first.
type Tails = BTreeMap<Ino, (u64, Vec<u8>)>;

/// A stage that the volume has a claim on.
pub(super) struct FoundStage {
    claim: Ino,
    path: PathBuf,
    stage: StageContents,
}

impl FoundStage {
    pub(super) fn claim(&self) -> Ino {
        self.claim
    }

    fn tails(&self, namespace: &Namespace<'_>) -> Tails {
        let mut tails = Tails::new();
        for (ino, offset, bytes) in self.stage.appends() {
            let file = namespace.file(ino).ok().filter(|file| file.record.nlink > 0);
            let Some(file) = file else { continue };
            let (start, tail) = tails.entry(ino).or_insert((file.record.size, Vec::new()));
            // Bytes that the file has already are left alone, since they may have been overwritten.
            let stored = (*start + tail.len() as u64).checked_sub(offset);
            tail.extend(stored.and_then(|stored| bytes.get(stored as usize..)).unwrap_or_default());
        }
        tails.retain(|_, (_, tail)| !tail.is_empty());
        tails
    }
}

impl Volume {
    /// Durably records where a stage is, and returns the claim.
    pub(crate) fn claim_stage(&self, stage: &Stage) -> Result<Ino> {
        let claim =
            ClaimTarget { boot: boot_id(), secret: stage.secret(), path: stage.path().into() };
        if claim.boot.is_empty() && !is_in_memory(&claim.path) {
            return Err(Error::invalid(
                "without /proc/sys, the stage must be on a tmpfs; set stage_dir",
            ));
        }
        let target = claim.encode();
        if target.len() > MAX_TARGET_BYTES {
            return Err(Error::NameTooLong);
        }
        // A full volume must still open, and there is only ever one claim, so it asks for no room.
        let mut store = self.core.begin()?;
        let (ino, mode) = (store.next_ino(), FileKind::Symlink as u32);
        let record = InodeRecord::new(ino, Ino::ROOT, mode, (0, 0), Timestamp::now());
        let size = target.len() as u64;
        store.record(&Op::Inode(InodeRecord { rdev: CLAIM_MARK, size, ..record }));
        store.record(&Op::Target { ino, target: target.into() });
        drop(store);
        self.core.commit().map(|()| ino)
    }

    /// Durably deletes a claim.
    pub(crate) fn drop_claim(&self, claim: Ino) -> Result<()> {
        let namespace = self.core.store.frozen_namespace();
        let has_moved = !namespace.inode(claim).is_ok_and(|inode| is_claim(&inode.record));
        let claims = if has_moved { namespace.claims()? } else { vec![claim] };
        claims.into_iter().for_each(|claim| self.core.delete_if_orphan(claim));
        self.core.commit()
    }

    /// Gives a claim a number that is `lowest` or above, since a received inode needs its own.
    pub(super) fn move_claim(&self, claim: Ino, lowest: Ino) -> Result<()> {
        let mut store = self.core.begin()?;
        let (old, target) = (store.namespace().inode(claim)?, store.namespace().target(claim)?);
        let ino = lowest.max(store.next_ino());
        store.delete(claim);
        store.record(&Op::Inode(InodeRecord { ino, ..old.record }));
        store.record(&Op::Target { ino, target: target.into() });
        Ok(())
    }

    /// Reads the stage that a process has left, if there is one. It is an error only if the stage is
    /// there and cannot be used by this process, as then another may succeed.
    pub(super) fn find_stage(&self) -> Result<Option<FoundStage>> {
        let namespace = self.core.store.frozen_namespace();
        let Some(&claim) = namespace.claims()?.last() else { return Ok(None) };
        let Some(ClaimTarget { boot, secret, path }) =
            ClaimTarget::decode(&namespace.target(claim)?)
        else {
            return Ok(None);
        };
        let refusal = |why: String| {
            Err(Error::Refused(format!(
                "a killed process has left writes in {path:?}, {why}, or remove the file to give them up"
            )))
        };
        let this_boot = boot_id();
        let has_restarted = !boot.is_empty() && !this_boot.is_empty() && boot != this_boot;
        match StageContents::read(&path, secret) {
            Ok(stage) if is_in_memory(&path) || boot == this_boot => {
                Ok(Some(FoundStage { claim, path, stage }))
            }
            Ok(stage) if has_restarted => {
                log::warn!("the stage {path:?} is from before a restart, so it is not taken in");
                Ok(Some(FoundStage { claim, path, stage: stage.emptied() }))
            }
            Ok(_) => refusal(
                "which may be from before a restart; open the volume where /proc/sys can be read"
                    .into(),
            ),
            Err(error) if is_gone(&error) => {
                if !has_restarted {
                    log::warn!(
                        "the last unsynced writes of a killed process are lost, as after a power \
                         cut, because their stage {path:?} cannot be used: {error}"
                    );
                }
                Ok(None)
            }
            Err(error) => refusal(format!(
                "which cannot be read ({error}); open the volume as that file's owner or as root"
            )),
        }
    }

    /// Stores the staged appends. The claim goes last, so the next opener finishes after a crash.
    pub(super) fn take_in(&self, found: &FoundStage) -> Result<()> {
        let tails = found.tails(&self.core.store.frozen_namespace());
        for (&ino, (start, tail)) in &tails {
            let mode = WriteMode { overdraft: true, ..WriteMode::PLAIN };
            let written = match self.write_at(ino, *start, tail, mode) {
                // The block that they continue is lost, and one file must not keep the volume shut.
                Err(Error::Damaged(_)) => self.take_in_after_damage(ino, *start, tail, mode),
                written => written,
            };
            written.map_err(|error| {
                Error::Refused(format!(
                    "the writes that a killed process has left in {:?} cannot be stored ({error}); \
                     open the volume read-only to copy them off, or remove the file to give them up",
                    found.path
                ))
            })?;
        }
        self.core.commit()?;
        let bytes: usize = tails.values().map(|(_, tail)| tail.len()).sum();
        log::info!("took in {bytes} bytes that a killed process had staged");
        // If this is a copy of the volume, the original still needs the stage.
        if found.stage.device == self.device_id() {
            remove_stage(&found.path);
        }
        self.drop_claim(found.claim)
    }

    /// Stores the bytes from the next block on. The damaged block still reads as an error.
    fn take_in_after_damage(
        &self,
        ino: Ino,
        start: u64,
        tail: &[u8],
        mode: WriteMode,
    ) -> Result<()> {
        let next_block = start.next_multiple_of(BLOCK_BYTES);
        let rest = tail.get((next_block - start) as usize..).unwrap_or_default();
        self.write_at(ino, next_block, rest, mode)
    }

    /// Lets a volume that is only read show the staged appends. They stay in the stage.
    pub(super) fn show_staged(&self) -> Result<()> {
        let Some(found) = self.find_stage()? else { return Ok(()) };
        for (ino, (start, tail)) in found.tails(&self.core.store.frozen_namespace()) {
            let first = start / BLOCK_BYTES;
            let mut bytes = vec![0; (start % BLOCK_BYTES) as usize];
            if self.read(ino, first * BLOCK_BYTES, &mut bytes).is_err() {
                // The file ends in a damaged block, which its reader will be told.
                continue;
            }
            bytes.extend(tail);
            for (block, bytes) in (first..).zip(bytes.chunks(BLOCK_SIZE)) {
                self.core.store.lock().extend_in_memory(ino, block, bytes)?;
            }
        }
        Ok(())
    }
}

fn is_gone(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotADirectory, NotFound, UnexpectedEof};
    matches!(error.kind(), NotFound | NotADirectory | InvalidData | UnexpectedEof)
}

/// Removes a stage whose appends are all on the device.
pub(crate) fn remove_stage(path: &Path) {
    if let Err(error) = fs::remove_file(path) {
        log::warn!("cannot remove the stage {path:?}, which is no longer needed: {error}");
    }
}
