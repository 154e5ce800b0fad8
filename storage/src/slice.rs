//! Immutable views of a shard's rows, which share the memory of its segments.

use std::ops::Range;

use arrow_array::{Array, BooleanArray, RecordBatch};
use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder, ScalarBuffer};
use arrow_select::filter::filter_record_batch;
use ticklane_core::Result;
use ticklane_core::schema::size_in_bytes;

/// Numbers the rows of a shard in the order that they were written.
pub type RowId = u64;

/// The ascending ids of the rows of a batch.
#[derive(Clone, Debug)]
pub(crate) enum Ids {
    /// Consecutive ids, from this one up.
    From(RowId),
    /// Ids with gaps.
    Listed(ScalarBuffer<RowId>),
}

impl Ids {
    pub fn new(ids: ScalarBuffer<RowId>) -> Self {
        match ids[..] {
            [first, .., last] if last - first >= ids.len() as RowId => Self::Listed(ids),
            _ => Self::From(ids.first().copied().unwrap_or(0)),
        }
    }

    #[inline]
    pub fn get(&self, row: usize) -> RowId {
        match self {
            Self::From(first) => first + row as RowId,
            Self::Listed(ids) => ids[row],
        }
    }

    /// The ids of a range of rows.
    pub fn slice(&self, rows: Range<usize>) -> Self {
        match self {
            Self::From(first) => Self::From(first + rows.start as RowId),
            Self::Listed(ids) => Self::Listed(ids.slice(rows.start, rows.len())),
        }
    }

    /// How many ids are below `id`. For consecutive ids the result can exceed the number of rows.
    #[inline]
    pub fn rank(&self, id: RowId) -> usize {
        match self {
            Self::From(first) => id.saturating_sub(*first) as usize,
            Self::Listed(ids) => ids.partition_point(|&other| other < id),
        }
    }
}

/// Some rows of a snapshot. It shares their memory, and never changes.
#[derive(Clone, Debug)]
pub struct RowSlice {
    pub(crate) rows: RecordBatch,
    pub(crate) ids: Ids,
    /// Which of `rows` belong to the slice, or `None` if all do.
    pub(crate) live: Option<BooleanBuffer>,
}

impl RowSlice {
    /// A slice of all of `rows`, with an ascending id for each.
    pub fn new(rows: RecordBatch, ids: Vec<RowId>) -> Self {
        Self { rows, ids: Ids::new(ids.into()), live: None }
    }

    /// The rows whose ids are in a range.
    #[must_use]
    pub(crate) fn between(&self, ids: &Range<RowId>) -> Self {
        let [start, end] = [ids.start, ids.end].map(|id| self.ids.rank(id).min(self.rows.num_rows()));
        let ids = self.ids.slice(start..end);
        let live = self.live.as_ref().map(|live| live.slice(start, end - start));
        Self { rows: self.rows.slice(start, end - start), ids, live }
    }

    /// The rows whose ids are in a range, from slices that are in id order.
    pub fn within(all: &[Self], ids: &Range<RowId>) -> Vec<Self> {
        let overlapping = all[all.partition_point(|slice| slice.id_range().end <= ids.start)..].iter();
        let slices = overlapping.take_while(|slice| slice.id_range().start < ids.end).map(|slice| slice.between(ids));
        slices.filter(|slice| slice.num_rows() > 0).collect()
    }

    /// The rows for which `predicate` is true. It has one value for each row of the slice.
    #[must_use]
    pub fn filter(&self, predicate: &BooleanArray) -> Self {
        let kept = match predicate.nulls() {
            Some(nulls) => predicate.values() & nulls.inner(),
            None => predicate.values().clone(),
        };
        let Some(live) = &self.live else { return Self { live: Some(kept), ..self.clone() } };
        let mut both = BooleanBufferBuilder::new(live.len());
        both.append_n(live.len(), false);
        for (row, is_kept) in live.set_indices().zip(&kept) {
            both.set_bit(row, is_kept);
        }
        Self { live: Some(both.finish()), ..self.clone() }
    }

    /// The underlying batch, which may have rows that are not in the slice.
    #[inline]
    pub fn batch(&self) -> &RecordBatch {
        &self.rows
    }

    /// Calls `visit` with the index in the [batch](Self::batch) of each row of the slice.
    #[inline]
    pub fn for_each_row(&self, visit: impl FnMut(usize)) {
        match &self.live {
            Some(live) => live.set_indices().for_each(visit),
            None => (0..self.rows.num_rows()).for_each(visit),
        }
    }

    /// The id of the row at an index of the batch.
    #[inline]
    pub fn id_at(&self, row: usize) -> RowId {
        self.ids.get(row)
    }

    /// The index in the batch of the row with this id, if the slice has that row.
    #[inline]
    pub(crate) fn position(&self, id: RowId) -> Option<usize> {
        let row = self.ids.rank(id);
        let is_there = row < self.rows.num_rows() && self.ids.get(row) == id;
        (is_there && self.live.as_ref().is_none_or(|live| live.value(row))).then_some(row)
    }

    /// A range that contains all the slice's ids.
    #[inline]
    pub fn id_range(&self) -> Range<RowId> {
        self.rows.num_rows().checked_sub(1).map_or(0..0, |last| self.ids.get(0)..self.ids.get(last) + 1)
    }

    /// The number of rows in the slice.
    #[inline]
    pub fn num_rows(&self) -> usize {
        self.live.as_ref().map_or(self.rows.num_rows(), BooleanBuffer::count_set_bits)
    }

    /// Roughly the memory that the slice's rows take.
    pub fn size_in_bytes(&self) -> usize {
        size_in_bytes(&self.rows).div_ceil(self.rows.num_rows().max(1)) * self.num_rows()
    }

    /// The slice's rows as a batch, with the given columns or with all.
    pub fn read(&self, columns: Option<&[usize]>) -> Result<RecordBatch> {
        let rows = match columns {
            Some(columns) => self.rows.project(columns)?,
            None => self.rows.clone(),
        };
        let Some(live) = &self.live else { return Ok(rows) };
        Ok(filter_record_batch(&rows, &BooleanArray::new(live.clone(), None))?)
    }

    /// The ids of the slice's rows, ascending.
    pub fn ids(&self) -> Vec<RowId> {
        match &self.live {
            Some(live) => live.set_indices().map(|row| self.ids.get(row)).collect(),
            None => (0..self.rows.num_rows()).map(|row| self.ids.get(row)).collect(),
        }
    }
}
