//! Searches one process's shards, on as many threads at a time as it has cores.
//!
//! The work is cut into short tasks, so a large search takes turns with others, and ends when its client leaves.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use ticklane_connectors::blocking;
use ticklane_core::{Result, err};
use ticklane_sql::Scan;
use ticklane_storage::table::{Candidates, Found, Nearest, Snapshot};
use ticklane_storage::vectors::{Recipe, searches_at_once};

use super::Run;
use super::reads::Selection;

const TASK_QUERIES_MAX: usize = 16;

impl Run {
    async fn in_turn<T: Send + 'static>(&self, task: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let turn = self.searches.clone().acquire_owned().await.map_err(|error| err!(Internal, "{error}"))?;
        blocking(move || {
            let _turn = turn;
            task()
        })
        .await
    }

    /// The snapshot must be complete for the collection.
    pub(super) async fn search(&self, snapshot: &Snapshot, scan: Scan, mut nearest: Nearest) -> Result<Found> {
        let (collection, keys) = (scan.collection.clone(), scan.keys.clone());
        let (queries, schema) = (nearest.check(&collection)?, Arc::new(collection.schema().project(&scan.columns)?));
        let catalog = self.progress.lock().fed.1.clone();
        let index =
            catalog.index_on(collection.id, nearest.column).filter(|index| index.metric == Some(nearest.metric));
        nearest.ef = nearest.ef.or_else(|| index?.parameters.get("ef")?.parse::<u16>().ok().map(usize::from));
        let coverage = |shard| Some(self.indexes.coverage(collection.id, shard, Recipe::of(index?)?));
        let mut coverages: Vec<_> = (0..collection.shards.into()).map(coverage).collect();
        let (nearest, selection) = (Arc::new(nearest), Arc::new(Selection::new(scan, self.sql.as_ref())?));

        let filters = snapshot.shards(&collection, keys.as_ref())?.into_iter().map(|mut rows| {
            let (coverage, nearest, selection) = (coverages[rows.number].take(), nearest.clone(), selection.clone());
            self.in_turn(move || {
                rows.narrow(|slice| selection.narrow(slice))?;
                Ok(Arc::new(Candidates::new(rows, coverage.unwrap_or_default(), &nearest)))
            })
        });
        let shards: Vec<_> = stream::iter(Vec::from_iter(filters)).buffered(searches_at_once()).try_collect().await?;

        let mut answers = Vec::new();
        let tasks =
            (0..queries).step_by(TASK_QUERIES_MAX).flat_map(|first| shards.iter().map(move |shard| (first, shard)));
        let tasks = tasks.map(|(first, shard)| {
            let (shard, nearest, selection, schema) =
                (shard.clone(), nearest.clone(), selection.clone(), schema.clone());
            let queries = first..queries.min(first + TASK_QUERIES_MAX);
            self.in_turn(move || shard.search(&nearest, queries, &selection.columns, schema))
        });
        // Merging as the answers come keeps only one shard's worth of them in memory.
        let mut tasks =
            stream::iter(Vec::from_iter(tasks)).buffered(searches_at_once()).try_chunks(shards.len().max(1));
        while let Some(of_shards) = tasks.try_next().await.map_err(|failed| failed.1)? {
            answers.push(Found::merge(&of_shards, &nearest, 0, schema.clone())?);
        }
        if answers.len() == 1 { Ok(answers.remove(0)) } else { Found::merge(&answers, &nearest, 0, schema) }
    }
}
