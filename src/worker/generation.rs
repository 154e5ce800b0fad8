//! One run of the engine, from the start of the log: its store, its progress, and the reads of both.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use ticklane_connectors::Signal;
use ticklane_dataflows::catalog::{Catalog, Collection};
use ticklane_dataflows::engine::Host;
use ticklane_dataflows::graph::Delivery;
use ticklane_dataflows::node::Batch;
use ticklane_dataflows::store::{Counts, Snapshot, Store};
use ticklane_dataflows::{Error, Result, Timestamp, bail, err};
use ticklane_sql::{Piece, Scan};
use tokio::time::timeout;

use super::Reads;

#[derive(Default)]
pub(super) struct Progress {
    /// Why the generation has ended, if it has.
    pub ended: Option<Error>,
    /// The last tick that was fed to the engine, and the catalog as of it.
    pub fed: (Timestamp, Arc<Catalog>),
    /// The ticks that each sink has yet to write.
    pub deliveries: BTreeMap<String, VecDeque<Arc<Delivery>>>,
}

pub(super) struct Generation {
    pub store: Arc<Store>,
    pub progress: Signal<Progress>,
}

impl Host for Generation {
    fn progressed(&self) {
        self.progress.update(|_| ());
    }

    fn failed(&self, error: Error) {
        self.progress.update(|progress| _ = progress.ended.get_or_insert(error));
    }

    fn deliver(&self, delivery: Delivery) {
        self.progress.update(|progress| {
            progress.deliveries.entry(delivery.sink.clone()).or_default().push_back(Arc::new(delivery))
        });
    }
}

impl Generation {
    /// Waits until `check` gives an answer, or the generation ends.
    pub async fn until<T>(&self, mut check: impl FnMut(&Progress) -> Option<T>) -> Result<T> {
        self.progress.until(|progress| check(progress).map(Ok).or_else(|| progress.ended.clone().map(Err))).await
    }

    /// Waits until a collection has all its changes up to `tick`, and gives the time up to which it has.
    pub async fn complete(&self, collection: &Collection, tick: Timestamp) -> Result<Timestamp> {
        self.until(|_| Some(self.store.complete(collection)).filter(|&complete| complete >= tick)).await
    }

    /// The changes to a collection from now on, tick by tick.
    pub fn follow(
        self: Arc<Self>,
        collection: Arc<Collection>,
        bytes_max: usize,
    ) -> BoxStream<'static, Result<(Timestamp, Batch)>> {
        let follower = self.store.follow(collection.id, bytes_max);
        let ticks = stream::try_unfold(Timestamp::MIN, move |seen| {
            let (generation, collection, follower) = (self.clone(), collection.clone(), follower.clone());
            async move {
                let (fed, catalog) = generation.progress.lock().fed.clone();
                if seen >= fed && catalog.by_id(collection.id).is_none() {
                    bail!(NotFound, "{collection} has been dropped");
                }
                let complete = generation.complete(&collection, seen.step(1)).await?;
                let changes = follower.take(complete)?.into_iter();
                let changes =
                    changes.flat_map(|(tick, batches)| batches.into_iter().map(move |batch| Ok((tick, batch))));
                Result::<_>::Ok(Some((stream::iter(changes), complete)))
            }
        });
        ticks.try_flatten().boxed()
    }
}

/// One generation's store as of one tick.
pub(super) struct Pinned {
    pub generation: Arc<Generation>,
    pub snapshot: Snapshot,
    pub patience: Duration,
}

impl Pinned {
    async fn await_rows(&self, collection: &Collection) -> Result<()> {
        let complete = timeout(self.patience, self.generation.complete(collection, self.snapshot.tick())).await;
        let late = |_| {
            err!(
                Unavailable,
                "{collection} did not catch up within {:?}; `ticklane status` says who holds time",
                self.patience
            )
        };
        complete.map_err(late)?.map(drop)
    }
}

#[async_trait]
impl ticklane_sql::Snapshot for Pinned {
    async fn scan(&self, scan: Scan) -> Result<Vec<Piece>> {
        self.await_rows(&scan.collection).await?;
        let columns: Arc<[usize]> = scan.columns.into();
        let slices = self.snapshot.read(&scan.collection, scan.keys.as_ref())?.into_iter();
        Ok(slices
            .zip(std::iter::repeat(columns))
            .map(|(slice, columns)| Box::new(move || slice.read(Some(&columns))) as Piece)
            .collect())
    }
}

#[async_trait]
impl Reads for Pinned {
    async fn counts(&self, table: &Collection, write: Timestamp) -> Result<Counts> {
        self.await_rows(table).await?;
        self.snapshot.counts(write).ok_or_else(|| err!(Unavailable, "the workers no longer have it"))
    }
}
