//! Opening whatever can be read of a volume, so that it can be copied off before any repair.

use std::path::Path;
use std::sync::Arc;

use super::{Options, Volume};
use crate::check::{self, Fate};
use crate::device::queue::Queue;
use crate::error::{Error, Result, ensure_sound};
use crate::meta::anchors::Anchors;
use crate::meta::metadata::Metadata;
use crate::meta::{recovery, structure, two_devices};

impl Volume {
    /// Opens a volume read-only. If its metadata is damaged, shows it as a repair would leave it,
    /// and lists the damage and the files that have lost their names to it. A device that is
    /// missing or stale counts as damage.
    #[doc(hidden)]
    pub fn open_for_salvage(
        path: &Path,
        second_path: Option<&Path>,
    ) -> Result<(Volume, Vec<String>)> {
        let (device, absence) = two_devices::open_for_salvage(path, second_path)?;
        let queue = Arc::new(Queue::new(device));
        let (anchors, mismatch) = match recovery::read_anchors(&queue) {
            Ok(anchors) => (anchors, None),
            Err(error) => {
                (Anchors::read_first_device(&queue)?, absence.or(Some(error.to_string())))
            }
        };
        let (metadata, mut losses) = match whole_metadata(&queue, &anchors) {
            Ok(metadata) => (metadata, Vec::new()),
            Err(Error::Damaged(damage)) => {
                let (metadata, files) = check::salvage(&queue, &anchors)?;
                let first = format!("{damage}; reading what is left, which may lack some files");
                let nameless = files.iter().filter(|file| file.fate != Fate::Kept);
                (metadata, [first].into_iter().chain(nameless.map(ToString::to_string)).collect())
            }
            Err(other) => return Err(other),
        };
        losses.splice(..0, mismatch.map(|why| format!("{why}; reading what is left")));
        let options = Options { read_only: true, ..Options::default() };
        let volume = Volume::assemble(queue, anchors, metadata, &options)?;
        losses.extend(volume.show_staged().err().map(|error| error.to_string()));
        Ok((volume, losses))
    }
}

fn whole_metadata(queue: &Queue, anchors: &Anchors) -> Result<Metadata> {
    let recovered = recovery::recover(queue, anchors)?;
    if let Some(flaw) = structure::check(&recovered.metadata).first() {
        return Err(Error::damaged(format!("the tree is damaged: {flaw}")));
    }
    if let Some(fault) = recovered.stale_device {
        return Err(Error::damaged(fault));
    }
    let whole = recovered.replay.is_none_or(|replay| replay.damage.is_none());
    ensure_sound!(whole, "the journal is damaged");
    Ok(recovered.metadata)
}
