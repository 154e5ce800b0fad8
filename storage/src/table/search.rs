//! Finds the rows of a snapshot whose vectors are nearest to some queries.
//!
//! An index only proposes rows. Whether one lives and passes the filter, and how far it is, the snapshot says.
//! So an index that is stale or missing costs time or recall, and never gives a row that is gone.

use std::ops::Range;
use std::sync::Arc;

use arrow_schema::SchemaRef;
use serde::{Deserialize, Serialize};
use ticklane_core::catalog::{Collection, Metric};
use ticklane_core::schema::{Type, quote};
use ticklane_core::{Result, bail, err};

use super::search_results::TopHits;
use super::{Found, Rank, RowId, Ruler, ShardRows, Slice, Vectors};

/// How many candidates an index keeps, unless a search says.
const DEFAULT_EF: usize = 64;
/// The most rows for one query, and for all queries of a search.
const ROWS_PER_QUERY_MAX: usize = 16_384;
const ROWS_PER_SEARCH_MAX: usize = 1 << 20;
/// An index measures about this many rows for each candidate, and more as a filter turns them down.
const MEASURED_PER_CANDIDATE: usize = 32;
/// Scanning fewer rows than this is no slower than an index.
pub const INDEXED_ROWS_MIN: usize = DEFAULT_EF * MEASURED_PER_CANDIDATE;

/// Which rows a search wants.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Nearest {
    /// The number of a vector column.
    pub column: usize,
    /// What near means.
    pub metric: Metric,
    /// One vector after another.
    pub queries: Vec<f32>,
    /// How many rows each query wants.
    pub count: usize,
    /// How many candidates an index keeps. More find more of the nearest rows, and take longer.
    pub ef: Option<usize>,
    /// Only rows that score better than this are wanted.
    pub radius: Option<f32>,
    /// Only rows that score no better than this are wanted.
    pub range_filter: Option<f32>,
    /// Whether it wants all that a sort may choose from: also the rows as far as the last, and those with NULL.
    pub keeps_ties: bool,
    /// Whether those with NULL then count as the nearest, and not as the farthest.
    pub nulls_first: bool,
}

impl Nearest {
    /// The `count` nearest rows to each query.
    pub fn new(column: usize, metric: Metric, queries: Vec<f32>, count: usize) -> Self {
        let (ef, radius, range_filter) = (None, None, None);
        Self { column, metric, queries, count, ef, radius, range_filter, keeps_ties: false, nulls_first: false }
    }

    /// Checks it against a collection, and gives the number of queries.
    pub fn check(&self, collection: &Collection) -> Result<usize> {
        let column = collection.columns.get(self.column).ok_or_else(|| err!(Invalid, "there is no such column"))?;
        let (name, kind) = (quote(&column.name), &column.kind);
        let &Type::Vector(size) = kind else { bail!(Invalid, "column {name} is {kind}; only vectors can be searched") };
        if !self.queries.len().is_multiple_of(size.into()) || !self.queries.iter().all(|number| number.is_finite()) {
            bail!(Invalid, "column {name} is {kind}, so each query must have {size} finite numbers");
        }
        if !(1..=ROWS_PER_QUERY_MAX).contains(&self.count) || self.ef.is_some_and(|ef| ef > 2 * ROWS_PER_QUERY_MAX) {
            bail!(Invalid, "limit plus offset must be from 1 to {NEAREST_MAX}, and ef at most twice that");
        }
        let queries = self.queries.len() / usize::from(size);
        if queries.saturating_mul(self.count) > ROWS_PER_SEARCH_MAX {
            bail!(Invalid, "one search gives at most {FOUND_MAX} rows; send fewer queries at once");
        }
        if let Some((outer, inner)) = self.radius.zip(self.range_filter)
            && self.score(outer) <= self.score(inner)
        {
            bail!(Invalid, "no {} score lies between radius {outer} and range_filter {inner}; swap them", self.metric);
        }
        Ok(queries)
    }

    /// Turns a [distance](Ruler::distance) into a score, or back. A score is L2 squared, the inner product or the cosine.
    pub fn score(&self, distance: f32) -> f32 {
        if self.metric == Metric::L2 { distance } else { 0.0 - distance }
    }

    pub(super) fn is_in_range(&self, distance: f32) -> bool {
        self.radius.is_none_or(|outer| distance < self.score(outer))
            && self.range_filter.is_none_or(|inner| distance >= self.score(inner))
    }
}

/// An approximate index of the rows of one shard that have a range of ids.
pub trait SegmentIndex: Send + Sync {
    /// How many rows it has, living or not.
    fn rows(&self) -> usize;

    /// Up to `count` rows that are near `query` and that it `admits`, nearest first.
    fn search_ids(&self, query: &[f32], count: usize, admits: &dyn Fn(RowId) -> bool) -> Result<Vec<RowId>>;
}

/// The indexes of one shard's column, in id order. Each has every living row of its range whose vector is not NULL.
pub type IndexCoverage = Vec<(Range<RowId>, Arc<dyn SegmentIndex>)>;

/// Neighbouring slices, and the index that has their rows if it is worth asking.
struct SearchRange {
    slices: Range<usize>,
    index: Option<Arc<dyn SegmentIndex>>,
}

/// The rows of one shard that a search may find.
pub struct Candidates {
    shard: usize,
    slices: Vec<Slice>,
    /// The first id of each.
    starts: Vec<RowId>,
    ranges: Vec<SearchRange>,
}

impl Candidates {
    /// The rows must have been taken after `coverage`, or they may have one that an index was too late for.
    pub fn new(rows: ShardRows, coverage: IndexCoverage, nearest: &Nearest) -> Self {
        let (shard, living) = (rows.number, &rows.living);
        let (mut slices, mut ranges, mut next) = (Vec::new(), Vec::new(), 0);
        let mut add = |more: Vec<Slice>, index: Option<Arc<dyn SegmentIndex>>| {
            let rows = more.iter().map(Slice::count).sum::<usize>() as f64;
            let measured = Self::ef(nearest) as f64 * MEASURED_PER_CANDIDATE as f64;
            // An index starts from the nearest rows, which an inner bound rules out.
            let index =
                index.filter(|index| nearest.range_filter.is_none() && measured * index.rows() as f64 <= rows * rows);
            ranges.push(SearchRange { slices: slices.len()..slices.len() + more.len(), index });
            slices.extend(more);
        };
        for (ids, index) in coverage {
            add(Slice::within(living, &(next..ids.start)), None);
            add(Slice::within(living, &ids), Some(index));
            next = ids.end;
        }
        add(Slice::within(living, &(next..RowId::MAX)), None);
        add(rows.others, None);
        Self { shard, starts: slices.iter().map(|slice| slice.span().start).collect(), slices, ranges }
    }

    fn ef(nearest: &Nearest) -> usize {
        nearest.ef.unwrap_or(DEFAULT_EF.max(2 * nearest.count)).max(nearest.count)
    }

    /// The slice and row that have an id, if it is a candidate.
    fn locate(&self, slices: &Range<usize>, id: RowId) -> Option<(usize, usize)> {
        let slice = slices.start + self.starts[slices.clone()].partition_point(|&start| start <= id).checked_sub(1)?;
        Some((slice, self.slices[slice].position(id)?))
    }

    /// The rows that a stretch's index proposes, unless it has none or finds too few.
    fn proposed(&self, range: &SearchRange, query: &[f32], nearest: &Nearest) -> Result<Option<Vec<RowId>>> {
        let Some(index) = &range.index else { return Ok(None) };
        let ids = index.search_ids(query, Self::ef(nearest), &|id| self.locate(&range.slices, id).is_some())?;
        Ok(Some(ids).filter(|ids| ids.len() >= nearest.count))
    }

    /// Answers the queries with these numbers, with these columns. `schema` is theirs.
    pub fn search(
        &self,
        nearest: &Nearest,
        queries: Range<usize>,
        columns: &[usize],
        schema: SchemaRef,
    ) -> Result<Found> {
        let vectors = self.slices.iter().map(|slice| Vectors::of(slice.batch().column(nearest.column)));
        let (vectors, mut hits) = (vectors.collect::<Result<Vec<_>>>()?, Vec::new());
        for query in queries {
            let Some(size) = vectors.first().map(Vectors::size) else { break };
            let from = &nearest.queries[query * size..][..size];
            let ruler = Ruler::new(nearest.metric, from);
            let mut best = TopHits::new(nearest);
            let mut measure = |slice: usize, row: usize| {
                let distance = match vectors[slice].get(row) {
                    Some(vector) => ruler.distance(vector),
                    None if nearest.nulls_first => f32::NEG_INFINITY,
                    None if nearest.keeps_ties => f32::INFINITY,
                    None => return,
                };
                let id = || self.slices[slice].id_at(row);
                best.offer(distance, || (Rank { query, distance, shard: self.shard, id: id() }, (slice, row)));
            };
            for range in &self.ranges {
                let Some(ids) = self.proposed(range, from, nearest)? else {
                    range.slices.clone().for_each(|slice| self.slices[slice].visit(|row| measure(slice, row)));
                    continue;
                };
                ids.iter()
                    .filter_map(|&id| self.locate(&range.slices, id))
                    .for_each(|(slice, row)| measure(slice, row));
                for slice in range.slices.clone().filter(|&slice| nearest.nulls_first && vectors[slice].has_nulls()) {
                    self.slices[slice].visit(|row| {
                        if vectors[slice].get(row).is_none() {
                            measure(slice, row)
                        }
                    });
                }
            }
            hits.extend(best.finish());
        }
        // Only the slices that have hits are touched.
        let mut used = Vec::from_iter(hits.iter().map(|(_, (slice, _))| *slice));
        used.sort_unstable();
        used.dedup();
        hits.iter_mut().for_each(|(_, (slice, _))| *slice = used.partition_point(|other| other < slice));
        let batches = used.iter().map(|&slice| self.slices[slice].batch().project(columns));
        Found::gather(&Vec::from_iter(&batches.collect::<Result<Vec<_>, _>>()?), hits, schema)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;
    use std::time::Duration;

    use arrow_array::cast::AsArray;
    use arrow_array::types::{Float32Type, Int64Type};
    use arrow_array::{FixedSizeListArray, Int64Array, RecordBatch};
    use ticklane_core::catalog::{Definition, Kind};
    use ticklane_core::schema::Column;

    use super::*;
    use crate::table::Store;

    /// An index that misses nothing of what it was built from, and counts its uses.
    struct Listed(Vec<(RowId, f32)>, AtomicUsize);

    impl SegmentIndex for Listed {
        /// So it is worth asking, however few of its rows live.
        fn rows(&self) -> usize {
            0
        }

        fn search_ids(&self, query: &[f32], count: usize, admits: &dyn Fn(RowId) -> bool) -> Result<Vec<RowId>> {
            self.1.fetch_add(1, Relaxed);
            let mut rows = Vec::from_iter(self.0.iter().filter(|(id, _)| admits(*id)));
            rows.sort_by(|a, b| (a.1 - query[0]).abs().total_cmp(&(b.1 - query[0]).abs()));
            Ok(rows.iter().take(count).map(|(id, _)| *id).collect())
        }
    }

    /// Points on a line are replaced at each tick, also while they are indexed.
    #[test]
    fn pages_and_ranges_of_past_ticks_equal_the_model_whenever_the_index_was_built() {
        let columns = vec![Column::new("id", Type::Int64, false), Column::new("v", Type::Vector(1), true)];
        let table = Definition::new("t", Kind::Table, columns, 1).keyed_by(&["id"]).unwrap();
        let (table, mut random) = (Arc::new(Collection::draft(table).unwrap()), fastrand::Rng::with_seed(1));
        let (store, mut models) = (Store::new(Duration::MAX, 0.into()), vec![BTreeMap::new()]);
        let mut indexes = Vec::new();
        for tick in 1..=12_u64 {
            let rows = Vec::from_iter((0..150).map(|_| (random.i64(..).rem_euclid(400), random.f32())));
            let points = rows.iter().map(|row| Some([Some(row.1)]));
            let points = FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(points, 1);
            let ids = Int64Array::from_iter_values(rows.iter().map(|row| row.0));
            let batch = RecordBatch::try_new(table.schema().clone(), vec![Arc::new(ids), Arc::new(points)]).unwrap();
            store.write(&table, 0, |shard| shard.put(tick.into(), &batch, None)).unwrap();
            models.push(models[models.len() - 1].clone().into_iter().chain(rows).collect());

            let (ids, mut listed) = (100..tick * 150 - 20, Vec::new());
            for slice in Slice::within(&store.living(table.id, 0).unwrap(), &ids) {
                let vectors = Vectors::of(slice.batch().column(1)).unwrap();
                slice.visit(|row| listed.push((slice.id_at(row), vectors.get(row).unwrap()[0])));
            }
            indexes.push((ids, Arc::new(Listed(listed, AtomicUsize::new(0)))));
        }
        for ((tick, model), (ids, index)) in
            models.iter().enumerate().flat_map(|one| indexes.iter().map(move |index| (one, index)))
        {
            let mut nearest = Nearest::new(1, Metric::L2, vec![random.f32(), random.f32()], 12);
            nearest.radius = random.bool().then_some(0.0003);
            nearest.range_filter = (random.u8(..4) == 0).then_some(0.0001);
            let rows = store.pin((tick as u64).into()).unwrap().shards(&table, None).unwrap().remove(0);
            let candidates = Candidates::new(rows, vec![(ids.clone(), index.clone())], &nearest);
            let schema = Arc::new(table.schema().project(&[0]).unwrap());
            let apart = [1..2, 0..1].map(|query| candidates.search(&nearest, query, &[0], schema.clone()).unwrap());
            let found = Found::merge(&apart, &nearest, 2, schema).unwrap();

            let expected = nearest.queries.iter().flat_map(|query| {
                let mut rows = Vec::from_iter(model.iter().map(|(&id, point)| ((point - query) * (point - query), id)));
                rows.retain(|row| {
                    (nearest.range_filter.unwrap_or(0.0)..nearest.radius.unwrap_or(2.0)).contains(&row.0)
                });
                rows.sort_by(|a, b| a.0.total_cmp(&b.0));
                rows.into_iter().take(12).skip(2)
            });
            let keys = found.rows.column(0).as_primitive::<Int64Type>().values().iter().copied();
            let distances = found.ranks.iter().map(|rank| rank.distance);
            assert_eq!(Vec::from_iter(distances.zip(keys)), Vec::from_iter(expected), "tick {tick}, index of {ids:?}");
        }
        assert!(indexes[1..].iter().all(|(_, index)| index.1.load(Relaxed) > 0), "an index was never asked");
    }
}
