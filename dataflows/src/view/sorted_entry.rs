//! The entries in which top-k and window functions keep a partition's rows in order.
//!
//! An entry is the row's sort key, then its other columns, which break ties, and then the length of the sort key in four bytes.

/// Appends an entry.
#[inline]
pub(super) fn write_entry(sort_key: &[u8], others: &[u8], into: &mut Vec<u8>) {
    into.extend_from_slice(sort_key);
    into.extend_from_slice(others);
    into.extend((sort_key.len() as u32).to_be_bytes());
}

/// An entry's sort key, and its other columns.
#[inline]
pub(super) fn split_entry(entry: &[u8]) -> (&[u8], &[u8]) {
    let Some((columns, length)) = entry.split_last_chunk() else { return (&[], &[]) };
    columns.split_at_checked(u32::from_be_bytes(*length) as usize).unwrap_or_default()
}

#[inline]
pub(super) fn sort_key_of(entry: &[u8]) -> &[u8] {
    split_entry(entry).0
}
