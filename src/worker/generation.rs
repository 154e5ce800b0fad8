//! One process's state in one generation: its tables, its sinks' outboxes, and the progress that other tasks wait on.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use ticklane_checkpoints::vectors::VectorIndexes;
use ticklane_checkpoints::{FileCache, ShardFiles};
use ticklane_connectors::Signal;
use ticklane_core::batch::SinkBatch;
use ticklane_core::catalog::{Catalog, Collection, CollectionId, ViewFailure};
use ticklane_core::placement::GenerationLayout;
use ticklane_core::protocol::Generation;
use ticklane_core::{Error, Result, Timestamp};
use ticklane_dataflows::engine::{Engine, EngineHost, SinkPartitioner};
use ticklane_dataflows::graph::{CallChanges, SinkRows};
use ticklane_dataflows::node::CallId;
use ticklane_sql::Sql;
use ticklane_storage::table::Tables;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::api::DroppedViews;
use super::calls::CallQueue;
use super::in_place_state::InPlaceState;
use super::outbox::{OutboxEvent, OutboxStatus, Outboxes, SinkId};
use super::sink_partitioner;
use crate::settings::Settings;

/// How shards and key groups are spread over a generation's processes and threads.
pub fn layout_of(generation: &Generation, settings: &Settings) -> GenerationLayout {
    GenerationLayout {
        processes: generation.members.len(),
        threads: generation.threads(),
        key_groups: settings.key_groups,
    }
}

/// A tick that has been fed to the engine, and that a dataflow has not finished.
pub(super) struct TickInFlight {
    pub tick: Timestamp,
    pub bytes: usize,
    pub fed_at: Instant,
}

/// A checkpoint whose files are being written, or that waits for the sinks or the coordinator.
pub(super) struct PendingCheckpoint {
    pub tick: Timestamp,
    /// Why the last attempt to write it failed.
    pub error: Option<Error>,
}

/// The mutable state. Every change of it, and every move of a frontier, wakes those who wait.
#[derive(Default)]
pub(super) struct GenerationProgress {
    /// Why the generation has ended, if it has.
    pub ended: Option<Error>,
    /// The last tick that was fed to the engine.
    pub fed_tick: Timestamp,
    /// The catalog as of that tick.
    pub catalog: Arc<Catalog>,
    pub in_flight: VecDeque<TickInFlight>,
    /// The last tick that had finished when ticks last stalled.
    pub stalled_after: Option<Timestamp>,
    pub unlogged_failures: VecDeque<ViewFailure>,
    /// The views that will never finish their ticks.
    pub abandoned_views: BTreeSet<CollectionId>,
    pub in_place: InPlaceState,
    pub outboxes: Outboxes,
    pub calls: BTreeMap<String, CallQueue>,
    pub checkpoint: Option<PendingCheckpoint>,
    /// A file of the last checkpoint that is missing or damaged, and of which there is no copy.
    pub lost_file: Option<String>,
    /// The files of this process's shards, as last written.
    pub flushed: Arc<[ShardFiles]>,
}

pub struct GenerationState {
    pub number: u64,
    /// This process's index among the members.
    pub(super) process: usize,
    pub(super) layout: GenerationLayout,
    pub(super) tables: Arc<Tables>,
    pub(super) files: Arc<FileCache>,
    pub(super) indexes: Arc<VectorIndexes>,
    /// One for each thread that may run a vector search.
    pub(super) search_permits: Arc<Semaphore>,
    pub(super) progress: Signal<GenerationProgress>,
    pub(super) sql: Arc<Sql>,
    pub(super) settings: Arc<Settings>,
    /// The views that the replay does not run, as they are suspended and have been dropped.
    pub(super) skipped_views: DroppedViews,
    /// For tasks that the dataflow threads start.
    pub(super) runtime: Handle,
    /// No tick is fed while this is held.
    pub(super) feed_lock: Arc<tokio::sync::Mutex<()>>,
    /// The engine holds this state, as its host.
    pub(super) engine: OnceLock<Weak<Engine>>,
}

impl EngineHost for GenerationState {
    fn progressed(&self) {
        self.progress.update(|_| ());
    }

    fn failed(&self, error: Error) {
        self.end(error);
    }

    fn view_failed(&self, failure: ViewFailure) {
        self.progress.update(|progress| progress.unlogged_failures.push_back(failure));
    }

    fn view_abandoned(&self, view: CollectionId) {
        self.progress.update(|progress| progress.abandoned_views.insert(view));
    }

    fn skips_view(&self, view: CollectionId) -> bool {
        self.skipped_views.contains_key(&view)
    }

    fn sink_output(&self, rows: SinkRows) {
        self.update_outboxes(|outboxes| outboxes.push_rows(rows, self.settings.sink_bytes_max));
    }

    fn calls_changed(&self, service: &str, changes: CallChanges) {
        self.progress.update(|progress| progress.calls.entry(service.to_owned()).or_default().apply(changes));
    }

    fn connector_output(&self, changes: SinkBatch, version: &Arc<Collection>) {
        self.update_outboxes(|outboxes| outboxes.push_changes(changes, version.clone(), self.settings.sink_bytes_max));
    }

    fn kafka_sink_partitioner(&self, sink: &Collection) -> SinkPartitioner {
        sink_partitioner::start(sink, &self.settings, &self.runtime)
    }
}

impl GenerationState {
    /// Ends the generation. The first cause is the one that is kept.
    pub fn end(&self, cause: Error) {
        self.progress.update(|progress| {
            progress.ended.get_or_insert(cause);
        });
    }

    pub fn has_ended(&self) -> bool {
        self.progress.lock().ended.is_some()
    }

    /// Waits until the generation ends, and returns the cause.
    pub async fn wait_until_ended(&self) -> Error {
        self.progress.until(|progress| progress.ended.clone()).await
    }

    /// Waits until every dataflow has finished `tick`, and returns the time up to which all have.
    pub async fn wait_until_finished(&self, tick: Timestamp) -> Result<Timestamp> {
        self.until(|_| Some(self.tables.finished_up_to()).filter(|&finished| finished >= tick)).await
    }

    /// Waits until `check` returns a value. It fails if the generation ends first.
    pub(super) async fn until<T>(&self, mut check: impl FnMut(&mut GenerationProgress) -> Option<T>) -> Result<T> {
        let check_or_end = |progress: &mut GenerationProgress| match check(progress) {
            Some(value) => Some(Ok(value)),
            None => progress.ended.clone().map(Err),
        };
        self.progress.until(check_or_end).await
    }

    /// The catalog as of the last tick that was fed.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.progress.lock().catalog.clone()
    }

    /// Waits until that catalog is another than the `known` one.
    pub async fn wait_for_other_catalog(&self, known: &Arc<Catalog>) -> Result<Arc<Catalog>> {
        self.until(|progress| (!Arc::ptr_eq(&progress.catalog, known)).then(|| progress.catalog.clone())).await
    }

    /// Whether this process runs the partition of a Rust source or sink that has this number.
    pub(super) fn has_partition(&self, number: u32) -> bool {
        self.layout.process_of_worker(self.layout.by_partition().worker_of(number as usize)) == self.process
    }

    /// The lanes of a connector sink that this process writes.
    pub fn own_lanes(&self, sink: &Collection) -> Vec<u32> {
        let is_own = |&lane: &u32| self.layout.process_of_shard(sink, lane as usize) == self.process;
        (0..u32::from(sink.shards)).filter(is_own).collect()
    }

    /// Brings the outboxes into line with the catalog as of the last tick that was fed.
    pub(super) fn reconcile_outboxes(&self, progress: &mut GenerationProgress) {
        progress.outboxes.reconcile(&progress.catalog, progress.fed_tick, |sink| !self.own_lanes(sink).is_empty());
    }

    pub fn update_outboxes(&self, update: impl FnOnce(&mut Outboxes)) {
        self.progress.update(|progress| update(&mut progress.outboxes));
    }

    pub fn outbox_status(&self, sink: &SinkId) -> Option<OutboxStatus> {
        self.progress.lock().outboxes.status(sink)
    }

    /// Waits until a sink has something to do. It fails once the generation has ended, even if ticks are waiting.
    pub async fn next_outbox_event(
        &self,
        sink: &SinkId,
        bytes_max: usize,
        deadline: Option<Timestamp>,
    ) -> Result<OutboxEvent> {
        self.until(|progress| match progress.ended {
            Some(_) => None,
            None => {
                let checkpoint = progress.checkpoint.as_ref().map(|checkpoint| checkpoint.tick);
                let commit = progress.outboxes.due_commit(sink, checkpoint, self.settings.sink_bytes_max / 2);
                commit.or_else(|| {
                    progress.outboxes.next_event(sink, bytes_max, deadline, || self.tables.finished_up_to())
                })
            }
        })
        .await
    }

    /// Waits until a sink has `bytes` to write, or so much that ticks would wait for it, or the generation has ended.
    pub async fn wait_until_outbox_has(&self, sink: &SinkId, bytes: usize) {
        let bytes = bytes.min(self.settings.sink_bytes_max / 2);
        _ = self
            .until(|progress| progress.outboxes.status(sink).is_none_or(|it| it.bytes >= bytes).then_some(()))
            .await;
    }

    /// Waits for the oldest call of a service that has not been taken.
    pub async fn take_call(&self, service: &str) -> Result<(CallId, Bytes)> {
        self.until(|progress| progress.calls.get_mut(service).filter(|_| progress.ended.is_none())?.take()).await
    }

    /// Lets every pending call of a service be taken again.
    pub fn rewind_calls(&self, service: &str) {
        self.progress.lock().calls.get_mut(service).into_iter().for_each(CallQueue::rewind);
    }

    /// How many calls of a service are pending, and their memory.
    pub fn pending_calls(&self, service: &str) -> (usize, usize) {
        self.progress.lock().calls.get(service).map_or((0, 0), CallQueue::size)
    }

    /// Waits until the memory of those calls passes a test.
    pub async fn wait_for_call_bytes(&self, service: &str, test: impl Fn(usize) -> bool) -> Result<()> {
        self.until(|progress| test(progress.calls.get(service).map_or(0, |queue| queue.size().1)).then_some(())).await
    }

    /// Waits until the connector sinks that have an outbox differ from those that are `known`, and returns them all.
    pub async fn wait_for_other_connector_sinks(&self, known: &[CollectionId]) -> Result<Vec<Arc<Collection>>> {
        self.until(|progress| {
            let has_changed = progress.outboxes.connector_sinks().map(|sink| &sink.id).ne(known);
            has_changed.then(|| progress.outboxes.connector_sinks().cloned().collect())
        })
        .await
    }
}
