//! A shard's hot rows, as immutable batches with a bitmap of the rows that are still live.
//!
//! A row keeps its id through every merge, so a merge changes neither the key index nor a checkpoint. A segment is
//! rewritten once half of it is dead, and small neighbours merge. So a row is copied only a few times, and at most half
//! of the memory is garbage.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_buffer::BooleanBufferBuilder;
use arrow_select::concat::concat_batches;
use arrow_select::interleave::interleave_record_batch;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::schema::size_in_bytes;

use super::added_columns::AddedColumns;
use crate::slice::{Ids, RowId, RowSlice};

/// A segment of this size is sealed: it no longer grows by merging.
const SEALED_BYTES: usize = 256 << 10;

/// A row in a list of batches.
#[derive(Clone, Copy, Debug)]
struct RowPosition {
    batch: u32,
    row: u32,
}

/// References to rows, which are copied out of their segments only if somebody reads them.
#[derive(Debug, Default)]
pub(super) struct RowRefs {
    batches: Vec<Arc<RecordBatch>>,
    positions: Vec<RowPosition>,
}

impl RowRefs {
    /// Copies out the referenced rows with these indexes.
    pub fn read(&self, indexes: impl Iterator<Item = usize>, collection: &Collection) -> Result<RecordBatch> {
        let positions = indexes.map(|index| self.positions[index]);
        let positions: Vec<_> = positions.map(|position| (position.batch as usize, position.row as usize)).collect();
        if positions.is_empty() {
            return Ok(RecordBatch::new_empty(collection.schema().clone()));
        }
        let batches: Vec<_> = self.batches.iter().map(Arc::as_ref).collect();
        // The references may have been taken before a column was added.
        collection.fill_added_columns(&interleave_record_batch(&batches, &positions)?)
    }
}

struct Segment {
    rows: Arc<RecordBatch>,
    ids: Ids,
    live: BooleanBufferBuilder,
    live_count: usize,
    /// The average size of a row.
    row_bytes: usize,
    /// How many of its bytes are those of the shard's [`AddedColumns`].
    shared_bytes: usize,
}

impl Segment {
    fn new(rows: RecordBatch, ids: Ids) -> Self {
        let live_count = rows.num_rows();
        let mut live = BooleanBufferBuilder::new(live_count);
        live.append_n(live_count, true);
        let row_bytes = size_in_bytes(&rows).div_ceil(live_count);
        Self { rows: Arc::new(rows), ids, live, live_count, row_bytes, shared_bytes: 0 }
    }

    /// A segment of rows that may be older than some of their columns.
    fn sharing(rows: RecordBatch, ids: Ids, added: &AddedColumns) -> Result<Self> {
        let (rows, shared_bytes) = added.share(rows)?;
        Ok(Self { shared_bytes, ..Self::new(rows, ids) })
    }

    /// A segment of some of its rows, with the columns that they lack. It copies none of their values.
    fn widen(&self, range: Range<usize>, collection: &Collection, added: &AddedColumns) -> Result<Self> {
        let rows = added.fill(&self.rows.slice(range.start, range.len()), collection)?;
        let mut part = Self::sharing(rows, self.ids.slice(range.clone()), added)?;
        for dead in range.clone().filter(|&row| !self.live.get_bit(row)) {
            part.live.set_bit(dead - range.start, false);
            part.live_count -= 1;
        }
        Ok(part)
    }

    /// Its live rows with ids below `limit`.
    fn slice(&self, limit: RowId) -> RowSlice {
        let length = self.ids.rank(limit).min(self.rows.num_rows());
        let live = (self.live_count < self.rows.num_rows()).then(|| self.live.finish_cloned().slice(0, length));
        RowSlice { rows: self.rows.slice(0, length), ids: self.ids.clone(), live }
    }

    fn size_in_bytes(&self) -> usize {
        let id_bytes = if matches!(self.ids, Ids::Listed(_)) { size_of::<RowId>() } else { 0 };
        self.rows.num_rows() * (self.row_bytes + id_bytes) - self.shared_bytes
    }

    fn is_growing(&self) -> bool {
        self.live_count * self.row_bytes < SEALED_BYTES
    }

    fn merge(segments: &[Self], added: &AddedColumns) -> Result<Self> {
        let slices: Vec<_> = segments.iter().map(|segment| segment.slice(RowId::MAX)).collect();
        let rows = match &slices.iter().map(|slice| slice.read(None)).collect::<Result<Vec<_>>>()?[..] {
            [only] => only.clone(),
            several => concat_batches(several[0].schema_ref(), several)?,
        };
        Self::sharing(rows, Ids::new(slices.iter().flat_map(RowSlice::ids).collect()), added)
    }
}

/// All hot rows of a shard, in id order.
#[derive(Default)]
pub(super) struct Segments {
    list: Vec<Segment>,
    /// The first id of each segment. They are kept apart so that a binary search stays in cache.
    starts: Vec<RowId>,
    /// The segments before this index have not changed since the last compaction.
    compact_from: usize,
    next_id: RowId,
    bytes: usize,
    added: AddedColumns,
}

impl Segments {
    /// No rows, and `next_id` for the first.
    pub fn new(next_id: RowId, collection: &Collection) -> Result<Self> {
        Ok(Self { next_id, added: AddedColumns::new(collection)?, ..Self::default() })
    }

    /// Adds rows that have their ids. The slice must have only live rows, with higher ids than all so far.
    pub fn restore(&mut self, slice: RowSlice) -> Result<()> {
        self.push(Segment::sharing(slice.rows, slice.ids, &self.added)?);
        Ok(())
    }

    /// Gives the next row this id.
    pub fn skip_to(&mut self, next_id: RowId) {
        self.next_id = next_id;
    }

    /// The memory that the rows take, including the dead ones.
    #[inline]
    pub fn size_in_bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub fn live_rows(&self) -> u64 {
        self.list.iter().map(|segment| segment.live_count as u64).sum()
    }

    pub fn next_id(&self) -> RowId {
        self.next_id
    }

    pub fn append(&mut self, rows: RecordBatch) -> Result<()> {
        let first = self.next_id;
        self.next_id += rows.num_rows() as RowId;
        if rows.num_rows() > 0 {
            self.push(Segment::sharing(rows, Ids::From(first), &self.added)?);
        }
        Ok(())
    }

    pub fn added(&self) -> &AddedColumns {
        &self.added
    }

    fn push(&mut self, segment: Segment) {
        self.bytes += segment.size_in_bytes();
        self.starts.push(segment.ids.get(0));
        self.list.push(segment);
    }

    /// Gives all rows the columns that have been added to their collection. The other columns are not copied.
    pub fn fill_added_columns(&mut self, collection: &Collection) -> Result<()> {
        let mut widened = Self::new(self.next_id, collection)?;
        let rows_max = widened.added.rows_max();
        for segment in &self.list {
            let rows = segment.rows.num_rows();
            for start in (0..rows).step_by(rows_max) {
                let end = start + rows_max.min(rows - start);
                widened.push(segment.widen(start..end, collection, &widened.added)?);
            }
        }
        *self = widened;
        Ok(())
    }

    /// The position of each row among the segments.
    fn locate(&self, ids: &[RowId]) -> Vec<RowPosition> {
        // Two passes, because a loop of independent searches overlaps their cache misses.
        let segment_of = |id| self.starts.partition_point(|start| start <= id) as u32 - 1;
        let mut positions: Vec<_> = ids.iter().map(|id| RowPosition { batch: segment_of(id), row: 0 }).collect();
        for (position, &id) in positions.iter_mut().zip(ids) {
            position.row = self.list[position.batch as usize].ids.rank(id) as u32;
        }
        positions
    }

    /// References that keep alive only the segments which `positions` name.
    fn refs_at(&self, mut positions: Vec<RowPosition>) -> RowRefs {
        const UNUSED: u32 = u32::MAX;
        if positions.is_empty() {
            return RowRefs::default();
        }
        let mut batches = Vec::new();
        let mut batch_of_segment = vec![UNUSED; self.list.len()];
        for position in &mut positions {
            let segment = position.batch as usize;
            if batch_of_segment[segment] == UNUSED {
                batch_of_segment[segment] = batches.len() as u32;
                batches.push(self.list[segment].rows.clone());
            }
            position.batch = batch_of_segment[segment];
        }
        RowRefs { batches, positions }
    }

    /// References to the live rows with these ids.
    pub fn row_refs(&self, ids: &[RowId]) -> RowRefs {
        self.refs_at(self.locate(ids))
    }

    /// Removes the live rows with these ids, and returns references to them.
    pub fn remove(&mut self, ids: &[RowId]) -> RowRefs {
        let positions = self.locate(ids);
        for position in &positions {
            let segment = &mut self.list[position.batch as usize];
            segment.live.set_bit(position.row as usize, false);
            segment.live_count -= 1;
            self.compact_from = self.compact_from.min(position.batch as usize);
        }
        self.refs_at(positions)
    }

    /// Drops empty segments, rewrites those that are half dead, and merges small neighbours.
    pub fn compact(&mut self) -> Result<()> {
        let mut at = self.compact_from;
        while let Some(segment) = self.list.get(at) {
            // Merging only with a neighbour of similar size keeps the number of copies of a row logarithmic.
            let merges_with = |before: &Segment| {
                before.is_growing() && segment.is_growing() && before.live_count <= 2 * segment.live_count
            };
            let from = if at > 0 && merges_with(&self.list[at - 1]) { at - 1 } else { at };
            if segment.live_count == 0 {
                self.bytes -= self.list.remove(at).size_in_bytes();
                self.starts.remove(at);
            } else if from < at || segment.live_count * 2 <= segment.rows.num_rows() {
                let merged = Segment::merge(&self.list[from..=at], &self.added)?;
                self.starts.splice(from..=at, [merged.ids.get(0)]);
                self.bytes += merged.size_in_bytes();
                for old in self.list.splice(from..=at, [merged]) {
                    self.bytes -= old.size_in_bytes();
                }
                at = from;
            } else {
                at += 1;
            }
        }
        self.compact_from = self.list.len();
        Ok(())
    }

    /// The live rows with ids below `limit`.
    pub fn slices(&self, limit: RowId) -> Vec<RowSlice> {
        self.list[..self.starts.partition_point(|&start| start < limit)]
            .iter()
            .map(|segment| segment.slice(limit))
            .collect()
    }
}
