//! Vector search: the nearest rows to each of several queries, at one tick across all workers.

use std::sync::Arc;

use arrow_array::RecordBatch;
use ticklane_core::{Result, bail};
use ticklane_sql::Scan;
use ticklane_storage::table::{Found, Nearest};

use super::Proxy;
use crate::coordinator::persist;

/// What a search gave, query after query and nearest first.
pub struct Hits {
    pub rows: RecordBatch,
    /// For each row: L2 squared, the inner product or the cosine.
    pub scores: Vec<f32>,
    /// How many of the rows each query has.
    pub counts: Vec<usize>,
}

impl Proxy {
    /// Searches the rows that `scan` would give, and passes over the nearest `offset` for each query.
    ///
    /// It sees every write that has been acknowledged, and starts over if the workers change.
    pub async fn search(&self, scan: Scan, mut nearest: Nearest, offset: usize) -> Result<Hits> {
        if nearest.count == 0 {
            bail!(Invalid, "the limit of a search must be at least 1");
        }
        nearest.count = nearest.count.saturating_add(offset);
        let (collection, deadline) = (&scan.collection, self.read_deadline());
        let mut counts = vec![0; nearest.check(collection)?];
        let _turn = self.scheduler.queries.admit(1, deadline).await?;
        let attempt = || async {
            let (point, snapshot) = self.snapshot().await?;
            if point.catalog.by_id(collection.id).is_none() {
                bail!(NotFound, "{collection} has been dropped");
            }
            snapshot.search(scan.clone(), nearest.clone()).await
        };
        let mut found = persist(deadline, attempt).await?;
        if offset > 0 {
            found = Found::merge(&[found], &nearest, offset, Arc::new(collection.schema().project(&scan.columns)?))?;
        }
        found.ranks.iter().for_each(|rank| counts[rank.query] += 1);
        let scores = found.ranks.iter().map(|rank| nearest.score(rank.distance)).collect();
        Ok(Hits { rows: found.rows, scores, counts })
    }
}
