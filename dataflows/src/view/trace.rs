//! Encoded rows in differential dataflow's sorted batches: how to build one, and how to look rows up in several.

use std::ops::Deref;
use std::sync::Arc;

use arrow_schema::DataType;
use differential_dataflow::consolidation::consolidate;
use differential_dataflow::trace::implementations::ord_neu::layers::UpdsBuilder;
use differential_dataflow::trace::implementations::ord_neu::val_batch::{OrdValCursor, OrdValStorage};
use differential_dataflow::trace::implementations::ord_neu::{OrdValBatch, Upds, Vals};
use differential_dataflow::trace::implementations::spine_fueled::{Merger, SpineBatch};
use differential_dataflow::trace::implementations::{BatchContainer, OffsetList};
use differential_dataflow::trace::{Cursor, Navigable};
use ticklane_core::Result;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::codec::{Encoded, encode, prefix};
use ticklane_core::key::Key;
use timely::progress::frontier::AntichainRef;

use super::blob::compare;
use super::inequalities::is_up_to;

/// The containers of keys, values, times, differences and offsets. Keys are [sort keys](sort_key_of), and values are
/// whole encoded rows, which start with the true key.
type Containers = (Vec<u64>, RowContainer, Vec<u64>, Vec<i64>, OffsetList);

/// A batch that threads can share. Differential's own is for one thread.
#[derive(Clone)]
pub(super) struct TraceBatch(Arc<OrdValBatch<Containers>>);

impl Deref for TraceBatch {
    type Target = OrdValBatch<Containers>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl SpineBatch for TraceBatch {
    type Time = u64;
    type Merger = TraceMerger;

    fn len(&self) -> usize {
        self.0.len()
    }
}

pub(super) struct TraceMerger(<OrdValBatch<Containers> as SpineBatch>::Merger);

impl Merger<TraceBatch> for TraceMerger {
    fn new(one: &TraceBatch, other: &TraceBatch, compaction_frontier: AntichainRef<'_, u64>) -> Self {
        Self(Merger::new(&**one, &**other, compaction_frontier))
    }

    fn work(&mut self, one: &TraceBatch, other: &TraceBatch, fuel: &mut isize) {
        self.0.work(one, other, fuel);
    }

    fn done(self) -> Option<TraceBatch> {
        self.0.done().map(|batch| TraceBatch(Arc::new(batch)))
    }
}

/// A change as `((sort key, encoded row), difference)`, which is the form that `consolidate` takes.
pub(super) type Update<'a> = ((u64, &'a [u8]), i64);

/// Encoded rows as the values of a trace.
#[derive(Default)]
pub(super) struct RowContainer(Encoded);

impl BatchContainer for RowContainer {
    type Owned = Vec<u8>;
    type ReadItem<'a> = &'a [u8];

    fn into_owned(item: &[u8]) -> Vec<u8> {
        item.to_vec()
    }

    #[inline]
    fn push_ref(&mut self, item: &[u8]) {
        self.0.push(item);
    }

    fn push_own(&mut self, item: &Vec<u8>) {
        self.0.push(item);
    }

    fn clear(&mut self) {
        *self = Self::default();
    }

    fn with_capacity(size: usize) -> Self {
        let mut empty = Self::default();
        empty.0.bounds.reserve_exact(size);
        empty
    }

    fn merge_capacity(one: &Self, other: &Self) -> Self {
        let mut empty = Self::with_capacity(one.len() + other.len());
        empty.0.bytes.reserve_exact(one.0.bytes.len() + other.0.bytes.len());
        empty
    }

    fn reborrow<'b, 'a: 'b>(item: Self::ReadItem<'a>) -> Self::ReadItem<'b> {
        item
    }

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.0.get(index)
    }

    #[inline]
    fn len(&self) -> usize {
        self.0.bounds.len() - 1
    }
}

/// What a key is sorted by in a trace. A lone number stands for itself, so that ascending ids stay close together.
/// Other keys are hashed, so several may share a sort key.
#[inline]
pub(super) fn sort_key_of(key: &[u8]) -> u64 {
    match key.len() {
        ..=9 => key.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)),
        _ => Key::String(key).hash(),
    }
}

/// Encodes the whole rows of each batch.
pub(super) fn encode_batches(batches: &[ChangeBatch]) -> Result<Vec<Encoded>> {
    batches.iter().map(|batch| encode(batch.columns(), batch.len())).collect()
}

/// The changes of `batches`, whose rows are `encoded`, sorted by key and consolidated.
pub(super) fn sorted_updates<'a>(
    key_types: &[DataType],
    encoded: &'a [Encoded],
    batches: &[ChangeBatch],
) -> Result<Vec<Update<'a>>> {
    let mut updates = Vec::with_capacity(batches.iter().map(ChangeBatch::len).sum());
    for (rows, batch) in encoded.iter().zip(batches) {
        for (row, &diff) in rows.iter().zip(&batch.diffs()) {
            updates.push(((sort_key_of(prefix(key_types, row)?), row), diff));
        }
    }
    consolidate(&mut updates);
    Ok(updates)
}

/// All updates of a batch, in order.
pub(super) fn updates_of(batch: &TraceBatch) -> Vec<Update<'_>> {
    let batch = &**batch;
    let mut cursor = batch.cursor();
    let mut updates = Vec::with_capacity(batch.updates);
    while let Some(&sort_key) = cursor.get_key(batch) {
        while let Some(row) = cursor.get_val(batch) {
            cursor.map_times(batch, |_, &diff| updates.push(((sort_key, row), diff)));
            cursor.step_val(batch);
        }
        cursor.step_key(batch);
    }
    updates
}

/// Calls `visit` with each row of a batch whose differences up to the time `last` do not cancel, and their sum.
pub(super) fn for_each_update(batch: &TraceBatch, last: u64, mut visit: impl FnMut(&[u8], i64)) {
    let batch = &**batch;
    let mut cursor = batch.cursor();
    while cursor.key_valid(batch) {
        while let Some(row) = cursor.get_val(batch) {
            let mut sum = 0;
            cursor.map_times(batch, |&time, diff| sum += if time <= last { *diff } else { 0 });
            if sum != 0 {
                visit(row, sum);
            }
            cursor.step_val(batch);
        }
        cursor.step_key(batch);
    }
}

/// A batch of sorted and consolidated updates, all at one time.
pub(super) fn build_batch(updates: &[Update<'_>], time: u64) -> TraceBatch {
    let mut storage = OrdValStorage::<Containers> {
        keys: Vec::new(),
        vals: Vals::with_capacity(0, updates.len()),
        upds: Upds::with_capacity(updates.len() + 1, 0),
    };
    storage.vals.vals.0.bytes.reserve_exact(updates.iter().map(|((_, row), _)| row.len()).sum());
    let mut staging = UpdsBuilder::default();
    for of_key in updates.chunk_by(|((a, _), _), ((b, _), _)| a == b) {
        for &((_, row), diff) in of_key {
            storage.vals.vals.0.push(row);
            staging.push(time, diff);
            staging.seal(&mut storage.upds);
        }
        storage.keys.push(of_key[0].0.0);
        storage.vals.offs.push(storage.vals.vals.len());
    }
    TraceBatch(Arc::new(OrdValBatch { storage, updates: updates.len() }))
}

/// Roughly the memory that a batch takes.
pub(super) fn batch_bytes(batch: &TraceBatch) -> usize {
    let OrdValStorage { keys, vals, upds } = &batch.storage;
    keys.len() * 12 + vals.vals.0.bytes.capacity() + vals.vals.len() * 12 + upds.times.len() * 16
}

/// Looks rows up in the batches of a trace. Sort keys must be asked for in ascending order.
pub(super) struct TraceCursor<'a>(Vec<(OrdValCursor<Containers>, &'a OrdValBatch<Containers>)>);

impl<'a> TraceCursor<'a> {
    pub fn new(batches: &'a [TraceBatch]) -> Self {
        Self(batches.iter().map(|batch| ((**batch).cursor(), &**batch)).collect())
    }

    /// Adds to `found` the rows with this key, as they were before the time `end`. Retractions cancel rows that it has.
    #[inline]
    pub fn find(&mut self, sort_key: u64, key: &[u8], end: u64, found: &mut Vec<(&'a [u8], i64)>) {
        self.seek(sort_key, [key, key], end, found);
    }

    /// The same for the rows of a key from `lower` on, up to the last that starts with `upper`.
    #[inline]
    pub fn seek(&mut self, sort_key: u64, [lower, upper]: [&[u8]; 2], end: u64, found: &mut Vec<(&'a [u8], i64)>) {
        let mut any_retracted = found.iter().any(|(_, count)| *count < 0);
        for (cursor, batch) in &mut self.0 {
            cursor.seek_key(batch, &sort_key);
            if cursor.get_key(batch) != Some(&sort_key) {
                continue;
            }
            if cursor.get_val(batch).is_some_and(|first| compare(first, lower).is_lt()) {
                cursor.seek_val(batch, lower);
            }
            while let Some(row) = cursor.get_val(batch).filter(|row| is_up_to(row, upper)) {
                let mut count = 0;
                cursor.map_times(batch, |&time, diff| count += if time < end { *diff } else { 0 });
                if count != 0 {
                    found.push((row, count));
                }
                any_retracted |= count < 0;
                cursor.step_val(batch);
            }
        }
        if any_retracted {
            consolidate(found);
        }
    }
}
