//! Takes a worker from one generation to the next: enlist, meet the others, restore, run.
//!
//! Whatever ends a generation, the next one starts from the last checkpoint, in this same process. Only
//! damage, or a program that does not fit what is stored, stops a worker for good.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use indicatif::HumanBytes;
use ticklane_connectors::Signal;
use ticklane_connectors::log::{Log, PackReader};
use ticklane_connectors::objects::Objects;
use ticklane_core::placement::Layout;
use ticklane_core::protocol::Recruit;
use ticklane_core::{Error, ErrorKind, Result, bail, err};
use ticklane_dataflows::engine::{Engine, Host, Network, Setup};
use ticklane_dataflows::graph::Plan;
use ticklane_sql::Sql;
use ticklane_storage::checkpoint::{Manifest, Share, Shelf};
use ticklane_storage::table::Store;
use ticklane_storage::vectors::searches_at_once;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep, timeout};

use super::feed::Feeder;
use super::mesh::Peers;
use super::run::Progress;
use super::{Current, Lobby, Run, Worker, indexing, saving};
use crate::coordinator::{Coordination, Orders, RETRY_PAUSE, ask, persist};
use crate::lease::Lease;
use crate::supervisor::{Component, Life, STOP_TIME_MAX};

/// How long the threads of an ended generation are waited for. A user's node may be stuck.
const JOIN_TIME_MAX: Duration = Duration::from_secs(1);
/// The newest member stays away this long for each generation in a row that never ran, in case it is the cause.
const ABSENCE: Duration = Duration::from_secs(5);
const ABSENCES_MAX: u32 = 12;

/// Brings the catalog into line with this program's graphs.
#[async_trait]
pub trait Install: Send + Sync {
    /// `saved` is the checkpoint that they will start from. Unless it `is_clean`, ticks after it have been processed.
    async fn install(&self, saved: &Share, is_clean: bool) -> Result<()>;
}

/// What a worker runs on.
pub struct Parts {
    pub cluster: u64,
    /// Where the others reach this process.
    pub address: String,
    pub log: Arc<dyn Log>,
    pub store: Arc<dyn Objects>,
    pub coordinator: Arc<dyn Coordination>,
    pub lease: Arc<dyn Lease>,
    pub lobby: Arc<Lobby>,
    pub plan: Arc<Plan>,
    pub installer: Arc<dyn Install>,
    pub sql: Arc<Sql>,
}

pub struct Member {
    pub worker: Arc<Worker>,
    pub parts: Parts,
}

/// Ends a worker's part of a generation however the call that runs it ends, so that nobody waits for it.
struct Serving<'a>(&'a Worker, u64);

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        let Self(worker, generation) = *self;
        if let Some((run, engine)) = worker.running() {
            engine.stop();
            run.failed(err!(Unavailable, "generation {generation} of the workers has ended"));
        }
        worker.current.update(|current| (current.done, current.running) = (generation, None));
    }
}

impl Member {
    fn deadline(&self) -> Instant {
        Instant::now() + self.worker.settings.write_timeout
    }

    /// Waits for a generation that has this worker, and gives its place in it.
    async fn enlist(&self, life: &Life) -> (Orders, usize) {
        let Parts { coordinator, lease, address, plan, .. } = &self.parts;
        let mut after = Some(self.worker.current.lock().done).filter(|&done| done > 0);
        loop {
            let recruit = Recruit {
                id: lease.id(),
                address: address.clone(),
                threads: self.worker.settings.workers,
                graphs: plan.fingerprint(),
            };
            let attempt = async {
                let (last, ended) = ask(coordinator.generation()).await?;
                if ended.is_none() && last.members.iter().any(|member| member.graphs != recruit.graphs) {
                    life.troubled(err!(
                        Unavailable,
                        "the running workers have other graphs; this one starts once they have all stopped"
                    ));
                }
                // A generation from before this process started is not its own, even if it had the same id.
                ask(coordinator.enlist(recruit.clone(), *after.get_or_insert(last.number))).await
            };
            match attempt
                .await
                .map(|orders| orders.and_then(|orders| Some((orders.generation.place_of(recruit.id)?, orders))))
            {
                Ok(Some((place, orders))) => return (orders, place),
                Ok(None) => {}
                Err(error) => {
                    life.troubled(error);
                    sleep(4 * RETRY_PAUSE).await;
                }
            }
        }
    }

    /// Runs its part of a generation. It returns `Ok` only once it has left, at a stop.
    async fn serve(&self, orders: &Orders, place: usize, life: &Life) -> Result<()> {
        let Parts { cluster, store, lobby, installer, .. } = &self.parts;
        let work = async {
            let manifest = Manifest::read(store.as_ref(), orders.checkpoint.as_ref(), *cluster).await?;
            if place == 0 {
                installer.install(&manifest.files, orders.is_clean).await?;
            }
            let (sockets, peers) = lobby.meet(&orders.generation, place).await?;
            tokio::select! {
                biased;
                lost = peers.watch(self.worker.settings.session_ttl) => Err(lost),
                failed = self.work(orders, place, manifest, (Network::Sockets(sockets), &peers), life) => failed,
            }
        };
        tokio::select! {
            biased;
            ended = self.attend(orders, place, life) => Err(ended),
            failed = work => failed,
            () = self.leave(orders.generation.number, life) => Ok(()),
        }
    }

    async fn work(
        &self,
        orders: &Orders,
        process: usize,
        manifest: Manifest,
        (network, peers): (Network, &Peers),
        life: &Life,
    ) -> Result<()> {
        let (Parts { log, store, coordinator, plan, sql, .. }, settings) = (&self.parts, &self.worker.settings);
        let (members, generation, threads) =
            (&orders.generation.members, orders.generation.number, orders.generation.threads());
        let layout =
            Layout { processes: members.len(), threads, channels: settings.channels, key_groups: settings.key_groups };
        let start = (manifest.bookmark.tick(), manifest.bookmark.catalog.clone());
        let newest = persist(self.deadline(), || ask(coordinator.newest(false, None))).await?;
        let installed = newest.catalog.unwrap_or_default().1;
        if plan.install(&installed, settings.shards)?.is_some() {
            bail!(Unavailable, "another program has installed its graphs");
        }

        let own_channels = (0..settings.channels).filter(|&channel| layout.process_of(channel.into()) == process);
        let reader = PackReader::new(log.clone(), &manifest.bookmark)?.only(own_channels)?;
        let mut shelf = Shelf::new(store.clone(), &manifest, generation, layout, process)?;
        let rows = Store::new(settings.read_window, start.0);
        let saved = shelf.restore(&start.1, &rows).await?;
        let progress = Signal::new(Progress { fed: start.clone(), flushed: shelf.shards(), ..Progress::default() });
        progress.lock().outboxes.align(&start.1, start.0, (layout, process));
        let run = Run {
            generation,
            process,
            layout,
            store: rows.clone(),
            indexes: shelf.indexes(),
            searches: Arc::new(Semaphore::new(searches_at_once())),
            progress,
            sql: sql.clone(),
            settings: settings.clone(),
        };
        let run = Arc::new(run);
        let (plan, compiler, host) = (plan.clone(), Some(sql.clone() as _), run.clone());
        let setup = Setup { layout, network, plan, installed, start, store: rows, saved, compiler, host };
        let engine = Arc::new(Engine::start(setup)?);
        self.worker.current.update(|current| current.running = Some((run.clone(), engine.clone())));

        run.finished(manifest.bookmark.tick()).await?;
        run.store.expect(persist(self.deadline(), || ask(coordinator.begin(generation))).await?);
        life.healthy();
        let (captures, captured) = mpsc::channel(1);
        let feeder =
            Feeder { run: &run, engine: &engine, peers, captures, ticks_max: self.parts.plan.queue_ticks_max() };
        tokio::select! {
            biased;
            error = run.ended() => Err(error),
            failed = feeder.feed(reader) => failed,
            failed = saving::save(&run, members[process].id, shelf, coordinator.as_ref(), captured) => failed,
            failed = indexing::index(&run, coordinator.as_ref()) => failed,
        }
    }

    /// A worker that has been replaced finds its log trimmed and its files gone, and that is no damage.
    async fn confirm(&self, outcome: Result<()>, generation: u64) -> Result<()> {
        let Some(damage) = outcome.as_ref().err().filter(|error| error.kind() == ErrorKind::Damaged) else {
            return outcome;
        };
        match ask(self.parts.coordinator.generation()).await {
            Ok((last, _)) if last.number == generation => outcome,
            _ => bail!(Unavailable, "{damage}"),
        }
    }

    /// Stays in touch with the coordinator until that ends the generation, and says why it did.
    async fn attend(&self, orders: &Orders, place: usize, life: &Life) -> Error {
        let (generation, id) = (orders.generation.number, orders.generation.members[place].id);
        loop {
            life.beat();
            let full =
                self.worker.running().and_then(|(run, engine)| run.is_full(&engine).then(|| run.refusal(&engine)));
            let was_full = full.is_some();
            let memory_changed = async {
                let (run, engine) = self.worker.current.until(|current| current.running.clone()).await;
                run.progress.until(|_| (run.is_full(&engine) != was_full).then_some(())).await;
            };
            tokio::select! {
                biased;
                answer = ask(self.parts.coordinator.attend(generation, id, full)) => match answer {
                    Ok(Ok(newest)) => self.worker.running().iter().for_each(|(run, _)| run.store.expect(newest)),
                    Ok(Err(why)) => return err!(Unavailable, "{why}"),
                    Err(_) => sleep(4 * RETRY_PAUSE).await,
                },
                () = memory_changed => {}
            }
        }
    }

    /// Waits for the stop, and asks for a last checkpoint. It returns only if none comes about.
    async fn leave(&self, generation: u64, life: &Life) {
        life.stopping().await;
        if self.worker.running().is_none() {
            return;
        }
        let close = || ask(self.parts.coordinator.close(generation));
        let why = match persist(Instant::now() + STOP_TIME_MAX, close).await {
            Ok(()) => {
                sleep(self.worker.settings.stop_timeout).await;
                err!(Unavailable, "it took too long (setting stop.timeout)")
            }
            Err(error) => error,
        };
        tracing::warn!("stopping without a last checkpoint, so the next start replays the log: {why}");
    }
}

#[async_trait]
impl Component for Member {
    async fn run(&self, life: &Life) -> Result<()> {
        let mut false_starts = 0_u32;
        while let Some((orders, place)) = life.attend(self.enlist(life)).await {
            let generation = orders.generation.number;
            let serving = Serving(&self.worker, generation);
            let outcome = self.serve(&orders, place, life).await;
            let outcome = self.confirm(outcome, generation).await;
            let engine = self.worker.running().map(|(_, engine)| engine);
            false_starts = if engine.is_some() { 0 } else { false_starts + 1 };
            let failure =
                outcome.clone().err().filter(|error| matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Invalid));
            let failure = failure.map(|error| err!(Damaged, "a worker has failed: {error}"));
            self.worker.current.update(|current: &mut Current| current.failure.clone_from(&failure));
            drop(serving);

            let why = failure.or(outcome.clone().err()).unwrap_or_else(|| err!(Unavailable, "a worker has stopped"));
            let quit = timeout(JOIN_TIME_MAX, self.parts.coordinator.quit(generation, why));
            let join = timeout(JOIN_TIME_MAX, tokio::task::spawn_blocking(move || engine.map(|engine| engine.join())));
            _ = tokio::join!(quit, join);
            match outcome {
                Err(error) if error.kind() != ErrorKind::Unavailable => return Err(error),
                Err(error) if !life.is_stopping() => {
                    life.troubled(error.at(format_args!("generation {generation} has ended")))
                }
                _ => break,
            }
            let is_newest = place > 0 && place + 1 == orders.generation.members.len();
            let absences = if is_newest { false_starts.saturating_sub(1).min(ABSENCES_MAX) } else { 0 };
            life.attend(sleep(RETRY_PAUSE + ABSENCE * absences)).await;
        }
        Ok(())
    }

    fn statistics(&self) -> String {
        let Some((run, engine)) = self.worker.running() else { return String::new() };
        let (finished, state) = (run.store.finished(), HumanBytes(run.state_bytes(&engine) as u64));
        let progress = run.progress.lock();
        let in_flight = progress.in_flight.iter().filter(|fed| fed.tick > finished).count();
        let saving = match (&progress.saving, progress.unstored()) {
            (Some((_, Some(error))), _) => format!("; cannot write a checkpoint: {error}"),
            (Some((tick, _)), Some((first, sink))) if first <= *tick => format!("; a checkpoint waits for sink {sink}"),
            (Some(_), _) => "; writing a checkpoint".to_owned(),
            _ => String::new(),
        };
        let (generation, threads) = (run.generation, run.layout.threads);
        format!(
            "generation {generation}; {threads} threads; last tick {finished}; {in_flight} ticks in flight; {state} of state{saving}"
        )
    }

    fn holding(&self) -> Option<(String, Duration)> {
        let (run, engine) = self.worker.running()?;
        let busiest = engine.counts().into_iter().filter_map(|node| Some((node.busy_for?, node.name))).max();
        if let Some((busy_for, node)) = busiest {
            return Some((format!("node {node} has not returned"), busy_for));
        }
        let mut progress = run.progress.lock();
        let has_room = run.has_room(&mut progress, usize::MAX);
        let sink =
            progress.outboxes.crowded(run.settings.sink_bytes_max).or(progress.unwritten().map(|(_, sink)| sink));
        let (sink, last) = sink.zip(progress.in_flight.back()).filter(|_| !has_room)?;
        Some((format!("sink {sink} has not written what is buffered for it"), last.since.elapsed()))
    }

    fn stop_time_max(&self) -> Duration {
        self.worker.settings.stop_timeout + STOP_TIME_MAX + 2 * JOIN_TIME_MAX
    }
}
