//! An array that is cheap to clone. Clones share its chunks until one of them writes.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use crate::sync::work;

/// The items in a chunk.
const CHUNK: usize = 256;

#[derive(Clone)]
pub struct Chunked<T>(Vec<Arc<[T]>>);

impl<T: Clone> Chunked<T> {
    pub fn empty() -> Chunked<T> {
        Chunked(Vec::new())
    }

    pub fn extend(&mut self, items: &[T]) {
        let last = self.0.pop().unwrap_or_default();
        self.0.extend([&last, items].concat().chunks(CHUNK).map(Arc::from));
    }

    pub fn len(&self) -> usize {
        self.0.last().map_or(0, |last| (self.0.len() - 1) * CHUNK + last.len())
    }

    pub fn get(&self, index: usize) -> Option<&T> {
        self.0.get(index / CHUNK)?.get(index % CHUNK)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().inspect(|chunk| work::count_items(chunk.len())).flat_map(|chunk| chunk.iter())
    }
}

impl<T> Index<usize> for Chunked<T> {
    type Output = T;

    fn index(&self, index: usize) -> &T {
        &self.0[index / CHUNK][index % CHUNK]
    }
}

impl<T: Clone> IndexMut<usize> for Chunked<T> {
    fn index_mut(&mut self, index: usize) -> &mut T {
        &mut Arc::make_mut(&mut self.0[index / CHUNK])[index % CHUNK]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clone_does_not_see_later_changes() {
        for length in [1, CHUNK - 1, CHUNK, 2 * CHUNK + 1] {
            let mut array = Chunked::empty();
            Vec::from_iter(0..length).chunks(100).for_each(|items| array.extend(items));
            let clone = array.clone();
            (0..length).for_each(|index| array[index] += 1);
            assert!(clone.iter().copied().eq(0..length) && array.iter().copied().eq(1..=length));
            assert_eq!(
                (array.len(), array.get(length - 1), array.get(length)),
                (length, Some(&length), None)
            );
        }
    }
}
