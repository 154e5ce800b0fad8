//! Vector search in one process's shards, on as many threads at a time as it has cores.
//!
//! The work is split into short tasks, so a large search takes turns with others, and stops when its client disconnects.

use std::ops::Range;
use std::sync::Arc;

use arrow_schema::SchemaRef;
use futures::{StreamExt, TryStreamExt, stream};
use ticklane_checkpoints::vectors::{CachedIndex, IndexParams, max_concurrent_searches};
use ticklane_connectors::blocking;
use ticklane_core::catalog::Collection;
use ticklane_core::{Result, err};
use ticklane_sql::Scan;
use ticklane_storage::table::{
    IndexCoverage, LazySlice, RowId, RowSlice, SearchCandidates, SearchResults, ShardRows, Snapshot, VectorSearch,
    proposed_ids,
};

use super::generation::GenerationState;
use super::selection::Selection;

const QUERIES_PER_TASK_MAX: usize = 16;

/// Rows that one task searches.
#[derive(Clone)]
enum SearchUnit {
    Hot(Arc<SearchCandidates>),
    /// Each task reads them anew, so that few are in memory at a time.
    Cold {
        shard: usize,
        rows: LazySlice,
        index: Option<Arc<CachedIndex>>,
    },
}

/// What all tasks of one search share.
struct Search {
    collection: Arc<Collection>,
    selection: Selection,
    nearest: VectorSearch,
    dimensions: usize,
    /// That of the results.
    schema: SchemaRef,
}

impl Search {
    /// Those of a shard's rows, apart from the cold ones, that pass the filter.
    fn hot_unit(&self, rows: ShardRows, indexes: Vec<(Range<RowId>, Arc<CachedIndex>)>) -> Result<SearchUnit> {
        let hot = rows.hot.iter().map(|slice| self.selection.filter(slice)).collect::<Result<Vec<_>>>()?;
        let mut coverage = IndexCoverage::new();
        for (ids, index) in indexes.into_iter().filter(|(ids, _)| !RowSlice::within(&hot, ids).is_empty()) {
            coverage.extend(index.get()?.map(|index| (ids, index as _)));
        }
        let others = self.filter_all(LazySlice::load_all(rows.others))?;
        Ok(SearchUnit::Hot(SearchCandidates::new(rows.number, &hot, others, coverage, &self.nearest).into()))
    }

    fn filter_all(&self, slices: impl Iterator<Item = Result<RowSlice>>) -> Result<Vec<RowSlice>> {
        slices.map(|slice| self.selection.filter(&slice?)).collect()
    }

    /// The cold rows that pass the filter, or only those of them that their index proposes for these queries.
    fn read_cold(
        &self,
        rows: &LazySlice,
        index: Option<&CachedIndex>,
        queries: &Range<usize>,
    ) -> Result<Vec<RowSlice>> {
        if let Some((file, index)) = rows.file().zip(index.map(CachedIndex::get).transpose()?.flatten()) {
            let passing = self.filter_all(rows.load(Some(self.selection.filter_columns())))?;
            let ids: Vec<_> = passing.iter().flat_map(RowSlice::ids).collect();
            let vectors = &self.nearest.queries[queries.start * self.dimensions..queries.end * self.dimensions];
            if let Some(proposed) = proposed_ids(index.as_ref(), &ids, &self.nearest, vectors.chunks(self.dimensions))?
            {
                return file.read_ids(&proposed, &self.collection, None)?.collect();
            }
        }
        self.filter_all(rows.load(None))
    }

    fn run(&self, unit: SearchUnit, queries: Range<usize>) -> Result<SearchResults> {
        let candidates = match unit {
            SearchUnit::Hot(candidates) => candidates,
            SearchUnit::Cold { shard, rows, index } => {
                let rows = self.read_cold(&rows, index.as_deref(), &queries)?;
                SearchCandidates::new(shard, &[], rows, Vec::new(), &self.nearest).into()
            }
        };
        candidates.search(&self.nearest, queries, &self.selection.columns, self.schema.clone())
    }
}

impl GenerationState {
    /// The snapshot must be complete for the collection.
    pub(super) async fn search(
        &self,
        snapshot: &Snapshot,
        scan: Scan,
        mut nearest: VectorSearch,
    ) -> Result<SearchResults> {
        let collection = scan.collection.clone();
        let keys = scan.keys.clone();
        let query_count = nearest.check(&collection)?;
        let schema = Arc::new(collection.schema().project(&scan.columns)?);
        let catalog = self.catalog();
        let index =
            catalog.index_on(collection.id, nearest.column).filter(|index| index.metric == Some(nearest.metric));
        if nearest.ef.is_none() {
            nearest.ef = index.and_then(|index| index.parameters.get("ef")?.parse::<u16>().ok()).map(usize::from);
        }
        let index_params = index.and_then(IndexParams::of);
        let coverage = |shard| index_params.map(|params| self.indexes.coverage(collection.id, shard, params));
        let mut coverages: Vec<_> = (0..collection.shards.into()).map(coverage).collect();
        let selection = Selection::new(scan, self.sql.as_ref())?;
        let dimensions = nearest.queries.len() / query_count.max(1);
        let search = Arc::new(Search { collection, selection, nearest, dimensions, schema });
        let Search { collection, nearest, schema, .. } = &*search;

        // First filter each shard's rows.
        let mut filters = Vec::new();
        let mut cold = Vec::new();
        for mut rows in snapshot.shards(collection, keys.as_ref())? {
            let indexes = coverages[rows.number].take().unwrap_or_default();
            for slice in std::mem::take(&mut rows.cold) {
                let has_all =
                    |ids: &Range<_>| slice.file().is_some_and(|it| ids.start <= it.ids.start && it.ids.end <= ids.end);
                let index = indexes.iter().find(|(ids, _)| has_all(ids)).map(|(_, index)| index.clone());
                cold.push(SearchUnit::Cold { shard: rows.number, rows: slice, index });
            }
            let search = search.clone();
            filters.push(self.run_search_task(move || search.hot_unit(rows, indexes)));
        }
        let mut shards: Vec<_> = stream::iter(filters).buffered(max_concurrent_searches()).try_collect().await?;
        shards.extend(cold);

        // Then search each shard for each group of query vectors.
        let mut searches = Vec::new();
        for first in (0..query_count).step_by(QUERIES_PER_TASK_MAX) {
            for shard in &shards {
                let queries = first..query_count.min(first + QUERIES_PER_TASK_MAX);
                let (search, shard) = (search.clone(), shard.clone());
                searches.push(self.run_search_task(move || search.run(shard, queries)));
            }
        }
        // Merging each group's results as they arrive keeps only one shard's worth of them in memory.
        let mut groups = stream::iter(searches).buffered(max_concurrent_searches()).try_chunks(shards.len().max(1));
        let mut results = Vec::new();
        while let Some(by_shard) = groups.try_next().await.map_err(|failed| failed.1)? {
            results.push(SearchResults::merge(&by_shard, nearest, 0, schema.clone())?);
        }
        if results.len() == 1 {
            Ok(results.remove(0))
        } else {
            SearchResults::merge(&results, nearest, 0, schema.clone())
        }
    }

    async fn run_search_task<T: Send + 'static>(&self, task: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let permit = self.search_permits.clone().acquire_owned().await.map_err(|error| err!(Internal, "{error}"))?;
        blocking(move || {
            let _permit = permit;
            task()
        })
        .await
    }
}
