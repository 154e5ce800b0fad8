//! The proxy: the door for every write, query and DDL request.
//!
//! It keeps nothing that must survive it. Every wait here has a deadline.

mod allocators;
mod backup;
mod connect;
mod errands;
mod limits;
mod scheduler;
mod search;
mod segments;
mod select;
mod source;
mod statement;
mod tail;
mod topics;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use async_trait::async_trait;
use parking_lot::Mutex;
pub use source::SourceTask;
pub use statement::{Outcome, Repeat, count};
use ticklane_connectors::log::Log;
use ticklane_core::catalog::Catalog;
use ticklane_core::message::SourceId;
use ticklane_core::{Error, Result, Timestamp, err};
use ticklane_sql::Sql;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
pub use topics::Sources;
pub use write::Change;
#[cfg(test)]
pub use write::Receipt;

use self::allocators::{Ids, Stamps};
use self::scheduler::Scheduler;
use self::write::Backlog;
use crate::clock::Clock;
use crate::coordinator::{Caller, Coordination, ask, persist};
use crate::lease::Lease;
use crate::settings::Settings;
use crate::supervisor::{Component, Life};
use crate::worker::{Reads, Workers};

/// A tick that counts, and the catalog as of it.
#[derive(Clone)]
pub struct Point {
    pub tick: Timestamp,
    pub catalog: Arc<Catalog>,
}

/// What a proxy runs on.
pub struct Parts {
    pub lease: Arc<dyn Lease>,
    pub log: Arc<dyn Log>,
    pub coordinator: Arc<dyn Coordination>,
    pub workers: Arc<dyn Workers>,
    pub sql: Arc<Sql>,
    pub clock: Clock,
}

pub struct Proxy {
    pub settings: Arc<Settings>,
    pub log: Arc<dyn Log>,
    coordinator: Arc<dyn Coordination>,
    workers: Arc<dyn Workers>,
    sql: Arc<Sql>,
    clock: Clock,
    scheduler: Scheduler,
    stamps: Stamps,
    ids: Ids,
    backlog: Mutex<Backlog>,
    /// The last catalog that the coordinator sent, and its name for it.
    catalog: Mutex<Option<(Timestamp, Arc<Catalog>)>>,
    /// Why no rows may be written, as the coordinator last said.
    full: Mutex<Option<Error>>,
    under_way: TaskTracker,
    /// Tells its sources that the catalog has changed.
    redefined: Notify,
    /// Spreads writes that have no key over the shards.
    turn: AtomicUsize,
}

impl Proxy {
    pub fn new(parts: Parts, settings: Arc<Settings>) -> Self {
        let Parts { lease, log, coordinator, workers, sql, clock } = parts;
        Self {
            scheduler: Scheduler::new(&settings),
            settings,
            log,
            coordinator,
            workers,
            sql,
            clock,
            stamps: Stamps::new(lease),
            ids: Ids::default(),
            backlog: Mutex::default(),
            catalog: Mutex::default(),
            full: Mutex::default(),
            under_way: TaskTracker::new(),
            redefined: Notify::new(),
            turn: AtomicUsize::new(0),
        }
    }

    fn read_deadline(&self) -> Instant {
        Instant::now() + self.settings.read_timeout
    }

    async fn ask_newest(&self, strong: bool) -> Result<Point> {
        let known = self.catalog.lock().clone();
        let newest = ask(self.coordinator.newest(strong, known.as_ref().map(|(name, _)| *name))).await?;
        *self.full.lock() = newest.full;
        let catalog = newest.catalog.inspect(|new| *self.catalog.lock() = Some(new.clone())).or(known);
        let (_, catalog) = catalog.ok_or_else(|| err!(Internal, "the coordinator sent no catalog"))?;
        Ok(Point { tick: newest.tick, catalog })
    }

    /// The catalog as it last heard of it, with no wait.
    pub fn known_catalog(&self) -> Arc<Catalog> {
        self.catalog.lock().as_ref().map_or_else(Arc::default, |(_, catalog)| catalog.clone())
    }

    /// The newest tick, as [`Coordination::newest`] gives it.
    pub async fn newest(&self, strong: bool) -> Result<Point> {
        self.log.check_space()?;
        persist(self.read_deadline(), || self.ask_newest(strong)).await
    }

    /// All collections as of a tick that has every write acknowledged so far.
    pub async fn snapshot(&self) -> Result<(Point, Arc<dyn Reads>)> {
        self.log.check_space()?;
        let attempt = || async {
            let point = self.ask_newest(true).await?;
            Ok((point.clone(), self.workers.snapshot(point.tick).await?))
        };
        persist(self.read_deadline(), attempt).await
    }

    /// Where a source stands.
    pub async fn position(&self, source: &SourceId) -> Result<u64> {
        persist(self.read_deadline(), || ask(self.coordinator.position(source.clone()))).await
    }

    /// Waits, with no deadline, until the workers are done with all that has been acknowledged.
    pub async fn caught_up(&self) -> Result<()> {
        self.workers.finished(self.newest(true).await?.tick).await.map(drop)
    }
}

#[async_trait]
impl Component for Proxy {
    async fn run(&self, life: &Life) -> Result<()> {
        life.healthy();
        self.stamps.serve(self.coordinator.as_ref(), life).await;
        self.under_way.close();
        self.under_way.wait().await;
        ask(self.coordinator.release(Caller { safe: Timestamp::MAX, ..self.stamps.caller() })).await
    }

    fn statistics(&self) -> String {
        self.scheduler.to_string()
    }
}
