//! Finds the rows of a shard that has no key by what they hold, so that a view can retract them.
//!
//! A row is known by a 128-bit hash of its values. Of equal rows the newest goes first, also after a restore.

use arrow_array::RecordBatch;
use hashbrown::HashMap;
use ticklane_core::Result;
use ticklane_core::catalog::{Collection, Writer};
use ticklane_core::codec::encode;
use xxhash_rust::xxh3::xxh3_128;

use super::RowId;

/// In two halves, which pack tighter beside an id than one `u128`.
pub(super) type Digest = (u64, u64);

pub(super) fn digests(collection: &Collection, rows: &RecordBatch) -> Result<Vec<Digest>> {
    // Whoever retracts a dead letter does not know when it failed.
    let columns = &rows.columns()[usize::from(collection.writer == Writer::System)..];
    let rows = encode(columns, rows.num_rows())?;
    Ok(rows.iter().map(xxh3_128).map(|hash| ((hash >> 64) as u64, hash as u64)).collect())
}

#[derive(Default)]
pub(super) struct RowDigestIndex {
    newest: HashMap<Digest, RowId>,
    /// For a row that has an older equal, that one.
    older: HashMap<RowId, RowId>,
}

impl RowDigestIndex {
    /// Adds a row whose id is higher than all before.
    pub fn insert(&mut self, digest: Digest, id: RowId) {
        if let Some(older) = self.newest.insert(digest, id) {
            self.older.insert(id, older);
        }
    }

    pub fn remove(&mut self, digest: Digest) -> Option<RowId> {
        let id = self.newest.remove(&digest)?;
        self.newest.extend(self.older.remove(&id).map(|older| (digest, older)));
        Some(id)
    }

    pub fn size_in_bytes(&self) -> usize {
        self.newest.allocation_size() + self.older.allocation_size()
    }
}
