//! [`RemovedRows`]: the rows that one write has removed. They are read only if a view or an earlier tick's reader needs them.

use std::sync::Arc;

use arrow_array::{BooleanArray, RecordBatch};
use arrow_select::interleave::interleave_record_batch;
use hashbrown::HashSet;
use ticklane_core::catalog::Collection;
use ticklane_core::key::Keys;
use ticklane_core::{Result, bail};

use super::added_columns::AddedColumns;
use super::cold::read_ids;
use super::lazy_slice::LazySlice;
use super::segment_file::FileSegment;
use super::segments::RowRefs;
use crate::slice::{RowId, RowSlice};

/// References to the rows that one write has removed from a shard, in the order of their removal.
#[derive(Default)]
pub struct RemovedRows {
    pub(super) ids: Vec<RowId>,
    /// The hash of each one's key, if there is a key.
    pub(super) hashes: Vec<u64>,
    /// Those with lower ids were cold.
    pub(super) cold_end: RowId,
    /// The others, in the same order.
    pub(super) hot: RowRefs,
    /// The files of the cold ones, in id order.
    pub(super) files: Vec<Arc<FileSegment>>,
}

impl RemovedRows {
    /// Whether no file has to be read for them.
    pub fn is_in_memory(&self) -> bool {
        self.files.is_empty()
    }

    /// All the rows. It blocks unless they are in memory.
    pub fn read_all(&self, collection: &Arc<Collection>) -> Result<RecordBatch> {
        self.read(&(0..self.ids.len()).collect::<Vec<_>>(), collection)
    }

    fn read(&self, indexes: &[usize], collection: &Arc<Collection>) -> Result<RecordBatch> {
        if self.is_in_memory() || indexes.is_empty() {
            return self.hot.read(indexes.iter().copied(), collection);
        }
        let is_hot = |index: &usize| self.ids[*index] >= self.cold_end;
        let all_hot: Vec<_> = (0..self.ids.len()).filter(is_hot).collect();
        let hot_rank = |index: usize| all_hot.partition_point(|&other| other < index);
        let hot = self.hot.read(indexes.iter().copied().filter(is_hot).map(hot_rank), collection)?;

        let mut cold_ids: Vec<_> =
            indexes.iter().filter(|index| !is_hot(index)).map(|&index| self.ids[index]).collect();
        cold_ids.sort_unstable();
        let mut batches = vec![hot];
        let mut cold_positions = Vec::new();
        for slice in read_ids(self.files.iter().cloned(), &cold_ids, collection, None) {
            let rows = slice?.read(None)?;
            cold_positions.extend((0..rows.num_rows()).map(|row| (batches.len(), row)));
            batches.push(rows);
        }
        if cold_positions.len() != cold_ids.len() {
            bail!(Damaged, "a segment file of {collection} lacks rows that it should have");
        }
        let mut hot_rows = 0..;
        let position = |index: &usize| match cold_ids.binary_search(&self.ids[*index]) {
            Ok(rank) => cold_positions[rank],
            Err(_) => (0, hot_rows.next().unwrap_or(0)),
        };
        let positions: Vec<_> = indexes.iter().map(position).collect();
        Ok(interleave_record_batch(&batches.iter().collect::<Vec<_>>(), &positions)?)
    }

    /// Those of the rows that have ids below `limit`, and one of `keys` if those are given.
    pub(super) fn slice(
        self: &Arc<Self>,
        limit: RowId,
        keys: Option<&WantedKeys>,
        collection: &Arc<Collection>,
        added: &AddedColumns,
    ) -> Result<Option<LazySlice>> {
        let may_have_key = |index: usize| keys.is_none_or(|keys| keys.hashes.contains(&self.hashes[index]));
        let mut indexes: Vec<_> = (0..self.ids.len()).filter(|&at| self.ids[at] < limit && may_have_key(at)).collect();
        if indexes.is_empty() {
            return Ok(None);
        }
        indexes.sort_unstable_by_key(|&index| self.ids[index]);
        let (removed, collection, added) = (self.clone(), collection.clone(), added.clone());
        let keys = keys.map(|wanted| wanted.keys.clone());
        let read = move || {
            let (rows, _) = added.share(removed.read(&indexes, &collection)?)?;
            let slice = RowSlice::new(rows, indexes.iter().map(|&index| removed.ids[index]).collect());
            let Some(keys) = &keys else { return Ok(slice) };
            let wanted: HashSet<_> = keys.iter().collect();
            let is_wanted =
                Keys::encode(slice.batch(), &collection.key)?.iter().map(|key| wanted.contains(&key)).collect();
            Result::Ok(slice.filter(&BooleanArray::new(is_wanted, None)))
        };
        if self.is_in_memory() {
            return Ok(Some(read()?.into()));
        }
        Ok(Some(LazySlice::new(None, move |_| Ok(Box::new([read()].into_iter())))))
    }
}

/// The keys of a look-up, and their hashes.
pub(super) struct WantedKeys {
    keys: Arc<Keys>,
    hashes: HashSet<u64>,
}

impl WantedKeys {
    pub fn new(keys: Arc<Keys>) -> Self {
        Self { hashes: keys.iter().map(|key| key.hash()).collect(), keys }
    }
}
