//! Makes the draft one tree with the right link counts, and says which files lost what.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::draft::Draft;
use super::node::Node;
use super::{Outcome, contents};
use crate::check::paths::{self, Paths};
use crate::check::{DamagedFile, Fate};
use crate::format::NUMBER_LIMIT;
use crate::format::op::{InodeRecord, Timestamp};
use crate::meta::inode::FileKind;
use crate::meta::namespace::is_claim;
use crate::units::{BLOCK_BYTES, Ino};

const LOST_AND_FOUND: &[u8] = b"lost+found";
/// Inode numbers that are left out after metadata was lost, since it may have used some.
const SKIPPED_NUMBERS: u64 = 1 << 20;

pub fn mend(draft: &mut Draft, older: &Draft, outcome: &mut Outcome) {
    let highest = draft.nodes.keys().next_back().map_or(0, |ino| ino.0);
    let skipped = if draft.whole { 0 } else { SKIPPED_NUMBERS };
    draft.next_ino = Ino((draft.next_ino.0.max(highest + 1) + skipped).min(NUMBER_LIMIT));

    make_records(draft, outcome);
    borrow_entries(draft, older);
    let mut former = paths_in(draft);
    for (directory, name, ino) in &draft.unverified_names {
        former.add(*directory, name, *ino);
    }
    for (&directory, node) in &older.nodes {
        node.entries.iter().for_each(|(name, &ino)| former.add(directory, name, ino));
    }
    let gone = drop_bad_entries(draft);
    outcome.lossy |= !gone.is_empty();
    let claims: Vec<_> = draft.nodes.extract_if(.., |_, node| is_claim(record(node))).collect();
    let moved = adopt_orphans(draft, &former, outcome);
    count_links(draft);
    // Staged appends continue the files as they were, so they fit only if nothing has been lost.
    if !outcome.lossy {
        draft.nodes.extend(claims);
    } else if !claims.is_empty() {
        outcome.notes.push("the writes that a killed process had staged are given up".into());
    }

    let present = paths_in(draft);
    let mut list = |ino: Ino, lost_bytes, fate| {
        let path = if fate == Fate::Kept { &present } else { &former }.display(ino);
        outcome.damaged_files.push(DamagedFile { path, inode: ino.0, lost_bytes, fate });
    };
    for (&ino, node) in &draft.nodes {
        let lost_bytes = node.lost_blocks() * BLOCK_BYTES;
        if node.suspect {
            list(ino, lost_bytes, Fate::Moved(present.display(ino)));
        } else if lost_bytes > 0 {
            list(ino, lost_bytes, Fate::Kept);
        }
    }
    gone.into_iter().for_each(|ino| list(ino, 0, Fate::Gone));
    for ino in moved.into_iter().filter(|ino| !draft.nodes[ino].suspect) {
        outcome.notes.push(format!("inode {ino} had no name, and is now {}", present.display(ino)));
    }
}

fn paths_in(draft: &Draft) -> Paths {
    let mut paths = Paths::default();
    for (&directory, node) in &draft.nodes {
        node.entries.iter().for_each(|(name, &ino)| paths.add(directory, name, ino));
    }
    paths
}

fn is_directory(node: &Node) -> bool {
    node.kind() == Some(FileKind::Directory)
}

fn record(node: &mut Node) -> &mut InodeRecord {
    node.record.as_mut().expect("every inode has been given a record")
}

/// A record that gives access only to `owner`, since the real permissions are not known.
fn private_record(ino: Ino, kind: FileKind, owner: (u32, u32)) -> InodeRecord {
    let mode = kind as u32 | if kind == FileKind::Directory { 0o700 } else { 0o600 };
    InodeRecord { nlink: 1, ..InodeRecord::new(ino, Ino::ROOT, mode, owner, Timestamp::now()) }
}

/// The owner of inodes that repair creates. It is the root directory's owner, since that is the
/// user who mounts an image file.
fn owner(draft: &Draft) -> (u32, u32) {
    let caller = (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw());
    let root = draft.nodes.get(&Ino::ROOT).and_then(|root| root.record);
    root.map_or(caller, |root| (root.uid, root.gid))
}

/// Gives a record to each inode that is known only by its contents or by its children.
fn make_records(draft: &mut Draft, outcome: &mut Outcome) {
    if draft.nodes.get(&Ino::ROOT).is_some_and(|root| root.record.is_some() && !is_directory(root))
    {
        draft.nodes.remove(&Ino::ROOT);
    }
    let linked = draft.nodes.values().filter_map(|node| node.record).filter(|r| r.nlink > 0);
    let mut parents: BTreeSet<Ino> = linked.map(|record| record.parent).collect();
    parents.retain(|&ino| draft.is_missing(ino) && !draft.deleted.contains(&ino));
    parents.insert(Ino::ROOT);
    for &ino in &parents {
        draft.node(ino);
    }
    let owner = owner(draft);
    draft.nodes.retain(|&ino, node| {
        if node.record.is_none() {
            let (kind, size) = if parents.contains(&ino) || !node.entries.is_empty() {
                outcome.loss(format!(
                    "directory {ino} has lost its owner and mode, and is now private"
                ));
                node.unmap(0..NUMBER_LIMIT);
                node.suspect = false;
                (FileKind::Directory, 0)
            } else if node.target.is_empty() {
                node.suspect = true;
                (FileKind::File, contents::size(node))
            } else {
                node.unmap(0..NUMBER_LIMIT);
                (FileKind::Symlink, node.target.len() as u64)
            };
            node.record = Some(InodeRecord { size, ..private_record(ino, kind, owner) });
            if (kind, size) == (FileKind::File, 0) {
                return false;
            }
        }
        if !is_directory(node) {
            node.entries.clear();
        }
        node.suspect &= node.kind() == Some(FileKind::File);
        node.kind() != Some(FileKind::Symlink) || !node.target.is_empty()
    });
}

/// Gives inodes that have no name the one they had before, in a directory that has lost entries.
fn borrow_entries(draft: &mut Draft, older: &Draft) {
    let named = paths_in(draft);
    for (directory, old) in &older.nodes {
        for (name, &ino) in old.entries.iter().filter(|&(_, &ino)| !named.has_name(ino)) {
            let child = draft.nodes.get(&ino).and_then(|node| node.record);
            if child.is_some_and(|child| child.parent == *directory && child.nlink > 0)
                && let Some(node) = draft.nodes.get_mut(directory)
                && is_directory(node)
                && !node.unknown.is_empty()
            {
                node.entries.entry(name.clone()).or_insert(ino);
            }
        }
    }
}

/// Removes the entries of suspect files, of the root, and of inodes that do not exist, and leaves
/// each directory one name. Returns the inodes that were named and do not exist.
fn drop_bad_entries(draft: &mut Draft) -> BTreeSet<Ino> {
    let (mut gone, mut bad) = (BTreeSet::new(), Vec::new());
    let mut directories: HashMap<Ino, (Ino, &[u8])> = HashMap::new();
    for (&directory, node) in &draft.nodes {
        for (name, &ino) in &node.entries {
            let Some(child) = draft.nodes.get(&ino) else {
                gone.insert(ino);
                bad.push((directory, name.clone()));
                continue;
            };
            let in_parent = child.record.is_some_and(|record| record.parent == directory);
            let second = directories.contains_key(&ino) && !in_parent;
            if child.suspect || ino == Ino::ROOT || second {
                bad.push((directory, name.clone()));
            } else if is_directory(child) {
                let displaced = directories.insert(ino, (directory, name));
                bad.extend(displaced.map(|(directory, name)| (directory, name.into())));
            }
        }
    }
    for (directory, name) in bad {
        draft.node(directory).entries.remove(&name);
    }
    gone.extend(
        draft
            .unverified_names
            .iter()
            .map(|&(.., ino)| ino)
            .filter(|i| !draft.nodes.contains_key(i)),
    );
    gone.retain(|ino| !draft.deleted.contains(ino));
    gone
}

fn visit(draft: &Draft, from: Ino, reached: &mut HashSet<Ino>) {
    let mut to_visit = vec![from];
    while let Some(ino) = to_visit.pop() {
        if reached.insert(ino) {
            to_visit.extend(draft.nodes[&ino].entries.values());
        }
    }
}

/// Puts whatever no path leads to in lost+found, and returns it. An inode that had lost its last
/// link is deleted, as a mount would do.
fn adopt_orphans(draft: &mut Draft, former: &Paths, outcome: &mut Outcome) -> Vec<Ino> {
    let mut holders: HashMap<Ino, Ino> = HashMap::new();
    for (&directory, node) in &draft.nodes {
        holders.extend(node.entries.values().map(|&ino| (ino, directory)));
    }
    draft.nodes.retain(|ino, node| {
        let wanted = *ino == Ino::ROOT || holders.contains_key(ino) || !node.entries.is_empty();
        wanted || record(node).nlink > 0
    });
    let (mut reached, mut orphans) = (HashSet::new(), Vec::new());
    visit(draft, Ino::ROOT, &mut reached);
    for ino in draft.nodes.keys().copied().collect::<Vec<_>>() {
        if reached.contains(&ino) {
            continue;
        }
        // Go up to a directory that has no parent, or to where a cycle closes.
        let (mut top, mut seen) = (ino, HashSet::new());
        while let Some(&holder) = holders.get(&top) {
            if !seen.insert(top) {
                draft.node(holder).entries.retain(|_, ino| *ino != top);
                break;
            }
            top = holder;
        }
        visit(draft, top, &mut reached);
        orphans.push(top);
    }
    if !orphans.is_empty() {
        let mut lost_and_found = LostAndFound::new(draft, &orphans);
        orphans.iter().for_each(|&ino| lost_and_found.take_in(draft, ino, former));
        outcome.lossy |= orphans.iter().any(|ino| draft.nodes[ino].suspect);
    }
    orphans
}

/// lost+found, where an inode gets the path that it had, as far as that is known.
struct LostAndFound {
    top: Ino,
    /// The directories made for those paths.
    made: HashSet<Ino>,
}

impl LostAndFound {
    fn new(draft: &mut Draft, orphans: &[Ino]) -> LostAndFound {
        let mut name = LOST_AND_FOUND.to_vec();
        for attempt in 1.. {
            match draft.nodes[&Ino::ROOT].entries.get(&name[..]) {
                Some(&top) if is_directory(&draft.nodes[&top]) && !orphans.contains(&top) => {
                    return LostAndFound { top, made: HashSet::new() };
                }
                Some(_) => name = [LOST_AND_FOUND, format!(".{attempt}").as_bytes()].concat(),
                None => break,
            }
        }
        LostAndFound { top: make_directory(draft, Ino::ROOT, &name), made: HashSet::new() }
    }

    fn take_in(&mut self, draft: &mut Draft, ino: Ino, former: &Paths) {
        let mut path = former.components(ino);
        let mut name = path.pop().unwrap_or_else(|| paths::number(ino));
        if let (true, Some(record)) = (!former.has_name(ino), draft.nodes[&ino].record) {
            path = former.components(record.parent);
        }
        let mut directory = self.top;
        for step in path {
            directory = match draft.nodes[&directory].entries.get(&step) {
                Some(made) if self.made.contains(made) => *made,
                Some(_) => break,
                None => make_directory(draft, directory, &step),
            };
            self.made.insert(directory);
        }
        let entries = &mut draft.node(directory).entries;
        for attempt in 1.. {
            if !entries.contains_key(&name) {
                break;
            }
            name = format!("#{ino}.{attempt}").into_bytes().into();
        }
        entries.insert(name, ino);
    }
}

fn make_directory(draft: &mut Draft, parent: Ino, name: &[u8]) -> Ino {
    // Only forged metadata leaves no numbers, and then any unused one will do.
    let unused = (draft.next_ino.0..NUMBER_LIMIT).chain(2..).map(Ino);
    let ino = { unused }.find(|ino| !draft.nodes.contains_key(ino)).expect("numbers never end");
    draft.next_ino = draft.next_ino.max(Ino(ino.0 + 1));
    let record = Some(private_record(ino, FileKind::Directory, owner(draft)));
    draft.nodes.insert(ino, Node { record, ..Node::default() });
    draft.node(parent).entries.insert(name.into(), ino);
    ino
}

fn count_links(draft: &mut Draft) {
    // Each inode's names, its subdirectories, and a directory that names it.
    let mut links = BTreeMap::from([(Ino::ROOT, (1, 0, Ino::ROOT))]);
    for (&directory, node) in &draft.nodes {
        for &ino in node.entries.values() {
            let (names, _, parent) = links.entry(ino).or_insert((0, 0, directory));
            (*names, *parent) = (*names + 1, directory);
            let (_, subdirectories, _) = links.entry(directory).or_insert((0, 0, directory));
            *subdirectories += u32::from(is_directory(&draft.nodes[&ino]));
        }
    }
    for (ino, node) in &mut draft.nodes {
        let (names, subdirectories, parent) = links[ino];
        let nlink = if is_directory(node) { 2 + subdirectories } else { names };
        let record = record(node);
        (record.nlink, record.parent) = (nlink, parent);
    }
}
