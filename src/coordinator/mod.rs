//! The coordinator: the oracle, the ticks, DDL and the meta table.
//!
//! It answers only while it leads. Any error ends its term, and the supervisor starts another under a
//! new epoch, so there is just one way to recover: read the log.

mod meta;
mod term;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
pub use meta::has_ticked;
use ticklane_connectors::Signal;
use ticklane_connectors::kv::{Kv, Txn};
use ticklane_connectors::log::Log;
use ticklane_dataflows::catalog::{Catalog, Request};
use ticklane_dataflows::message::{SourceId, Write};
use ticklane_dataflows::protocol::{Pacing, ProxyId, Verdict};
use ticklane_dataflows::{Result, Timestamp, bail};

use self::term::Term;
use crate::clock::Clock;
use crate::supervisor::{Component, Life};

/// Who is calling, and its safe timestamp: nothing of its own below that is still under way.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub proxy: ProxyId,
    pub safe: Timestamp,
}

/// A tick that counts, and the catalog as of it.
#[derive(Clone)]
pub struct Point {
    pub tick: Timestamp,
    pub catalog: Arc<Catalog>,
}

/// What proxies ask of the coordinator. Callers bound each wait.
#[async_trait]
pub trait Coordination: Send + Sync {
    /// Opens one grant for each of `patiences`, and gives the first timestamp; the others follow it.
    async fn grant(&self, caller: Caller, patiences: Vec<Duration>) -> Result<Timestamp>;

    /// Closes a grant, with its write if all its parts are in the log, and waits for a tick to pass it.
    ///
    /// It may be repeated, also to a later coordinator, and gives the same verdict.
    async fn report(&self, caller: Caller, time: Timestamp, write: Option<Write>) -> Result<Verdict>;

    /// Closes the caller's grants below its safe timestamp.
    async fn release(&self, caller: Caller) -> Result<()>;

    /// Stamps a DDL request, and gives the timestamp to [`report`](Self::report) for its verdict.
    async fn define(&self, request: Request) -> Result<Timestamp>;

    /// The newest tick. It includes every write that has been acknowledged, and with `strong` all that anyone has seen.
    async fn newest(&self, strong: bool) -> Result<Point>;

    /// Where a source stands.
    async fn position(&self, source: SourceId) -> Result<u64>;

    /// The first of `count` new ids.
    async fn lease_ids(&self, count: u64) -> Result<u64>;
}

/// The right to be the one coordinator that answers reads.
#[async_trait]
pub trait Lease: Send + Sync {
    /// Waits until it is held.
    async fn acquire(&self) -> Result<()>;

    /// Conditions that hold in the KV store only while it is held.
    fn condition(&self) -> Txn;

    /// Whether it is surely still held, by the monotonic clock.
    fn is_held(&self) -> bool;
}

/// What a coordinator runs on.
#[derive(Clone)]
pub struct Parts {
    pub cluster: u64,
    pub log: Arc<dyn Log>,
    pub kv: Arc<dyn Kv>,
    pub lease: Arc<dyn Lease>,
    pub clock: Clock,
    pub pacing: Pacing,
}

pub struct Coordinator {
    parts: Parts,
    term: Signal<Option<Arc<Term>>>,
}

impl Coordinator {
    pub fn new(parts: Parts) -> Self {
        Self { parts, term: Signal::default() }
    }

    /// The term, once a tick of its own has counted.
    async fn leading(&self) -> Result<Arc<Term>> {
        let term = self.term.until(|term| term.clone()).await;
        term.until(|state| state.sequencer.is_leading().then_some(())).await?;
        Ok(term)
    }
}

/// Ends the term however `run` ends, so that nobody waits for it.
struct InOffice<'a>(&'a Coordinator);

impl Drop for InOffice<'_> {
    fn drop(&mut self) {
        if let Some(term) = self.0.term.update(Option::take) {
            term.state.update(|state| state.ended = true);
        }
    }
}

#[async_trait]
impl Component for Coordinator {
    async fn run(&self, life: &Life) -> Result<()> {
        let Some(acquired) = life.attend(self.parts.lease.acquire()).await else { return Ok(()) };
        acquired?;
        let term = Arc::new(Term::begin(&self.parts, life).await?);
        let _in_office = InOffice(self);
        self.term.update(|current| *current = Some(term.clone()));
        term.serve(life).await
    }

    fn statistics(&self) -> String {
        let Some(term) = self.term.lock().clone() else { return String::new() };
        let state = term.state.lock();
        let ((open, ready), chain) = (state.sequencer.queue_lengths(), state.sequencer.ledger().chain());
        format!(
            "epoch {}; last tick {}; {open} open grants; {ready} waiting for a tick",
            term.meta.epoch.0,
            chain.last()
        )
    }

    fn holding(&self) -> Option<(String, Duration)> {
        let (term, now) = (self.term.lock().clone()?, self.parts.clock.now().uptime);
        let state = term.state.lock();
        let append = state.appending_since.map(|since| ("the log has not taken a tick".to_owned(), since));
        let grant = || {
            state
                .sequencer
                .holder()
                .map(|holder| (format!("proxy {} has not finished a write", holder.proxy.0), holder.since))
        };
        append.or_else(grant).map(|(what, since)| (what, now.saturating_sub(since)))
    }
}

#[async_trait]
impl Coordination for Coordinator {
    async fn grant(&self, caller: Caller, patiences: Vec<Duration>) -> Result<Timestamp> {
        self.release(caller).await?;
        self.leading().await?.stamp(|sequencer, now| sequencer.grant(caller.proxy, &patiences, now)).await
    }

    async fn report(&self, caller: Caller, time: Timestamp, write: Option<Write>) -> Result<Verdict> {
        let term = self.leading().await?;
        {
            let sequencer = &mut term.state.lock().sequencer;
            sequencer.report(caller.proxy, time, write, self.parts.clock.now())?;
            sequencer.release(caller.proxy, caller.safe);
        }
        term.wake.notify_one();
        term.until(|state| state.sequencer.verdict(time)).await
    }

    async fn release(&self, caller: Caller) -> Result<()> {
        let term = self.leading().await?;
        if term.state.lock().sequencer.release(caller.proxy, caller.safe) {
            term.wake.notify_one();
        }
        Ok(())
    }

    async fn define(&self, request: Request) -> Result<Timestamp> {
        let term = self.leading().await?;
        let _turn = term.ddl_turn.lock().await;
        // This bounds how far the meta table can fall behind.
        term.until(|state| state.unsaved.is_empty().then_some(())).await?;
        let first_id = term.meta.lease_ids(request.ids_needed()).await?;
        let time = term.stamp(|sequencer, now| sequencer.define(&request, first_id, now)).await?;
        term.wake.notify_one();
        Ok(time)
    }

    async fn newest(&self, strong: bool) -> Result<Point> {
        let term = self.leading().await?;
        // Workers may show a tick before its append returns here, and a read must not see less than they did.
        let enough = {
            let state = term.state.lock();
            state.appends + u64::from(strong && state.appending_since.is_some())
        };
        let point = term.until(|state| {
            let ledger = state.sequencer.ledger();
            (state.appends >= enough).then(|| Point { tick: ledger.chain().last(), catalog: ledger.catalog().clone() })
        });
        let point = point.await?;
        if !self.parts.lease.is_held() {
            bail!(Unavailable, "the coordinator's lease may have run out");
        }
        Ok(point)
    }

    async fn position(&self, source: SourceId) -> Result<u64> {
        Ok(self.leading().await?.state.lock().sequencer.ledger().position(&source))
    }

    async fn lease_ids(&self, count: u64) -> Result<u64> {
        self.leading().await?.meta.lease_ids(count).await
    }
}
