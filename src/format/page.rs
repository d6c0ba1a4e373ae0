//! Pages, the checksummed blocks that all metadata is made of, and the parity that guards them.

use super::{crc32c, le, put_le};
use crate::units::{BLOCK_SIZE, Block, BlockAddr};

const HEADER: usize = 8;
/// The bytes of a page that are left for its contents.
pub const BODY: usize = BLOCK_SIZE - HEADER;

pub type Magic = [u8; 4];

/// What a page belongs to. A page is valid only under the binding and at the address that it was
/// written for, and the salt is random and never leaves the device, so neither a stale page nor a
/// user's file can pass for one.
#[derive(Clone, Copy, Debug)]
pub struct Binding {
    pub magic: Magic,
    pub salt: u64,
}

impl Binding {
    /// Completes a page whose [`body_mut`] has been filled, and returns its checksum.
    pub fn seal(self, at: BlockAddr, page: &mut Block) -> u32 {
        page.0[4..HEADER].copy_from_slice(&self.magic);
        let checksum = self.checksum(at, page);
        put_le(&mut page.0[..4], checksum.into());
        checksum
    }

    /// The body of a page, if it is valid.
    pub fn open(self, at: BlockAddr, page: &Block) -> Option<&[u8]> {
        let valid = has_magic(page, self.magic) && stored_checksum(page) == self.checksum(at, page);
        valid.then(|| &page.0[HEADER..])
    }

    /// Changes the low half of the salt so that a page, whatever it holds, passes its checksum. A
    /// CRC is linear, so this is Gaussian elimination over the change that each bit makes.
    pub fn fitted_to(self, at: BlockAddr, page: &Block) -> Binding {
        let wanted = scramble(stored_checksum(page) ^ crc32c(&page.0[4..]), UNSCRAMBLE);
        let flipped = |bits: u64| Binding { salt: self.salt ^ bits, ..self };
        let reduce = |basis: &[(u32, u64)], start: (u32, u64)| {
            basis.iter().fold(start, |ours, other| ours.min((ours.0 ^ other.0, ours.1 ^ other.1)))
        };
        let mut basis = Vec::new();
        for bit in (0..32).map(|n| 1 << n) {
            basis.push(reduce(&basis, (flipped(bit).crc(at) ^ self.crc(at), bit)));
        }
        flipped(reduce(&basis, (wanted ^ self.crc(at), 0)).1)
    }

    fn checksum(self, at: BlockAddr, page: &Block) -> u32 {
        crc32c(&page.0[4..]) ^ scramble(self.crc(at), SCRAMBLE)
    }

    fn crc(self, at: BlockAddr) -> u32 {
        let mut bound = [0; 16];
        put_le(&mut bound[..8], self.salt);
        put_le(&mut bound[8..12], at.zone.0.into());
        put_le(&mut bound[12..], at.offset.into());
        crc32c(&bound)
    }
}

const SCRAMBLE: u32 = 0x9e37_79b1;
/// The inverse of [`SCRAMBLE`], modulo 2^32.
const UNSCRAMBLE: u32 = 0x0e8b_2f51;

/// Keeps a page's checksum from being linear in its address. Otherwise the XOR of some pages would
/// be valid as another, and parity that is zeroed or stale would rebuild a page that never was.
fn scramble(value: u32, factor: u32) -> u32 {
    value.wrapping_mul(factor).rotate_left(16).wrapping_mul(factor)
}

pub fn body_mut(page: &mut Block) -> &mut [u8] {
    &mut page.0[HEADER..]
}

pub fn has_magic(page: &Block, magic: Magic) -> bool {
    page.0[4..HEADER] == magic
}

pub fn stored_checksum(page: &Block) -> u32 {
    le(&page.0[..4]) as u32
}

/// Pages in a full stripe. Each stripe is followed by one block, the XOR of its pages.
pub const STRIPE_PAGES: usize = 32;
/// Blocks in a full stripe, parity included.
pub const STRIPE_BLOCKS: usize = STRIPE_PAGES + 1;

/// The blocks that `pages` take with their parity.
pub fn striped_blocks(pages: u64) -> u64 {
    pages + pages.div_ceil(STRIPE_PAGES as u64)
}

/// The position of a page among the blocks of a striped sequence.
pub fn striped_position(page: u64) -> u64 {
    page + page / STRIPE_PAGES as u64
}

pub fn parity(blocks: &[Block]) -> Block {
    let mut sum = Block::ZERO;
    for block in blocks {
        let sum: &mut [u128] = bytemuck::cast_slice_mut(&mut sum.0);
        let words: &[u128] = bytemuck::cast_slice(&block.0);
        sum.iter_mut().zip(words).for_each(|(sum, word)| *sum ^= word);
    }
    sum
}

/// What checking a stripe found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Soundness {
    Sound,
    /// One block was bad, and was rebuilt from the others.
    Mended,
    Damaged,
}

/// Checks a stripe, whose last block is its parity, and rebuilds its page if just one is bad.
/// `address` gives the address of the stripe's nth block.
pub fn mend(
    stripe: &mut [Block],
    binding: Binding,
    address: impl Fn(usize) -> BlockAddr,
) -> Soundness {
    let valid = |index: usize, page: &Block| binding.open(address(index), page).is_some();
    let bad: Vec<_> = (0..stripe.len() - 1).filter(|&i| !valid(i, &stripe[i])).collect();
    let error = parity(stripe);
    match bad[..] {
        [] if error == Block::ZERO => Soundness::Sound,
        [] => Soundness::Mended,
        [index] => {
            stripe[index] = parity(&[stripe[index], error]);
            if valid(index, &stripe[index]) { Soundness::Mended } else { Soundness::Damaged }
        }
        _ => Soundness::Damaged,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::ZoneId;

    const BINDING: Binding = Binding { magic: *b"TEST", salt: 7 };

    fn address(index: usize) -> BlockAddr {
        ZoneId(3).at(index as u32)
    }

    fn stripe() -> Vec<Block> {
        let mut stripe = Block::zeroed_vec(4);
        for (index, page) in stripe.iter_mut().enumerate() {
            body_mut(page).fill(index as u8 + 1);
            BINDING.seal(address(index), page);
        }
        stripe.push(parity(&stripe));
        stripe
    }

    #[test]
    fn a_page_is_valid_only_where_and_for_what_it_was_written() {
        let page = stripe()[0];
        assert!(BINDING.open(address(0), &page).is_some());
        assert!(BINDING.open(address(1), &page).is_none());
        assert!(BINDING.open(ZoneId(4).at(0), &page).is_none());
        assert!(Binding { salt: 8, ..BINDING }.open(address(0), &page).is_none());
        assert!(Binding { magic: *b"ELSE", ..BINDING }.open(address(0), &page).is_none());
    }

    #[test]
    fn any_one_bad_block_of_a_stripe_loses_nothing() {
        assert_eq!(mend(&mut stripe(), BINDING, address), Soundness::Sound);
        for bad in 0..5 {
            let mut damaged = stripe();
            damaged[bad].0[100] ^= 1;
            assert_eq!(mend(&mut damaged, BINDING, address), Soundness::Mended);
            assert!(damaged[..4] == stripe()[..4]);
        }
    }

    #[test]
    fn zeroed_parity_rebuilds_no_page() {
        for bad in 0..4 {
            let mut damaged = stripe();
            (damaged[bad], damaged[4]) = (Block::ZERO, Block::ZERO);
            assert_eq!(mend(&mut damaged, BINDING, address), Soundness::Damaged);
        }
    }

    #[test]
    fn a_salt_fitted_to_one_page_opens_the_others() {
        let (stripe, unknown) = (stripe(), Binding { salt: 5 << 32, ..BINDING });
        let fitted = unknown.fitted_to(address(0), &stripe[0]);
        assert!((0..4).all(|index| fitted.open(address(index), &stripe[index]).is_some()));
    }

    #[test]
    fn two_bad_blocks_of_a_stripe_are_damage() {
        for other in [1, 4] {
            let mut damaged = stripe();
            damaged[0].0[100] ^= 1;
            damaged[other].0[200] ^= 1;
            assert_eq!(mend(&mut damaged, BINDING, address), Soundness::Damaged);
        }
    }
}
