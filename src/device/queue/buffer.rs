//! The data of a queued write.

use std::ops::Range;
use std::sync::Arc;

use crate::blocks::Blocks;
use crate::units::Block;

/// Blocks that several writes may share.
#[derive(Clone)]
pub struct Buffer {
    blocks: Arc<Blocks>,
    range: Range<usize>,
}

impl Buffer {
    pub fn blocks(&self) -> &[Block] {
        &self.blocks[self.range.clone()]
    }

    pub fn slice(&self, range: Range<usize>) -> Buffer {
        assert!(range.end <= self.range.len());
        let start = self.range.start;
        Buffer { blocks: self.blocks.clone(), range: start + range.start..start + range.end }
    }
}

impl<T: Into<Blocks>> From<T> for Buffer {
    fn from(blocks: T) -> Buffer {
        let blocks = blocks.into();
        Buffer { range: 0..blocks.len(), blocks: Arc::new(blocks) }
    }
}
