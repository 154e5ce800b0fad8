//! Reads of one collection that need no planning: its first rows by key, and their number.
//!
//! Each has every write acknowledged before it began, and starts over if the workers change.

use std::sync::Arc;

use arrow_array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};
use ticklane_core::{Result, bail};
use ticklane_sql::{Rows, Scan};

use super::Proxy;
use crate::coordinator::persist;
use crate::worker::Reads;

/// So many pieces of a scan are asked for at once.
const PIECES_AT_ONCE: usize = 8;

async fn rows(snapshot: &dyn Reads, scan: Scan) -> Result<Rows> {
    let schema = Arc::new(scan.collection.schema().project(&scan.columns)?);
    let pieces = Vec::from_iter(snapshot.scan(scan).await?.iter().map(|piece| piece()));
    Ok(Rows { schema, batches: stream::iter(pieces).flatten_unordered(PIECES_AT_ONCE).boxed() })
}

impl Proxy {
    async fn read<T, F: Future<Output = Result<T>>>(
        &self,
        scan: &Scan,
        read: impl Fn(Arc<dyn Reads>) -> F,
    ) -> Result<T> {
        let deadline = self.read_deadline();
        let _turn = self.scheduler.queries.admit(1, deadline).await?;
        let attempt = || async {
            let (point, snapshot) = self.snapshot().await?;
            if point.catalog.by_id(scan.collection.id).is_none() {
                bail!(NotFound, "{} has just been dropped", scan.collection);
            }
            read(snapshot).await
        };
        persist(deadline, attempt).await
    }

    /// How many rows a scan gives.
    pub async fn count(&self, scan: Scan) -> Result<usize> {
        let scan = &Scan { columns: Vec::new(), ..scan };
        let count = |snapshot: Arc<dyn Reads>| async move {
            let batches = rows(snapshot.as_ref(), scan.clone()).await?.batches;
            batches.try_fold(0, |count, batch| std::future::ready(Ok(count + batch.num_rows()))).await
        };
        self.read(scan, count).await
    }

    /// The rows of a scan that come after the first `offset`, up to its limit, in an order that repeats.
    ///
    /// That is the order of the key, whose columns the scan must have, or else of all that can be sorted.
    pub async fn select(&self, mut scan: Scan, offset: usize, bytes_max: usize) -> Result<RecordBatch> {
        let (collection, limit) = (scan.collection.clone(), scan.limit.take());
        let (scan, key, count) = (&scan, &collection.key, limit.map_or(usize::MAX, |limit| offset + limit));
        let places = 0..scan.columns.len();
        let order = &match key.is_empty() {
            true => {
                Vec::from_iter(places.filter(|&at| !collection.columns[scan.columns[at]].kind.to_arrow().is_nested()))
            }
            false => Vec::from_iter(key.iter().filter_map(|key| scan.columns.iter().position(|column| column == key))),
        };
        let select = |snapshot: Arc<dyn Reads>| async move {
            let mut scan = scan.clone();
            // Only the keys of the rows that lose have to be read.
            if limit.is_some() && scan.keys.is_none() && (1..scan.columns.len()).contains(&key.len()) {
                let keys = rows(snapshot.as_ref(), Scan { columns: key.clone(), ..scan.clone() }).await?;
                let keys = keys.first(&Vec::from_iter(0..key.len()), count, bytes_max).await?;
                (scan.keys, scan.filter) = (Some(keys), None);
            }
            rows(snapshot.as_ref(), scan).await?.first(order, count, bytes_max).await
        };
        let first = self.read(scan, select).await?;
        let offset = offset.min(first.num_rows());
        Ok(first.slice(offset, first.num_rows() - offset))
    }
}
