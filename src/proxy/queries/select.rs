//! Reads of one collection that need no SQL planner: its first rows by key, and its row count.

use std::sync::Arc;

use arrow_array::RecordBatch;
use futures::{StreamExt, TryStreamExt, stream};
use ticklane_core::Result;
use ticklane_sql::{Rows, Scan};

use super::Queries;
use crate::worker::WorkersSnapshot;

/// How many partitions of a scan are read at once.
const SCAN_CONCURRENCY: usize = 8;

impl Queries {
    /// How many rows a scan has.
    pub async fn count(&self, scan: Scan) -> Result<usize> {
        let scan = &Scan { columns: Vec::new(), ..scan };
        let count = |snapshot: Arc<dyn WorkersSnapshot>| async move {
            let mut batches = scan_rows(snapshot.as_ref(), scan.clone()).await?.batches;
            let mut count = 0;
            while let Some(batch) = batches.try_next().await? {
                count += batch.num_rows();
            }
            Ok(count)
        };
        self.read(&scan.collection, count).await
    }

    /// The rows of a scan after the first `offset`, up to its limit, in a stable order.
    pub async fn select(&self, mut scan: Scan, offset: usize, bytes_max: usize) -> Result<RecordBatch> {
        let limit = scan.limit.take();
        let rows_max = limit.map_or(usize::MAX, |limit| offset + limit);
        let scan = &scan;
        let key = &scan.collection.key;
        let order = &sort_columns(scan);
        // With a limit, the keys are sorted first, so that the other columns are read only for the rows that are kept.
        let sorts_keys_first = limit.is_some() && scan.keys.is_none() && (1..scan.columns.len()).contains(&key.len());
        let select = |snapshot: Arc<dyn WorkersSnapshot>| async move {
            let mut scan = scan.clone();
            if sorts_keys_first {
                let keys = scan_rows(snapshot.as_ref(), Scan { columns: key.clone(), ..scan.clone() }).await?;
                let all_columns: Vec<_> = (0..key.len()).collect();
                scan.keys = Some(keys.top_k(&all_columns, rows_max, bytes_max).await?);
                scan.filter = None;
            }
            scan_rows(snapshot.as_ref(), scan).await?.top_k(order, rows_max, bytes_max).await
        };
        let rows = self.read(&scan.collection, select).await?;
        let offset = offset.min(rows.num_rows());
        Ok(rows.slice(offset, rows.num_rows() - offset))
    }
}

/// Which of a scan's columns to sort by: the key, which the scan must include, or else all that can be sorted.
fn sort_columns(scan: &Scan) -> Vec<usize> {
    let collection = &scan.collection;
    if collection.key.is_empty() {
        let is_sortable = |&index: &usize| !collection.columns[scan.columns[index]].data_type.to_arrow().is_nested();
        (0..scan.columns.len()).filter(is_sortable).collect()
    } else {
        collection.key.iter().filter_map(|key| scan.columns.iter().position(|column| column == key)).collect()
    }
}

async fn scan_rows(snapshot: &dyn WorkersSnapshot, scan: Scan) -> Result<Rows> {
    let schema = Arc::new(scan.collection.schema().project(&scan.columns)?);
    let partitions: Vec<_> = snapshot.scan(scan).await?.iter().map(|open| open()).collect();
    Ok(Rows { schema, batches: stream::iter(partitions).flatten_unordered(SCAN_CONCURRENCY).boxed() })
}
