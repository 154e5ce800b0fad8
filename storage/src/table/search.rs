//! Finds the rows of a snapshot whose vectors are nearest to some queries.
//!
//! An index only proposes rows. The snapshot decides whether a row is live, whether it passes the filter, and how far
//! away it is. So an index that is stale or missing costs time or recall, but never returns a deleted row.

use std::ops::Range;
use std::sync::Arc;

use arrow_schema::SchemaRef;
use ticklane_core::Result;

use super::distance::{DistanceFn, Vectors};
use super::search_request::VectorSearch;
use super::search_results::{Hit, HitRank, SearchResults, TopHits};
use crate::slice::{RowId, RowSlice};

/// How many candidates an index keeps, unless the search sets `ef`.
const DEFAULT_EF: usize = 64;
/// An index computes about this many distances for each candidate, and more if a filter rejects rows.
const DISTANCES_PER_CANDIDATE: usize = 32;
/// Scanning fewer rows than this is no slower than an index.
pub const INDEXED_ROWS_MIN: usize = DEFAULT_EF * DISTANCES_PER_CANDIDATE;

/// An approximate index of one shard's rows in a range of ids.
pub trait SegmentIndex: Send + Sync {
    /// How many rows it has, live or not.
    fn rows(&self) -> usize;

    /// The ids of up to `count` rows that are near `query` and pass `accepts`, nearest first.
    fn search_ids(&self, query: &[f32], count: usize, accepts: &dyn Fn(RowId) -> bool) -> Result<Vec<RowId>>;
}

/// The indexes of one column of a shard, in id order. Each has every live row of its range whose vector is not NULL.
pub type IndexCoverage = Vec<(Range<RowId>, Arc<dyn SegmentIndex>)>;

/// Neighbouring slices, and the index that has their rows if it is faster than a scan.
struct SearchRange {
    slices: Range<usize>,
    index: Option<Arc<dyn SegmentIndex>>,
}

/// The rows of one shard that a search may find.
pub struct SearchCandidates {
    shard: usize,
    slices: Vec<RowSlice>,
    /// The first id of each slice.
    starts: Vec<RowId>,
    ranges: Vec<SearchRange>,
}

impl SearchCandidates {
    /// `live` are rows in id order that were live when they were taken, and `others` are any further rows.
    ///
    /// They must have been taken after `coverage`. Otherwise they may include a row that had been removed by the time
    /// that its index was built.
    pub fn new(
        shard: usize,
        live: &[RowSlice],
        others: Vec<RowSlice>,
        coverage: IndexCoverage,
        request: &VectorSearch,
    ) -> Self {
        let mut candidates = Self { shard, slices: Vec::new(), starts: Vec::new(), ranges: Vec::new() };
        let mut next_id = 0;
        for (ids, index) in coverage {
            candidates.add_range(RowSlice::within(live, &(next_id..ids.start)), None);
            let indexed = RowSlice::within(live, &ids);
            let rows = indexed.iter().map(RowSlice::num_rows).sum();
            let index = is_worth_using(index.as_ref(), rows, request).then_some(index);
            candidates.add_range(indexed, index);
            next_id = ids.end;
        }
        candidates.add_range(RowSlice::within(live, &(next_id..RowId::MAX)), None);
        candidates.add_range(others, None);
        candidates
    }

    fn add_range(&mut self, slices: Vec<RowSlice>, index: Option<Arc<dyn SegmentIndex>>) {
        let first = self.slices.len();
        self.starts.extend(slices.iter().map(|slice| slice.id_range().start));
        self.slices.extend(slices);
        self.ranges.push(SearchRange { slices: first..self.slices.len(), index });
    }

    /// The slice and row that have an id, if that row is a candidate.
    #[inline]
    fn locate(&self, slices: &Range<usize>, id: RowId) -> Option<(usize, usize)> {
        let slice = slices.start + self.starts[slices.clone()].partition_point(|&start| start <= id).checked_sub(1)?;
        Some((slice, self.slices[slice].position(id)?))
    }

    /// The rows that a range's index proposes, or `None` if the range has no index or the index finds too few.
    fn search_index(&self, range: &SearchRange, query: &[f32], request: &VectorSearch) -> Result<Option<Vec<RowId>>> {
        let Some(index) = &range.index else { return Ok(None) };
        let ids = index.search_ids(query, ef(request), &|id| self.locate(&range.slices, id).is_some())?;
        Ok((ids.len() >= request.count).then_some(ids))
    }

    /// Answers the queries with these indexes. The results have the given `columns`, whose schema is `schema`.
    pub fn search(
        &self,
        request: &VectorSearch,
        queries: Range<usize>,
        columns: &[usize],
        schema: SchemaRef,
    ) -> Result<SearchResults> {
        let vectors = self.slices.iter().map(|slice| Vectors::of(slice.batch().column(request.column)));
        let vectors = vectors.collect::<Result<Vec<_>>>()?;
        let mut hits = Vec::new();
        for query in queries {
            hits.extend(self.search_one(request, query, &vectors)?);
        }
        // Only the slices that have hits are projected.
        let mut used: Vec<_> = hits.iter().map(|hit| hit.batch).collect();
        used.sort_unstable();
        used.dedup();
        for hit in &mut hits {
            hit.batch = used.partition_point(|&slice| slice < hit.batch);
        }
        let projected = used.iter().map(|&slice| self.slices[slice].batch().project(columns));
        let projected = projected.collect::<Result<Vec<_>, _>>()?;
        let batches: Vec<_> = projected.iter().collect();
        SearchResults::gather(&batches, &hits, schema)
    }

    /// The hits of one query. `vectors` has the searched column of each slice.
    fn search_one(&self, request: &VectorSearch, query: usize, vectors: &[Vectors<'_>]) -> Result<Vec<Hit>> {
        let Some(dimensions) = vectors.first().map(Vectors::dimensions) else { return Ok(Vec::new()) };
        let query_vector = &request.queries[query * dimensions..][..dimensions];
        let distance_fn = DistanceFn::new(request.metric, query_vector);
        let mut top = TopHits::new(request);
        let mut measure = |slice: usize, row: usize| {
            let distance = match vectors[slice].get(row) {
                Some(vector) => distance_fn.distance(vector),
                None if request.nulls_first => f32::NEG_INFINITY,
                None if request.keeps_ties => f32::INFINITY,
                None => return,
            };
            top.offer(distance, || {
                let rank = HitRank { query, distance, shard: self.shard, id: self.slices[slice].id_at(row) };
                Hit { rank, batch: slice, row }
            });
        };
        for range in &self.ranges {
            let Some(ids) = self.search_index(range, query_vector, request)? else {
                for slice in range.slices.clone() {
                    self.slices[slice].for_each_row(|row| measure(slice, row));
                }
                continue;
            };
            for (slice, row) in ids.iter().filter_map(|&id| self.locate(&range.slices, id)) {
                measure(slice, row);
            }
            // An index does not have the rows whose vector is NULL.
            for slice in range.slices.clone().filter(|&slice| request.nulls_first && vectors[slice].has_nulls()) {
                self.slices[slice].for_each_row(|row| {
                    if vectors[slice].get(row).is_none() {
                        measure(slice, row);
                    }
                });
            }
        }
        Ok(top.finish())
    }
}

/// Those of some ascending `ids` that an index proposes for any of these queries, so that only their rows need be read from
/// their file. It is `None` if they had better all be scanned.
pub fn proposed_ids(
    index: &dyn SegmentIndex,
    ids: &[RowId],
    request: &VectorSearch,
    queries: std::slice::Chunks<'_, f32>,
) -> Result<Option<Vec<RowId>>> {
    // An index does not have the rows whose vector is NULL.
    if request.nulls_first || !is_worth_using(index, ids.len(), request) {
        return Ok(None);
    }
    let mut proposed = Vec::new();
    for query in queries {
        let found = index.search_ids(query, ef(request), &|id| ids.binary_search(&id).is_ok())?;
        if found.len() < request.count {
            return Ok(None);
        }
        proposed.extend(found);
    }
    proposed.sort_unstable();
    proposed.dedup();
    Ok(Some(proposed))
}

/// How many candidates an index keeps for a search.
fn ef(request: &VectorSearch) -> usize {
    request.ef.unwrap_or(DEFAULT_EF.max(2 * request.count)).max(request.count)
}

/// Whether an index is expected to compute fewer distances than a scan of this many of its rows.
fn is_worth_using(index: &dyn SegmentIndex, candidates: usize, request: &VectorSearch) -> bool {
    // An index starts from the nearest rows, which an inner bound rules out.
    if request.range_filter.is_some() {
        return false;
    }
    // The index's work grows by `index.rows() / rows`, as it must skip the rows that are no candidates.
    let rows = candidates as f64;
    let distances = ef(request) as f64 * DISTANCES_PER_CANDIDATE as f64;
    distances * index.rows() as f64 <= rows * rows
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
    use ticklane_core::catalog::{Collection, CollectionKind, Definition, Metric};
    use ticklane_core::schema::{Column, Type};

    use super::*;
    use crate::table::{LazySlice, Tables};

    /// An index that misses nothing of what it was built from, and counts its uses.
    struct ExactIndex {
        points: Vec<(RowId, f32)>,
        uses: AtomicUsize,
    }

    impl SegmentIndex for ExactIndex {
        /// Zero, so that the index is used however few of its rows are live.
        fn rows(&self) -> usize {
            0
        }

        fn search_ids(&self, query: &[f32], count: usize, accepts: &dyn Fn(RowId) -> bool) -> Result<Vec<RowId>> {
            self.uses.fetch_add(1, Relaxed);
            let mut rows: Vec<_> = self.points.iter().filter(|(id, _)| accepts(*id)).collect();
            rows.sort_by(|a, b| (a.1 - query[0]).abs().total_cmp(&(b.1 - query[0]).abs()));
            Ok(rows.iter().take(count).map(|(id, _)| *id).collect())
        }
    }

    /// Points on a line are replaced at each tick, also while they are indexed.
    #[test]
    fn pages_and_ranges_of_past_ticks_equal_the_model_whenever_the_index_was_built() {
        let columns = vec![Column::new("id", Type::Int64, false), Column::new("v", Type::Vector(1), true)];
        let table = Definition::new("t", CollectionKind::Table, columns, 1).keyed_by(&["id"]).unwrap();
        let table = Arc::new(Collection::draft(table).unwrap());
        let mut random = fastrand::Rng::with_seed(1);
        let tables = Tables::new(Duration::MAX, 0.into());
        let mut models = vec![BTreeMap::new()];
        let mut indexes = Vec::new();
        for tick in 1..=12_u64 {
            let rows: Vec<_> = (0..150).map(|_| (random.i64(..).rem_euclid(400), random.f32())).collect();
            let points = rows.iter().map(|row| Some([Some(row.1)]));
            let points = FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(points, 1);
            let ids = Int64Array::from_iter_values(rows.iter().map(|row| row.0));
            let batch = RecordBatch::try_new(table.schema().clone(), vec![Arc::new(ids), Arc::new(points)]).unwrap();
            tables.write(&table, 0, |shard| shard.put(tick.into(), &batch, None)).unwrap();
            models.push(models[models.len() - 1].clone().into_iter().chain(rows).collect());

            let ids = 100..tick * 150 - 20;
            let mut indexed = Vec::new();
            for slice in RowSlice::within(&tables.live_rows(table.id, 0).unwrap().hot, &ids) {
                let vectors = Vectors::of(slice.batch().column(1)).unwrap();
                slice.for_each_row(|row| indexed.push((slice.id_at(row), vectors.get(row).unwrap()[0])));
            }
            indexes.push((ids, Arc::new(ExactIndex { points: indexed, uses: AtomicUsize::new(0) })));
        }
        for ((tick, model), (ids, index)) in
            models.iter().enumerate().flat_map(|one| indexes.iter().map(move |index| (one, index)))
        {
            let mut request = VectorSearch::new(1, Metric::L2, vec![random.f32(), random.f32()], 12);
            request.radius = random.bool().then_some(0.0003);
            request.range_filter = (random.u8(..4) == 0).then_some(0.0001);
            let rows = tables.pin((tick as u64).into()).unwrap().shards(&table, None).unwrap().remove(0);
            let others = LazySlice::load_all(rows.others).map(Result::unwrap).collect();
            let candidates = SearchCandidates::new(0, &rows.hot, others, vec![(ids.clone(), index.clone())], &request);
            let schema = Arc::new(table.schema().project(&[0]).unwrap());
            let partial = [1..2, 0..1].map(|query| candidates.search(&request, query, &[0], schema.clone()).unwrap());
            let results = SearchResults::merge(&partial, &request, 2, schema).unwrap();

            let expected = request.queries.iter().flat_map(|query| {
                let mut rows: Vec<_> =
                    model.iter().map(|(&id, point)| ((point - query) * (point - query), id)).collect();
                rows.retain(|row| {
                    (request.range_filter.unwrap_or(0.0)..request.radius.unwrap_or(2.0)).contains(&row.0)
                });
                rows.sort_by(|a, b| a.0.total_cmp(&b.0));
                rows.into_iter().take(12).skip(2)
            });
            let keys = results.rows.column(0).as_primitive::<Int64Type>().values().iter().copied();
            let distances = results.ranks.iter().map(|rank| rank.distance);
            let actual: Vec<_> = distances.zip(keys).collect();
            assert_eq!(actual, expected.collect::<Vec<_>>(), "tick {tick}, index of {ids:?}");
        }
        assert!(indexes[1..].iter().all(|(_, index)| index.uses.load(Relaxed) > 0), "an index was never asked");
    }
}
