//! The read path: snapshots of the workers' tables.
//!
//! Every read sees all writes that were acknowledged before it began, and starts over if the workers' generation ends.

mod deadline;
mod search;
mod select;
mod tail;

use std::sync::Arc;

use ticklane_connectors::retry::Retry;
use ticklane_core::catalog::Collection;
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::table::MutationCounts;
use tokio::time::Instant;

pub(super) use self::deadline::QueryDeadline;
use super::Dependencies;
use super::metadata::{CommittedTick, Metadata};
use super::scheduler::{Permit, Queue, Scheduler};
use super::writer::Receipt;
use crate::worker::{Workers, WorkersSnapshot};

/// Which worker processes keep a snapshot's tick readable.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pinning {
    /// Each from when it is first read, so that a read by key calls only the key's owner.
    AsNeeded,
    /// All, from the start.
    Everywhere,
}

/// Reads from the workers.
pub struct Queries {
    metadata: Arc<Metadata>,
    workers: Arc<dyn Workers>,
    queue: Arc<Queue>,
}

impl Queries {
    pub(super) fn new(deps: &Dependencies, metadata: Arc<Metadata>, scheduler: &Scheduler) -> Self {
        Self { metadata, workers: deps.workers.clone(), queue: scheduler.queries.clone() }
    }

    /// Waits, with no deadline, until the workers have processed every write that has been acknowledged.
    pub async fn wait_until_caught_up(&self) -> Result<()> {
        self.wait_until_finished(self.metadata.newest_linearizable().await?.tick).await
    }

    /// The same for one tick.
    pub(super) async fn wait_until_finished(&self, tick: Timestamp) -> Result<()> {
        self.workers.wait_until_finished(tick).await?;
        Ok(())
    }

    /// How many rows an `UPDATE` or `DELETE` that has just committed changed, and how many failed.
    pub async fn mutation_counts(&self, table: &Collection, write: Receipt) -> Result<MutationCounts> {
        self.workers.snapshot(write.tick).await?.mutation_counts(table, write.time).await
    }

    /// Waits until one more query may run.
    pub(super) async fn admit(&self, deadline: Instant) -> Result<Permit> {
        self.queue.admit(1, deadline).await
    }

    /// All collections as of a tick that has every write acknowledged so far.
    ///
    /// Only a read that starts at once, and starts over if that fails, can do with [`Pinning::AsNeeded`].
    pub(super) async fn snapshot(&self, pinning: Pinning) -> Result<(CommittedTick, Arc<dyn WorkersSnapshot>)> {
        self.metadata.check_log_space()?;
        let attempt = || async {
            let newest = self.metadata.fetch(true).await?;
            let snapshot = self.workers.snapshot(newest.tick).await?;
            if pinning == Pinning::Everywhere {
                snapshot.pin_everywhere().await?;
            }
            Ok((newest, snapshot))
        };
        Retry::RPC.call(self.metadata.read_deadline(), attempt).await
    }

    /// Admits a read of one collection, and runs it on a new snapshot for as long as it fails as unavailable.
    async fn read<T, F: Future<Output = Result<T>>>(
        &self,
        collection: &Collection,
        read: impl Fn(Arc<dyn WorkersSnapshot>) -> F,
    ) -> Result<T> {
        let deadline = self.metadata.read_deadline();
        let _permit = self.admit(deadline).await?;
        let attempt = || async {
            let (newest, snapshot) = self.snapshot(Pinning::AsNeeded).await?;
            if newest.catalog.by_id(collection.id).is_none() {
                bail!(NotFound, "{collection} has been dropped");
            }
            read(snapshot).await
        };
        Retry::RPC.call(deadline, attempt).await
    }
}
