//! The worker role: it runs this process's part of each generation, and serves reads of its shards.
//!
//! ```text
//! log -> feed -> engine -> tables -> reads, search
//!         ^        |         +-----> checkpoint -> object store <- indexing
//!      in_place    +-> outbox -> sinks
//! ```
//!
//! [`WorkerTask`] goes from one generation to the next, with a [`GenerationState`] for each. [`Worker`] is the handle that
//! the rest of the process uses.

mod api;
mod calls;
mod checkpoint;
mod containment;
mod feed;
mod flow;
mod generation;
mod in_place;
mod in_place_state;
mod indexing;
mod memory;
mod node_state;
mod outbox;
mod peers;
mod reads;
mod search;
mod selection;
mod sink_partitioner;
mod status;
mod task;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use async_trait::async_trait;
use ticklane_connectors::Signal;
use ticklane_core::catalog::Collection;
use ticklane_core::{Error, Result, Timestamp, bail, err};
use ticklane_dataflows::engine::{Engine, NodeMetrics};
use tokio::time::timeout;

pub use self::api::{CatalogWriter, ChangeStream, DroppedViews, TickChanges, Workers, WorkersSnapshot};
pub use self::flow::CollectionFlow;
pub use self::generation::{GenerationState, layout_of};
pub use self::in_place_state::{DecodedWrite, ReplayNeed};
pub use self::memory::{CollectionReport, StorageReport};
pub use self::node_state::HOLD_TIME_MAX;
pub use self::outbox::{OutboxEvent, SinkFlow, SinkId, SinkInput};
pub use self::peers::PeerAcceptor;
pub use self::task::{Dependencies, WorkerTask};
use crate::settings::Settings;
use crate::supervisor::TaskContext;

/// A generation whose engine has started.
#[derive(Clone)]
struct RunningGeneration {
    generation: Arc<GenerationState>,
    engine: Arc<Engine>,
}

#[derive(Default)]
struct WorkerState {
    /// The last generation that this worker has left.
    last_ended: u64,
    running: Option<RunningGeneration>,
    /// The permanent error that keeps it from running another generation.
    failure: Option<Error>,
}

/// One process's worker, across generations.
pub struct Worker {
    settings: Arc<Settings>,
    state: Signal<WorkerState>,
    /// Whether it has all that it needs, and starts once the workers of another program or release have stopped.
    pub waits_for_other_workers: AtomicBool,
}

impl Worker {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { settings, state: Signal::default(), waits_for_other_workers: AtomicBool::new(false) }
    }

    fn running(&self) -> Option<RunningGeneration> {
        self.state.lock().running.clone()
    }

    pub fn current_generation(&self) -> Option<Arc<GenerationState>> {
        self.running().map(|running| running.generation)
    }

    /// Waits, for as long as a read may, until the generation with this number runs here, or any if it is `None`.
    pub async fn wait_for_generation(&self, number: Option<u64>) -> Result<Arc<GenerationState>> {
        let started = self.state.until(|state| {
            if let Some(RunningGeneration { generation, .. }) = &state.running
                && number.is_none_or(|number| number == generation.number)
            {
                return Some(Ok(generation.clone()));
            }
            if let Some(failure) = &state.failure {
                return Some(Err(failure.clone()));
            }
            let ended = number.filter(|&number| number <= state.last_ended)?;
            Some(Err(err!(Unavailable, "generation {ended} has ended")))
        });
        match timeout(self.settings.read_timeout, started).await {
            Ok(generation) => generation,
            Err(_) => bail!(Unavailable, "the workers are recovering; `ticklane status` says how far they are"),
        }
    }

    /// Waits until a later generation than `number` runs here.
    pub async fn wait_for_generation_after(&self, number: u64) -> Arc<GenerationState> {
        let later = |state: &mut WorkerState| {
            let generation = &state.running.as_ref()?.generation;
            (generation.number > number).then(|| generation.clone())
        };
        self.state.until(later).await
    }

    /// Waits, on standby, for a generation in which this process runs a partition of a Rust source or sink.
    pub async fn wait_for_partition(&self, number: u32, task: &TaskContext) -> Arc<GenerationState> {
        let if_own = |state: &mut WorkerState| {
            let generation = &state.running.as_ref()?.generation;
            (generation.has_partition(number) && !generation.has_ended()).then(|| generation.clone())
        };
        if if_own(&mut self.state.lock()).is_none() {
            task.report_standby();
        }
        self.state.until(if_own).await
    }

    pub fn node_counts(&self) -> Vec<NodeMetrics> {
        self.running().map_or_else(Vec::new, |running| running.engine.node_metrics())
    }

    pub fn storage_report(&self) -> Option<StorageReport> {
        self.running().map(|running| running.storage_report())
    }

    pub fn collection_flows(&self) -> Vec<CollectionFlow> {
        self.running().map_or_else(Vec::new, |running| running.collection_flows())
    }

    pub fn sink_flows(&self) -> Vec<SinkFlow> {
        self.current_generation().map_or_else(Vec::new, |generation| generation.progress.lock().outboxes.flows())
    }

    /// The last tick that all its dataflows have finished, while they run.
    pub fn last_tick(&self) -> Option<Timestamp> {
        self.current_generation().map(|generation| generation.tables.finished_up_to())
    }

    /// The collections that are complete beyond [`Self::last_tick`], each with the tick up to which it is.
    pub fn collections_ahead(&self) -> BTreeMap<String, Timestamp> {
        let mut ahead = BTreeMap::new();
        let Some(generation) = self.current_generation() else { return ahead };
        let finished = generation.tables.finished_up_to();
        for collection in generation.catalog().collections() {
            let complete = generation.tables.complete_up_to(collection);
            if complete > finished {
                ahead.insert(collection.name.clone(), complete);
            }
        }
        ahead
    }
}

/// In a single process, one worker has all the rows.
#[async_trait]
impl Workers for Worker {
    async fn snapshot(&self, tick: Timestamp) -> Result<Arc<dyn WorkersSnapshot>> {
        Ok(Arc::new(self.wait_for_generation(None).await?.snapshot(tick)?))
    }

    async fn wait_until_finished(&self, tick: Timestamp) -> Result<Timestamp> {
        self.wait_for_generation(None).await?.wait_until_finished(tick).await
    }

    async fn subscribe(&self, collection: Arc<Collection>, tick: Timestamp) -> Result<ChangeStream> {
        self.wait_for_generation(None).await?.subscribe(collection, tick).await
    }
}
