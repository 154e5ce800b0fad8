//! Reads rows by key for a source that writes their table. It passes no queue, so queries cannot hold a source up.

use std::sync::Arc;

use arrow_array::RecordBatch;
use async_trait::async_trait;
use futures::TryStreamExt;
use futures::future::try_join_all;
use ticklane_connectors::retry::Retry;
use ticklane_connectors::topic::StoredRows;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_sql::Scan;

use super::Writer;

struct Table {
    writer: Arc<Writer>,
    collection: Arc<Collection>,
}

impl Writer {
    pub fn stored_rows(self: &Arc<Self>, collection: Arc<Collection>) -> Arc<dyn StoredRows> {
        Arc::new(Table { writer: self.clone(), collection })
    }
}

#[async_trait]
impl StoredRows for Table {
    async fn read(&self, keys: RecordBatch, columns: &[usize]) -> Result<Vec<RecordBatch>> {
        let Writer { metadata, workers, .. } = &*self.writer;
        let scan = Scan { columns: columns.to_vec(), keys: Some(keys), ..Scan::all(self.collection.clone()) };
        let attempt = || async {
            let snapshot = workers.snapshot(metadata.fetch(true).await?.tick).await?;
            let partitions = snapshot.scan(scan.clone()).await?;
            Ok(try_join_all(partitions.iter().map(|open| open().try_collect::<Vec<_>>())).await?.concat())
        };
        Retry::RPC.call(metadata.read_deadline(), attempt).await
    }
}
