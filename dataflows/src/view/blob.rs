//! [`Blob`]: the byte string in which views keep keys and rows.
//!
//! It holds 22 bytes inline in 24. A `SmallVec` of that size holds only 16, so it would allocate for a key of two
//! integers, which has 18.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

const INLINE_BYTES_MAX: usize = 22;

/// An immutable byte string that needs no allocation if it is short, as most keys are.
#[derive(Clone)]
pub(super) enum Blob {
    Inline(u8, [u8; INLINE_BYTES_MAX]),
    Heap(Box<[u8]>),
}

impl Blob {
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        let mut inline = [0; INLINE_BYTES_MAX];
        let Some(start) = inline.get_mut(..bytes.len()) else { return Self::Heap(bytes.into()) };
        start.copy_from_slice(bytes);
        Self::Inline(bytes.len() as u8, inline)
    }

    /// What a blob of these bytes allocates.
    pub fn heap_bytes(bytes: &[u8]) -> usize {
        if bytes.len() > INLINE_BYTES_MAX { bytes.len() } else { 0 }
    }
}

impl Default for Blob {
    fn default() -> Self {
        Self::new(&[])
    }
}

impl Deref for Blob {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Self::Heap(bytes) => bytes,
        }
    }
}

impl Borrow<[u8]> for Blob {
    #[inline]
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Blob {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Blob {}

impl PartialOrd for Blob {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Blob {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Blob {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}
