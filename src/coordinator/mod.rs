//! The coordinator: the oracle, the ticks, DDL and the meta table; generations and checkpoints.
//!
//! It answers only while it leads. Any error ends its term, and the supervisor starts another under a
//! new epoch, so there is just one way to recover: read the last checkpoint, and the log after it.

mod backups;
mod calls;
mod checkpoints;
mod generations;
mod meta;
mod term;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
pub use backups::Heritage;
pub use calls::{Call, Caller, Coordination, Courier, Newest, Orders, RETRY_PAUSE, ask, persist};
pub use checkpoints::Summary;
pub use meta::{has_ticked, inherit, survey};
use parking_lot::Mutex;
use ticklane_connectors::Signal;
use ticklane_connectors::kv::Kv;
use ticklane_connectors::log::Log;
use ticklane_connectors::objects::Objects;
use ticklane_core::catalog::{Catalog, CollectionId, Request};
use ticklane_core::message::{SourceId, Write};
use ticklane_core::protocol::{Generation, Pacing, Recruit, Verdict};
use ticklane_core::{Error, ErrorKind, Result, Timestamp, bail};
use ticklane_storage::checkpoint::{File, ShardFiles, Share, Stamp};

use self::term::Term;
use crate::clock::Clock;
use crate::lease::Lease;
use crate::settings::Settings;
use crate::supervisor::{Component, Life, STOP_TIME_MAX};

/// What a coordinator runs on.
#[derive(Clone)]
pub struct Parts {
    pub cluster: u64,
    pub log: Arc<dyn Log>,
    pub kv: Arc<dyn Kv>,
    pub store: Arc<dyn Objects>,
    pub lease: Arc<dyn Lease>,
    pub clock: Clock,
    pub settings: Arc<Settings>,
    /// How long membership must stand still before a generation is formed.
    pub settle: Duration,
}

impl Parts {
    fn pacing(&self) -> Pacing {
        let settings = &self.settings;
        Pacing {
            idle: settings.tick_idle,
            crowded: settings.tick_crowded,
            bytes_max: self.log.message_bytes_max(),
            checkpoint_interval: settings.checkpoint_interval,
            checkpoint_bytes: settings.checkpoint_bytes as u64,
        }
    }
}

pub struct Coordinator {
    parts: Parts,
    term: Signal<Option<Arc<Term>>>,
    /// Why the last term ended, if that was its disk's fault.
    disk_fault: Mutex<Option<Error>>,
}

impl Coordinator {
    pub fn new(parts: Parts) -> Self {
        Self { parts, term: Signal::default(), disk_fault: Mutex::default() }
    }

    /// The term, once a tick of its own has counted.
    async fn leading(&self) -> Result<Arc<Term>> {
        let term = self.term.until(|term| term.clone()).await;
        term.until(|state| state.sequencer.is_leading().then_some(())).await?;
        Ok(term)
    }

    /// The same, for a proxy, which is served only while it has a session.
    async fn leading_for(&self, caller: Caller) -> Result<Arc<Term>> {
        let term = self.leading().await?;
        if !self.parts.lease.present().lock().all.contains(&caller.proxy.0) {
            bail!(Unavailable, "the coordinator knows no session of proxy {}", caller.proxy.0);
        }
        Ok(term)
    }

    /// Fails while its disk keeps it out of office. Clients are told at once, as their waiting does not mend that.
    fn check_disk(&self) -> Result<()> {
        let is_leading = || self.term.lock().clone().is_some_and(|term| term.state.lock().sequencer.is_leading());
        let fault = self.disk_fault.lock().clone();
        fault.filter(|_| !is_leading()).map_or(Ok(()), Err)
    }

    /// The last checkpoint, while this coordinator is in office.
    pub fn checkpoint(&self) -> Option<Summary> {
        Some(self.term.lock().as_ref()?.state.lock().checkpoints.summary.clone())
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
        if !self.parts.lease.is_held() {
            life.standby();
            self.disk_fault.lock().take();
        }
        let Some(acquired) = life.attend(self.parts.lease.acquire()).await else { return Ok(()) };
        acquired?;
        let serve = async {
            let term = Arc::new(Term::begin(&self.parts, life).await?);
            let _in_office = InOffice(self);
            self.term.update(|current| *current = Some(term.clone()));
            term.serve(life).await
        };
        let served = serve.await;
        *self.disk_fault.lock() = served.clone().err().filter(|error| error.kind() == ErrorKind::Io);
        match served {
            // A successor trims the log and removes files, and that is no damage.
            Err(error) if error.kind() == ErrorKind::Damaged && !self.parts.lease.is_held() => {
                bail!(Unavailable, "{error}")
            }
            served => served,
        }
    }

    fn statistics(&self) -> String {
        let Some(term) = self.term.lock().clone() else { return String::new() };
        let state = term.state.lock();
        let ((open, ready), chain) = (state.sequencer.queue_lengths(), state.sequencer.ledger().chain());
        format!(
            "epoch {}; generation {}; last tick {}; {open} open grants; {ready} waiting for a tick",
            term.meta.epoch.0,
            state.muster.generation().number,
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
        let workers = || state.muster.ended().map(|(since, why)| (format!("no workers are running: {why}"), *since));
        append.or_else(workers).or_else(grant).map(|(what, since)| (what, now.saturating_sub(since)))
    }

    fn stop_time_max(&self) -> Duration {
        self.parts.settings.stop_timeout + STOP_TIME_MAX
    }
}

#[async_trait]
impl Coordination for Coordinator {
    async fn grant(&self, caller: Caller, patiences: Vec<Duration>) -> Result<Timestamp> {
        self.release(caller).await?;
        self.leading_for(caller).await?.stamp(|sequencer, now| sequencer.grant(caller.proxy, &patiences, now)).await
    }

    async fn report(&self, caller: Caller, time: Timestamp, write: Option<(Write, u32)>) -> Result<Verdict> {
        let term = self.leading_for(caller).await?;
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

    async fn newest(&self, strong: bool, known_catalog: Option<Timestamp>) -> Result<Newest> {
        self.check_disk()?;
        let term = self.leading().await?;
        // Workers may show a tick before its append returns here, and a read must not see less than they did.
        let enough = {
            let state = term.state.lock();
            state.appends + u64::from(strong && state.appending_since.is_some())
        };
        let point = term.until(|state| {
            let ledger = state.sequencer.ledger();
            (state.appends >= enough).then(|| Newest {
                tick: ledger.chain().last(),
                catalog: Some((ledger.catalog_time(), ledger.catalog().clone()))
                    .filter(|new| Some(new.0) != known_catalog),
                full: state.full.values().next().cloned(),
            })
        });
        let point = point.await?;
        if !self.parts.lease.is_held() {
            bail!(Unavailable, "the coordinator's lease may have run out");
        }
        Ok(point)
    }

    async fn catalog(&self, as_of: Timestamp) -> Result<Arc<Catalog>> {
        let term = self.leading().await?;
        // Once a tick has passed the timestamp, the answer can never change.
        let as_of = term.state.lock().sequencer.hasten(as_of);
        term.wake.notify_one();
        let is_saved = |state: &term::State| {
            state.sequencer.ledger().chain().last() >= as_of
                && state.unsaved.front().is_none_or(|(tick, _)| *tick > as_of)
        };
        term.until(|state| is_saved(state).then_some(())).await?;
        term.meta.catalog(as_of).await.map(Arc::new)
    }

    async fn timestamps(&self, count: u32) -> Result<Timestamp> {
        self.leading().await?.stamp(|sequencer, now| sequencer.oracle.grant(count, now)).await
    }

    async fn position(&self, source: SourceId) -> Result<u64> {
        Ok(self.leading().await?.state.lock().sequencer.ledger().position(&source))
    }

    async fn lease_ids(&self, count: u64) -> Result<u64> {
        self.leading().await?.meta.lease_ids(count).await
    }

    async fn generation(&self) -> Result<(Generation, Option<Error>)> {
        let term = self.leading().await?;
        let muster = &term.state.lock().muster;
        Ok((muster.generation().clone(), muster.ended().map(|(_, why)| why.clone())))
    }

    async fn enlist(&self, recruit: Recruit, after: u64) -> Result<Option<Orders>> {
        self.leading().await?.enlist(recruit, after).await
    }

    async fn begin(&self, generation: u64) -> Result<Timestamp> {
        self.leading().await?.begin_generation(generation).await
    }

    async fn attend(&self, generation: u64, worker: u64, full: Option<Error>) -> Result<Result<Timestamp>> {
        self.leading().await?.attend(generation, worker, full).await
    }

    async fn saved(&self, stamp: Stamp, worker: u64, share: Share) -> Result<()> {
        self.leading()
            .await?
            .state
            .update(|state| state.checkpoints.hand_in(state.muster.generation(), stamp, worker, share));
        Ok(())
    }

    async fn close(&self, generation: u64) -> Result<()> {
        self.leading().await?.close(generation).await
    }

    async fn quit(&self, generation: u64, why: Error) -> Result<()> {
        self.leading().await?.end_generation(generation, why);
        Ok(())
    }

    async fn flush(&self, tick: Timestamp, waits: bool) -> Result<bool> {
        self.leading().await?.flush(tick, waits).await
    }

    async fn segments(&self, collection: CollectionId) -> Result<Vec<ShardFiles>> {
        Ok(self.leading().await?.segments(collection))
    }

    async fn begin_backup(&self) -> Result<(File, Heritage)> {
        self.leading().await?.begin_backup().await
    }

    async fn hold(&self, manifest: File) -> Result<()> {
        self.leading().await?.hold(manifest).await
    }
}
