//! Takes a worker from one generation to the next: register, connect to the peers, restore, run.
//!
//! Whatever ends a generation, the next one starts from the last checkpoint, in this same process. Only corrupt data,
//! or a program that does not fit what is stored, stops a worker permanently.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use ticklane_checkpoints::vectors::max_concurrent_searches;
use ticklane_checkpoints::{CheckpointWriter, Manifest};
use ticklane_connectors::Signal;
use ticklane_connectors::log::{Log, PackReader};
use ticklane_connectors::objects::ObjectStore;
use ticklane_connectors::retry::{Retry, is_unavailable};
use ticklane_core::catalog::Catalog;
use ticklane_core::protocol::WorkerInfo;
use ticklane_core::{Error, ErrorKind, Result, bail, err};
use ticklane_dataflows::engine::{Engine, EngineSetup, Network, ViewLimits};
use ticklane_dataflows::graph::Plan;
use ticklane_sql::Sql;
use ticklane_storage::table::Tables;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout};

use super::api::{CatalogWriter, DroppedViews};
use super::checkpoint::{self, CheckpointTaker};
use super::generation::{GenerationProgress, GenerationState, layout_of};
use super::in_place::InPlaceRows;
use super::peers::{PeerAcceptor, Peers};
use super::{RunningGeneration, Worker, containment, feed, indexing, memory};
use crate::coordinator::{Assignment, Coordination, with_timeout};
use crate::lease::Lease;
use crate::supervisor::{Component, STOP_TIME_MAX, TaskContext, is_permanent};

/// How long the threads of an ended generation are waited for. A user's node may be stuck.
const JOIN_TIME_MAX: Duration = Duration::from_secs(1);
/// For each further generation in a row that fails to start, the newest member stays out this much longer, so that the
/// others can run without it if it is the cause.
const STAY_OUT_STEP: Duration = Duration::from_secs(5);
const STAY_OUT_STEPS_MAX: u32 = 12;
const STATE_FORMAT: u64 = 2;

/// What a worker runs on.
pub struct Dependencies {
    pub cluster: u64,
    /// Where the other workers reach this process.
    pub address: String,
    pub log: Arc<dyn Log>,
    pub store: Arc<dyn ObjectStore>,
    pub coordinator: Arc<dyn Coordination>,
    pub lease: Arc<dyn Lease>,
    pub peer_acceptor: Arc<PeerAcceptor>,
    pub plan: Arc<Plan>,
    pub catalog_writer: Arc<dyn CatalogWriter>,
    pub sql: Arc<Sql>,
}

/// The supervised task of the worker role.
pub struct WorkerTask {
    pub worker: Arc<Worker>,
    pub deps: Dependencies,
}

/// This worker's place in one generation.
struct Placement {
    assignment: Assignment,
    /// Its index among the members.
    process: usize,
}

impl Placement {
    fn generation(&self) -> u64 {
        self.assignment.generation.number
    }

    fn worker_id(&self) -> u64 {
        self.assignment.generation.members[self.process].id
    }

    /// Whether it is the last of several members.
    fn is_newest(&self) -> bool {
        self.process > 0 && self.process + 1 == self.assignment.generation.members.len()
    }
}

/// Ends a generation in this process however the call that runs it ends, so that nobody keeps waiting for it.
struct GenerationGuard<'a> {
    worker: &'a Worker,
    number: u64,
}

impl Drop for GenerationGuard<'_> {
    fn drop(&mut self) {
        if let Some(RunningGeneration { generation, engine }) = self.worker.running() {
            engine.stop();
            generation.end(err!(Unavailable, "generation {} of the workers has ended", self.number));
        }
        self.worker.state.update(|state| {
            state.last_ended = self.number;
            state.running = None;
        });
    }
}

#[async_trait]
impl Component for WorkerTask {
    async fn run(&self, task: &TaskContext) -> Result<()> {
        let mut failed_starts = 0_u32;
        let mut backoff = Retry::RPC.backoff();
        while let Some(placement) = task.until_stopped(self.register(task)).await {
            let number = placement.generation();
            let guard = GenerationGuard { worker: &self.worker, number };
            let outcome = self.run_generation(&placement, task).await;
            let outcome = self.confirm_corruption(outcome, number).await;
            failed_starts = if self.worker.running().is_some() { 0 } else { failed_starts + 1 };
            self.tear_down(guard, &outcome).await;
            match outcome {
                Err(error) if !is_unavailable(&error) => return Err(error),
                Err(error) if !task.is_stopping() => {
                    task.report_error(error.at(format_args!("generation {number} has ended")));
                }
                _ => break,
            }
            let steps = if placement.is_newest() { failed_starts.saturating_sub(1).min(STAY_OUT_STEPS_MAX) } else { 0 };
            task.until_stopped(sleep(backoff.next_pause() + STAY_OUT_STEP * steps)).await;
        }
        Ok(())
    }

    fn statistics(&self) -> String {
        self.worker.running().map_or_else(String::new, |running| running.statistics())
    }

    fn blocked_on(&self) -> Option<(String, Duration)> {
        self.worker.running()?.blocked_on()
    }

    fn stop_time_max(&self) -> Duration {
        self.worker.settings.stop_timeout + STOP_TIME_MAX + 2 * JOIN_TIME_MAX
    }
}

impl WorkerTask {
    fn deadline(&self) -> Instant {
        Instant::now() + self.worker.settings.write_timeout
    }

    /// Registers with the coordinator until that has formed a generation with this worker.
    async fn register(&self, task: &TaskContext) -> Placement {
        let last_ended = self.worker.state.lock().last_ended;
        let mut after = (last_ended > 0).then_some(last_ended);
        let mut backoff = Retry::BACKGROUND.backoff();
        loop {
            match self.try_register(&mut after, task).await {
                Ok(Some(placement)) => return placement,
                Ok(None) => {}
                Err(error) => {
                    task.report_error(error);
                    backoff.sleep().await;
                }
            }
        }
    }

    /// Asks for a place in a later generation than `after`. If that is `None`, it is set to the current generation.
    async fn try_register(&self, after: &mut Option<u64>, task: &TaskContext) -> Result<Option<Placement>> {
        let Dependencies { coordinator, lease, address, plan, .. } = &self.deps;
        let id = lease.id();
        // Workers of different formats own different key groups, and so must not run together either.
        let graphs = plan.fingerprint() ^ STATE_FORMAT;
        let (last, ended) = with_timeout(coordinator.generation()).await?;
        let must_wait = ended.is_none() && last.members.iter().any(|member| member.graphs_hash != graphs);
        self.worker.waits_for_other_workers.store(must_wait, Relaxed);
        if must_wait {
            task.report_error(err!(
                Unavailable,
                "the running workers have other graphs or are of another release; this one starts once they have all stopped"
            ));
        }
        // A generation from before this process started is not its own, even if it had a member with the same id.
        let after = *after.get_or_insert(last.number);
        let info =
            WorkerInfo { id, address: address.clone(), threads: self.worker.settings.workers, graphs_hash: graphs };
        let Some(assignment) = with_timeout(coordinator.register(info, after)).await? else { return Ok(None) };
        self.worker.waits_for_other_workers.store(false, Relaxed);
        Ok(assignment.generation.index_of(id).map(|process| Placement { assignment, process }))
    }

    /// Runs its part of a generation. It returns `Ok` only at a shutdown that gets no last checkpoint.
    async fn run_generation(&self, placement: &Placement, task: &TaskContext) -> Result<()> {
        tokio::select! {
            biased;
            cause = self.send_heartbeats(placement, task) => Err(cause),
            failed = self.connect_and_process(placement, task) => failed,
            () = self.close_at_shutdown(placement.generation(), task) => Ok(()),
        }
    }

    async fn connect_and_process(&self, placement: &Placement, task: &TaskContext) -> Result<()> {
        let Dependencies { cluster, log, store, peer_acceptor, catalog_writer, .. } = &self.deps;
        let Placement { assignment, process } = placement;
        let manifest = Manifest::read(store.as_ref(), assignment.checkpoint.as_ref(), *cluster).await?;
        let skipped = containment::find_dropped(log, &manifest.replay_point, &self.worker.settings.suspend).await?;
        catalog_writer.suspend(&skipped).await?;
        if *process == 0 {
            catalog_writer.install(&manifest.files, assignment.is_clean).await?;
        }
        let (sockets, peers) = peer_acceptor.connect_peers(&assignment.generation, *process).await?;
        tokio::select! {
            biased;
            lost = peers.monitor(self.worker.settings.session_ttl) => Err(lost),
            failed = self.process_ticks(placement, manifest, skipped, Network::Sockets(sockets), &peers, task) => failed,
        }
    }

    /// Restores the checkpoint, and processes the ticks after it until something fails.
    async fn process_ticks(
        &self,
        placement: &Placement,
        manifest: Manifest,
        skipped_views: DroppedViews,
        network: Network,
        peers: &Peers,
        task: &TaskContext,
    ) -> Result<()> {
        let Dependencies { log, store, coordinator, plan, catalog_writer, .. } = &self.deps;
        let layout = layout_of(&placement.assignment.generation, &self.worker.settings);
        let installed = self.installed_catalog().await?;
        let process = placement.process;
        let is_own = move |channel| layout.process_of_channel(channel) == process;
        let reader =
            PackReader::new(log.clone(), &manifest.replay_point)?.only(is_own, self.worker.settings.channels)?;
        let limits = memory::cache_limits(&self.worker.settings)?;
        let mut writer =
            CheckpointWriter::new(store.clone(), placement.generation(), layout, placement.process, limits);
        let running = self.start_engine(placement, &manifest, &mut writer, installed, skipped_views, network).await?;
        self.worker.state.update(|state| state.running = Some(running.clone()));

        let generation = &running.generation;
        generation.wait_until_finished(manifest.replay_point.tick()).await?;
        let begin = || with_timeout(coordinator.begin_generation(generation.number));
        let newest_tick = Retry::RPC.call(self.deadline(), begin).await?;
        generation.tables.set_newest_tick(newest_tick);
        generation.progress.update(|progress| progress.in_place.replay_end = Some(newest_tick));
        task.report_healthy();

        let in_place = InPlaceRows::new(generation, coordinator.as_ref());
        let (uploads, deltas) = mpsc::channel(1);
        let checkpoints = CheckpointTaker { running: &running, peers, uploads };
        tokio::select! {
            biased;
            cause = generation.wait_until_ended() => Err(cause),
            failed = feed::feed(&running, reader, in_place, checkpoints, plan.queue_ticks_max()) => failed,
            failed = checkpoint::upload(&running, placement.worker_id(), writer, coordinator.as_ref(), deltas) => failed,
            failed = containment::log_failures(generation, catalog_writer.as_ref()) => failed,
            failed = containment::watch_for_stalls(&running, coordinator.as_ref()) => failed,
            failed = indexing::run(generation, coordinator.as_ref()) => failed,
            never = generation.files.fetch_missed_files() => match never {},
        }
    }

    /// The newest catalog. It must have this program's graphs.
    async fn installed_catalog(&self) -> Result<Arc<Catalog>> {
        let newest =
            Retry::RPC.call(self.deadline(), || with_timeout(self.deps.coordinator.newest(false, None))).await?;
        let (_, catalog) = newest.catalog.unwrap_or_default();
        if self.deps.plan.install(&catalog, self.worker.settings.shards)?.is_some() {
            bail!(Unavailable, "another program has installed its graphs");
        }
        Ok(catalog)
    }

    /// Opens this process's tables and state in the checkpoint, and starts the dataflow threads on them.
    async fn start_engine(
        &self,
        placement: &Placement,
        manifest: &Manifest,
        writer: &mut CheckpointWriter,
        installed: Arc<Catalog>,
        skipped_views: DroppedViews,
        network: Network,
    ) -> Result<RunningGeneration> {
        let Dependencies { plan, sql, .. } = &self.deps;
        let settings = &self.worker.settings;
        let layout = layout_of(&placement.assignment.generation, settings);
        let tick = manifest.replay_point.tick();
        let catalog = manifest.replay_point.catalog.clone();
        let tables = Tables::with_cache(writer.cache(), settings.read_window, tick);
        let saved = writer.restore(manifest, &tables).await?;

        let mut progress = GenerationProgress {
            fed_tick: tick,
            catalog: catalog.clone(),
            flushed: writer.shards(),
            ..GenerationProgress::default()
        };
        for sink in plan.sinks() {
            progress.outboxes.add_custom_sink(&sink.partition.name);
        }
        let generation = Arc::new(GenerationState {
            number: placement.generation(),
            process: placement.process,
            layout,
            tables: tables.clone(),
            files: writer.file_cache(),
            indexes: writer.indexes(),
            search_permits: Arc::new(Semaphore::new(max_concurrent_searches())),
            progress: Signal::new(progress),
            sql: sql.clone(),
            settings: settings.clone(),
            skipped_views,
            runtime: tokio::runtime::Handle::current(),
            feed_lock: Arc::default(),
            engine: std::sync::OnceLock::new(),
        });
        generation.reconcile_outboxes(&mut generation.progress.lock());

        let engine = Engine::start(EngineSetup {
            layout,
            network,
            plan: plan.clone(),
            installed,
            start: (tick, catalog),
            tables,
            saved,
            compiler: Some(sql.clone()),
            view_limits: ViewLimits {
                tick_bytes_max: settings.tick_bytes_max(),
                tick_time_max: settings.view_tick_timeout,
            },
            host: generation.clone(),
        })?;
        let engine = Arc::new(engine);
        generation.engine.get_or_init(|| Arc::downgrade(&engine));
        Ok(RunningGeneration { generation, engine })
    }

    /// Sends heartbeats until the coordinator ends the generation, and returns why it did.
    ///
    /// A heartbeat is a long poll. It is cut short when the worker runs out of memory or recovers, to say so at once.
    async fn send_heartbeats(&self, placement: &Placement, task: &TaskContext) -> Error {
        let mut backoff = Retry::BACKGROUND.backoff();
        loop {
            task.heartbeat();
            let out_of_memory = self.worker.running().and_then(|running| running.out_of_memory_error());
            let was_out_of_memory = out_of_memory.is_some();
            let memory_changed = async {
                let running = self.worker.state.until(|state| state.running.clone()).await;
                let progress = &running.generation.progress;
                progress.until(|_| (running.is_out_of_memory() != was_out_of_memory).then_some(())).await;
            };
            let heartbeat =
                self.deps.coordinator.heartbeat(placement.generation(), placement.worker_id(), out_of_memory);
            tokio::select! {
                biased;
                reply = with_timeout(heartbeat) => match reply {
                    Ok(Ok(newest_tick)) => {
                        if let Some(generation) = self.worker.current_generation() {
                            generation.tables.set_newest_tick(newest_tick);
                        }
                        backoff.reset();
                    }
                    Ok(Err(cause)) => return err!(Unavailable, "{cause}"),
                    Err(_) => backoff.sleep().await,
                },
                () = memory_changed => {}
            }
        }
    }

    /// Waits for shutdown, and asks for a last checkpoint. That ends the generation, so this returns only if it fails.
    async fn close_at_shutdown(&self, generation: u64, task: &TaskContext) {
        task.stop_requested().await;
        if self.worker.running().is_none() {
            return;
        }
        let close = || with_timeout(self.deps.coordinator.close_generation(generation));
        let cause = match Retry::RPC.call(Instant::now() + STOP_TIME_MAX, close).await {
            Ok(()) => {
                sleep(self.worker.settings.stop_timeout).await;
                err!(Unavailable, "it took too long (setting stop.timeout)")
            }
            Err(error) => error,
        };
        tracing::warn!("stopping without a last checkpoint, so the next start replays the log: {cause}");
    }

    /// A worker that has been replaced finds its log trimmed and its files gone. That is no corruption, so such an error
    /// stays permanent only if the coordinator confirms that the generation is still the last one.
    async fn confirm_corruption(&self, outcome: Result<()>, generation: u64) -> Result<()> {
        match outcome {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                match with_timeout(self.deps.coordinator.generation()).await {
                    Ok((last, _)) if last.number == generation => Err(error),
                    _ => bail!(Unavailable, "{error}"),
                }
            }
            outcome => outcome,
        }
    }

    /// Ends the generation here, tells the coordinator why, and waits a bounded time for the dataflow threads.
    async fn tear_down(&self, guard: GenerationGuard<'_>, outcome: &Result<()>) {
        let number = guard.number;
        let engine = self.worker.running().map(|running| running.engine);
        let cause = match outcome {
            Err(error) if is_permanent(error) => err!(Damaged, "a worker has failed: {error}"),
            Err(error) => error.clone(),
            Ok(()) => err!(Unavailable, "a worker has stopped"),
        };
        self.worker.state.update(|state| state.failure = is_permanent(&cause).then(|| cause.clone()));
        drop(guard);

        let abort = timeout(JOIN_TIME_MAX, self.deps.coordinator.abort_generation(number, cause));
        let join = timeout(JOIN_TIME_MAX, tokio::task::spawn_blocking(move || engine.map(|engine| engine.join())));
        _ = tokio::join!(abort, join);
    }
}
