//! Flushes, and what has been flushed and indexed.
//!
//! A flush is a checkpoint of all collections, and the segments are those of the last checkpoint. A flush is identified
//! by a tick alone, so any proxy can ask any coordinator whether it is complete.

use std::time::Duration;

use ticklane_checkpoints::ShardFiles;
use ticklane_checkpoints::vectors::IndexParams;
use ticklane_connectors::retry::Retry;
use ticklane_core::catalog::{Catalog, Collection, Index};
use ticklane_core::{Result, Timestamp, bail};
use tokio::time::Instant;

use super::Admin;
use crate::coordinator::with_timeout;

/// A flushed segment.
#[derive(Clone, Debug)]
pub struct Segment {
    /// Fits in 53 bits. A segment that is merged or rewritten is replaced by one with another id.
    pub id: u64,
    pub shard: usize,
    /// The tick of the checkpoint that wrote it.
    pub flushed: Timestamp,
    /// How many of its rows were live at the last checkpoint.
    pub rows: usize,
    pub bytes: u64,
    /// Its path in the object store.
    pub file: String,
    /// The columns that it has an index for.
    pub indexed: Vec<usize>,
    /// The columns whose index is still to be built.
    pub pending: Vec<usize>,
}

/// How much of an index has been built. It is complete when both counts are equal.
#[derive(Clone, Copy, Debug, Default)]
pub struct IndexProgress {
    /// The rows of flushed segments.
    pub rows: usize,
    /// Those of them whose segment has its index in the object store, or needs none.
    pub indexed_rows: usize,
}

impl Admin {
    /// Requests a flush of every write that has been acknowledged, and returns the tick that identifies it.
    pub async fn start_flush(&self) -> Result<Timestamp> {
        let tick = self.metadata.newest_linearizable().await?.tick;
        self.is_flushed(tick).await?;
        Ok(tick)
    }

    /// Whether the flush of `tick` is complete. One that a failure has interrupted is started again.
    pub async fn is_flushed(&self, tick: Timestamp) -> Result<bool> {
        Retry::RPC.call(self.metadata.read_deadline(), || with_timeout(self.coordinator.flush(tick, false))).await
    }

    /// Starts a flush, and waits until it is complete. It takes a new checkpoint even if nothing has changed, as that scrubs.
    pub async fn flush(&self) -> Result<Timestamp> {
        let tick = self.metadata.newest_linearizable().await?.tick.step(1);
        let timeout = self.settings.flush_timeout;
        self.wait_until_flushed(tick, timeout)
            .await
            .map_err(|error| error.at(format_args!("no flush was complete within {timeout:?} (setting flush.timeout)")))
    }

    /// Waits until a checkpoint has `tick`, and asks for one if none has.
    pub(super) async fn wait_until_flushed(&self, tick: Timestamp, timeout: Duration) -> Result<Timestamp> {
        let attempt = || async {
            if !with_timeout(self.coordinator.flush(tick, true)).await? {
                bail!(Unavailable, "it is still under way; `ticklane status` says why");
            }
            Ok(tick)
        };
        Retry::RPC.call(Instant::now() + timeout, attempt).await
    }

    /// A collection's flushed segments, by shard and then oldest rows first.
    pub async fn segments(&self, collection: &Collection) -> Result<Vec<Segment>> {
        let catalog = self.metadata.catalog().await?;
        let list = || with_timeout(self.coordinator.segments(collection.id));
        let mut shards = Retry::RPC.call(self.metadata.read_deadline(), list).await?;
        shards.sort_by_key(|files| files.shard);
        Ok(shards.iter().flat_map(|files| describe_segments(&catalog, files)).collect())
    }

    /// An index's progress on the segments that were flushed up to the tick `up_to`.
    pub async fn index_progress(
        &self,
        collection: &Collection,
        index: &Index,
        up_to: Timestamp,
    ) -> Result<IndexProgress> {
        let mut progress = IndexProgress::default();
        for segment in self.segments(collection).await?.iter().filter(|segment| segment.flushed <= up_to) {
            progress.rows += segment.rows;
            if !segment.pending.contains(&index.column) {
                progress.indexed_rows += segment.rows;
            }
        }
        Ok(progress)
    }
}

fn describe_segments(catalog: &Catalog, files: &ShardFiles) -> Vec<Segment> {
    let wanted_indexes: Vec<_> = catalog.indexes(files.collection).filter_map(IndexParams::of).collect();
    let mut segments = Vec::new();
    for stored in &files.segments {
        let mut segment = Segment {
            id: stored.id,
            shard: files.shard,
            flushed: stored.file.checkpoint_id().tick,
            rows: stored.live_rows,
            bytes: stored.file.bytes,
            file: stored.file.name.clone(),
            indexed: Vec::new(),
            pending: Vec::new(),
        };
        for wanted in &wanted_indexes {
            if !stored.is_worth_indexing() {
                break;
            }
            if files.indexes.iter().any(|index| index.params == *wanted && index.segment == stored.id) {
                segment.indexed.push(wanted.column);
            } else {
                segment.pending.push(wanted.column);
            }
        }
        segments.push(segment);
    }
    segments
}
