//! Moving and exchanging names.

use super::acl::Inheritance;
use super::names::{
    add_name, check_linkable, check_removable, entry, existing, make_inode, remove_name,
};
use super::{Core, NewInode, Volume, trace};
use crate::error::{Error, Result};
use crate::format::op::{Timestamp, cost};
use crate::meta::allocator::Need;
use crate::meta::namespace::Namespace;
use crate::meta::tree::entry_cost;
use crate::recording::Event;
use crate::units::Ino;

/// What a rename does when the new name exists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RenameMode {
    /// Replaces it.
    Replace,
    /// Fails.
    NoReplace,
    /// Swaps the two, and fails if it does not exist.
    Exchange,
}

impl Volume {
    /// Moves a name, atomically.
    pub fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), mode: RenameMode) -> Result<()> {
        self.rename_leaving(None, from, to, mode)
    }

    /// Moves a name and, in the same step, may create an inode with no permissions under the old
    /// one. That is how overlayfs leaves a whiteout.
    pub(crate) fn rename_leaving(
        &self,
        new: Option<&NewInode<'_>>,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        mode: RenameMode,
    ) -> Result<()> {
        if new.is_some() && mode == RenameMode::Exchange {
            return Err(Error::invalid("an exchange leaves no name free"));
        }
        let moving = (from.0 != to.0).then(|| self.core.move_lock.lock());
        let unmovable = if moving.is_some() { self.core.unmovable(from, to)? } else { [None; 2] };
        let (mut ino, mut other) = (Ino::ROOT, None);
        let mut store = self.core.begin_with(|store| {
            (ino, other) = check_rename(&store.namespace(), from, to, mode, unmovable)?;
            let growth = growth(&store.namespace(), (from, ino), (to, other), mode);
            let left = new.map_or(0, |_| cost::INODE + entry_cost(from.1, &[]));
            Ok(Need::named(growth + left))
        })?;
        drop(moving);
        if other == Some(ino) {
            return Ok(());
        }
        let now = Timestamp::now();
        let make = |new| make_inode(&mut store, from.0, from.1, new, Inheritance::default(), now);
        let left = new.map(make).transpose()?;
        remove_name(&mut store, from.0, from.1, ino, now);
        let moved = if mode == RenameMode::Exchange { Event::Exchange } else { Event::Rename };
        self.core.trace(|| moved(trace::entry(from), trace::entry(to)));
        if let Some(left) = left {
            add_name(&mut store, from.0, from.1, left, now);
            self.core.trace(|| Event::Mknod(trace::file(left), trace::entry(from)));
        }
        if let Some(other) = other {
            remove_name(&mut store, to.0, to.1, other, now);
            if mode == RenameMode::Exchange {
                add_name(&mut store, from.0, from.1, other, now);
            }
            self.core.delete_unless_needed(&mut store, other);
        }
        add_name(&mut store, to.0, to.1, ino, now);
        self.core.end_removal(store);
        Ok(())
    }
}

impl Core {
    /// The directories that a rename or an exchange of these names would put within themselves.
    /// The caller holds `move_lock`, since a deep tree takes many holds of the store's lock to climb.
    fn unmovable(&self, from: (Ino, &[u8]), to: (Ino, &[u8])) -> Result<[Option<Ino>; 2]> {
        let store = self.store.lock();
        store.check_writable()?;
        existing(&store.namespace(), from.0, from.1)?;
        entry(&store.namespace(), to.0, to.1)?;
        drop(store);
        Ok([self.store.child_containing(from.0, to.0)?, self.store.child_containing(to.0, from.0)?])
    }
}

/// The checkpoint bytes that a rename adds. An entry that a snapshot keeps frees none.
fn growth(
    namespace: &Namespace<'_>,
    (from, ino): ((Ino, &[u8]), Ino),
    (to, other): ((Ino, &[u8]), Option<Ino>),
    mode: RenameMode,
) -> u64 {
    let freed = |(directory, name), ino| {
        if namespace.keeps_entry(directory, name, ino) { 0 } else { entry_cost(name, &[]) }
    };
    // The bytes that are added and freed when a name gets a new inode.
    let put = |place @ (directory, name), old: Option<Ino>, new| {
        let is_kept = old.is_some_and(|old| namespace.keeps_entry(directory, name, old));
        let vacancy =
            if is_kept { 0 } else { namespace.cost_of_keeping_vacancy(directory, name, new) };
        (entry_cost(name, &[]) + vacancy, old.map_or(0, |old| freed(place, old)))
    };
    let at_source = match other {
        Some(other) if other == ino => return 0,
        Some(other) if mode == RenameMode::Exchange => put(from, Some(ino), other),
        _ => (0, freed(from, ino)),
    };
    let at_target = put(to, other, ino);
    (at_source.0 + at_target.0).saturating_sub(at_source.1 + at_target.1)
}

/// Returns the inode to move, and the one that has the new name now. See [`Core::unmovable`].
fn check_rename(
    namespace: &Namespace<'_>,
    from: (Ino, &[u8]),
    to: (Ino, &[u8]),
    mode: RenameMode,
    unmovable: [Option<Ino>; 2],
) -> Result<(Ino, Option<Ino>)> {
    let check_movable = |ino, into| {
        if unmovable.contains(&Some(ino)) {
            return Err(Error::invalid("a directory cannot be moved into itself"));
        }
        let is_directory = namespace.inode(ino)?.is_directory();
        if is_directory { check_linkable(namespace.inode(into)?) } else { Ok(()) }
    };
    let (ino, other) = (existing(namespace, from.0, from.1)?, entry(namespace, to.0, to.1)?);
    match (mode, other) {
        (RenameMode::NoReplace, Some(_)) => return Err(Error::Exists),
        (RenameMode::Exchange, None) => return Err(Error::NotFound),
        _ if other == Some(ino) => return Ok((ino, other)),
        _ => check_movable(ino, to.0)?,
    }
    match other {
        Some(other) if mode == RenameMode::Exchange => check_movable(other, from.0)?,
        Some(other) => check_removable(namespace, other, namespace.inode(ino)?.is_directory())?,
        None => {}
    }
    Ok((ino, other))
}
