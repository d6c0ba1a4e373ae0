//! A trace as a sequence of block writes that can be played many times.
//!
//! Blocks get dense ids, so that tables follow the working set and not the address space. The
//! sequence lies in an unnamed temporary file, so that memory does not follow its length.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, bail, ensure};
use rustc_hash::FxHashMap;
use zonal::units::BLOCK_BYTES;

use crate::trace::{Op, Reads, Summary, TraceArgs};

const CHUNK_WRITES: usize = 1 << 16;
const NO_ROOM: &str =
    "cannot keep the trace in a temporary file; point TMPDIR at a directory with room";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub volume: u32,
    pub block: u64,
}

/// One block of a request.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(transparent)]
pub struct BlockWrite(u32);

impl BlockWrite {
    const CONTINUES: u32 = 1 << 31;

    /// An index into [`Workload::addresses`].
    pub fn id(self) -> u32 {
        self.0 & !Self::CONTINUES
    }

    /// Whether it belongs to the same request as the write before it.
    pub fn continues(self) -> bool {
        self.0 & Self::CONTINUES != 0
    }
}

pub struct Workload {
    /// The working set, by id.
    pub addresses: Vec<Address>,
    /// How often each block is written, in any unit.
    pub frequencies: Vec<f64>,
    pub writes: u64,
    spool: File,
}

impl Workload {
    /// Reads a trace's writes, rounded outward to whole blocks, and tells the user how it was read.
    pub fn read(args: &TraceArgs) -> Result<Workload> {
        Workload::read_timed(args).map(|(workload, ..)| workload)
    }

    /// Also gives the trace's summary and the seconds from its first request to its last.
    pub fn read_timed(args: &TraceArgs) -> Result<(Workload, Summary, f64)> {
        let mut builder = Builder::new()?;
        let (mut start, mut seconds) = (None, 0.0);
        let summary = args.read(|request| {
            seconds = request.seconds - *start.get_or_insert(request.seconds);
            if request.op != Op::Write || request.length == 0 {
                return Ok(());
            }
            let first = request.offset / BLOCK_BYTES;
            (first..(request.offset + request.length).div_ceil(BLOCK_BYTES)).try_for_each(|block| {
                builder.push(Address { volume: request.volume, block }, block > first)
            })
        })?;
        let workload = builder.finish()?;
        let (format, reads) = (summary.format, summary.counts.reads);
        if workload.writes == 0 {
            summary.tell(&args.name(), Reads::LeftOut);
            bail!(
                "{}: read as {format}, it has {reads} reads and no writes; give a trace with writes",
                args.name()
            );
        }

        let mut note = format!(
            "{}: {format}, {} writes to {} blocks",
            args.name(),
            workload.writes,
            workload.addresses.len()
        );
        if summary.volumes.len() > 1 && args.reading.volume.is_none() {
            note += &format!(" of {} volumes on one device", summary.volumes.len());
        }
        eprintln!("{note}");
        summary.tell(&args.name(), Reads::LeftOut);
        Ok((workload, summary, seconds))
    }

    /// One request for each of `blocks`, on one volume.
    pub fn of_blocks(mut blocks: impl Iterator<Item = u64>) -> Result<Workload> {
        let mut builder = Builder::new()?;
        blocks.try_for_each(|block| builder.push(Address { volume: 0, block }, false))?;
        builder.finish()
    }

    /// Gives `each` all the writes in order, many at a time.
    pub fn play(&self, mut each: impl FnMut(&[BlockWrite]) -> Result<()>) -> Result<()> {
        let mut buffer = vec![BlockWrite(0); CHUNK_WRITES];
        for done in (0..self.writes).step_by(CHUNK_WRITES) {
            let chunk = &mut buffer[..(self.writes - done).min(CHUNK_WRITES as u64) as usize];
            let offset = done * size_of::<BlockWrite>() as u64;
            self.spool.read_exact_at(bytemuck::cast_slice_mut(chunk), offset).context(NO_ROOM)?;
            each(chunk)?;
        }
        Ok(())
    }

    pub fn ids_in_address_order(&self) -> Vec<u32> {
        let mut ids: Vec<u32> = (0..self.addresses.len() as u32).collect();
        ids.sort_unstable_by_key(|&id| self.addresses[id as usize]);
        ids
    }
}

struct Builder {
    ids: FxHashMap<Address, u32>,
    addresses: Vec<Address>,
    frequencies: Vec<f64>,
    writes: u64,
    spool: BufWriter<File>,
}

impl Builder {
    fn new() -> Result<Builder> {
        let spool = BufWriter::with_capacity(256 << 10, tempfile::tempfile().context(NO_ROOM)?);
        Ok(Builder {
            ids: FxHashMap::default(),
            addresses: vec![],
            frequencies: vec![],
            writes: 0,
            spool,
        })
    }

    fn push(&mut self, address: Address, continues: bool) -> Result<()> {
        let id = *self.ids.entry(address).or_insert_with(|| {
            self.addresses.push(address);
            self.frequencies.push(0.0);
            self.addresses.len() as u32 - 1
        });
        ensure!(id < BlockWrite::CONTINUES, "the working set is over 8 TiB; pick one --volume");
        self.frequencies[id as usize] += 1.0;
        self.writes += 1;
        let write = if continues { id | BlockWrite::CONTINUES } else { id };
        self.spool.write_all(&write.to_ne_bytes()).context(NO_ROOM)
    }

    fn finish(self) -> Result<Workload> {
        let Builder { addresses, frequencies, writes, spool, .. } = self;
        let spool = spool.into_inner().map_err(|error| error.into_error()).context(NO_ROOM)?;
        Ok(Workload { addresses, frequencies, writes, spool })
    }
}
