//! The coordinator role: timestamps, ticks, DDL and the meta table, generations and checkpoints.
//!
//! It answers only while it is the leader. Any error ends its term, and the supervisor starts another under a new
//! epoch. So there is just one way to recover: read the last checkpoint, and the log after it.

mod api;
mod backup;
mod checkpoints;
mod meta;
mod service;
mod term;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use ticklane_connectors::Signal;
use ticklane_connectors::kv::Kv;
use ticklane_connectors::log::Log;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::protocol::{TickSettings, WatermarkStatus};
use ticklane_core::{Error, ErrorKind, Result, bail};

pub use self::api::{Assignment, Caller, Coordination, CoordinatorCall, CoordinatorTransport, Pause, with_timeout};
pub use self::backup::BackupMetadata;
pub use self::checkpoints::CheckpointSummary;
pub use self::meta::{check_stored_state, has_ticked, restored_entries, stored_bound, stored_catalog};
use self::term::Term;
use crate::clock::Clock;
use crate::lease::Lease;
use crate::settings::Settings;
use crate::supervisor::{Component, STOP_TIME_MAX, TaskContext};

/// What a coordinator runs on.
#[derive(Clone)]
pub struct Dependencies {
    pub cluster: u64,
    pub log: Arc<dyn Log>,
    pub kv: Arc<dyn Kv>,
    pub store: Arc<dyn ObjectStore>,
    pub lease: Arc<dyn Lease>,
    pub clock: Clock,
    pub settings: Arc<Settings>,
    /// How long the set of workers must stay the same before a generation is formed.
    pub settle_time: Duration,
}

impl Dependencies {
    fn tick_settings(&self) -> TickSettings {
        let settings = &self.settings;
        TickSettings {
            idle_interval: settings.tick_idle,
            busy_interval: settings.tick_crowded,
            bytes_max: self.log.message_bytes_max(),
            checkpoint_interval: settings.checkpoint_interval,
            checkpoint_bytes: settings.checkpoint_bytes as u64,
        }
    }
}

pub struct Coordinator {
    deps: Dependencies,
    term: Signal<Option<Arc<Term>>>,
    /// The error that ended the last term, if it came from the disk.
    disk_error: Mutex<Option<Error>>,
}

impl Coordinator {
    pub fn new(deps: Dependencies) -> Self {
        Self { deps, term: Signal::default(), disk_error: Mutex::default() }
    }

    /// The last checkpoint, while this coordinator has a term.
    pub fn checkpoint(&self) -> Option<CheckpointSummary> {
        Some(self.current_term()?.state.lock().checkpoints.summary.clone())
    }

    /// The watermark of each collection that has an event time, while this coordinator has a term.
    pub fn watermarks(&self) -> Vec<(String, WatermarkStatus)> {
        self.current_term().map_or_else(Vec::new, |term| term.state.lock().sequencer.committed().watermarks())
    }

    fn current_term(&self) -> Option<Arc<Term>> {
        self.term.lock().clone()
    }

    async fn run_term(&self, task: &TaskContext) -> Result<()> {
        let term = Arc::new(Term::begin(&self.deps, task).await?);
        let _guard = TermGuard(self);
        self.term.update(|current| *current = Some(term.clone()));
        term.run(task).await
    }
}

/// Ends the term however the call that runs it ends, so that nobody keeps waiting for it.
struct TermGuard<'a>(&'a Coordinator);

impl Drop for TermGuard<'_> {
    fn drop(&mut self) {
        if let Some(term) = self.0.term.update(Option::take) {
            term.state.update(|state| state.has_ended = true);
        }
    }
}

#[async_trait]
impl Component for Coordinator {
    async fn run(&self, task: &TaskContext) -> Result<()> {
        if !self.deps.lease.is_leader() {
            task.report_standby();
            *self.disk_error.lock() = None;
        }
        let Some(acquired) = task.until_stopped(self.deps.lease.acquire_leadership()).await else { return Ok(()) };
        acquired?;
        let outcome = self.run_term(task).await;
        *self.disk_error.lock() = outcome.clone().err().filter(|error| error.kind() == ErrorKind::Io);
        match outcome {
            // A successor trims the log and deletes files, which is no corruption.
            Err(error) if error.kind() == ErrorKind::Damaged && !self.deps.lease.is_leader() => {
                bail!(Unavailable, "{error}")
            }
            outcome => outcome,
        }
    }

    fn statistics(&self) -> String {
        let Some(term) = self.current_term() else { return String::new() };
        let state = term.state.lock();
        let (open, ready) = state.sequencer.queue_lengths();
        format!(
            "epoch {}; generation {}; last tick {}; {open} open grants; {ready} waiting for a tick",
            term.meta.epoch.0,
            state.planner.generation().number,
            state.last_tick()
        )
    }

    fn blocked_on(&self) -> Option<(String, Duration)> {
        let term = self.current_term()?;
        let now = self.deps.clock.now().uptime;
        let state = term.state.lock();
        let (what, since) = if let Some(since) = state.appending_since {
            ("the log has not taken a tick".to_owned(), since)
        } else if let Some((since, cause)) = state.planner.ended() {
            (format!("no workers are running: {cause}"), *since)
        } else {
            let oldest_grant = state.sequencer.oldest_grant()?;
            (format!("proxy {} has not finished a write", oldest_grant.proxy.0), oldest_grant.since)
        };
        Some((what, now.saturating_sub(since)))
    }

    fn stop_time_max(&self) -> Duration {
        self.deps.settings.stop_timeout + STOP_TIME_MAX
    }
}
