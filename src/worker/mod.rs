//! The worker role: reads packs from the log, feeds them to the engine, and answers reads.
//!
//! Timely has no back-pressure, so the worker reads only while the ticks and bytes in flight are within
//! bounds. Within them it reads ahead, so that catching up keeps every thread busy.

mod generation;
mod sink;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use parking_lot::Mutex;
pub use sink::SinkTask;
use ticklane_connectors::log::{Log, PackReader};
use ticklane_connectors::{Signal, blocking};
use ticklane_dataflows::catalog::Collection;
use ticklane_dataflows::engine::{Engine, Host, NodeCounts, Setup};
use ticklane_dataflows::graph::Plan;
use ticklane_dataflows::node::Batch;
use ticklane_dataflows::protocol::Chain;
use ticklane_dataflows::store::{Counts, Store};
use ticklane_dataflows::{Error, ErrorKind, Result, Timestamp, err};
use ticklane_sql::Sql;
use tokio::time::{Instant, timeout};

use self::generation::{Generation, Pinned, Progress};
use crate::settings::Settings;
use crate::supervisor::{Component, Life};

const TICKS_IN_FLIGHT_MAX: usize = 256;
/// The same for ticks that only sinks still hold, which cost the dataflow nothing.
const TICKS_FOR_SINKS_MAX: usize = 1 << 16;

/// What proxies ask of the workers.
#[async_trait]
pub trait Workers: Send + Sync {
    /// All collections as of a recent tick.
    async fn snapshot(&self, tick: Timestamp) -> Result<Arc<dyn Reads>>;

    /// Waits until every dataflow is done with `tick`, and gives the time up to which all are.
    async fn finished(&self, tick: Timestamp) -> Result<Timestamp>;

    /// A collection's changes, in order: those of every tick that commits after this returns, and none before `tick`.
    async fn follow(
        &self,
        collection: Arc<Collection>,
        tick: Timestamp,
    ) -> Result<BoxStream<'static, Result<(Timestamp, Batch)>>>;
}

/// The workers' answers as of one tick.
#[async_trait]
pub trait Reads: ticklane_sql::Snapshot {
    /// What the `UPDATE` or `DELETE` with this timestamp did.
    async fn counts(&self, table: &Collection, write: Timestamp) -> Result<Counts>;
}

/// What a worker runs on.
pub struct Parts {
    pub cluster: u64,
    pub log: Arc<dyn Log>,
    pub plan: Arc<Plan>,
    pub sql: Arc<Sql>,
}

/// A tick that has been fed, and is not done with.
struct InFlight {
    tick: Timestamp,
    bytes: usize,
    since: Instant,
}

#[derive(Default)]
enum Current {
    #[default]
    Starting,
    Running(Arc<Generation>, Arc<Engine>),
    Failed(Error),
}

pub struct Worker {
    parts: Parts,
    settings: Arc<Settings>,
    current: Signal<Current>,
    in_flight: Mutex<VecDeque<InFlight>>,
}

/// Ends a generation however `run` ends, so that nobody waits for it.
struct Running<'a>(&'a Worker);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if let Some((generation, engine)) = self.0.running() {
            engine.stop();
            generation.failed(err!(Unavailable, "the worker has stopped"));
            self.0.current.update(|current| *current = Current::Starting);
        }
        self.0.in_flight.lock().clear();
    }
}

impl Worker {
    pub fn new(parts: Parts, settings: Arc<Settings>) -> Self {
        Self { parts, settings, current: Signal::default(), in_flight: Mutex::default() }
    }

    fn running(&self) -> Option<(Arc<Generation>, Arc<Engine>)> {
        if let Current::Running(generation, engine) = &*self.current.lock() {
            Some((generation.clone(), engine.clone()))
        } else {
            None
        }
    }

    async fn generation(&self) -> Result<Arc<Generation>> {
        let known = |current: &mut Current| match current {
            Current::Starting => None,
            Current::Running(generation, _) => Some(Ok(generation.clone())),
            Current::Failed(error) => Some(Err(error.clone())),
        };
        self.current.until(known).await
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| err!(Unavailable, "the workers are recovering; `ticklane status` says how far they are");
        timeout(self.settings.read_timeout, work).await.map_err(late)?
    }

    pub fn node_counts(&self) -> Vec<NodeCounts> {
        self.running().map_or_else(Vec::new, |(_, engine)| engine.counts())
    }

    /// Forgets the ticks that are done with, and says whether another may be fed.
    fn has_room(&self, generation: &Generation, progress: &Progress) -> bool {
        let finished = generation.store.finished();
        let unwritten =
            progress.deliveries.values().filter_map(|queue| Some(queue.front()?.tick)).min().unwrap_or(Timestamp::MAX);
        let mut in_flight = self.in_flight.lock();
        while in_flight.pop_front_if(|oldest| oldest.tick <= finished && oldest.tick < unwritten).is_some() {}
        let in_dataflow = in_flight.len() - in_flight.partition_point(|fed| fed.tick <= finished);
        in_dataflow < TICKS_IN_FLIGHT_MAX.min(self.parts.plan.queue_ticks_max())
            && in_flight.len() < TICKS_FOR_SINKS_MAX
            && in_flight.iter().map(|fed| fed.bytes).sum::<usize>() < self.settings.bytes_in_flight_max
    }

    async fn feed(&self, generation: &Generation, engine: &Engine, life: &Life) -> Result<()> {
        let mut reader =
            PackReader::new(self.parts.log.clone(), Chain::of_cluster(self.parts.cluster), self.settings.channels)?;
        loop {
            let pack = tokio::select! {
                biased;
                failed = generation.until(|_| None) => return failed,
                pack = reader.next() => pack?,
            };
            self.in_flight.lock().push_back(InFlight { tick: pack.time, bytes: pack.bytes, since: Instant::now() });
            generation.progress.lock().fed = (pack.time, pack.catalog.clone());
            engine.feed(Arc::new(pack));
            life.healthy();
            generation.until(|progress| self.has_room(generation, progress).then_some(())).await?;
        }
    }
}

#[async_trait]
impl Component for Worker {
    async fn run(&self, life: &Life) -> Result<()> {
        let settings = &self.settings;
        let generation = Arc::new(Generation { store: Store::new(settings.read_window), progress: Signal::default() });
        let engine = Arc::new(Engine::start(Setup {
            workers: settings.workers,
            channels: settings.channels,
            key_groups: settings.key_groups,
            plan: self.parts.plan.clone(),
            store: generation.store.clone(),
            compiler: Some(self.parts.sql.clone()),
            host: generation.clone(),
        })?);
        let _running = Running(self);
        self.current.update(|current| *current = Current::Running(generation.clone(), engine.clone()));
        match life.attend(self.feed(&generation, &engine, life)).await {
            Some(Err(error)) => {
                generation.failed(error.clone());
                if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Invalid) {
                    self.current
                        .update(|current| *current = Current::Failed(err!(Damaged, "the worker has failed: {error}")));
                }
                Err(error)
            }
            _ => {
                blocking(move || {
                    engine.join();
                    Ok(())
                })
                .await
            }
        }
    }

    fn statistics(&self) -> String {
        let Some((generation, _)) = self.running() else { return String::new() };
        let finished = generation.store.finished();
        let in_flight = self.in_flight.lock().iter().filter(|fed| fed.tick > finished).count();
        format!("{} threads; last tick {finished}; {in_flight} ticks in flight", self.settings.workers)
    }

    fn holding(&self) -> Option<(String, Duration)> {
        let (generation, engine) = self.running()?;
        let busiest = engine.counts().into_iter().filter_map(|node| Some((node.busy_for?, node.name))).max();
        if let Some((busy_for, node)) = busiest {
            return Some((format!("node {node} has not returned"), busy_for));
        }
        let progress = generation.progress.lock();
        let (_, sink) =
            progress.deliveries.iter().filter_map(|(sink, queue)| Some((queue.front()?.tick, sink))).min()?;
        let held_since =
            (!self.has_room(&generation, &progress)).then(|| self.in_flight.lock().back().map(|fed| fed.since))??;
        Some((format!("sink {sink} has not written what is buffered for it"), held_since.elapsed()))
    }
}

#[async_trait]
impl Workers for Worker {
    async fn snapshot(&self, tick: Timestamp) -> Result<Arc<dyn Reads>> {
        let generation = self.in_time(self.generation()).await?;
        Ok(Arc::new(Pinned { snapshot: generation.store.pin(tick)?, generation, patience: self.settings.read_timeout }))
    }

    async fn finished(&self, tick: Timestamp) -> Result<Timestamp> {
        let generation = self.generation().await?;
        generation.until(|_| Some(generation.store.finished()).filter(|&finished| finished >= tick)).await
    }

    async fn follow(
        &self,
        collection: Arc<Collection>,
        tick: Timestamp,
    ) -> Result<BoxStream<'static, Result<(Timestamp, Batch)>>> {
        let generation = self.in_time(self.generation()).await?;
        self.in_time(generation.complete(&collection, tick)).await?;
        Ok(generation.follow(collection, self.settings.tail_bytes_max))
    }
}
