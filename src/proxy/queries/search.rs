//! Vector search: the nearest rows to each of several query vectors, at one tick across all workers.

use std::sync::Arc;

use arrow_array::RecordBatch;
use ticklane_core::{Result, bail};
use ticklane_sql::Scan;
use ticklane_storage::table::{SearchResults, VectorSearch};

use super::Queries;
use crate::worker::WorkersSnapshot;

/// The results of a search, by query vector and then nearest first.
pub struct Hits {
    pub rows: RecordBatch,
    /// For each row: L2 squared, the inner product or the cosine.
    pub scores: Vec<f32>,
    /// How many of the rows each query vector has.
    pub counts: Vec<usize>,
}

impl Queries {
    /// Searches the rows of `scan`, and skips the nearest `offset` for each query vector.
    pub async fn search(&self, scan: Scan, mut nearest: VectorSearch, offset: usize) -> Result<Hits> {
        if nearest.count == 0 {
            bail!(Invalid, "the limit of a search must be at least 1");
        }
        nearest.count = nearest.count.saturating_add(offset);
        let query_count = nearest.check(&scan.collection)?;
        let search = |snapshot: Arc<dyn WorkersSnapshot>| {
            let scan = scan.clone();
            let nearest = nearest.clone();
            async move { snapshot.search(scan, nearest).await }
        };
        let mut results = self.read(&scan.collection, search).await?;
        if offset > 0 {
            let schema = Arc::new(scan.collection.schema().project(&scan.columns)?);
            results = SearchResults::merge(&[results], &nearest, offset, schema)?;
        }

        let mut counts = vec![0; query_count];
        for rank in &results.ranks {
            counts[rank.query] += 1;
        }
        let scores = results.ranks.iter().map(|rank| nearest.score(rank.distance)).collect();
        Ok(Hits { rows: results.rows, scores, counts })
    }
}
