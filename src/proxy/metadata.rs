//! The proxy's view of the coordinator's state: the newest tick, the catalog and the positions of sources.
//!
//! Every request asks the coordinator for the newest tick. The catalog is cached, and is sent again only when it has
//! changed.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use ticklane_connectors::log::Log;
use ticklane_connectors::retry::Retry;
use ticklane_core::catalog::{Catalog, Collection, CollectionId};
use ticklane_core::message::SourceId;
use ticklane_core::{Error, Result, Timestamp, err};
use tokio::time::Instant;

use super::Dependencies;
use crate::coordinator::{Coordination, Pause, with_timeout};

/// How many positions are asked for at once.
const POSITION_CALLS_MAX: usize = 32;

/// A committed tick, and the catalog as of it.
#[derive(Clone)]
pub struct CommittedTick {
    pub tick: Timestamp,
    pub catalog: Arc<Catalog>,
}

pub struct Metadata {
    coordinator: Arc<dyn Coordination>,
    log: Arc<dyn Log>,
    read_timeout: Duration,
    /// The last catalog that the coordinator sent, with its version.
    cache: Mutex<Option<(Timestamp, Arc<Catalog>)>>,
    /// Set if the coordinator last said that a worker is out of memory.
    out_of_memory: Mutex<Option<Error>>,
    /// The pauses that it last told of.
    pauses: Mutex<Vec<Pause>>,
}

impl Metadata {
    pub(super) fn new(deps: &Dependencies) -> Self {
        Self {
            coordinator: deps.coordinator.clone(),
            log: deps.log.clone(),
            read_timeout: deps.settings.read_timeout,
            cache: Mutex::default(),
            out_of_memory: Mutex::default(),
            pauses: Mutex::default(),
        }
    }

    /// The deadline of a read that starts now.
    pub(super) fn read_deadline(&self) -> Instant {
        Instant::now() + self.read_timeout
    }

    /// The newest tick. It includes every write that has been acknowledged.
    pub async fn newest(&self) -> Result<CommittedTick> {
        self.check_log_space()?;
        Retry::RPC.call(self.read_deadline(), || self.fetch(false)).await
    }

    /// Like [`Self::newest`], but it also waits for the tick in flight, which a worker may already have shown.
    pub async fn newest_linearizable(&self) -> Result<CommittedTick> {
        self.check_log_space()?;
        Retry::RPC.call(self.read_deadline(), || self.fetch(true)).await
    }

    /// The catalog as of the newest tick.
    pub async fn catalog(&self) -> Result<Arc<Catalog>> {
        Ok(self.newest().await?.catalog)
    }

    /// The last catalog received, with no call to the coordinator.
    pub fn cached_catalog(&self) -> Arc<Catalog> {
        self.cache.lock().as_ref().map_or_else(Arc::default, |(_, catalog)| catalog.clone())
    }

    /// The catalog as of a timestamp. A timestamp that has not been allocated yet means now.
    pub async fn catalog_as_of(&self, time: Timestamp) -> Result<Arc<Catalog>> {
        Retry::RPC.call(self.read_deadline(), || with_timeout(self.coordinator.catalog(time))).await
    }

    /// A source's committed position.
    pub async fn position(&self, source: &SourceId) -> Result<u64> {
        Retry::RPC.call(self.read_deadline(), || with_timeout(self.coordinator.position(source.clone()))).await
    }

    /// For each partition of a collection's topic, the next offset that its source will read. 0 stands for the oldest.
    pub async fn next_offsets(&self, collection: &Collection) -> Result<Vec<u64>> {
        let starts = collection.source().map_or(&[][..], |source| &source.state.start_offsets);
        let next = |partition: u32| async move {
            let position = self.position(&collection.source_id(partition)).await?;
            Ok(position.checked_sub(1).or(starts[partition as usize].offset).unwrap_or(0))
        };
        stream::iter(0..starts.len() as u32).map(next).buffered(POSITION_CALLS_MAX).try_collect().await
    }

    /// The time now, on the clock of the ticks.
    pub async fn now(&self) -> Result<Timestamp> {
        Retry::RPC.call(self.read_deadline(), || with_timeout(self.coordinator.timestamps(1))).await
    }

    /// Fails while the log's disk is full, as no tick can commit then.
    pub(super) fn check_log_space(&self) -> Result<()> {
        self.log.check_space()
    }

    /// Fails while a worker is out of memory. Every request asks for the newest tick first, which keeps this fresh.
    pub(super) async fn check_worker_memory(&self) -> Result<()> {
        if self.out_of_memory.lock().is_some() {
            self.newest().await?;
        }
        self.out_of_memory.lock().clone().map_or(Ok(()), Err)
    }

    /// Waits while a collection's writes would lead to calls of a service that has too many pending.
    pub(super) async fn wait_while_paused(&self, collection: CollectionId, deadline: Instant) -> Result<()> {
        let mut backoff = Retry::RPC.backoff();
        loop {
            let pause = self.pauses.lock().iter().find(|pause| pause.collections.contains(&collection)).cloned();
            let Some(Pause { service, .. }) = pause else { return Ok(()) };
            if Instant::now() >= deadline {
                return Err(err!(Unavailable, "service {service} has too many calls pending (setting call.bytes_max)"));
            }
            backoff.sleep().await;
            self.newest().await?;
        }
    }

    /// One attempt to get the newest tick.
    pub(super) async fn fetch(&self, linearizable: bool) -> Result<CommittedTick> {
        let cached = self.cache.lock().clone();
        let cached_version = cached.as_ref().map(|(version, _)| *version);
        let newest = with_timeout(self.coordinator.newest(linearizable, cached_version)).await?;
        *self.out_of_memory.lock() = newest.out_of_memory;
        *self.pauses.lock() = newest.pauses;
        if newest.catalog.is_some() {
            self.cache.lock().clone_from(&newest.catalog);
        }
        let (_, catalog) =
            newest.catalog.or(cached).ok_or_else(|| err!(Internal, "the coordinator sent no catalog"))?;
        Ok(CommittedTick { tick: newest.tick, catalog })
    }
}
