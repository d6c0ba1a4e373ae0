//! Several reads of one file at once. Neighbours are joined, and those that need the device run side
//! by side.

use std::ops::Range;

use parking_lot::Mutex;

use super::helpers::{HELPERS, Helpers};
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

/// Requests that share one read.
struct Run<'a, 'b> {
    bytes: Range<u64>,
    requests: Vec<&'a mut ReadRequest<'b>>,
}

fn runs<'a, 'b>(requests: &'a mut [ReadRequest<'b>]) -> Vec<Run<'a, 'b>> {
    let mut sorted: Vec<_> = requests.iter_mut().collect();
    sorted.sort_unstable_by_key(|request| request.offset);
    let mut runs: Vec<Run> = Vec::new();
    for request in sorted {
        match runs.last_mut() {
            Some(Run { bytes, requests })
                if request.offset.saturating_sub(bytes.end) < BLOCK_BYTES
                    && bytes.end.max(request.end()) - bytes.start <= MAX_JOINED_BYTES =>
            {
                bytes.end = bytes.end.max(request.end());
                requests.push(request);
            }
            _ => runs.push(Run { bytes: request.offset..request.end(), requests: vec![request] }),
        }
    }
    runs
}

impl Run<'_, '_> {
    fn read(self, read_at: impl Fn(u64, &mut [u8]) -> Result<usize>) {
        let Run { bytes: Range { start, end }, requests } = self;
        let read_joined = || {
            let mut joined = vec![0; (end - start) as usize];
            let length = read_at(start, &mut joined).ok()?;
            joined.truncate(length);
            Some(joined)
        };
        // If the joined read fails, each request finds out whether the damage is its own.
        let joined = if requests.len() > 1 { read_joined() } else { None };
        for request in requests {
            request.result = match &joined {
                Some(joined) => {
                    let bytes = joined.get((request.offset - start) as usize..).unwrap_or_default();
                    let length = bytes.len().min(request.buffer.len());
                    request.buffer[..length].copy_from_slice(&bytes[..length]);
                    Ok(length)
                }
                None => read_at(request.offset, request.buffer),
            };
        }
    }
}

pub fn read(
    requests: &mut [ReadRequest<'_>],
    helpers: &Helpers,
    is_cached: impl Fn(Range<u64>) -> bool,
    read_at: impl Fn(u64, &mut [u8]) -> Result<usize> + Sync,
) {
    let (cached, slow): (Vec<_>, Vec<_>) =
        runs(requests).into_iter().partition(|run| is_cached(run.bytes.clone()));
    let wanted = slow.len().saturating_sub(1).min(HELPERS);
    let left = Mutex::new(slow.into_iter().chain(cached));
    let work = || std::iter::from_fn(|| left.lock().next()).for_each(|run| run.read(&read_at));
    match (wanted > 0).then(|| helpers.for_batches()).flatten() {
        Some(pool) => pool.in_place_scope(|scope| {
            (0..wanted).for_each(|_| scope.spawn(|_| work()));
            work();
        }),
        None => work(),
    }
}
