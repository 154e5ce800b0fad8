//! One coordinator's term as the leader, under one epoch.
//!
//! A term recovers from the last checkpoint and the log after it. It then runs four loops, and the first error of any
//! ends it: they append ticks, update the meta table, form generations and commit checkpoints.

mod checkpoints;
mod generations;
mod ticks;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ticklane_checkpoints::Manifest;
use ticklane_connectors::Signal;
use ticklane_core::catalog::{Catalog, Edit};
use ticklane_core::message::{Channel, Tick};
use ticklane_core::protocol::{CommittedState, GenerationPlanner, Sequencer, TimestampOracle};
use ticklane_core::{Error, Result, Timestamp, bail, err};
use tokio::sync::{Mutex, Notify};

use self::checkpoints::FlushRequest;
use self::ticks::read_ticks;
use super::Dependencies;
use super::api::Assignment;
use super::backup::BackupPins;
use super::checkpoints::CheckpointTracker;
use super::meta::MetaStore;
use crate::supervisor::TaskContext;

/// Committed ticks that the meta table does not have yet, with their edits.
type UnappliedTicks = VecDeque<(Timestamp, Vec<Edit>)>;

pub(super) struct TermState {
    pub sequencer: Sequencer,
    /// When the tick in flight was sent, as uptime.
    pub appending_since: Option<Duration>,
    pub appends_finished: u64,
    pub unapplied: UnappliedTicks,
    pub planner: GenerationPlanner,
    /// The workers that are out of memory, each with its error.
    pub out_of_memory: BTreeMap<u64, Error>,
    pub pauses: Vec<super::Pause>,
    pub checkpoints: CheckpointTracker,
    last_flush_request: FlushRequest,
    pins: BackupPins,
    pub has_ended: bool,
}

impl TermState {
    /// The newest committed tick.
    pub fn last_tick(&self) -> Timestamp {
        self.sequencer.committed().chain().last()
    }

    /// Whether a tick has reached `time`, and the meta table has every edit up to it.
    pub fn meta_table_has(&self, time: Timestamp) -> bool {
        self.last_tick() >= time && self.unapplied.front().is_none_or(|(tick, _)| *tick > time)
    }
}

pub(super) struct Term {
    deps: Dependencies,
    pub meta: MetaStore,
    /// As the KV store has it. It is locked across each write of it.
    assignment: Mutex<Assignment>,
    pub state: Signal<TermState>,
    /// Tells the loop that appends ticks that it may have work.
    pub wake_ticker: Notify,
    /// Tells the loop that forms generations that it may have work.
    wake_planner: Notify,
    /// DDL runs one request at a time.
    pub ddl_lock: Mutex<()>,
    /// Held while the oracle's bound is being saved.
    bound_lock: Mutex<()>,
}

impl Term {
    /// Takes the next epoch, and catches up with the log.
    pub async fn begin(deps: &Dependencies, task: &TaskContext) -> Result<Self> {
        let meta = MetaStore::elect(deps.kv.clone(), deps.lease.leader_condition()).await?;
        let bound = meta.bound().await?;
        let applied = meta.last_applied().await?;
        let assignment = meta.assignment().await?;
        let manifest = Manifest::read(deps.store.as_ref(), assignment.checkpoint.as_ref(), deps.cluster).await?;
        let (committed, unapplied) = replay_ticks(deps, &manifest, applied, task).await?;
        // The bound is read again, as a later coordinator may have raised it and ticked meanwhile.
        if committed.chain().last() > meta.bound().await? {
            bail!(
                Damaged,
                "the log has ticks that this data folder or etcd has never allowed, so it is a copy or an older state \
                 of the log's owner; run the owner instead, or restore a backup into a new cluster"
            );
        }
        if unapplied.is_empty() && !has_same_collections(&meta.catalog(applied).await?, committed.catalog()) {
            bail!(Damaged, "the meta table and the log disagree on what exists; restore both from one backup");
        }

        let now = deps.clock.now();
        let generation = assignment.generation.number;
        let mut planner = GenerationPlanner::new(assignment.generation.clone(), deps.settle_time, now.uptime);
        // That generation's workers may not have heard that their last checkpoint has committed.
        if manifest.replay_point.barrier.closes_generation == Some(generation) {
            planner.end(generation, err!(Unavailable, "a worker has left"), now.uptime);
        }
        let oracle = TimestampOracle::starting_above(bound, now);
        let state = TermState {
            sequencer: Sequencer::new(deps.cluster, meta.epoch, deps.tick_settings(), committed, oracle),
            appending_since: None,
            appends_finished: 0,
            unapplied,
            planner,
            out_of_memory: BTreeMap::new(),
            pauses: Vec::new(),
            checkpoints: CheckpointTracker::new(manifest),
            last_flush_request: FlushRequest::default(),
            pins: BackupPins::default(),
            has_ended: false,
        };
        Ok(Self {
            deps: deps.clone(),
            meta,
            assignment: Mutex::new(assignment),
            state: Signal::new(state),
            wake_ticker: Notify::new(),
            wake_planner: Notify::new(),
            ddl_lock: Mutex::new(()),
            bound_lock: Mutex::new(()),
        })
    }

    /// Runs until it is told to stop, or is deposed.
    pub async fn run(&self, task: &TaskContext) -> Result<()> {
        tokio::select! {
            biased;
            failed = self.append_ticks(task) => failed?,
            failed = self.update_meta_table() => failed?,
            failed = self.form_generations() => failed?,
            failed = self.commit_checkpoints() => failed?,
            () = self.deps.lease.leadership_lost() => bail!(Unavailable, "its lease has run out"),
            () = self.checkpoint_at_shutdown(task) => {}
        }
        // Lowering the bound to the last timestamp spares the next term a jump ahead.
        let _bound_guard = self.bound_lock.lock().await;
        let last = self.state.update(|state| {
            state.has_ended = true;
            state.sequencer.oracle.retire()
        });
        self.meta.save_bound(last).await
    }

    /// Waits until `check` returns a value. It fails once the term has ended.
    pub async fn until<T>(&self, mut check: impl FnMut(&TermState) -> Option<T>) -> Result<T> {
        self.state.until(|state| if state.has_ended { Some(Err(stepped_down())) } else { check(state).map(Ok) }).await
    }

    /// Waits until a tick of this term has committed.
    pub async fn wait_until_leading(&self) -> Result<()> {
        self.until(|state| state.sequencer.is_leading().then_some(())).await
    }

    fn uptime(&self) -> Duration {
        self.deps.clock.now().uptime
    }
}

/// Reads the ticks after a checkpoint. The meta table has those up to `applied`, so the log must have them too.
async fn replay_ticks(
    deps: &Dependencies,
    manifest: &Manifest,
    applied: Timestamp,
    task: &TaskContext,
) -> Result<(CommittedState, UnappliedTicks)> {
    let mut committed = CommittedState::new(manifest.replay_point.clone());
    let mut unapplied = VecDeque::new();
    let start = committed.chain().next_offset();
    let end = deps.log.end(Channel::Ticks).await?;
    let observe = |offset, tick: &Tick| {
        let is_committed = committed.observe(offset, tick)?;
        if is_committed && tick.time > applied && !tick.edits.is_empty() {
            unapplied.push_back((tick.time, tick.edits.clone()));
        }
        Ok(())
    };
    read_ticks(deps.log.as_ref(), task, start, end, observe).await?;
    if committed.chain().last() < applied || end < start {
        bail!(
            Damaged,
            "the log has lost its end: it had reached tick {}, but now has only {end} ticks; restore it from a backup",
            applied.max(manifest.replay_point.tick())
        );
    }
    Ok((committed, unapplied))
}

fn has_same_collections(a: &Catalog, b: &Catalog) -> bool {
    a.collections().map(|collection| collection.id).eq(b.collections().map(|collection| collection.id))
}

fn stepped_down() -> Error {
    err!(Unavailable, "the coordinator has stepped down")
}
