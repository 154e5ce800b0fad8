//! What proxies ask of the workers. One [`Worker`](super::Worker) answers in a single process, and all in a cluster.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use ticklane_checkpoints::CheckpointFiles;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::catalog::{Collection, CollectionId, ViewFailure};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::table::MutationCounts;

/// A collection's changes since the previous item of its stream.
pub struct TickChanges {
    /// No more changes will come for the ticks up to and including this one.
    pub complete: Timestamp,
    /// Each tick's changes, in order.
    pub ticks: Vec<(Timestamp, Vec<ChangeBatch>)>,
}

pub type ChangeStream = BoxStream<'static, Result<TickChanges>>;

/// All workers together.
#[async_trait]
pub trait Workers: Send + Sync {
    /// All collections as of a recent tick.
    async fn snapshot(&self, tick: Timestamp) -> Result<Arc<dyn WorkersSnapshot>>;

    /// Waits until every dataflow has finished `tick`, and returns the time up to which all have.
    async fn wait_until_finished(&self, tick: Timestamp) -> Result<Timestamp>;

    /// A collection's changes: those of every tick that commits after this returns, and none from before `tick`.
    async fn subscribe(&self, collection: Arc<Collection>, tick: Timestamp) -> Result<ChangeStream>;
}

/// The workers' tables as of one tick.
#[async_trait]
pub trait WorkersSnapshot: ticklane_sql::Snapshot {
    /// Keeps the tick readable in every process. Otherwise one is asked to only when a read first needs it, which fails as
    /// unavailable if the tick has left the read window by then.
    async fn pin_everywhere(&self) -> Result<()> {
        Ok(())
    }

    /// The row counts of the `UPDATE` or `DELETE` with the timestamp `write`, which this tick committed.
    async fn mutation_counts(&self, table: &Collection, write: Timestamp) -> Result<MutationCounts>;
}

/// Views that the log drops after a checkpoint, with their names.
pub type DroppedViews = BTreeMap<CollectionId, String>;

/// The changes to the catalog that a worker asks for.
#[async_trait]
pub trait CatalogWriter: Send + Sync {
    /// Brings the catalog into line with this program's graphs.
    ///
    /// The graphs will start from `checkpoint`. Unless that `is_clean`, ticks after it have been processed.
    async fn install(&self, checkpoint: &CheckpointFiles, is_clean: bool) -> Result<()>;

    /// Stops the graphs and fails the views that this process is to start without, apart from those that are `dropped`.
    async fn suspend(&self, dropped: &DroppedViews) -> Result<()>;

    /// Logs that a view has failed, unless it has been dropped or has failed already.
    async fn fail_view(&self, failure: ViewFailure) -> Result<()>;
}
