//! Finds rows by their values in a shard that has no key, so that a view can retract them.
//!
//! A row is identified by a 128-bit hash of its values. Of equal rows the newest is retracted first, also after a
//! restore.

use arrow_array::{Array, RecordBatch};
use hashbrown::HashMap;
use ticklane_core::Result;
use ticklane_core::catalog::{Collection, WrittenBy};
use ticklane_core::codec::encode;
use xxhash_rust::xxh3::{xxh3_128, xxh3_128_with_seed};

use crate::slice::RowId;

/// A 128-bit hash in two halves, which need less padding beside an id than a `u128`.
pub(super) type Digest = (u64, u64);

pub(super) fn digests(collection: &Collection, rows: &RecordBatch) -> Result<Vec<Digest>> {
    // The first column of `dead_letters` is left out: whoever retracts a dead letter does not know when it failed.
    let first_column = if collection.writer == WrittenBy::System { 1 } else { 0 };
    // A column that a view has gained counts only where it has a value, so that the digests of older rows stay true.
    let first_added = if collection.view().is_some() { collection.original_column_count() } else { usize::MAX };
    let (columns, added) = rows.columns().split_at(first_added.min(rows.num_columns()));
    let mut hashes: Vec<_> = encode(&columns[first_column..], rows.num_rows())?.iter().map(xxh3_128).collect();
    for (index, column) in (1..).zip(added) {
        let values = encode(std::slice::from_ref(column), rows.num_rows())?;
        for row in (0..rows.num_rows()).filter(|&row| column.is_valid(row)) {
            hashes[row] ^= xxh3_128_with_seed(values.get(row), index ^ hashes[row] as u64);
        }
    }
    Ok(hashes.into_iter().map(|hash| ((hash >> 64) as u64, hash as u64)).collect())
}

#[derive(Default)]
pub(super) struct RowDigestIndex {
    newest: HashMap<Digest, RowId>,
    /// For each row that has an older equal row, the newest such row.
    older: HashMap<RowId, RowId>,
}

impl RowDigestIndex {
    /// Adds a row, whose id must be higher than all earlier ones.
    #[inline]
    pub fn insert(&mut self, digest: Digest, id: RowId) {
        if let Some(older) = self.newest.insert(digest, id) {
            self.older.insert(id, older);
        }
    }

    /// Removes the newest row with this digest, and returns its id.
    #[inline]
    pub fn remove(&mut self, digest: Digest) -> Option<RowId> {
        let id = self.newest.remove(&digest)?;
        if let Some(older) = self.older.remove(&id) {
            self.newest.insert(digest, older);
        }
        Some(id)
    }

    pub fn size_in_bytes(&self) -> usize {
        self.newest.allocation_size() + self.older.allocation_size()
    }
}
