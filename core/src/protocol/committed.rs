//! The state that the committed ticks build up. Every coordinator rebuilds the same state from the last checkpoint and
//! the log.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::chain::TickChain;
use super::outcome::CommitOutcome;
use super::watermarks::{WatermarkStatus, WatermarkTracker};
use crate::catalog::{Catalog, Edit};
use crate::message::{Channel, CheckpointBarrier, Epoch, Offset, SourceId, Tick, Write};
use crate::{Result, Timestamp};

/// How long after its stated time a request id is remembered, and so may be used.
pub(super) const REQUEST_ID_LIFETIME: Duration = Duration::from_secs(300);
/// How many commits are remembered for proxies whose reply was lost.
const COMMITS_MAX: usize = 1 << 18;
/// How many replay points wait for the workers' checkpoints. Beyond that they are thinned out, which only costs a
/// longer replay.
const REPLAY_POINTS_MAX: usize = 128;

/// The committed state as of a tick with a checkpoint barrier: all that is needed to read on without the earlier log.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ReplayPoint {
    /// The tick, and the offset after it in the tick channel.
    pub chain: TickChain,
    /// The tick's barrier, which says where the replay starts in the data channels.
    #[serde(rename = "mark")]
    pub barrier: CheckpointBarrier,
    /// The catalog as of the tick.
    pub catalog: Arc<Catalog>,
    /// The position of each source.
    positions: Vec<(SourceId, u64)>,
    /// The progress of event time in each stream.
    progress: WatermarkTracker,
}

impl ReplayPoint {
    /// The replay point before a cluster's first tick.
    pub fn start(cluster: u64) -> Self {
        Self { chain: TickChain::for_cluster(cluster), ..Self::default() }
    }

    /// Moves the replay point to the start of another cluster's empty log. The committed state stays.
    pub fn rebase(&mut self, cluster: u64) {
        self.chain = self.chain.rebased(cluster);
        self.barrier = CheckpointBarrier::default();
    }

    /// The tick's timestamp.
    pub fn tick(&self) -> Timestamp {
        self.chain.last()
    }

    /// For each channel that has been used, the first offset that is still needed.
    pub fn offsets(&self) -> impl Iterator<Item = (Channel, Offset)> {
        let data = (0..).map(Channel::Data).zip(self.barrier.replay_from.iter().copied());
        [(Channel::Ticks, self.chain.next_offset())].into_iter().chain(data).filter(|&(_, offset)| offset > 0)
    }
}

/// A write or a DDL request that has committed.
#[derive(Clone, Copy, Debug)]
struct Commit {
    time: Timestamp,
    tick: Timestamp,
}

/// The catalog, the source positions and the recent commits, as of the last committed tick.
#[derive(Debug)]
pub struct CommittedState {
    chain: TickChain,
    highest_epoch: Epoch,
    catalog: Arc<Catalog>,
    /// No earlier than the last tick with DDL, and no later than the last tick.
    catalog_time: Timestamp,
    positions: BTreeMap<SourceId, u64>,
    pub(super) progress: WatermarkTracker,
    /// In timestamp order.
    commits: VecDeque<Commit>,
    /// Commits up to this timestamp are no longer in `commits`.
    forgotten_up_to: Timestamp,
    /// For each data channel, the offset after the highest that a tick has listed.
    pub(super) end_offsets: Vec<Offset>,
    /// The size of the writes since the last checkpoint barrier.
    pub(super) bytes_since_barrier: u64,
    /// The tick of the last committed checkpoint.
    checkpoint: Timestamp,
    /// One for each barrier since that checkpoint.
    replay_points: Vec<Arc<ReplayPoint>>,
}

impl CommittedState {
    /// The state just after a checkpoint's tick.
    pub fn new(from: ReplayPoint) -> Self {
        let tick = from.tick();
        Self {
            chain: from.chain,
            highest_epoch: Epoch::default(),
            catalog: from.catalog,
            catalog_time: tick,
            positions: from.positions.into_iter().collect(),
            progress: from.progress,
            commits: VecDeque::new(),
            forgotten_up_to: tick,
            end_offsets: from.barrier.replay_from,
            bytes_since_barrier: 0,
            checkpoint: tick,
            replay_points: Vec::new(),
        }
    }

    /// The replay point of a barrier since the last checkpoint, unless it has been thinned out.
    pub fn replay_point(&self, tick: Timestamp) -> Option<Arc<ReplayPoint>> {
        self.replay_points.iter().find(|point| point.tick() == tick).cloned()
    }

    /// Whether a barrier that closes this generation has committed, and waits for the workers' checkpoint.
    pub fn is_closing(&self, generation: u64) -> bool {
        self.replay_points.iter().any(|point| point.barrier.closes_generation == Some(generation))
    }

    /// Records that the checkpoint of `tick` has committed.
    pub fn checkpoint_committed(&mut self, tick: Timestamp) {
        self.checkpoint = tick;
        self.replay_points.retain(|point| point.tick() > tick);
    }

    /// Whether anything has committed that the last checkpoint lacks.
    pub(super) fn has_changed(&self) -> bool {
        self.commits.back().is_some_and(|commit| commit.tick > self.checkpoint)
    }

    /// A time since which the catalog has not changed.
    pub fn catalog_time(&self) -> Timestamp {
        self.catalog_time
    }

    /// How far the tick channel has been read.
    pub fn chain(&self) -> &TickChain {
        &self.chain
    }

    /// The highest epoch on any tick, committed or not.
    pub(super) fn highest_epoch(&self) -> Epoch {
        self.highest_epoch
    }

    /// The catalog as of the last tick.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// A source's position, which is 0 until it has written something.
    pub fn position(&self, source: &SourceId) -> u64 {
        self.positions.get(source).copied().unwrap_or(0)
    }

    /// The name and the watermark of each collection that has an event time.
    pub fn watermarks(&self) -> Vec<(String, WatermarkStatus)> {
        self.catalog.collections().filter_map(|it| Some((it.name.clone(), self.progress.status(it)?))).collect()
    }

    /// Consumes the next record of the tick channel, and returns whether its tick is committed.
    pub fn observe(&mut self, offset: Offset, tick: &Tick) -> Result<bool> {
        let is_committed = self.chain.observe(offset, tick)?;
        self.highest_epoch = self.highest_epoch.max(tick.epoch);
        if is_committed {
            self.apply(tick);
        }
        Ok(is_committed)
    }

    fn apply(&mut self, tick: &Tick) {
        for write in &tick.writes {
            self.apply_write(write, tick.time);
        }
        self.progress.apply(&tick.writes, &self.catalog);
        self.progress.adopt(&tick.watermarks);
        for edit in &tick.edits {
            self.apply_edit(edit);
        }
        if !tick.edits.is_empty() {
            self.commits.push_back(Commit { time: tick.time, tick: tick.time });
            self.catalog_time = tick.time;
        }
        self.forget_old_commits();
        self.expire_request_ids(tick.time);
        if let Some(barrier) = &tick.barrier {
            self.add_replay_point(barrier.clone());
        }
    }

    fn apply_write(&mut self, write: &Write, tick: Timestamp) {
        self.commits.push_back(Commit { time: write.time, tick });
        self.bytes_since_barrier += write.bytes;
        for &(channel, offset) in &write.parts {
            if let Channel::Data(number) = channel {
                self.raise_end_offset(number.into(), offset + 1);
            }
        }
        for advance in write.position_advances(&self.catalog) {
            self.positions.insert(advance.source, advance.to);
        }
    }

    fn apply_edit(&mut self, edit: &Edit) {
        self.progress.apply_edit(edit, &self.catalog);
        Arc::make_mut(&mut self.catalog).apply(edit);
        if let Edit::Drop { id, .. } = edit {
            self.positions
                .retain(|source, _| !matches!(source, SourceId::Named { collection, .. } if collection == id));
        }
    }

    fn forget_old_commits(&mut self) {
        while self.commits.len() > COMMITS_MAX
            && let Some(oldest) = self.commits.pop_front()
        {
            self.forgotten_up_to = oldest.time;
        }
    }

    fn expire_request_ids(&mut self, now: Timestamp) {
        let oldest_ms = (now - REQUEST_ID_LIFETIME).millis();
        while let Some(entry) = self.positions.first_entry()
            && matches!(entry.key(), SourceId::Request { issued_ms, .. } if *issued_ms < oldest_ms)
        {
            entry.remove();
        }
    }

    fn raise_end_offset(&mut self, channel: usize, end: Offset) {
        self.end_offsets.resize(self.end_offsets.len().max(channel + 1), 0);
        self.end_offsets[channel] = self.end_offsets[channel].max(end);
    }

    fn add_replay_point(&mut self, barrier: CheckpointBarrier) {
        // The barrier's coordinator may have seen ticks from before our checkpoint. The log is trimmed up to the
        // barrier's offsets, so no later barrier may start lower.
        for (channel, &end) in barrier.replay_from.iter().enumerate() {
            self.raise_end_offset(channel, end);
        }
        if self.replay_points.len() >= REPLAY_POINTS_MAX {
            self.replay_points = self.replay_points.iter().step_by(2).cloned().collect();
        }
        let positions = self.positions.iter().map(|(source, &position)| (source.clone(), position)).collect();
        let point = ReplayPoint {
            chain: self.chain.clone(),
            barrier,
            catalog: self.catalog.clone(),
            positions,
            progress: self.progress.clone(),
        };
        self.replay_points.push(Arc::new(point));
        self.bytes_since_barrier = 0;
    }

    /// The outcome of the write with this timestamp, or `None` until a committed tick has passed it.
    pub fn outcome(&self, time: Timestamp) -> Option<CommitOutcome> {
        if time > self.chain.last() {
            return None;
        }
        Some(match self.commits.binary_search_by_key(&time, |commit| commit.time) {
            Ok(index) => CommitOutcome::Committed(self.commits[index].tick),
            Err(_) if time <= self.forgotten_up_to => CommitOutcome::Unknown,
            Err(_) => CommitOutcome::Failed,
        })
    }
}
