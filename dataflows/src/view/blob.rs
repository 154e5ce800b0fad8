//! [`Blob`]: the byte string in which views keep keys and rows.
//!
//! It holds 22 bytes inline in 24. A `SmallVec` of that size holds only 16, so it would allocate for two integers, which
//! have 18.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

/// An immutable byte string that needs no allocation if it has at most `N` bytes, as most keys and values do.
#[derive(Clone)]
pub(super) enum InlineBytes<const N: usize> {
    Inline(u8, [u8; N]),
    Heap(Box<[u8]>),
}

pub(super) type Blob = InlineBytes<22>;
/// It has room for a window's start and end, and a number.
pub(super) type KeyBlob = InlineBytes<30>;

impl<const N: usize> InlineBytes<N> {
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        let mut inline = [0; N];
        let Some(start) = inline.get_mut(..bytes.len()) else { return Self::Heap(bytes.into()) };
        start.copy_from_slice(bytes);
        Self::Inline(bytes.len() as u8, inline)
    }

    /// What one with these bytes allocates.
    pub fn heap_bytes(bytes: &[u8]) -> usize {
        if bytes.len() > N { bytes.len() } else { 0 }
    }
}

/// The order of two byte strings. Encoded rows mostly differ within a few words, for which a call of `memcmp` costs more.
#[inline]
pub(super) fn compare(mut one: &[u8], mut other: &[u8]) -> Ordering {
    while let (Some((word, rest)), Some((other_word, other_rest))) =
        (one.split_first_chunk(), other.split_first_chunk())
    {
        let order = u64::from_be_bytes(*word).cmp(&u64::from_be_bytes(*other_word));
        if order.is_ne() {
            return order;
        }
        (one, other) = (rest, other_rest);
    }
    one.iter().cmp(other)
}

impl<const N: usize> Default for InlineBytes<N> {
    fn default() -> Self {
        Self::new(&[])
    }
}

impl<const N: usize> Deref for InlineBytes<N> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Self::Heap(bytes) => bytes,
        }
    }
}

impl<const N: usize> Borrow<[u8]> for InlineBytes<N> {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl<const N: usize> PartialEq for InlineBytes<N> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<const N: usize> Eq for InlineBytes<N> {}

impl<const N: usize> PartialOrd for InlineBytes<N> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<const N: usize> Ord for InlineBytes<N> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        compare(self, other)
    }
}

impl<const N: usize> Hash for InlineBytes<N> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blobs_sort_as_their_bytes_do() {
        let strings = (0..26).flat_map(|length| [0, 1, 255].map(|last| [vec![1; length], vec![last]].concat()));
        let strings: Vec<_> = strings.chain([Vec::new(), vec![255; 9], vec![0; 17]]).collect();
        for (one, other) in strings.iter().flat_map(|one| strings.iter().map(move |other| (one, other))) {
            assert_eq!(Blob::new(one).cmp(&Blob::new(other)), one.cmp(other));
        }
    }
}
