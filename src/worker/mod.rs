//! The worker role: runs its part of each generation, and answers reads.
//!
//! [`Member`] goes from one generation to the next. [`Worker`] is what the rest of the process sees of it.

mod budget;
mod feed;
mod indexing;
mod member;
mod mesh;
mod reads;
mod run;
mod saving;
mod search;
mod sink;
mod topics;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
pub use member::{Install, Member, Parts};
pub use mesh::Lobby;
pub use run::Run;
pub use sink::SinkTask;
use ticklane_connectors::Signal;
use ticklane_core::batch::Batch;
use ticklane_core::catalog::Collection;
use ticklane_core::{Error, Result, Timestamp, bail, err};
use ticklane_dataflows::engine::{Engine, NodeCounts};
use ticklane_storage::table::Counts;
use tokio::time::timeout;
pub use topics::Sinks;

use crate::settings::Settings;
use crate::supervisor::Life;

/// A collection's changes since the last of these, each tick's in order.
pub struct Changes {
    /// No more will come for the ticks up to this.
    pub complete: Timestamp,
    pub ticks: Vec<(Timestamp, Vec<Batch>)>,
}

/// What proxies ask of the workers.
#[async_trait]
pub trait Workers: Send + Sync {
    /// All collections as of a recent tick.
    async fn snapshot(&self, tick: Timestamp) -> Result<Arc<dyn Reads>>;

    /// Waits until every dataflow is done with `tick`, and gives the time up to which all are.
    async fn finished(&self, tick: Timestamp) -> Result<Timestamp>;

    /// A collection's changes: those of every tick that commits after this returns, and none before `tick`.
    async fn follow(&self, collection: Arc<Collection>, tick: Timestamp)
    -> Result<BoxStream<'static, Result<Changes>>>;
}

/// The workers' answers as of one tick.
#[async_trait]
pub trait Reads: ticklane_sql::Snapshot {
    /// What an `UPDATE` or `DELETE` of this tick did.
    async fn counts(&self, table: &Collection, write: Timestamp) -> Result<Counts>;
}

#[derive(Default)]
struct Current {
    /// The last generation that this worker is done with.
    done: u64,
    running: Option<(Arc<Run>, Arc<Engine>)>,
    /// Why it will run no other.
    failure: Option<Error>,
}

/// One process's worker, across generations.
pub struct Worker {
    settings: Arc<Settings>,
    current: Signal<Current>,
}

impl Worker {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { settings, current: Signal::default() }
    }

    fn running(&self) -> Option<(Arc<Run>, Arc<Engine>)> {
        self.current.lock().running.clone()
    }

    /// Waits for its part of a generation to start: of this one, or of any.
    pub async fn part_of(&self, generation: Option<u64>) -> Result<Arc<Run>> {
        let started = self.current.until(|current| match (&current.running, generation) {
            (Some((run, _)), _) if generation.is_none_or(|wanted| wanted == run.generation) => Some(Ok(run.clone())),
            _ if current.failure.is_some() => current.failure.clone().map(Err),
            (_, Some(wanted)) if wanted <= current.done => {
                Some(Err(err!(Unavailable, "generation {wanted} has ended")))
            }
            _ => None,
        });
        let Ok(run) = timeout(self.settings.read_timeout, started).await else {
            bail!(Unavailable, "the workers are recovering; `ticklane status` says how far they are")
        };
        run
    }

    /// Waits, on standby, until it is the first worker of a generation: the one that runs sources and sinks.
    pub async fn as_first(&self, life: &Life) -> Arc<Run> {
        let first = |current: &mut Current| {
            let (run, _) = current.running.as_ref()?;
            (run.process == 0 && run.progress.lock().ended.is_none()).then(|| run.clone())
        };
        if first(&mut self.current.lock()).is_none() {
            life.standby();
        }
        self.current.until(first).await
    }

    pub fn node_counts(&self) -> Vec<NodeCounts> {
        self.running().map_or_else(Vec::new, |(_, engine)| engine.counts())
    }

    /// The tick up to which its dataflows are done, while they run.
    pub fn last_tick(&self) -> Option<Timestamp> {
        self.running().map(|(run, _)| run.store.finished())
    }

    /// The collections that are complete beyond that tick, each with how far.
    pub fn ahead(&self) -> BTreeMap<String, Timestamp> {
        let Some((run, _)) = self.running() else { return BTreeMap::new() };
        let (catalog, finished) = (run.progress.lock().fed.1.clone(), run.store.finished());
        let complete = catalog.collections().map(|collection| (&collection.name, run.store.complete(collection)));
        complete.filter(|(_, tick)| *tick > finished).map(|(name, tick)| (name.clone(), tick)).collect()
    }
}

/// A worker that is alone has all the rows.
#[async_trait]
impl Workers for Worker {
    async fn snapshot(&self, tick: Timestamp) -> Result<Arc<dyn Reads>> {
        Ok(Arc::new(self.part_of(None).await?.pin(tick)?))
    }

    async fn finished(&self, tick: Timestamp) -> Result<Timestamp> {
        self.part_of(None).await?.finished(tick).await
    }

    async fn follow(
        &self,
        collection: Arc<Collection>,
        tick: Timestamp,
    ) -> Result<BoxStream<'static, Result<Changes>>> {
        self.part_of(None).await?.follow(collection, tick).await
    }
}
