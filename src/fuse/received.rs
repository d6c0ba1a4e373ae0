//! Keeps the kernel's caches true when a received snapshot changes the files of a mount.

use super::handles::Handles;
use super::options::MountOptions;
use super::page_cache::PageCache;
use super::stale_files::StaleFiles;
use crate::control::{Replaced, Work};
use crate::error::{Error, Result};
use crate::volume::Volume;

/// What the daemon knows of the kernel's side of a mount.
pub struct Kernel<'a> {
    pub volume: &'a Volume,
    pub options: &'a MountOptions,
    pub handles: &'a Handles,
    pub cache: &'a PageCache,
    pub stale_files: &'a StaleFiles,
}

impl Kernel<'_> {
    /// Does `work`, which makes the changes, within `drained`. A request thread must not call this.
    pub fn replace(
        &self,
        replaced: &Replaced,
        work: Work<'_>,
        drained: impl FnOnce(Work<'_>) -> Result<()>,
    ) -> Result<()> {
        if replaced.brings_acls && !self.options.acl {
            return Err(Error::Refused(
                "the stream has ACLs, which noacl would not enforce; mount it without that".into(),
            ));
        }
        let mut has_changed = false;
        let result = drained(&mut || {
            let _replacing = self.stale_files.begin_replacing();
            self.check_for_writers(replaced)?;
            let result = work();
            // If only the commit has failed, the volume shows the new files all the same.
            has_changed = result.is_ok() || !self.volume.is_writable();
            if has_changed {
                self.mark_files(replaced);
            }
            result
        });
        if has_changed {
            replaced.inodes.keys().for_each(|&ino| self.cache.forget_inode(ino));
            // The kernel answers a request for the size alone itself, for as long as it has the name.
            let names = self.volume.names_of_held(replaced.files().map(|(ino, _)| ino));
            for (directory, name) in replaced.entries.iter().chain(&names) {
                self.cache.forget_name(*directory, name);
            }
        }
        result
    }

    /// The kernel would accept writes to a stale file, and could not store them.
    fn check_for_writers(&self, replaced: &Replaced) -> Result<()> {
        let Some((ino, _)) = replaced.files().find(|&(ino, _)| self.handles.has_writers(ino))
        else {
            return Ok(());
        };
        let path = self.volume.path(ino).unwrap_or_else(|| format!("inode {ino}").into());
        Err(Error::Refused(format!("the stream changes {path:?}, which is open for writing")))
    }

    fn mark_files(&self, replaced: &Replaced) {
        for (ino, _) in replaced.files() {
            match self.volume.attr(ino) {
                Ok(_) => self.stale_files.mark_replaced(ino),
                Err(_) => self.stale_files.forget(ino),
            }
        }
    }
}
