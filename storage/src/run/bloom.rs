//! The Bloom filter of a partition's prefixes. It is frozen. All bits of a key are in one line of 64 bytes.

use xxhash_rust::xxh3::xxh3_64;

const LINE_BYTES: usize = 64;
/// With six probes, about one absent key in a hundred passes.
const BITS_PER_KEY: usize = 10;
const PROBES: u32 = 6;

#[inline]
pub(super) fn hash(prefix: &[u8]) -> u64 {
    xxh3_64(prefix)
}

/// The byte and the bit of each probe, in a filter of this size.
#[inline]
fn probes(hash: u64, filter_bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    let line = (((hash >> 32) * (filter_bytes / LINE_BYTES) as u64) >> 32) as usize;
    let bits = hash.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (0..PROBES).map(move |probe| {
        let bit = (bits >> (10 + 9 * probe)) as usize % (8 * LINE_BYTES);
        (line * LINE_BYTES + bit / 8, 1 << (bit % 8))
    })
}

pub(super) fn build(hashes: &[u64]) -> Vec<u8> {
    let mut filter = vec![0; (hashes.len() * BITS_PER_KEY).div_ceil(8 * LINE_BYTES) * LINE_BYTES];
    for &hash in hashes {
        for (byte, bit) in probes(hash, filter.len()) {
            filter[byte] |= bit;
        }
    }
    filter
}

#[inline]
pub(super) fn may_contain(filter: &[u8], hash: u64) -> bool {
    probes(hash, filter.len()).all(|(byte, bit)| filter.get(byte).is_some_and(|byte| byte & bit != 0))
}
