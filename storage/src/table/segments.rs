//! A shard's rows, as immutable batches with a bitmap of those that still live.
//!
//! A row keeps its id through every merge, so neither the index nor a checkpoint has to follow one.
//! A segment is rewritten once half of it is dead, and small neighbours merge, so a row is copied
//! only a few times and at most half of the memory is garbage.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{Array, BooleanArray, RecordBatch};
use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder, ScalarBuffer};
use arrow_select::concat::concat_batches;
use arrow_select::filter::filter_record_batch;
use arrow_select::interleave::interleave_record_batch;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::schema::size_in_bytes;

use super::RowId;

/// A segment of this size is sealed: it no longer grows by merging.
const SEALED_BYTES: usize = 256 << 10;

/// The rising ids of a run of rows.
#[derive(Clone, Debug)]
enum Ids {
    From(RowId),
    Listed(ScalarBuffer<RowId>),
}

impl Ids {
    fn of(ids: ScalarBuffer<RowId>) -> Self {
        match ids[..] {
            [first, .., last] if last - first >= ids.len() as RowId => Self::Listed(ids),
            _ => Self::From(ids.first().copied().unwrap_or(0)),
        }
    }

    fn get(&self, row: usize) -> RowId {
        match self {
            Self::From(first) => first + row as RowId,
            Self::Listed(ids) => ids[row],
        }
    }

    /// How many ids are below `id`, were the run endless.
    #[inline]
    fn rank(&self, id: RowId) -> usize {
        match self {
            Self::From(first) => id.saturating_sub(*first) as usize,
            Self::Listed(ids) => ids.partition_point(|&other| other < id),
        }
    }
}

/// Some rows of a snapshot. It shares their memory, and never changes.
#[derive(Clone, Debug)]
pub struct Slice {
    rows: RecordBatch,
    ids: Ids,
    /// Which of `rows` belong to it, if not all.
    live: Option<BooleanBuffer>,
}

impl Slice {
    /// Takes rows, and a rising id for each.
    pub fn new(rows: RecordBatch, ids: Vec<RowId>) -> Self {
        Self { rows, ids: Ids::of(ids.into()), live: None }
    }

    /// Its rows with these ids.
    #[must_use]
    pub fn between(&self, ids: &Range<RowId>) -> Self {
        let [start, end] = [ids.start, ids.end].map(|id| self.ids.rank(id).min(self.rows.num_rows()));
        let ids = match &self.ids {
            Ids::From(first) => Ids::From(first + start as RowId),
            Ids::Listed(ids) => Ids::Listed(ids.slice(start, end - start)),
        };
        let live = self.live.as_ref().map(|live| live.slice(start, end - start));
        Self { rows: self.rows.slice(start, end - start), ids, live }
    }

    /// The rows with these ids, of slices in id order.
    pub fn within(all: &[Self], ids: &Range<RowId>) -> Vec<Self> {
        let overlapping = all[all.partition_point(|slice| slice.span().end <= ids.start)..].iter();
        let slices = overlapping.take_while(|slice| slice.span().start < ids.end).map(|slice| slice.between(ids));
        slices.filter(|slice| slice.count() > 0).collect()
    }

    /// Those of its rows that have a true verdict. There is one verdict for each.
    #[must_use]
    pub fn only(&self, verdicts: &BooleanArray) -> Self {
        let kept =
            verdicts.nulls().map_or_else(|| verdicts.values().clone(), |nulls| verdicts.values() & nulls.inner());
        let Some(live) = &self.live else { return Self { live: Some(kept), ..self.clone() } };
        let mut both = BooleanBufferBuilder::new(live.len());
        both.append_n(live.len(), false);
        live.set_indices().zip(&kept).for_each(|(row, is_kept)| both.set_bit(row, is_kept));
        Self { live: Some(both.finish()), ..self.clone() }
    }

    /// The batch that its rows lie in, among others.
    pub fn batch(&self) -> &RecordBatch {
        &self.rows
    }

    /// Calls `visit` with the place of each of its rows in the [batch](Self::batch).
    #[inline]
    pub fn visit(&self, visit: impl FnMut(usize)) {
        match &self.live {
            Some(live) => live.set_indices().for_each(visit),
            None => (0..self.rows.num_rows()).for_each(visit),
        }
    }

    /// The id at a place of the batch.
    pub fn id_at(&self, row: usize) -> RowId {
        self.ids.get(row)
    }

    /// The place in the batch of its row with this id, if it has one.
    #[inline]
    pub(super) fn position(&self, id: RowId) -> Option<usize> {
        let row = self.ids.rank(id);
        let is_there = row < self.rows.num_rows() && self.ids.get(row) == id;
        (is_there && self.live.as_ref().is_none_or(|live| live.value(row))).then_some(row)
    }

    /// A range that has all its ids.
    pub fn span(&self) -> Range<RowId> {
        self.rows.num_rows().checked_sub(1).map_or(0..0, |last| self.ids.get(0)..self.ids.get(last) + 1)
    }

    /// How many rows it has.
    pub fn count(&self) -> usize {
        self.live.as_ref().map_or(self.rows.num_rows(), BooleanBuffer::count_set_bits)
    }

    /// Roughly what they take.
    pub fn size_in_bytes(&self) -> usize {
        size_in_bytes(&self.rows).div_ceil(self.rows.num_rows().max(1)) * self.count()
    }

    /// Its rows, with the given columns or with all.
    pub fn read(&self, columns: Option<&[usize]>) -> Result<RecordBatch> {
        let rows = columns.map_or_else(|| Ok(self.rows.clone()), |columns| self.rows.project(columns))?;
        let Some(live) = &self.live else { return Ok(rows) };
        Ok(filter_record_batch(&rows, &BooleanArray::new(live.clone(), None))?)
    }

    /// The ids of its rows, rising.
    pub fn ids(&self) -> Vec<RowId> {
        match &self.live {
            Some(live) => live.set_indices().map(|row| self.ids.get(row)).collect(),
            None => (0..self.rows.num_rows()).map(|row| self.ids.get(row)).collect(),
        }
    }
}

/// Chosen rows, which are copied out of their segments only if somebody reads them.
#[derive(Debug, Default)]
pub(super) struct RowRefs {
    sources: Vec<Arc<RecordBatch>>,
    places: Vec<(u32, u32)>,
}

impl RowRefs {
    /// The rows at these positions of the choice.
    pub fn read(&self, positions: impl Iterator<Item = usize>, collection: &Collection) -> Result<RecordBatch> {
        let places: Vec<_> = positions.map(|at| (self.places[at].0 as usize, self.places[at].1 as usize)).collect();
        if places.is_empty() {
            return Ok(RecordBatch::new_empty(collection.schema().clone()));
        }
        // They may have been chosen before a column was added.
        collection.widen(&interleave_record_batch(&Vec::from_iter(self.sources.iter().map(Arc::as_ref)), &places)?)
    }
}

struct Segment {
    rows: Arc<RecordBatch>,
    ids: Ids,
    live: BooleanBufferBuilder,
    live_count: usize,
    row_bytes: usize,
}

impl Segment {
    fn new(rows: RecordBatch, ids: Ids) -> Self {
        let live_count = rows.num_rows();
        let mut live = BooleanBufferBuilder::new(live_count);
        live.append_n(live_count, true);
        Self { row_bytes: size_in_bytes(&rows).div_ceil(live_count), rows: Arc::new(rows), ids, live, live_count }
    }

    /// Its live rows with ids below `limit`.
    fn slice(&self, limit: RowId) -> Slice {
        let length = self.ids.rank(limit).min(self.rows.num_rows());
        let live = (self.live_count < self.rows.num_rows()).then(|| self.live.finish_cloned().slice(0, length));
        Slice { rows: self.rows.slice(0, length), ids: self.ids.clone(), live }
    }

    fn size_in_bytes(&self) -> usize {
        self.rows.num_rows()
            * (self.row_bytes + if matches!(self.ids, Ids::Listed(_)) { size_of::<RowId>() } else { 0 })
    }

    fn is_growing(&self) -> bool {
        self.live_count * self.row_bytes < SEALED_BYTES
    }

    fn merge(segments: &[Self]) -> Result<Self> {
        let slices: Vec<_> = segments.iter().map(|segment| segment.slice(RowId::MAX)).collect();
        let rows = match &slices.iter().map(|slice| slice.read(None)).collect::<Result<Vec<_>>>()?[..] {
            [only] => only.clone(),
            several => concat_batches(several[0].schema_ref(), several)?,
        };
        Ok(Self::new(rows, Ids::of(slices.iter().flat_map(Slice::ids).collect())))
    }
}

/// All rows of a shard, in id order.
#[derive(Default)]
pub(super) struct Segments {
    list: Vec<Segment>,
    /// The first id of each, apart so that searching them stays in cache.
    starts: Vec<RowId>,
    /// Segments before this one have not changed since they were last tidied.
    compact_from: usize,
    next_id: RowId,
    bytes: usize,
}

impl Segments {
    /// Takes slices in id order.
    pub fn restore(slices: Vec<Slice>, next_id: RowId) -> Self {
        let mut segments = Self { next_id, ..Self::default() };
        slices.into_iter().for_each(|slice| segments.push(slice.rows, slice.ids));
        segments
    }

    /// What the rows take, dead ones too.
    pub fn size_in_bytes(&self) -> usize {
        self.bytes
    }

    pub fn next_id(&self) -> RowId {
        self.next_id
    }

    pub fn append(&mut self, rows: RecordBatch) {
        let first = self.next_id;
        self.next_id += rows.num_rows() as RowId;
        self.push(rows, Ids::From(first));
    }

    fn push(&mut self, rows: RecordBatch, ids: Ids) {
        if rows.num_rows() > 0 {
            let segment = Segment::new(rows, ids);
            self.bytes += segment.size_in_bytes();
            self.starts.push(segment.ids.get(0));
            self.list.push(segment);
        }
    }

    /// Gives all rows the columns that have been added to their collection. The others are not copied.
    pub fn widen(&mut self, collection: &Collection) -> Result<()> {
        for segment in &mut self.list {
            segment.rows = Arc::new(collection.widen(&segment.rows)?);
            segment.row_bytes = size_in_bytes(&segment.rows).div_ceil(segment.rows.num_rows());
        }
        self.bytes = self.list.iter().map(Segment::size_in_bytes).sum();
        Ok(())
    }

    fn locate(&self, ids: &[RowId]) -> Vec<(u32, u32)> {
        // Two passes, as a loop of independent searches overlaps their cache misses.
        let mut places: Vec<_> =
            ids.iter().map(|id| (self.starts.partition_point(|start| start <= id) as u32 - 1, 0)).collect();
        for (place, &id) in places.iter_mut().zip(ids) {
            place.1 = self.list[place.0 as usize].ids.rank(id) as u32;
        }
        places
    }

    fn refs_at(&self, mut places: Vec<(u32, u32)>) -> RowRefs {
        let mut sources = Vec::new();
        let mut source_of = vec![u32::MAX; if places.is_empty() { 0 } else { self.list.len() }];
        for (segment, _) in &mut places {
            let source = &mut source_of[*segment as usize];
            if *source == u32::MAX {
                *source = sources.len() as u32;
                sources.push(self.list[*segment as usize].rows.clone());
            }
            *segment = *source;
        }
        RowRefs { sources, places }
    }

    /// The live rows with these ids.
    pub fn row_refs(&self, ids: &[RowId]) -> RowRefs {
        self.refs_at(self.locate(ids))
    }

    /// Removes the live rows with these ids, and gives them.
    pub fn remove(&mut self, ids: &[RowId]) -> RowRefs {
        let places = self.locate(ids);
        for &(number, row) in &places {
            let segment = &mut self.list[number as usize];
            segment.live.set_bit(row as usize, false);
            segment.live_count -= 1;
            self.compact_from = self.compact_from.min(number as usize);
        }
        self.refs_at(places)
    }

    /// Drops, rewrites and merges the segments that need it.
    pub fn compact(&mut self) -> Result<()> {
        let mut at = self.compact_from;
        while let Some(segment) = self.list.get(at) {
            // Merging only with a neighbour of like size keeps the copies per row logarithmic.
            let joins = |before: &Segment| {
                before.is_growing() && segment.is_growing() && before.live_count <= 2 * segment.live_count
            };
            let from = at - usize::from(at > 0 && joins(&self.list[at - 1]));
            if segment.live_count == 0 {
                self.bytes -= self.list.remove(at).size_in_bytes();
                self.starts.remove(at);
            } else if from < at || segment.live_count * 2 <= segment.rows.num_rows() {
                let merged = Segment::merge(&self.list[from..=at])?;
                self.starts.splice(from..=at, [merged.ids.get(0)]);
                self.bytes += merged.size_in_bytes();
                self.bytes -= self.list.splice(from..=at, [merged]).map(|old| old.size_in_bytes()).sum::<usize>();
                at = from;
            } else {
                at += 1;
            }
        }
        self.compact_from = self.list.len();
        Ok(())
    }

    /// The live rows with ids below `limit`.
    pub fn slices(&self, limit: RowId) -> Vec<Slice> {
        self.list[..self.starts.partition_point(|&start| start < limit)]
            .iter()
            .map(|segment| segment.slice(limit))
            .collect()
    }
}
