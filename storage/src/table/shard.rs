//! One shard of a table or view: the newest row for each key, and a short history for reading at earlier ticks.
//!
//! There is one current state. The state at an earlier tick is the current one, minus the rows added since (their ids
//! are higher), plus the rows removed since, which the history keeps.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow_array::{BooleanArray, RecordBatch};
use arrow_buffer::BooleanBuffer;
use arrow_select::filter::filter_record_batch;
use hashbrown::HashSet;
use ticklane_core::catalog::Collection;
use ticklane_core::key::Keys;
use ticklane_core::{Result, Timestamp};

use super::digest_index::{RowDigestIndex, digests};
use super::key_index::KeyIndex;
use super::segments::{RowRefs, Segments};
use super::slice::{RowId, RowSlice};

/// What is needed to read the shard as it was before one write.
struct UndoRecord {
    tick: Timestamp,
    /// The rows that the write added have ids from this one up.
    first_id: RowId,
    /// The ids of the rows that it removed.
    ids: Vec<RowId>,
    /// The hash of each removed row's key, if there is a key.
    hashes: Vec<u64>,
    /// The removed rows.
    rows: RowRefs,
}

/// The rows of one shard.
pub struct Shard {
    collection: Arc<Collection>,
    segments: Segments,
    index: KeyIndex,
    /// For a shard without a key. It is built when a row is first retracted.
    digest_index: Option<RowDigestIndex>,
    history: VecDeque<UndoRecord>,
    /// The rows with lower ids were in the last [snapshot](Self::take_snapshot).
    snapshot_next_id: RowId,
    /// Those of them that have been removed since.
    removed_since_snapshot: Vec<RowId>,
}

/// A shard as of a checkpoint's tick.
#[derive(Debug)]
pub struct ShardSnapshot {
    /// The shard's collection.
    pub collection: Arc<Collection>,
    /// The shard's number.
    pub shard: usize,
    /// The id that the next row will get.
    pub next_id: RowId,
    /// All its rows, in id order.
    pub slices: Vec<RowSlice>,
    /// The ids of the rows that the previous snapshot had, and this one lacks.
    pub removed: Vec<RowId>,
    /// Whether its rows differ from those of the previous snapshot.
    pub has_changed: bool,
}

impl Shard {
    pub(super) fn new(collection: Arc<Collection>) -> Self {
        Self {
            collection,
            segments: Segments::default(),
            index: KeyIndex::default(),
            digest_index: None,
            history: VecDeque::new(),
            snapshot_next_id: 0,
            removed_since_snapshot: Vec::new(),
        }
    }

    pub(super) fn restore(snapshot: ShardSnapshot) -> Result<Self> {
        let index = build_key_index(&snapshot.slices, &snapshot.collection.key)?;
        let segments = Segments::restore(snapshot.slices, snapshot.next_id, &snapshot.collection)?;
        Ok(Self { index, segments, snapshot_next_id: snapshot.next_id, ..Self::new(snapshot.collection) })
    }

    /// The shard as it is now, and what has changed since the last call.
    pub(super) fn take_snapshot(&mut self, shard: usize) -> ShardSnapshot {
        let next_id = self.segments.next_id();
        let removed = std::mem::take(&mut self.removed_since_snapshot);
        let has_changed = next_id != self.snapshot_next_id || !removed.is_empty();
        self.snapshot_next_id = next_id;
        let slices = self.segments.slices(next_id);
        ShardSnapshot { collection: self.collection.clone(), shard, next_id, slices, removed, has_changed }
    }

    #[inline]
    pub(super) fn size_in_bytes(&self) -> usize {
        self.segments.size_in_bytes()
            + self.index.size_in_bytes()
            + self.digest_index.as_ref().map_or(0, RowDigestIndex::size_in_bytes)
    }

    /// Adds the columns that the collection has gained, if it has gained any.
    pub(super) fn update_schema(&mut self, collection: &Arc<Collection>) -> Result<()> {
        if collection.columns.len() > self.collection.columns.len() {
            self.segments.fill_added_columns(collection)?;
            self.collection = collection.clone();
        }
        Ok(())
    }

    /// Upserts `rows` in order. A row that is `retracted` deletes the row with its key, or without a key an equal row.
    ///
    /// Returns the indexes of the rows that replaced or deleted a stored row. [`Self::removed`] has those stored rows.
    pub fn put(&mut self, tick: Timestamp, rows: &RecordBatch, retracted: Option<&BooleanBuffer>) -> Result<Vec<u32>> {
        let mut displacing_rows = Vec::new();
        let mut ids = Vec::new();
        let mut hashes = Vec::new();
        if !self.collection.key.is_empty() {
            let mut id = self.segments.next_id();
            for (row, key) in Keys::encode(rows, &self.collection.key)?.iter().enumerate() {
                let hash = key.hash();
                let old = if retracted.is_some_and(|retracted| retracted.value(row)) {
                    self.index.remove(key, hash)
                } else {
                    id += 1;
                    self.index.insert(key, hash, id - 1)
                };
                if let Some(old) = old {
                    displacing_rows.push(row as u32);
                    ids.push(old);
                    hashes.push(hash);
                }
            }
        } else if retracted.is_some() || self.digest_index.is_some() {
            let mut digest_index = match self.digest_index.take() {
                Some(digest_index) => digest_index,
                None => self.build_digest_index()?,
            };
            let mut id = self.segments.next_id();
            for (row, digest) in digests(&self.collection, rows)?.into_iter().enumerate() {
                if !retracted.is_some_and(|retracted| retracted.value(row)) {
                    digest_index.insert(digest, id);
                    id += 1;
                } else if let Some(old) = digest_index.remove(digest) {
                    displacing_rows.push(row as u32);
                    ids.push(old);
                }
            }
            self.digest_index = Some(digest_index);
        }
        let added = match retracted {
            Some(retracted) => filter_record_batch(rows, &BooleanArray::new(!retracted, None))?,
            None => rows.clone(),
        };
        self.apply(tick, added, ids, hashes)?;
        Ok(displacing_rows)
    }

    fn build_digest_index(&self) -> Result<RowDigestIndex> {
        let mut digest_index = RowDigestIndex::default();
        for slice in self.segments.slices(RowId::MAX) {
            for (digest, id) in digests(&self.collection, &slice.read(None)?)?.into_iter().zip(slice.ids()) {
                digest_index.insert(digest, id);
            }
        }
        Ok(digest_index)
    }

    /// Applies an `UPDATE` or `DELETE`. It removes `old`, the live rows with these ids, and adds `new`, which is either
    /// empty or has a row with the same key for each old row.
    pub fn replace(&mut self, tick: Timestamp, ids: Vec<RowId>, old: &RecordBatch, new: RecordBatch) -> Result<()> {
        let mut hashes = Vec::new();
        if !self.collection.key.is_empty() {
            for (id, key) in (self.segments.next_id()..).zip(Keys::encode(old, &self.collection.key)?.iter()) {
                let hash = key.hash();
                hashes.push(hash);
                if new.num_rows() == 0 {
                    self.index.remove(key, hash);
                } else {
                    self.index.insert(key, hash, id);
                }
            }
        }
        self.apply(tick, new, ids, hashes)
    }

    fn apply(&mut self, tick: Timestamp, added: RecordBatch, ids: Vec<RowId>, hashes: Vec<u64>) -> Result<()> {
        let first_id = self.segments.next_id();
        self.segments.append(added)?;
        let rows = self.segments.remove(&ids);
        self.removed_since_snapshot.extend(ids.iter().filter(|&&id| id < self.snapshot_next_id));
        self.history.push_back(UndoRecord { tick, first_id, ids, hashes, rows });
        self.segments.compact()
    }

    /// The same rows, sharing with the shard any wide column that has only the value that it was added with.
    pub fn share_added_columns(&self, rows: RecordBatch) -> Result<RecordBatch> {
        self.segments.share_added_columns(rows)
    }

    /// The rows that the last write removed.
    pub fn removed(&self) -> Result<RecordBatch> {
        match self.history.back() {
            Some(undo) => undo.rows.read(0..undo.ids.len(), &self.collection),
            None => Ok(RecordBatch::new_empty(self.collection.schema().clone())),
        }
    }

    /// Drops the history that is needed only to read before `horizon`, and returns whether any is left.
    pub(super) fn trim_history(&mut self, horizon: Timestamp) -> bool {
        self.history.drain(..self.history.partition_point(|undo| undo.tick <= horizon));
        !self.history.is_empty()
    }

    /// The writes after `tick`, and the id of the first row that they added.
    fn since(&self, tick: Timestamp) -> (impl Iterator<Item = &UndoRecord>, RowId) {
        let start = self.history.partition_point(|undo| undo.tick <= tick);
        (self.history.range(start..), self.history.get(start).map_or(self.segments.next_id(), |undo| undo.first_id))
    }

    /// All rows as of `tick`.
    pub fn scan(&self, tick: Timestamp) -> Result<Vec<RowSlice>> {
        let (mut slices, removed) = self.scan_live_and_removed(tick)?;
        slices.extend(removed);
        Ok(slices)
    }

    /// All rows as of `tick`: first those that are still live, in id order, and then those that have been removed
    /// since.
    pub(super) fn scan_live_and_removed(&self, tick: Timestamp) -> Result<(Vec<RowSlice>, Vec<RowSlice>)> {
        let (later, limit) = self.since(tick);
        let mut slices = Vec::new();
        for undo in later {
            let mut removed: Vec<_> = (0..undo.ids.len()).filter(|&at| undo.ids[at] < limit).collect();
            removed.sort_unstable_by_key(|&at| undo.ids[at]);
            if !removed.is_empty() {
                let rows = self.share_added_columns(undo.rows.read(removed.iter().copied(), &self.collection)?)?;
                slices.push(RowSlice::new(rows, removed.iter().map(|&at| undo.ids[at]).collect()));
            }
        }
        Ok((self.segments.slices(limit), slices))
    }

    /// The rows with these keys as of `tick`, found without a scan.
    pub fn look_up(&self, tick: Timestamp, keys: &Keys) -> Result<Vec<RowSlice>> {
        let (later, limit) = self.since(tick);
        let mut ids: Vec<_> = keys.iter().filter_map(|key| self.index.get(key)).filter(|&id| id < limit).collect();
        ids.sort_unstable();
        ids.dedup();
        let mut slices = vec![RowSlice::new(self.segments.row_refs(&ids).read(0..ids.len(), &self.collection)?, ids)];

        let mut later = later.peekable();
        if later.peek().is_some() && slices[0].num_rows() < keys.iter().len() {
            let wanted: HashSet<_> = keys.iter().collect();
            let hashes: HashSet<_> = wanted.iter().map(|key| key.hash()).collect();
            for undo in later {
                for at in (0..undo.ids.len()).filter(|&at| undo.ids[at] < limit && hashes.contains(&undo.hashes[at])) {
                    let row = undo.rows.read([at].into_iter(), &self.collection)?;
                    if Keys::encode(&row, &self.collection.key)?.iter().all(|key| wanted.contains(&key)) {
                        slices.push(RowSlice::new(row, vec![undo.ids[at]]));
                    }
                }
            }
        }
        slices.retain(|slice| slice.num_rows() > 0);
        Ok(slices)
    }
}

fn build_key_index(slices: &[RowSlice], key_columns: &[usize]) -> Result<KeyIndex> {
    let mut index = KeyIndex::default();
    if key_columns.is_empty() {
        return Ok(index);
    }
    let mut is_reserved = false;
    for slice in slices {
        let keys = Keys::encode(&slice.read(None)?, key_columns)?;
        if !is_reserved && let Some(first) = keys.iter().next() {
            index.reserve(slices.iter().map(RowSlice::num_rows).sum(), first);
            is_reserved = true;
        }
        for (key, id) in keys.iter().zip(slice.ids()) {
            index.insert(key, key.hash(), id);
        }
    }
    Ok(index)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use arrow_array::cast::AsArray;
    use arrow_array::types::Int64Type;
    use arrow_array::{Int64Array, StringArray};
    use ticklane_core::catalog::{CollectionId, CollectionKind, Definition};
    use ticklane_core::schema::{Column, Type};

    use super::*;

    fn sorted_rows(slices: &[RowSlice]) -> Vec<(i64, String)> {
        let mut all = Vec::new();
        for rows in slices.iter().map(|slice| slice.read(None).unwrap()) {
            let ids = rows.column(0).as_primitive::<Int64Type>();
            let texts = rows.column(1).as_string::<i32>();
            all.extend((0..rows.num_rows()).map(|row| (ids.value(row), texts.value(row).to_owned())));
        }
        all.sort();
        all
    }

    /// Random upserts and deletes against a plain map, read at every tick that is still in the window.
    #[test]
    fn every_remembered_tick_equals_the_model() {
        for (seed, key) in [(1, "id"), (2, "text")] {
            let mut random = fastrand::Rng::with_seed(seed);
            let columns = vec![Column::new("id", Type::Int64, true), Column::new("text", Type::Text, true)];
            let definition = Definition::new("t", CollectionKind::Table, columns, 4).keyed_by(&[key]).unwrap();
            let collection = Arc::new(Collection::new(CollectionId(1), definition, 0, Timestamp::MIN));
            let batch = |rows: &[(i64, String)]| {
                let ids = Int64Array::from_iter_values(rows.iter().map(|row| row.0));
                let texts = StringArray::from_iter_values(rows.iter().map(|row| &row.1));
                RecordBatch::try_new(collection.schema().clone(), vec![Arc::new(ids), Arc::new(texts)]).unwrap()
            };
            let row = |number: i64, value: i64| match key {
                "id" => (number, format!("{value:0>900}")),
                _ => (value, format!("{number:0>900}")),
            };
            let mut shard = Shard::new(collection.clone());
            let mut models = vec![BTreeMap::new()];
            for tick in 1..150_usize {
                let mut model = models[tick - 1].clone();
                let changes: Vec<_> = (0..1 << random.u32(0..9))
                    .map(|_| (random.i64(0..900), random.i64(..), random.u8(..4) == 0))
                    .collect();
                for &(number, value, retracted) in &changes {
                    if retracted {
                        model.remove(&number);
                    } else {
                        model.insert(number, value);
                    }
                }
                let rows = batch(&changes.iter().map(|&(number, value, _)| row(number, value)).collect::<Vec<_>>());
                shard.put((tick as u64).into(), &rows, Some(&changes.iter().map(|change| change.2).collect())).unwrap();
                models.push(model);

                let horizon = tick.saturating_sub(3);
                shard.trim_history((horizon as u64).into());
                for (at, model) in models.iter().enumerate().skip(horizon) {
                    let expected = |only: &dyn Fn(i64) -> bool| {
                        let mut rows: Vec<_> =
                            model.iter().filter(|entry| only(*entry.0)).map(|(&n, &v)| row(n, v)).collect();
                        rows.sort();
                        rows
                    };
                    assert_eq!(
                        sorted_rows(&shard.scan((at as u64).into()).unwrap()),
                        expected(&|_| true),
                        "seed {seed}, tick {tick}"
                    );
                    let wanted: Vec<_> = (0..50).map(|number| row(number, 0)).collect();
                    let keys = Keys::encode(&batch(&wanted), &collection.key).unwrap();
                    assert_eq!(
                        sorted_rows(&shard.look_up((at as u64).into(), &keys).unwrap()),
                        expected(&|number| number < 50)
                    );
                }
            }
            assert!(shard.segments.slices(RowId::MAX).len() < 25, "segments are not being merged");
        }
    }
}
