//! Loads a keyed node's cold keys before their rows, many at a time and in the order of the runs.

use ticklane_core::Result;
use ticklane_core::codec::Encoded;
use ticklane_core::message::write_msgpack;
use ticklane_storage::run::run_order;
use ticklane_storage::state::KeyHash;

use super::KeyedOperator;
use crate::node::KeyedNode;

/// The bounds of a batch, in rows. The more keys it has, the more of them share an index page.
const ROWS_MIN: usize = 256;
const ROWS_MAX: usize = 1 << 16;

/// The rows whose keys have been fetched.
pub(super) struct FetchedRows {
    /// How many of the next rows belong to the last batch.
    left: usize,
    /// Whether all keys of that batch that exist are in memory. Otherwise each row fetches its own.
    is_complete: bool,
    /// The size of the next batch. It grows until the keys of a batch no longer fit in memory.
    batch_rows: usize,
}

impl Default for FetchedRows {
    fn default() -> Self {
        Self { left: 0, is_complete: false, batch_rows: ROWS_MIN }
    }
}

impl FetchedRows {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.left == 0
    }

    /// Moves on by one row, and returns whether its key had been fetched.
    #[inline]
    pub fn take_one(&mut self) -> bool {
        let was_fetched = self.left > 0 && self.is_complete;
        self.left = self.left.saturating_sub(1);
        was_fetched
    }

    /// Records that all keys have been evicted.
    pub fn forget(&mut self) {
        if std::mem::take(&mut self.left) > 0 {
            self.batch_rows = (self.batch_rows / 4).max(ROWS_MIN);
        }
    }
}

impl<N: KeyedNode> KeyedOperator<N> {
    /// Loads the keys of a batch of the next rows. Each comes with its hash.
    pub(super) fn fetch_batch<'a>(&mut self, next_keys: impl Iterator<Item = &'a (u64, N::Key)>) -> Result<()> {
        // An eviction within the batch would throw away what has been fetched.
        if self.keys.size_in_bytes() + self.heap_bytes > self.bytes_max / 4 * 3 {
            self.evict_keys()?;
        }
        let Some(runs) = self.keys.runs_to_fetch_from() else { return Ok(()) };
        let (mut encoded, mut missing, mut rows) = (Encoded::default(), Vec::new(), 0);
        for (hash, key) in next_keys.take(self.fetched.batch_rows) {
            rows += 1;
            let hash = KeyHash::new(*hash);
            if self.keys.find(hash, key).is_none() && !self.keys.was_removed(hash, key) {
                self.scratch.clear();
                write_msgpack(key, &mut self.scratch)?;
                encoded.push(&self.scratch);
                missing.push(hash.key_group(self.key_groups));
            }
        }
        let mut missing: Vec<_> = missing.into_iter().zip(encoded.iter()).collect();
        missing.sort_unstable_by_key(|&(group, key)| run_order(group, key));
        missing.dedup();

        let mut reader = runs.reader();
        for (group, key) in missing {
            if let Some(record) = reader.get_up_to(group, key, Self::ENTRIES_LOADED)? {
                self.load_key(&record)?;
            }
            if self.keys.size_in_bytes() + self.heap_bytes > self.bytes_max {
                self.fetched = FetchedRows { left: rows.min(ROWS_MIN), ..FetchedRows::default() };
                return Ok(());
            }
        }
        (self.fetched.left, self.fetched.is_complete) = (rows, true);
        if rows == self.fetched.batch_rows {
            self.fetched.batch_rows = (2 * rows).min(ROWS_MAX);
        }
        Ok(())
    }
}
