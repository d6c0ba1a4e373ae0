//! Turns a run of small sequential reads into few large ones.

use crate::error::Result;

/// The first read ahead is this long, and each that follows on twice the last, up to the most.
const LEAST_BYTES: usize = 64 << 10;
const MOST_BYTES: usize = 2 << 20;

#[derive(Default)]
pub struct ReadAhead {
    /// The file's bytes from `start`, as they were at `version`.
    bytes: Vec<u8>,
    start: u64,
    version: u64,
    /// Where the last read ended, and how far it read ahead.
    next: u64,
    window: usize,
}

impl ReadAhead {
    /// Reads through `read_at`, from a file that has the `version` now. The count may be short.
    pub fn read(
        &mut self,
        offset: u64,
        buffer: &mut [u8],
        version: u64,
        read_at: impl Fn(u64, &mut [u8]) -> Result<usize>,
    ) -> Result<usize> {
        if self.held_from(offset, version).is_empty() {
            let is_sequential = offset == self.next;
            self.window =
                if is_sequential { (2 * self.window).clamp(LEAST_BYTES, MOST_BYTES) } else { 0 };
            (self.start, self.version) = (offset, version);
            self.bytes.resize(if buffer.len() < self.window { self.window } else { 0 }, 0);
            // Damage further on must not fail this read, so an error only ends the read-ahead.
            let length = if self.bytes.is_empty() {
                0
            } else {
                read_at(offset, &mut self.bytes).unwrap_or(0)
            };
            self.bytes.truncate(length);
        }
        let held = self.held_from(offset, version);
        let length = match held.len().min(buffer.len()) {
            0 => read_at(offset, buffer)?,
            length => {
                buffer[..length].copy_from_slice(&held[..length]);
                length
            }
        };
        self.next = offset + length as u64;
        Ok(length)
    }

    fn held_from(&self, offset: u64, version: u64) -> &[u8] {
        let skip = offset.checked_sub(self.start).filter(|_| version == self.version);
        skip.and_then(|skip| self.bytes.get(usize::try_from(skip).ok()?..)).unwrap_or_default()
    }
}
