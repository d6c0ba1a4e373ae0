//! Writes a checkpoint of the metadata to its zones, and reads one back.

use super::inode::{Body, Inode};
use super::metadata::Metadata;
use super::namespace::Namespace;
use super::tree::Tree;
use crate::device::queue::{Buffer, Queue};
use crate::error::{Error, Result, ensure_sound};
use crate::format::anchor::Root;
use crate::format::checkpoint::{CheckpointRef, Decoder, Encoder};
use crate::format::op::{BATCH, Op, Place, ZoneRecord};
use crate::format::page::{self, STRIPE_BLOCKS, Soundness};
use crate::units::Block;
use crate::zones::frozen::FrozenZones;
use crate::zones::table::HeldOwners;

/// The stripes that are read at a time.
const STRIPES_AT_ONCE: usize = 8;

/// The metadata at one commit. It shares memory with the live metadata and does not change with it.
pub struct PendingCheckpoint {
    /// Its zones are enough for the checkpoint, and its length is not yet known.
    pub(super) root: Root,
    pub(super) preamble: [Op; 2],
    pub(super) zones: FrozenZones,
    pub(super) owners: HeldOwners,
    pub(super) tree: Tree,
    pub(super) damage: Vec<Op>,
}

impl PendingCheckpoint {
    /// Metadata that no journal follows, to be written to the zones of `checkpoint`.
    pub fn of(metadata: &Metadata, checkpoint: CheckpointRef) -> PendingCheckpoint {
        let (now, next_ino, counters) =
            (metadata.when.now, metadata.next_ino, metadata.counters.clone());
        PendingCheckpoint {
            root: Root { checkpoint, journal: None },
            preamble: [
                Op::Progress { now, next_ino, counters },
                Op::Policies(metadata.policies.clone()),
            ],
            zones: FrozenZones::of(&metadata.zones),
            owners: metadata.zones.owners().clone(),
            tree: metadata.tree.clone(),
            damage: metadata.damage.ops(&metadata.zones),
        }
    }

    /// Writes and flushes the checkpoint, and returns the root that the anchors should name.
    pub fn write(self, queue: &Queue) -> Result<Root> {
        let capacity = queue.device().geometry().zone_capacity;
        let Root { checkpoint, journal } = self.root;
        let mut writer = Writer { queue, capacity, checkpoint, encoder: Encoder::default() };
        for op in self.preamble.into_iter().chain(self.zones.records().map(Op::Zone)) {
            writer.push(op)?;
        }
        for (&zone, owners) in &self.owners {
            for owners in owners.chunks(BATCH) {
                writer.push(Op::Owners { zone, owners: owners.to_vec() })?;
            }
        }
        tree_ops(&Namespace::new(&self.tree), |op| writer.push(op))?;
        self.damage.into_iter().try_for_each(|op| writer.push(op))?;
        Ok(Root { checkpoint: writer.finish()?, journal })
    }
}

/// Passes on the operations that build a namespace, in a checkpoint's order. The snapshots come last,
/// so that they keep nothing while the live tree is built.
pub fn tree_ops(namespace: &Namespace<'_>, mut push: impl FnMut(Op) -> Result<()>) -> Result<()> {
    let tree = namespace.tree();
    tree.inodes().try_for_each(|inode| inode_ops(inode, &mut push))?;
    for inline in tree.inline_blocks() {
        let bytes = inline.bytes.to_vec().into();
        push(Op::Inline { ino: inline.ino, block: inline.block, keep: 0, bytes })?;
    }
    let (layers, promised_bytes) = (tree.history.layers(), tree.history.totals().promised_bytes);
    for layer in layers {
        push(Op::Snapshot { record: layer.snapshot.clone(), promised_bytes })?;
    }
    for layer in layers {
        for past in layer.pasts() {
            let (snapshot, ino) = (layer.snapshot.id, past.record.ino);
            past.for_each_piece(|piece| push(Op::Kept { snapshot, ino, piece }))?;
        }
    }
    Ok(())
}

fn inode_ops(inode: &Inode, push: &mut impl FnMut(Op) -> Result<()>) -> Result<()> {
    let ino = inode.record.ino;
    push(Op::Inode(inode.record))?;
    for (name, value) in inode.xattrs() {
        push(Op::Xattr { ino, name: name.to_vec().into(), value: Some(value.to_vec().into()) })?;
    }
    match inode.body() {
        Body::File(file) => {
            let mut rest = file.extents().filter(|extent| extent.place != Place::Inline).peekable();
            while rest.peek().is_some() {
                push(Op::Map { ino, extents: rest.by_ref().take(BATCH).collect() })?;
            }
        }
        Body::Directory(directory) => {
            for entry in directory.entries() {
                push(Op::Link {
                    directory: ino,
                    name: entry.name.to_vec().into(),
                    ino: entry.ino,
                })?;
            }
        }
        Body::Symlink(target) => push(Op::Target { ino, target: target.to_vec().into() })?,
        Body::Special => {}
    }
    Ok(())
}

struct Writer<'a> {
    queue: &'a Queue,
    capacity: u32,
    checkpoint: CheckpointRef,
    encoder: Encoder,
}

impl Writer<'_> {
    fn push(&mut self, op: Op) -> Result<()> {
        self.encoder.push(&op);
        self.write_stripes(false)
    }

    fn write_stripes(&mut self, end: bool) -> Result<()> {
        while let Some(mut stripe) = self.encoder.take_stripe(end) {
            // Only forged metadata, such as more open zones than streams, can break the bound.
            let room = self.checkpoint.zones.len() as u64 * u64::from(self.capacity);
            let fits = self.checkpoint.blocks + (stripe.len() as u64) < room;
            ensure_sound!(fits, "the metadata is larger than it can be; run fsck-zonal");
            for (page, index) in stripe.iter_mut().zip(self.checkpoint.blocks..) {
                self.checkpoint.binding().seal(self.checkpoint.address(index, self.capacity), page);
            }
            stripe.push(page::parity(&stripe));
            let (stripe, mut done) = (Buffer::from(stripe), 0);
            while done < stripe.blocks().len() {
                let at = self.checkpoint.address(self.checkpoint.blocks, self.capacity);
                let length =
                    (stripe.blocks().len() - done).min((self.capacity - at.offset) as usize);
                if at.offset == 0 {
                    self.queue.begin_parked(at.zone)?;
                }
                self.queue.append_parked(at, stripe.slice(done..done + length));
                self.queue.throttle_zone(at.zone)?;
                self.checkpoint.blocks += length as u64;
                done += length;
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Result<CheckpointRef> {
        self.write_stripes(true)?;
        self.checkpoint
            .zones
            .truncate(self.checkpoint.blocks.div_ceil(self.capacity.into()) as usize);
        self.queue.flush(self.queue.next_ticket(), &self.checkpoint.zones)?;
        Ok(self.checkpoint)
    }
}

/// Reads a checkpoint and passes on its operations, and an error wherever some are missing. It goes
/// on for as long as `each` succeeds, and returns the soundness of the worst stripe.
pub fn read(
    queue: &Queue,
    checkpoint: &CheckpointRef,
    mut each: impl FnMut(Result<Op>) -> Result<()>,
) -> Result<Soundness> {
    let capacity = queue.device().geometry().zone_capacity;
    check_shape(checkpoint, capacity)?;
    let (mut decoder, mut worst) = (Decoder::default(), Soundness::Sound);
    for first in (0..checkpoint.blocks).step_by(STRIPES_AT_ONCE * STRIPE_BLOCKS) {
        let length = (checkpoint.blocks - first).min((STRIPES_AT_ONCE * STRIPE_BLOCKS) as u64);
        let (mut blocks, mut done) = (Block::zeroed_vec(length as usize), 0);
        while done < blocks.len() {
            let at = checkpoint.address(first + done as u64, capacity);
            let end = blocks.len().min(done + (capacity - at.offset) as usize);
            queue.read_each(at, &mut blocks[done..end]);
            done = end;
        }
        for (stripe, first) in
            blocks.chunks_mut(STRIPE_BLOCKS).zip((first..).step_by(STRIPE_BLOCKS))
        {
            let address = |index: usize| checkpoint.address(first + index as u64, capacity);
            worst = worst.max(page::mend(stripe, checkpoint.binding(), address));
            for (index, page) in stripe[..stripe.len() - 1].iter().enumerate() {
                let decoded = match checkpoint.binding().open(address(index), page) {
                    Some(body) => decoder.push(body, |op| each(Ok(op))),
                    None => Err(Error::damaged(format!("{} is damaged", address(index)))),
                };
                if let Err(error) = decoded {
                    each(Err(error))?;
                    decoder.skip_page();
                }
            }
        }
    }
    decoder.finish()?;
    Ok(worst)
}

/// Reads a checkpoint, and fails if parity cannot make it whole.
pub fn verify(queue: &Queue, checkpoint: &CheckpointRef) -> Result<Soundness> {
    read(queue, checkpoint, |op| op.map(drop))
}

fn check_shape(checkpoint: &CheckpointRef, capacity: u32) -> Result<()> {
    let fits = checkpoint.blocks.div_ceil(capacity.into()) == checkpoint.zones.len() as u64;
    let distinct = checkpoint.zones.iter().collect::<std::collections::BTreeSet<_>>().len();
    let possible = fits && distinct == checkpoint.zones.len() && checkpoint.lsn.0 < u64::MAX / 2;
    ensure_sound!(possible && checkpoint.blocks > 1, "its length or position is impossible");
    Ok(())
}

/// What loading a checkpoint found.
pub struct Loaded {
    pub soundness: Soundness,
    /// The zones whose recorded count of live blocks is not what the extents add up to.
    pub miscounted: Vec<ZoneRecord>,
}

/// Loads a checkpoint into empty metadata.
pub fn load(queue: &Queue, checkpoint: &CheckpointRef, metadata: &mut Metadata) -> Result<Loaded> {
    let mut records = Vec::new();
    let soundness = read(queue, checkpoint, |op| {
        let op = op?;
        if let Op::Zone(record) = op {
            records.push(record);
        }
        metadata.apply(&op)
    })?;
    records.retain(|record| metadata.zones[record.zone].live != record.live);
    metadata.when.commit = checkpoint.lsn;
    metadata.zones.release_empty();
    Ok(Loaded { soundness, miscounted: records })
}
