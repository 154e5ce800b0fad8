//! Applies writes to a shard. The cold rows that a write displaces are found first, while readers go on.

use std::sync::Arc;

use arrow_array::{BooleanArray, RecordBatch};
use arrow_buffer::BooleanBuffer;
use arrow_select::filter::filter_record_batch;
use hashbrown::HashMap;
use ticklane_core::catalog::Collection;
use ticklane_core::key::{Key, Keys};
use ticklane_core::{Result, Timestamp};

use super::{Rows, Shard, UndoRecord};
use crate::slice::RowId;
use crate::table::cold::IndexChanges;
use crate::table::digest_index::{Digest, RowDigestIndex, digests};
use crate::table::lazy_slice::LazySlice;
use crate::table::removed::RemovedRows;

/// The stored rows that a write has replaced or deleted.
pub struct Displaced {
    /// For each, the index of the written row that did so.
    pub by: Vec<u32>,
    /// The stored rows.
    pub rows: Arc<RemovedRows>,
}

/// The rows that a write is about to remove.
#[derive(Default)]
struct Removals {
    by: Vec<u32>,
    ids: Vec<RowId>,
    hashes: Vec<u64>,
}

impl Shard {
    /// Gets ready for a write: drops the history before `horizon`, and takes on the collection's new columns and names.
    pub(in crate::table) fn prepare(&self, collection: &Arc<Collection>, horizon: Timestamp) -> Result<()> {
        self.change(|rows| {
            rows.trim_history(horizon);
            let old = &rows.collection;
            let is_renamed = collection.revision > old.revision
                && (collection.name != old.name || collection.columns != old.columns);
            if is_renamed || collection.columns.len() > old.columns.len() {
                rows.hot.fill_added_columns(collection)?;
                rows.collection = collection.clone();
            }
            Ok(())
        })
    }

    /// Upserts `rows` in order. A row that is `retracted` deletes the row with its key, or without a key an equal row.
    pub fn put(&self, tick: Timestamp, rows: &RecordBatch, retracted: Option<&BooleanBuffer>) -> Result<Displaced> {
        let collection = self.collection();
        let is_retracted = |row: usize| retracted.is_some_and(|retracted| retracted.value(row));
        let added = match retracted {
            Some(retracted) => filter_record_batch(rows, &BooleanArray::new(!retracted, None))?,
            None => rows.clone(),
        };
        if !collection.key.is_empty() {
            let keys = Keys::encode(rows, &collection.key)?;
            let cold_ids = self.find_cold_keys(&keys)?;
            return self.change(|stored| {
                let removals = stored.index_keys(&keys, is_retracted, cold_ids);
                stored.apply(tick, added, removals)
            });
        }
        if retracted.is_none() && self.rows.read().digest_index.is_none() {
            return self.change(|stored| stored.apply(tick, added, Removals::default()));
        }
        let digests = digests(&collection, rows)?;
        let retracted_digests = digests.iter().enumerate().filter(|(row, _)| is_retracted(*row));
        let cold_ids = self.find_cold_digests(retracted_digests.map(|(_, digest)| *digest))?;
        self.change(|stored| {
            let removals = stored.index_digests(digests, is_retracted, cold_ids)?;
            stored.apply(tick, added, removals)
        })
    }

    /// The ids of the cold rows that have some of these keys.
    fn find_cold_keys<'a>(&self, keys: &'a Keys) -> Result<HashMap<Key<'a>, RowId>> {
        let rows = self.rows.read();
        let Some(cold) = self.cold_index(&rows) else { return Ok(HashMap::new()) };
        let missing: Vec<_> = keys.iter().filter(|&key| rows.index.get(key).is_none()).collect();
        drop(rows);
        Ok(cold.find(missing.into_iter())?.into_iter().collect())
    }

    /// For each digest, the ids of as many cold rows as it is retracted, in ascending order.
    fn find_cold_digests(&self, retracted: impl Iterator<Item = Digest>) -> Result<HashMap<Digest, Vec<RowId>>> {
        if self.rows.read().cold.segments.is_empty() {
            return Ok(HashMap::new());
        }
        let mut retracted: Vec<_> = retracted.collect();
        if !retracted.is_empty() {
            self.index_cold_digests()?;
        }
        let Some(cold) = self.cold_index(&self.rows.read()) else { return Ok(HashMap::new()) };
        retracted.sort_unstable();
        retracted.chunk_by(Digest::eq).map(|equal| Ok((equal[0], cold.find_equal(equal[0], equal.len())?))).collect()
    }

    /// Adds the cold rows that the index lacks to it. Most shards with no key never retract a row, and so never do.
    fn index_cold_digests(&self) -> Result<()> {
        let (collection, cold) = {
            let rows = self.rows.read();
            (rows.collection.clone(), rows.cold.clone())
        };
        if cold.indexed_end == cold.end {
            return Ok(());
        }
        let unindexed = cold.segments.iter().filter(|segment| segment.file.ids.end > cold.indexed_end);
        let mut changes = IndexChanges::default();
        for slice in LazySlice::load_all(unindexed.map(|segment| segment.slice(&collection, RowId::MAX)).collect()) {
            let slice = slice?.between(&(cold.indexed_end..RowId::MAX));
            for (digest, id) in digests(&collection, &slice.read(None)?)?.into_iter().zip(slice.ids()) {
                changes.insert_digest(digest, id);
            }
            if changes.delta.size_in_bytes() >= self.cache.limits.file_bytes_max {
                self.index_runs.add(std::mem::take(&mut changes.delta));
                self.index_runs.write_out()?;
            }
        }
        self.index_runs.add(changes.delta);
        self.change(|rows| Arc::make_mut(&mut rows.cold).indexed_end = cold.end);
        self.index_runs.write_out()
    }

    /// Applies an `UPDATE` or `DELETE`. It removes `old`, the live rows with these ids, and adds `new`, which is either
    /// empty or has a row with the same key for each old row.
    pub fn replace(&self, tick: Timestamp, ids: Vec<RowId>, old: &RecordBatch, new: RecordBatch) -> Result<()> {
        self.change(|rows| {
            let mut hashes = Vec::new();
            if !rows.collection.key.is_empty() {
                let keys = Keys::encode(old, &rows.collection.key)?;
                for ((new_id, key), &old_id) in (rows.hot.next_id()..).zip(keys.iter()).zip(&ids) {
                    let hash = key.hash();
                    hashes.push(hash);
                    if old_id < rows.cold.end {
                        rows.index_removals.remove_key(key);
                    }
                    if new.num_rows() == 0 {
                        rows.index.remove(key, hash);
                    } else {
                        rows.index.insert(key, hash, new_id);
                    }
                }
            }
            rows.apply(tick, new, Removals { by: Vec::new(), ids, hashes }).map(drop)
        })
    }

    /// The same rows, sharing with the shard any wide column that has only the value that it was added with.
    pub fn share_added_columns(&self, rows: RecordBatch) -> Result<RecordBatch> {
        Ok(self.rows.read().hot.added().share(rows)?.0)
    }
}

impl Rows {
    #[inline]
    pub(super) fn trim_history(&mut self, horizon: Timestamp) {
        self.history.drain(..self.history.partition_point(|undo| undo.tick <= horizon));
    }

    /// Points the index at the rows that are about to be added, and returns those that they displace.
    fn index_keys<'a>(
        &mut self,
        keys: &'a Keys,
        is_retracted: impl Fn(usize) -> bool,
        mut cold_ids: HashMap<Key<'a>, RowId>,
    ) -> Removals {
        let mut removals = Removals::default();
        let mut id = self.hot.next_id();
        for (row, key) in keys.iter().enumerate() {
            let hash = key.hash();
            let mut old = if is_retracted(row) {
                self.index.remove(key, hash)
            } else {
                id += 1;
                self.index.insert(key, hash, id - 1)
            };
            if old.is_none() && !cold_ids.is_empty() {
                old = cold_ids.remove(&key).inspect(|_| self.index_removals.remove_key(key));
            }
            if let Some(old) = old {
                removals.by.push(row as u32);
                removals.ids.push(old);
                removals.hashes.push(hash);
            }
        }
        removals
    }

    /// The same for a shard with no key.
    fn index_digests(
        &mut self,
        digests: Vec<Digest>,
        is_retracted: impl Fn(usize) -> bool,
        mut cold_ids: HashMap<Digest, Vec<RowId>>,
    ) -> Result<Removals> {
        let mut index = self.digest_index.take().map_or_else(|| self.build_digest_index(), Ok)?;
        let mut removals = Removals::default();
        let mut id = self.hot.next_id();
        for (row, digest) in digests.into_iter().enumerate() {
            if !is_retracted(row) {
                index.insert(digest, id);
                id += 1;
                continue;
            }
            let cold = || cold_ids.get_mut(&digest)?.pop().inspect(|&id| self.index_removals.remove_digest(digest, id));
            if let Some(old) = index.remove(digest).or_else(cold) {
                removals.by.push(row as u32);
                removals.ids.push(old);
            }
        }
        self.digest_index = Some(index);
        Ok(removals)
    }

    fn build_digest_index(&self) -> Result<RowDigestIndex> {
        let mut index = RowDigestIndex::default();
        for slice in self.hot.slices(RowId::MAX) {
            for (digest, id) in digests(&self.collection, &slice.read(None)?)?.into_iter().zip(slice.ids()) {
                index.insert(digest, id);
            }
        }
        Ok(index)
    }

    fn apply(
        &mut self,
        tick: Timestamp,
        added: RecordBatch,
        Removals { by, ids, hashes }: Removals,
    ) -> Result<Displaced> {
        let first_id = self.hot.next_id();
        self.has_changed |= added.num_rows() > 0 || !ids.is_empty();
        self.hot.append(added)?;
        let cold_end = self.cold.end;
        let (hot, files) = if cold_end > 0 && ids.iter().any(|&id| id < cold_end) {
            let hot_ids: Vec<_> = ids.iter().copied().filter(|&id| id >= cold_end).collect();
            let cold_ids = ids.iter().copied().filter(|&id| id < cold_end);
            (self.hot.remove(&hot_ids), Arc::make_mut(&mut self.cold).remove(cold_ids))
        } else {
            (self.hot.remove(&ids), Vec::new())
        };
        self.removed_since_snapshot.extend(ids.iter().copied().filter(|&id| id < self.snapshot_next_id));
        let removed = Arc::new(RemovedRows { ids, hashes, cold_end, hot, files });
        self.history.push_back(UndoRecord { tick, first_id, removed: removed.clone() });
        self.hot.compact()?;
        Ok(Displaced { by, rows: removed })
    }
}
