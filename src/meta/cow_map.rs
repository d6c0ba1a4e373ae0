//! An ordered map that is compact and cheap to clone, for inodes, extents and directory entries.
//!
//! Items lie in sorted vectors, the leaves, that clones share until one of them writes. That is how
//! a checkpoint gets its copy without stopping writers. The well-known persistent maps were
//! passed over because their half-empty nodes would double the memory for each extent.

use std::ops::Range;
use std::sync::Arc;

use crate::sync::work;

/// The most items in a leaf.
const LEAF: usize = 128;

/// An item that contains its key.
pub trait Keyed: Clone {
    type Key: Ord + Copy;

    fn key(&self) -> Self::Key;
}

#[derive(Clone)]
pub struct CowMap<T: Keyed>(Shape<T>);

#[derive(Clone)]
enum Shape<T: Keyed> {
    Small(Vec<T>),
    /// No leaf is empty, and there is at least one.
    Large(Arc<Vec<Leaf<T>>>),
}

#[derive(Clone)]
struct Leaf<T: Keyed> {
    first: T::Key,
    items: Arc<Vec<T>>,
}

impl<T: Keyed> Leaf<T> {
    fn new(items: Vec<T>) -> Leaf<T> {
        Leaf { first: items[0].key(), items: Arc::new(items) }
    }

    fn iter(&self) -> std::slice::Iter<'_, T> {
        work::count_items(self.items.len());
        self.items.iter()
    }
}

/// Leaves that have been taken out of a map.
pub struct Leaves<T: Keyed>(std::vec::IntoIter<Leaf<T>>);

impl<T: Keyed> Leaves<T> {
    /// Removes the first leaf, and returns its items.
    pub fn pop(&mut self) -> Option<Arc<Vec<T>>> {
        self.0.next().map(|leaf| leaf.items).inspect(|items| work::count_items(items.len()))
    }
}

impl<T: Keyed> Default for CowMap<T> {
    fn default() -> CowMap<T> {
        CowMap(Shape::Small(Vec::new()))
    }
}

/// The leaf in which `key` is or would be.
fn leaf_of<T: Keyed>(leaves: &[Leaf<T>], key: T::Key) -> usize {
    leaves.partition_point(|leaf| leaf.first <= key).saturating_sub(1)
}

/// The index of the first item whose key is not below `key`.
fn position<T: Keyed>(items: &[T], key: T::Key) -> usize {
    count_leading(items, |item| item.key() < key)
}

/// `partition_point` for a leaf. In a large map each probe misses the cache, and a binary search
/// waits for seven misses in turn. The probes of each round here are independent, so they overlap.
fn count_leading<T>(items: &[T], leads: impl Fn(&T) -> bool) -> usize {
    const ROUNDS: [(usize, usize); 3] = [(16, LEAF / 16), (4, 3), (1, 3)];
    ROUNDS.into_iter().fold(0, |known, (stride, probes)| {
        let passes = |probe: &usize| items.get(known + probe * stride - 1).is_some_and(&leads);
        known + stride * (1..=probes).filter(passes).count()
    })
}

impl<T: Keyed> CowMap<T> {
    pub fn is_empty(&self) -> bool {
        matches!(&self.0, Shape::Small(items) if items.is_empty())
    }

    /// The leaf in which `key` is or would be, and the leaves after it.
    fn seek(&self, key: T::Key) -> (&[T], &[Leaf<T>]) {
        match &self.0 {
            Shape::Small(items) => (items, &[]),
            Shape::Large(leaves) => {
                let index = leaf_of(leaves, key);
                (&leaves[index].items, &leaves[index + 1..])
            }
        }
    }

    pub fn get(&self, key: T::Key) -> Option<&T> {
        self.floor(key).filter(|item| item.key() == key)
    }

    /// The last item whose key is not above `key`.
    pub fn floor(&self, key: T::Key) -> Option<&T> {
        let items = self.seek(key).0;
        items[..count_leading(items, |item| item.key() <= key)].last()
    }

    /// The caller must leave the item's key as it is.
    pub fn get_mut(&mut self, key: T::Key) -> Option<&mut T> {
        let items = match &mut self.0 {
            Shape::Small(items) => items,
            Shape::Large(leaves) => {
                let index = leaf_of(leaves, key);
                Arc::make_mut(&mut Arc::make_mut(leaves)[index].items)
            }
        };
        let index = position(items, key);
        items.get_mut(index).filter(|item| item.key() == key)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        let (items, leaves): (&[T], &[Leaf<T>]) = match &self.0 {
            Shape::Small(items) => (items, &[]),
            Shape::Large(leaves) => (&[], leaves),
        };
        items.iter().chain(leaves.iter().flat_map(Leaf::iter))
    }

    /// The items from `key` on.
    pub fn iter_from(&self, key: T::Key) -> impl Iterator<Item = &T> {
        let (items, leaves) = self.seek(key);
        items[position(items, key)..].iter().chain(leaves.iter().flat_map(Leaf::iter))
    }

    /// The items from [`CowMap::floor`] on, or all if there is no such item.
    pub fn iter_from_floor(&self, key: T::Key) -> impl Iterator<Item = &T> {
        let (items, leaves) = self.seek(key);
        let floor = count_leading(items, |item| item.key() <= key).saturating_sub(1);
        items[floor..].iter().chain(leaves.iter().flat_map(Leaf::iter))
    }

    /// Visits every item. The caller must leave their keys as they are.
    pub fn for_each_mut(&mut self, mut visit: impl FnMut(&mut T)) {
        match &mut self.0 {
            Shape::Small(items) => items.iter_mut().for_each(visit),
            Shape::Large(leaves) => {
                for leaf in Arc::make_mut(leaves) {
                    Arc::make_mut(&mut leaf.items).iter_mut().for_each(&mut visit);
                }
            }
        }
    }

    /// Adds an item, and returns the one with the same key that it replaces.
    pub fn insert(&mut self, item: T) -> Option<T> {
        let leaves = match &mut self.0 {
            Shape::Small(items) if items.len() < LEAF => return insert_into(items, item),
            Shape::Small(items) => {
                self.0 = Shape::Large(Arc::new(vec![Leaf::new(std::mem::take(items))]));
                return self.insert(item);
            }
            Shape::Large(leaves) => Arc::make_mut(leaves),
        };
        let (key, index) = (item.key(), leaf_of(leaves, item.key()));
        let last = index + 1 == leaves.len();
        let leaf = &mut leaves[index];
        if last && leaf.items.len() == LEAF && leaf.items[LEAF - 1].key() < key {
            // Keys that arrive in order leave full leaves behind them.
            leaves.push(Leaf::new(vec![item]));
            return None;
        }
        leaf.first = leaf.first.min(key);
        let items = Arc::make_mut(&mut leaf.items);
        let replaced = insert_into(items, item);
        if items.len() > LEAF {
            let upper = items.split_off(LEAF / 2);
            items.shrink_to_fit();
            leaves.insert(index + 1, Leaf::new(upper));
        }
        replaced
    }

    pub fn remove(&mut self, key: T::Key) -> Option<T> {
        let mut removed = None;
        self.edit_leaves(key, key, |items| {
            let index = position(items, key);
            if items.get(index).is_some_and(|item| item.key() == key) {
                removed = Some(items.remove(index));
            }
        });
        removed
    }

    /// Removes the items whose keys are in `keys`.
    pub fn remove_range(&mut self, keys: Range<T::Key>) {
        let any = || self.iter_from(keys.start).next().is_some_and(|item| item.key() < keys.end);
        if !keys.is_empty() && any() {
            self.edit_leaves(keys.start, keys.end, |items| {
                items.drain(position(items, keys.start)..position(items, keys.end));
            });
        }
    }

    /// Takes out the leaves that lie wholly within `keys`, if there are at least `fewest`. It looks
    /// at no item. The leaves at both ends of the range stay.
    pub fn take_leaves(&mut self, keys: Range<T::Key>, fewest: usize) -> Option<Leaves<T>> {
        let Shape::Large(leaves) = &mut self.0 else { return None };
        let inner = leaf_of(leaves, keys.start) + 1..leaf_of(leaves, keys.end);
        (inner.len() >= fewest.max(1))
            .then(|| Leaves(Arc::make_mut(leaves).drain(inner).collect::<Vec<_>>().into_iter()))
    }

    /// Lets `shrink` remove items from each leaf that keys from `first` to `last` could be in.
    fn edit_leaves(&mut self, first: T::Key, last: T::Key, mut shrink: impl FnMut(&mut Vec<T>)) {
        let mut shrink = |items: &mut Vec<T>| {
            shrink(items);
            if items.capacity() > items.len() + 2 * growth(items.len()) {
                items.shrink_to_fit();
            }
        };
        let leaves = match &mut self.0 {
            Shape::Small(items) => return shrink(items),
            Shape::Large(leaves) => Arc::make_mut(leaves),
        };
        let touched = leaf_of(leaves, first)..leaf_of(leaves, last) + 1;
        let mut emptied = false;
        for leaf in &mut leaves[touched.clone()] {
            shrink(Arc::make_mut(&mut leaf.items));
            match leaf.items.first() {
                Some(item) => leaf.first = item.key(),
                None => emptied = true,
            }
        }
        if emptied {
            leaves.extract_if(touched.clone(), |leaf| leaf.items.is_empty()).for_each(drop);
        }
        // Sparse neighbours are joined, so that memory follows the number of items.
        for index in [touched.start + 1, touched.start] {
            if (1..leaves.len()).contains(&index)
                && leaves[index - 1].items.len() + leaves[index].items.len() <= LEAF / 2
            {
                let upper = Arc::unwrap_or_clone(leaves.remove(index).items);
                let lower = Arc::make_mut(&mut leaves[index - 1].items);
                lower.reserve_exact(upper.len());
                lower.extend(upper);
            }
        }
        if leaves.is_empty() {
            *self = CowMap::default();
        }
    }
}

/// The room that a vector of `length` items gains when it is full. Doubling would waste a third.
fn growth(length: usize) -> usize {
    (length / 2).clamp(1, 8)
}

fn insert_into<T: Keyed>(items: &mut Vec<T>, item: T) -> Option<T> {
    let index = position(items, item.key());
    if let Some(old) = items.get_mut(index).filter(|old| old.key() == item.key()) {
        return Some(std::mem::replace(old, item));
    }
    if items.len() == items.capacity() {
        items.reserve_exact(growth(items.len()));
    }
    items.insert(index, item);
    None
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    impl Keyed for (u32, u32) {
        type Key = u32;

        fn key(&self) -> u32 {
            self.0
        }
    }

    fn assert_same(map: &CowMap<(u32, u32)>, model: &BTreeMap<u32, u32>) {
        assert!(map.iter().copied().eq(model.iter().map(|(&key, &value)| (key, value))));
        assert_eq!(map.is_empty(), model.is_empty());
    }

    #[test]
    fn it_agrees_with_a_b_tree_and_its_clones_never_change() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut map, mut model) = (CowMap::default(), BTreeMap::new());
            let mut clones = Vec::new();
            for step in 0..20_000 {
                let key = if seed % 2 == 0 { rng.u32(..4000) } else { step / 4 + rng.u32(..9) };
                let removing = step / 5000 % 2 == 1;
                match rng.u32(..100) {
                    0 if removing => {
                        let keys = key..key + rng.u32(..900);
                        map.remove_range(keys.clone());
                        model.retain(|key, _| !keys.contains(key));
                        assert_same(&map, &model);
                    }
                    1..60 if removing => {
                        assert_eq!(map.remove(key).map(|i| i.1), model.remove(&key))
                    }
                    60..70 => {
                        map.get_mut(key).into_iter().for_each(|item| item.1 += 1);
                        model.get_mut(&key).into_iter().for_each(|value| *value += 1);
                    }
                    _ => assert_eq!(map.insert((key, step)).map(|i| i.1), model.insert(key, step)),
                }
                let probe = rng.u32(..5000);
                let pair = |(&key, &value): (&u32, &u32)| (key, value);
                assert_eq!(map.floor(probe).copied(), model.range(..=probe).next_back().map(pair));
                assert_eq!(
                    map.iter_from(probe).next().copied(),
                    model.range(probe..).next().map(pair)
                );
                let first = map.floor(probe).or(map.iter().next());
                assert_eq!(map.iter_from_floor(probe).next(), first);
                if step % 1000 == 0 {
                    clones.push((map.clone(), model.clone()));
                }
            }
            map.remove_range(0..u32::MAX);
            assert_same(&map, &BTreeMap::new());
            clones.iter().for_each(|(map, model)| assert_same(map, model));
        }
    }
}
