//! Several reads of one file at once.

use crate::error::Result;
use crate::units::BLOCK_BYTES;

/// Neighbouring reads are joined into one of at most this length.
const MAX_JOINED_BYTES: u64 = 1 << 20;

/// One read of a batch: see [`File::read_batch`](super::File::read_batch).
#[derive(Debug)]
#[non_exhaustive]
pub struct ReadRequest<'a> {
    /// Where in the file it begins.
    pub offset: u64,
    /// Where the bytes go.
    pub buffer: &'a mut [u8],
    /// The count, which is short only at the file's end, or why this one read failed.
    pub result: Result<usize>,
}

impl<'a> ReadRequest<'a> {
    /// A request to fill `buffer` from `offset` on.
    pub fn new(offset: u64, buffer: &'a mut [u8]) -> ReadRequest<'a> {
        ReadRequest { offset, buffer, result: Ok(0) }
    }

    fn end(&self) -> u64 {
        self.offset.saturating_add(self.buffer.len() as u64)
    }
}

pub fn read(requests: &mut [ReadRequest<'_>], read_at: impl Fn(u64, &mut [u8]) -> Result<usize>) {
    let mut sorted: Vec<_> = requests.iter_mut().collect();
    sorted.sort_unstable_by_key(|request| request.offset);
    let (mut rest, mut joined) = (&mut sorted[..], Vec::new());
    while let Some(first) = rest.first() {
        let (start, mut end, mut count) = (first.offset, first.end(), 1);
        while let Some(next) = rest.get(count)
            && next.offset.saturating_sub(end) < BLOCK_BYTES
            && end.max(next.end()) - start <= MAX_JOINED_BYTES
        {
            (end, count) = (end.max(next.end()), count + 1);
        }
        let (run, later) = rest.split_at_mut(count);
        rest = later;
        // If the joined read fails, each request finds out whether the damage is its own.
        let found = (count > 1).then(|| {
            joined.resize((end - start) as usize, 0);
            read_at(start, &mut joined).ok()
        });
        for request in run {
            request.result = match found.flatten() {
                Some(length) => {
                    let bytes = joined[..length]
                        .get((request.offset - start) as usize..)
                        .unwrap_or_default();
                    let length = bytes.len().min(request.buffer.len());
                    request.buffer[..length].copy_from_slice(&bytes[..length]);
                    Ok(length)
                }
                None => read_at(request.offset, request.buffer),
            };
        }
    }
}
