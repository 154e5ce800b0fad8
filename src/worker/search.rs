//! Vector search in one process's shards, on as many threads at a time as it has cores.
//!
//! The work is split into short tasks, so a large search takes turns with others, and stops when its client disconnects.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use ticklane_checkpoints::vectors::{IndexParams, max_concurrent_searches};
use ticklane_connectors::blocking;
use ticklane_core::{Result, err};
use ticklane_sql::Scan;
use ticklane_storage::table::{
    IndexCoverage, LazySlice, SearchCandidates, SearchResults, ShardRows, Snapshot, VectorSearch,
};

use super::generation::GenerationState;
use super::selection::Selection;

const QUERIES_PER_TASK_MAX: usize = 16;

/// Rows that one task searches.
#[derive(Clone)]
enum SearchUnit {
    Hot(Arc<SearchCandidates>),
    /// A shard's number, and cold rows of it. Each task reads them anew, so that few are in memory at a time.
    Cold(usize, LazySlice),
}

impl SearchUnit {
    fn candidates(self, selection: &Selection, nearest: &VectorSearch) -> Result<Arc<SearchCandidates>> {
        match self {
            Self::Hot(candidates) => Ok(candidates),
            Self::Cold(number, slice) => candidates(
                ShardRows { number, others: vec![slice], ..ShardRows::default() },
                Vec::new(),
                selection,
                nearest,
            ),
        }
    }
}

/// Those of the rows, apart from the cold ones, that pass the filter.
fn candidates(
    rows: ShardRows,
    coverage: IndexCoverage,
    selection: &Selection,
    nearest: &VectorSearch,
) -> Result<Arc<SearchCandidates>> {
    let hot = rows.hot.iter().map(|slice| selection.filter(slice)).collect::<Result<Vec<_>>>()?;
    let others = LazySlice::load_all(rows.others).map(|slice| selection.filter(&slice?)).collect::<Result<_>>()?;
    Ok(Arc::new(SearchCandidates::new(rows.number, &hot, others, coverage, nearest)))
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
        let nearest = Arc::new(nearest);
        let selection = Arc::new(Selection::new(scan, self.sql.as_ref())?);

        // First filter each shard's rows.
        let mut filters = Vec::new();
        let mut cold = Vec::new();
        for mut rows in snapshot.shards(&collection, keys.as_ref())? {
            cold.extend(std::mem::take(&mut rows.cold).into_iter().map(|slice| SearchUnit::Cold(rows.number, slice)));
            let coverage = coverages[rows.number].take().unwrap_or_default();
            let nearest = nearest.clone();
            let selection = selection.clone();
            filters.push(
                self.run_search_task(move || candidates(rows, coverage, &selection, &nearest).map(SearchUnit::Hot)),
            );
        }
        let mut shards: Vec<_> = stream::iter(filters).buffered(max_concurrent_searches()).try_collect().await?;
        shards.extend(cold);

        // Then search each shard for each group of query vectors.
        let mut searches = Vec::new();
        for first in (0..query_count).step_by(QUERIES_PER_TASK_MAX) {
            for shard in &shards {
                let queries = first..query_count.min(first + QUERIES_PER_TASK_MAX);
                let shard = shard.clone();
                let nearest = nearest.clone();
                let selection = selection.clone();
                let schema = schema.clone();
                searches.push(self.run_search_task(move || {
                    shard.candidates(&selection, &nearest)?.search(&nearest, queries, &selection.columns, schema)
                }));
            }
        }
        // Merging each group's results as they arrive keeps only one shard's worth of them in memory.
        let mut groups = stream::iter(searches).buffered(max_concurrent_searches()).try_chunks(shards.len().max(1));
        let mut results = Vec::new();
        while let Some(by_shard) = groups.try_next().await.map_err(|failed| failed.1)? {
            results.push(SearchResults::merge(&by_shard, &nearest, 0, schema.clone())?);
        }
        if results.len() == 1 { Ok(results.remove(0)) } else { SearchResults::merge(&results, &nearest, 0, schema) }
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
