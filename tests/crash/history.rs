//! What writers did, and the states that a crash at any point of it may leave.
//!
//! Each writer has a directory and a reference model of its own. One counter orders the beginnings
//! and ends of all their actions. A recovered volume must hold a prefix of each writer's actions,
//! and with them every action that ended before one of those, or an acknowledged sync, began.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use zonal::device::sim::SimDevice;
use zonal::{Error, Ino, Volume};

use crate::common::model::{Model, Nodes, read_snapshots, read_tree, without_allocation};
use crate::common::workload::{Action, Workload};

/// The directory that stands for the root of a writer's model.
pub fn home(writer: usize) -> Ino {
    Ino(2 + writer as u64)
}

/// A writer's files after one of its actions, with the holds released.
#[derive(Clone)]
struct State {
    model: Arc<Model>,
    /// The device's count of commands as the action began.
    command: u64,
    began: u64,
    /// When the writer's next change ended.
    outdated: u64,
    /// False after a rollback, when the model does not know which blocks are allocated.
    knows_allocation: bool,
}

impl State {
    fn new(model: &Model, command: u64, began: u64) -> State {
        let model = model.reopened().into();
        State { model, command, began, outdated: u64::MAX, knows_allocation: true }
    }

    fn first(model: &Model) -> Vec<State> {
        vec![State::new(model, 0, 0)]
    }

    fn has_files(&self, found: &Nodes) -> bool {
        match self.knows_allocation {
            true => self.model.nodes == *found,
            false => self.model.nodes == without_allocation(found),
        }
    }
}

/// The states that a volume may be found in.
#[derive(Clone)]
pub struct Expected {
    writers: Vec<Vec<State>>,
    /// When the last acknowledged sync began.
    synced: u64,
}

impl Expected {
    pub fn exactly(models: &[Model]) -> Expected {
        Expected { writers: models.iter().map(State::first).collect(), synced: 0 }
    }

    /// Reads the whole volume, and returns the model that each writer's directory matches.
    pub fn find(&self, volume: &Volume) -> Result<Vec<Model>, String> {
        let (models, inodes) = (self.find_named(volume)?, volume.space().inodes);
        let named = 1 + models.iter().map(|model| model.nodes.len() as u64).sum::<u64>();
        if inodes != named {
            return Err(format!("{inodes} inodes exist and {named} have names"));
        }
        let status = volume.status();
        if status.snapshots != models[0].snapshots.len() as u64
            || (status.snapshots == 0 && status.snapshot_bytes > 0)
        {
            return Err("a snapshot that is gone still holds space".into());
        }
        Ok(models)
    }

    /// The same for a volume on which files without a name may still be held.
    pub fn find_named(&self, volume: &Volume) -> Result<Vec<Model>, String> {
        let (mut horizon, mut latest) = (self.synced, Vec::new());
        for (writer, states) in self.writers.iter().enumerate() {
            let unreadable = |error| format!("unreadable: {error}");
            let found = read_tree(volume, home(writer)).map_err(unreadable)?;
            // Only the first writer takes snapshots, and only its directory is known in them.
            let snapshots = if writer == 0 { read_snapshots(volume, home(0)) } else { Ok(vec![]) };
            let snapshots = snapshots.map_err(unreadable)?;
            let mut matching = states
                .iter()
                .filter(|state| state.has_files(&found) && state.model.snapshots == snapshots);
            let first = matching.next().ok_or(format!(
                "writer {writer}'s files match none of the {} states allowed",
                states.len()
            ))?;
            latest.push((matching.next_back().unwrap_or(first), found.clone()));
            horizon = horizon.max(first.began);
        }
        if latest.iter().any(|(state, _)| state.outdated < horizon) {
            return Err("a change survived, and an earlier one by another writer did not".into());
        }
        Ok(latest
            .into_iter()
            .map(|(state, nodes)| Model { nodes, ..Model::clone(&state.model) })
            .collect())
    }
}

pub struct History {
    writers: Vec<Vec<State>>,
    /// For each sync that succeeded, the device's count of commands then, and when it had begun.
    syncs: Vec<(u64, u64)>,
}

impl History {
    /// Runs one thread for each model, until each has done `actions` or the volume has failed.
    /// `after` is called after each action.
    pub fn record(
        (volume, device): (&Volume, &SimDevice),
        writers: Vec<(Model, Workload)>,
        actions: usize,
        after: &(dyn Fn(&Volume, &SimDevice) + Sync),
    ) -> History {
        let clock = AtomicU64::new(1);
        let (is_alone, takes_snapshots) = (writers.len() == 1, writers[0].1.takes_snapshots);
        let run = |writer, (mut model, mut workload): (Model, Workload)| {
            let (mut states, mut syncs) = (State::first(&model), Vec::new());
            for _ in 0..actions {
                let action = workload.action(&model);
                let (command, began) = (device.commands(), clock.fetch_add(1, SeqCst));
                let may_be_shared = !model.snapshots.is_empty() || (takes_snapshots && !is_alone);
                let Some(done) = perform(volume, writer, &action, &mut model, may_be_shared) else {
                    break;
                };
                if matches!(action, Action::Sync | Action::Confirm | Action::Checkpoint) {
                    syncs.push((device.commands(), began));
                } else if done {
                    states.last_mut().unwrap().outdated = clock.fetch_add(1, SeqCst);
                    states.push(State::new(&model, command, began));
                    if matches!(
                        action,
                        Action::Snapshot(_) | Action::DeleteSnapshot(_) | Action::Receive(_)
                    ) {
                        // It is durable itself. What other writers did meanwhile need not be.
                        let synced = if is_alone { clock.fetch_add(1, SeqCst) } else { began };
                        syncs.push((device.commands(), synced));
                    }
                }
                after(volume, device);
            }
            (states, syncs)
        };
        let (writers, syncs): (_, Vec<_>) = std::thread::scope(|scope| {
            let spawn = |(writer, start)| scope.spawn(move || run(writer, start));
            let threads: Vec<_> = writers.into_iter().enumerate().map(spawn).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).unzip()
        });
        History { writers, syncs: syncs.concat() }
    }

    /// The first writer's files after its last action.
    pub fn last_model(&self) -> Arc<Model> {
        self.writers[0].last().unwrap().model.clone()
    }

    /// Notes that everything has been acknowledged.
    pub fn closed(&mut self, device: &SimDevice) {
        self.syncs.push((device.commands(), u64::MAX));
    }

    /// Notes that the only writer's volume was rolled back to `model`, from the first of these
    /// `commands` on. That begins by closing the volume.
    pub fn rolled_back(&mut self, model: &Model, commands: Range<u64>) {
        self.writers[0].last_mut().unwrap().outdated = u64::MAX - 1;
        let state = State::new(model, commands.start, u64::MAX - 2);
        self.writers[0].push(State { knows_allocation: false, ..state });
        self.syncs.push((commands.end, u64::MAX));
    }

    /// What a crash may leave once the device has completed this many commands.
    pub fn at(&self, command: u64) -> Expected {
        let acknowledged = self.syncs.iter().filter(|sync| sync.0 <= command);
        let synced = acknowledged.map(|sync| sync.1).max().unwrap_or(0);
        let possible = |state: &&State| state.command <= command && state.outdated >= synced;
        let writers = self.writers.iter().map(|all| all.iter().filter(possible).cloned().collect());
        Expected { writers: writers.collect(), synced }
    }
}

/// Runs an action on the volume and the model, and returns whether it was carried out or refused.
/// `None` means that the device has failed.
fn perform(
    volume: &Volume,
    writer: usize,
    action: &Action,
    model: &mut Model,
    may_be_shared: bool,
) -> Option<bool> {
    let placed = in_home(action.clone(), writer);
    match placed.run(volume) {
        Ok(()) => {
            if let Action::Create { directory, name, .. } = &placed {
                let ino = volume.lookup(*directory, name).unwrap().ino.0;
                assert!(model.nodes.keys().all(|old| old.0 < ino), "inode {ino} is out of order");
                model.next = ino;
            }
            assert_eq!(model.apply(action), Ok(()), "{action:?}");
            if let Action::Receive(_) = action {
                model.learn_allocation(volume);
            }
            return Some(true);
        }
        Err(Error::Io(_) | Error::ReadOnly) if volume.status().state == "read-only" => return None,
        Err(Error::NoSpace) => {
            let takes_space = takes_space(action, model) || (may_be_shared && rewrites(action));
            assert!(takes_space, "no space for {action:?}");
        }
        Err(error) => {
            let refusal = model.apply(action).expect_err(&format!("{action:?} gave {error:?}"));
            assert!(format!("{error:?}").starts_with(refusal), "{action:?} gave {error:?}");
        }
    }
    Some(false)
}

fn takes_space(action: &Action, model: &Model) -> bool {
    match *action {
        Action::Write { ino, offset, length, .. } => {
            let mut blocks = offset / 4096..(offset + length as u64).div_ceil(4096);
            blocks.any(|block| !model.nodes[&ino].allocated.contains(&block))
        }
        Action::Allocate { mode, .. } => mode != zonal::Allocate::PunchHole,
        Action::Xattr { ref value, .. } => value.is_some(),
        Action::Create { .. } | Action::Link { .. } | Action::Rename { .. } => true,
        Action::Snapshot(_) | Action::Receive(_) => true,
        _ => false,
    }
}

/// Whether an action may write a block anew, which takes space if a snapshot keeps the old one.
fn rewrites(action: &Action) -> bool {
    match *action {
        Action::Truncate { size, .. } => !size.is_multiple_of(4096),
        Action::Allocate { offset, length, .. } => !(offset | length).is_multiple_of(4096),
        _ => matches!(action, Action::Write { .. }),
    }
}

fn in_home(mut action: Action, writer: usize) -> Action {
    let inodes = match &mut action {
        Action::Create { directory, .. } | Action::Remove { directory, .. } => vec![directory],
        Action::Link { ino, directory, .. } => vec![ino, directory],
        Action::Rename { from, to, .. } => vec![&mut from.0, &mut to.0],
        Action::Write { ino, .. }
        | Action::Truncate { ino, .. }
        | Action::Allocate { ino, .. }
        | Action::Chmod { ino, .. }
        | Action::Xattr { ino, .. }
        | Action::Hold(ino)
        | Action::Release(ino) => vec![ino],
        Action::Sync | Action::Confirm | Action::Checkpoint => vec![],
        Action::Snapshot(_) | Action::DeleteSnapshot(_) | Action::Receive(_) => vec![],
        Action::HideSnapshot(_) | Action::Merge(_) => vec![],
    };
    inodes.into_iter().filter(|ino| **ino == Ino::ROOT).for_each(|ino| *ino = home(writer));
    action
}
