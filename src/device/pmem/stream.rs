//! Copies that are durable on persistent memory when they return.
//!
//! Every write is whole, aligned blocks, so non-temporal stores cover all of it and no cache line
//! is left to write back with `clwb`. A fence orders only its own processor's stores, so each
//! write ends with one and does not leave it to a flush on another thread.

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::{__m128i, __m256i, _mm_sfence, _mm_stream_si128, _mm256_stream_si256};

use crate::units::Block;

/// Writes the parts one after another from `to`, which must be valid for writes of all of them
/// and overlap none.
pub(super) type Stream = unsafe fn(to: *mut Block, parts: &[&[Block]]);

/// The copy routines that this processor supports, fastest first.
pub(super) fn available() -> impl Iterator<Item = Stream> {
    let ways: &[(bool, Stream)] = &[
        #[cfg(target_arch = "x86_64")]
        (is_x86_feature_detected!("avx"), stream_avx),
        #[cfg(target_arch = "x86_64")]
        (true, stream_sse2),
    ];
    let usable: Vec<_> = ways.iter().filter(|way| way.0).map(|way| way.1).collect();
    usable.into_iter()
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx")]
unsafe fn stream_avx(to: *mut Block, parts: &[&[Block]]) {
    let mut to = to.cast::<__m256i>();
    for part in parts {
        for &lane in bytemuck::cast_slice::<_, __m256i>(part) {
            // SAFETY: the caller vouches for the range, and a block's alignment is a lane's too.
            unsafe {
                _mm256_stream_si256(to, lane);
                to = to.add(1);
            }
        }
    }
    _mm_sfence();
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse2")]
unsafe fn stream_sse2(to: *mut Block, parts: &[&[Block]]) {
    let mut to = to.cast::<__m128i>();
    for part in parts {
        for &lane in bytemuck::cast_slice::<_, __m128i>(part) {
            // SAFETY: the caller vouches for the range, and a block's alignment is a lane's too.
            unsafe {
                _mm_stream_si128(to, lane);
                to = to.add(1);
            }
        }
    }
    _mm_sfence();
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;

    #[test]
    fn every_way_copies_the_parts_and_nothing_more() {
        let mut from = Block::zeroed_vec(3);
        fastrand::Rng::with_seed(1).fill(Block::bytes_mut(&mut from));
        assert!(available().count() > 0);
        for stream in available() {
            let mut to = Block::zeroed_vec(5);
            // SAFETY: three blocks fit from the second of five.
            unsafe { stream(to[1..].as_mut_ptr(), &[&from[..1], &[], &from[1..]]) };
            assert!(to[1..4] == from && to[0] == Block::ZERO && to[4] == Block::ZERO);
        }
    }
}
