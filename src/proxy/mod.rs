//! The proxy: the door for every write, query and DDL request.
//!
//! It keeps nothing that must survive it. Every wait here has a deadline.

mod allocators;
mod scheduler;
mod source;
mod statement;
mod tail;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
pub use source::SourceTask;
pub use statement::{Outcome, Repeat, count};
use ticklane_connectors::log::Log;
use ticklane_dataflows::message::SourceId;
use ticklane_dataflows::protocol::ProxyId;
use ticklane_dataflows::{ErrorKind, Result, Timestamp, err};
use ticklane_sql::Sql;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::task::TaskTracker;
pub use write::Change;
#[cfg(test)]
pub use write::Receipt;

use self::allocators::{Ids, Stamps};
use self::scheduler::Scheduler;
use self::write::Backlog;
use crate::clock::Clock;
use crate::coordinator::{Caller, Coordination, Point};
use crate::settings::Settings;
use crate::supervisor::{Component, Life};
use crate::worker::{Reads, Workers};

const CALL_TIME_MAX: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// What a proxy runs on.
pub struct Parts {
    pub id: ProxyId,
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
    under_way: TaskTracker,
    /// Spreads writes that have no key over the shards.
    turn: AtomicUsize,
}

/// Bounds one call to the coordinator.
async fn ask<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(CALL_TIME_MAX, call)
        .await
        .unwrap_or_else(|_| Err(err!(Unavailable, "the coordinator does not answer; `ticklane status` says why")))
}

/// Repeats a call that is safe to repeat, while it is unavailable and until `deadline`.
async fn persist<T, F: Future<Output = Result<T>>>(deadline: Instant, mut call: impl FnMut() -> F) -> Result<T> {
    let mut last = err!(Unavailable, "there was no answer in time; `ticklane status` says why");
    loop {
        match timeout_at(deadline, call()).await {
            Ok(Err(error)) if error.kind() == ErrorKind::Unavailable => last = error,
            Ok(answer) => return answer,
            Err(_) => {}
        }
        if Instant::now() + RETRY_PAUSE >= deadline {
            return Err(last);
        }
        sleep(RETRY_PAUSE).await;
    }
}

impl Proxy {
    pub fn new(parts: Parts, settings: Arc<Settings>) -> Self {
        let Parts { id, log, coordinator, workers, sql, clock } = parts;
        Self {
            scheduler: Scheduler::new(&settings),
            settings,
            log,
            coordinator,
            workers,
            sql,
            clock,
            stamps: Stamps::new(id),
            ids: Ids::default(),
            backlog: Mutex::default(),
            under_way: TaskTracker::new(),
            turn: AtomicUsize::new(0),
        }
    }

    fn read_deadline(&self) -> Instant {
        Instant::now() + self.settings.read_timeout
    }

    /// The newest tick, as [`Coordination::newest`] gives it.
    pub async fn newest(&self, strong: bool) -> Result<Point> {
        persist(self.read_deadline(), || ask(self.coordinator.newest(strong))).await
    }

    /// All collections as of a tick that has every write acknowledged so far.
    pub async fn snapshot(&self) -> Result<(Point, Arc<dyn Reads>)> {
        let attempt = || async {
            let point = ask(self.coordinator.newest(true)).await?;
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
