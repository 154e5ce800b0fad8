//! Fetches the history of a stream for a backfill. It never passes what the stream's own source has committed.

use std::time::Duration;

use ticklane_connectors::topic::{FetchedRecords, TopicReader};
use ticklane_core::catalog::CollectionId;
use ticklane_core::{Result, err};
use tokio::time::sleep;

use super::monitor::Offsets;
use crate::proxy::Metadata;

/// How often a backfill that has reached the stream's source looks whether that has moved.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) async fn fetch(
    consumer: &mut TopicReader,
    stream: CollectionId,
    metadata: &Metadata,
    timeout: Duration,
) -> Result<FetchedRecords> {
    let before = consumer.offsets().clone();
    let limits = async || -> Result<Offsets> {
        let catalog = metadata.cached_catalog();
        let stream = catalog.by_id(stream).ok_or_else(|| err!(NotFound, "the stream has been dropped"))?;
        let live = metadata.next_offsets(stream).await?;
        let limit = |partition: u32, next: u64| live.get(partition as usize).map_or(next, |&live| live.max(next));
        Ok(before.iter().map(|(&partition, &next)| (partition, limit(partition, next))).collect())
    };
    if limits().await? == before {
        sleep(POLL_INTERVAL).await;
        return Ok(FetchedRecords::default());
    }
    let mut records = consumer.fetch(timeout).await?;
    let limits = limits().await?;
    let ends: Offsets =
        consumer.offsets().iter().map(|(partition, &next)| (*partition, next.min(limits[partition]))).collect();
    if ends != *consumer.offsets() {
        records.truncate_partitions(&ends);
        consumer.seek(ends)?;
    }
    Ok(records)
}
