//! The coordinator's decisions: which grants are open, when to tick, and what the tick commits.
//!
//! A tick never passes an open grant, and only the report of an open grant can commit. So once a tick
//! has passed a timestamp, nothing can arrive below it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::clock::ClockReading;
use super::committed::{CommittedState, REQUEST_ID_LIFETIME};
use super::oracle::TimestampOracle;
use super::outcome::CommitOutcome;
use crate::catalog::DdlRequest;
use crate::event_time::OBSERVATION_GAP_MAX;
use crate::message::{CheckpointBarrier, Epoch, Offset, PositionAdvance, SourceId, Tick, Write};
use crate::{Result, Timestamp, bail, err};

/// A tick with this many writes shows that many writers compete, so that waiting will gather more.
const BUSY_TICK_WRITES_MIN: usize = 16;
/// How many rejections are remembered. A forgotten one reads as a plain failure, and its retry is rejected again.
const REJECTIONS_MAX: usize = 4096;
/// The most bytes that a tick's header and fixed fields take.
const TICK_OVERHEAD_BYTES: usize = 128;
/// The most bytes that an offset takes in MessagePack.
const OFFSET_BYTES_MAX: usize = 9;
/// A worker holds all of a tick's parts at once, so a backlog is spread over many ticks. A single write may be larger.
const PARTS_BYTES_MAX: u64 = 16 << 20;
/// A definition also goes into the meta table, and etcd accepts 1.5 MiB in one request.
const DEFINITION_BYTES_MAX: usize = 1 << 20;
/// With no writes, checkpoints are this many times rarer. They continue so that the tick channel can be trimmed.
const IDLE_CHECKPOINT_FACTOR: u32 = 30;

/// Identifies one run of one proxy. A proxy that restarts gets a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ProxyId(pub u64);

/// How ticks and checkpoints are spaced and sized.
#[derive(Clone, Copy, Debug)]
pub struct TickSettings {
    /// The time between ticks when nothing is written.
    pub idle_interval: Duration,
    /// The least time between ticks while many writes compete.
    pub busy_interval: Duration,
    /// The largest message that the tick channel accepts.
    pub bytes_max: usize,
    /// The time between checkpoints while anything changes.
    pub checkpoint_interval: Duration,
    /// How much may be written before the next checkpoint is due, whatever the time.
    pub checkpoint_bytes: u64,
}

/// A timestamp that a proxy may still write under. No tick passes it while it is open.
#[derive(Clone, Copy, Debug)]
pub struct OpenGrant {
    /// The proxy that holds it.
    pub proxy: ProxyId,
    /// When it was granted, as uptime.
    pub since: Duration,
    deadline: Duration,
}

/// What the coordinator should do next.
#[derive(Debug)]
pub enum NextAction {
    /// Append this tick, and [`observe`](Sequencer::observe) the tick channel up to its offset.
    Append(Tick),
    /// Save a higher bound for the oracle.
    SaveBound,
    /// Ask again at this uptime, or as soon as anything is reported.
    Wait(Duration),
}

/// What waits at a timestamp for a tick.
#[derive(Debug)]
enum Pending {
    /// A write, and the revision of its collection that it was validated against.
    Write(Write, u32),
    Ddl {
        request: DdlRequest,
        first_id: u64,
    },
    /// Nothing to commit, but someone waits to see a tick pass.
    Empty,
}

/// The tick that is being appended.
#[derive(Debug, Default)]
struct TickInFlight {
    time: Timestamp,
    /// What it has rejected. The rejections hold only if the tick commits.
    rejections: Vec<(Timestamp, CommitOutcome)>,
}

/// A checkpoint barrier that waits for a tick to carry it.
#[derive(Debug)]
struct PendingBarrier {
    /// It goes on the first tick at or after this timestamp.
    not_before: Timestamp,
    barrier: CheckpointBarrier,
}

/// One coordinator's state during one epoch.
#[derive(Debug)]
pub struct Sequencer {
    cluster: u64,
    epoch: Epoch,
    settings: TickSettings,
    committed: CommittedState,
    /// The source of timestamps.
    pub oracle: TimestampOracle,
    grants: BTreeMap<Timestamp, OpenGrant>,
    pending: BTreeMap<Timestamp, Pending>,
    in_flight: TickInFlight,
    rejections: BTreeMap<Timestamp, CommitOutcome>,
    is_leading: bool,
    /// When the last tick was built, as uptime.
    ticked_at: Duration,
    /// The first tick since the last interruption. Before it, clients may have been unable to write.
    ticking_since: Timestamp,
    /// Whether the last tick had many writes.
    is_busy: bool,
    pending_barrier: Option<PendingBarrier>,
    /// When the last checkpoint was requested, as uptime.
    barrier_requested_at: Option<Duration>,
}

impl Sequencer {
    /// The state of a coordinator that has won `epoch` and read the log into `committed`.
    pub fn new(
        cluster: u64,
        epoch: Epoch,
        settings: TickSettings,
        committed: CommittedState,
        mut oracle: TimestampOracle,
    ) -> Self {
        oracle.skip_to(committed.chain().last());
        Self {
            cluster,
            epoch,
            settings,
            committed,
            oracle,
            grants: BTreeMap::new(),
            pending: BTreeMap::new(),
            in_flight: TickInFlight::default(),
            rejections: BTreeMap::new(),
            is_leading: false,
            ticked_at: Duration::ZERO,
            ticking_since: Timestamp::MIN,
            is_busy: false,
            pending_barrier: None,
            barrier_requested_at: None,
        }
    }

    /// The state as of the last committed tick.
    pub fn committed(&self) -> &CommittedState {
        &self.committed
    }

    /// Whether a tick of this epoch has committed. Until then an earlier coordinator may still commit.
    pub fn is_leading(&self) -> bool {
        self.is_leading
    }

    /// The oldest open grant, which holds back ticks.
    pub fn oldest_grant(&self) -> Option<OpenGrant> {
        self.grants.values().next().copied()
    }

    /// How many grants are open, and how many requests wait for a tick.
    pub fn queue_lengths(&self) -> (usize, usize) {
        (self.grants.len(), self.pending.len())
    }

    /// Opens one grant for each of `timeouts`, and returns the first of their consecutive timestamps.
    ///
    /// Returns `None` if the oracle needs a higher bound.
    pub fn grant(&mut self, proxy: ProxyId, timeouts: &[Duration], now: ClockReading) -> Option<Timestamp> {
        let first = self.oracle.grant(timeouts.len() as u32, now)?;
        for (step, timeout) in (0..).zip(timeouts) {
            self.grants
                .insert(first.step(step), OpenGrant { proxy, since: now.uptime, deadline: now.uptime + *timeout });
        }
        Some(first)
    }

    /// Closes a proxy's grants below its safe timestamp, and returns whether there were any.
    pub fn close_grants_below(&mut self, proxy: ProxyId, safe: Timestamp) -> bool {
        self.grants.extract_if(..safe, |_, grant| grant.proxy == proxy).count() > 0
    }

    /// Closes the grant of `time`. Its write, if there is one, commits only if the grant was still open and the
    /// collection still has the revision that comes with the write.
    pub fn report(
        &mut self,
        proxy: ProxyId,
        time: Timestamp,
        write: Option<(Write, u32)>,
        now: ClockReading,
    ) -> Result<()> {
        if time > self.oracle.last() {
            bail!(Unavailable, "timestamp {time} comes from a newer coordinator");
        }
        let grant = self.grants.extract_if(time..=time, |_, grant| grant.proxy == proxy).next();
        if let Some((write, revision)) = write
            && grant.is_some_and(|(_, grant)| now.uptime < grant.deadline)
        {
            self.pending.insert(time, Pending::Write(write, revision));
        } else {
            self.request_tick(time);
        }
        Ok(())
    }

    /// Requests a tick that passes `time`, or the last granted timestamp if that is earlier. Returns the one that it
    /// chose.
    pub fn request_tick(&mut self, time: Timestamp) -> Timestamp {
        let time = time.min(self.oracle.last());
        if time > self.committed.chain().last() {
            self.pending.entry(time).or_insert(Pending::Empty);
        }
        time
    }

    /// Gives a DDL request its timestamp and queues it in one step, so that no tick can pass it in between.
    pub fn submit_ddl(&mut self, request: &DdlRequest, first_id: u64, now: ClockReading) -> Option<Timestamp> {
        let time = self.oracle.grant(1, now)?;
        self.pending.insert(time, Pending::Ddl { request: request.clone(), first_id });
        Some(time)
    }

    /// The outcome of the request with this timestamp, or `None` until a committed tick has passed it.
    pub fn outcome(&self, time: Timestamp) -> Option<CommitOutcome> {
        self.rejections.get(&time).cloned().or_else(|| self.committed.outcome(time))
    }

    /// Requests a checkpoint, which may be the last of a generation. The coordinator must be leading.
    pub fn request_checkpoint(&mut self, closes_generation: Option<u64>, now: ClockReading) {
        let already_closing = self.pending_barrier.as_ref().and_then(|pending| pending.barrier.closes_generation);
        // Every part before these offsets is in the log, so its timestamp is at most the oracle's last one. A tick at
        // or after that timestamp has decided all of them, and a replay can start at the offsets.
        let barrier = CheckpointBarrier {
            replay_from: self.committed.end_offsets.clone(),
            closes_generation: closes_generation.or(already_closing),
        };
        self.pending_barrier = Some(PendingBarrier { not_before: self.oracle.last(), barrier });
        self.barrier_requested_at = Some(now.uptime);
    }

    /// Records that the checkpoint of `tick` has committed.
    pub fn checkpoint_committed(&mut self, tick: Timestamp) {
        self.committed.checkpoint_committed(tick);
    }

    /// Closes the grants of proxies that are not live, and returns whether there were any.
    pub fn close_grants_unless(&mut self, is_live: impl Fn(ProxyId) -> bool) -> bool {
        self.grants.extract_if(.., |_, grant| !is_live(grant.proxy)).count() > 0
    }

    /// Requests a checkpoint if enough time has passed, or enough has been written, since the last request.
    fn request_checkpoint_if_due(&mut self, now: ClockReading) {
        let factor = if self.committed.has_changed() { 1 } else { IDLE_CHECKPOINT_FACTOR };
        let requested_at = *self.barrier_requested_at.get_or_insert(now.uptime);
        if now.uptime >= requested_at + self.settings.checkpoint_interval * factor
            || self.committed.bytes_since_barrier >= self.settings.checkpoint_bytes
        {
            self.request_checkpoint(None, now);
        }
    }

    /// The uptime at which the next tick is due, if its timestamp can be at most `ceiling`.
    fn tick_due_at(&self, ceiling: Timestamp) -> Duration {
        let has_work = self.pending.keys().next().is_some_and(|&first| first <= ceiling)
            || self.pending_barrier.as_ref().is_some_and(|pending| pending.not_before <= ceiling);
        if !self.is_leading {
            Duration::ZERO
        } else if !has_work {
            self.ticked_at + self.settings.idle_interval
        } else if self.is_busy {
            self.ticked_at + self.settings.busy_interval
        } else {
            Duration::ZERO
        }
    }

    /// Decides what the coordinator does next. No tick may be in flight.
    pub fn next(&mut self, now: ClockReading) -> NextAction {
        while self.oldest_grant().is_some_and(|grant| grant.deadline <= now.uptime) {
            self.grants.pop_first();
        }
        if self.is_leading && self.pending_barrier.is_none() {
            self.request_checkpoint_if_due(now);
        }
        let ceiling = self.grants.keys().next().map(|open| open.step(-1));
        let deadline = self.oldest_grant().map_or(Duration::MAX, |grant| grant.deadline);
        if ceiling.is_some_and(|ceiling| ceiling <= self.committed.chain().last()) {
            return NextAction::Wait(deadline);
        }
        let due = self.tick_due_at(ceiling.unwrap_or(Timestamp::MAX));
        if now.uptime < due {
            return NextAction::Wait(due.min(deadline));
        }
        let Some(ceiling) = ceiling.or_else(|| self.oracle.grant(1, now)) else { return NextAction::SaveBound };
        let tick = self.build(ceiling);
        self.ticked_at = now.uptime;
        self.is_busy = tick.writes.len() >= BUSY_TICK_WRITES_MIN;
        NextAction::Append(tick)
    }

    /// Builds the next tick from as much pending work as fits, up to `ceiling`.
    fn build(&mut self, ceiling: Timestamp) -> Tick {
        let previous = self.committed.chain().last();
        let mut tick = Tick { time: ceiling, cluster: self.cluster, epoch: self.epoch, previous, ..Tick::default() };
        let mut rejections = Vec::new();
        let mut new_positions = BTreeMap::new();
        let mut parts_bytes = 0;
        let mut room = self.room_for_writes();
        while let Some(next) = self.pending.first_entry().filter(|next| *next.key() <= ceiling) {
            let time = *next.key();
            let fits = match next.get() {
                Pending::Write(write, _) => write.max_encoded_bytes() <= room,
                Pending::Ddl { .. } => false,
                Pending::Empty => true,
            };
            if (!fits || parts_bytes >= PARTS_BYTES_MAX) && !tick.writes.is_empty() {
                tick.time = time.step(-1);
                break;
            }
            match next.remove() {
                Pending::Empty => {}
                Pending::Write(..) if !fits => rejections.push((time, CommitOutcome::Rejected(too_large("write")))),
                Pending::Write(write, revision) => match self.check_write(&write, revision, &new_positions) {
                    Err(outcome) => rejections.push((time, outcome)),
                    Ok(()) => {
                        for advance in write.position_advances(self.committed.catalog()) {
                            new_positions.insert(advance.source, advance.to);
                        }
                        room -= write.max_encoded_bytes();
                        parts_bytes += write.bytes;
                        tick.writes.push(write);
                    }
                },
                Pending::Ddl { request, first_id } => {
                    tick.time = time;
                    if let Err(outcome) = self.add_edits(&mut tick, &request, first_id) {
                        tick.edits.clear();
                        rejections.push((time, outcome));
                    }
                    break;
                }
            }
        }
        if !self.is_leading || tick.time.since(previous) > self.settings.idle_interval + OBSERVATION_GAP_MAX {
            self.ticking_since = tick.time;
        }
        tick.watermarks = self.committed.progress.watermarks_at(&tick, self.ticking_since, self.committed.catalog());
        // A tick with DDL may have no room for the barrier, and any later tick serves as well.
        if tick.edits.is_empty() {
            let due = self.pending_barrier.take_if(|pending| pending.not_before <= tick.time);
            tick.barrier = due.map(|pending| pending.barrier);
        }
        self.in_flight = TickInFlight { time: tick.time, rejections };
        tick
    }

    /// The bytes that a tick has left for writes, after its fixed fields, its barrier and the watermarks.
    fn room_for_writes(&self) -> usize {
        let offsets = self.pending_barrier.as_ref().map_or(0, |pending| pending.barrier.replay_from.len());
        let used = TICK_OVERHEAD_BYTES + OFFSET_BYTES_MAX * offsets + self.watermark_bytes();
        self.settings.bytes_max.saturating_sub(used)
    }

    fn watermark_bytes(&self) -> usize {
        self.committed.progress.max_encoded_bytes(self.committed.catalog())
    }

    fn add_edits(&self, tick: &mut Tick, request: &DdlRequest, first_id: u64) -> Result<(), CommitOutcome> {
        tick.edits = self.committed.catalog().plan(request, first_id, tick.time).map_err(CommitOutcome::Rejected)?;
        let bytes = tick.encode().map_err(CommitOutcome::Rejected)?.len() + self.watermark_bytes();
        if bytes > self.settings.bytes_max.min(DEFINITION_BYTES_MAX) {
            return Err(CommitOutcome::Rejected(too_large("definition")));
        }
        if tick.edits.is_empty() { Err(CommitOutcome::NoOp) } else { Ok(()) }
    }

    /// Checks that `write` can commit. `new_positions` are those that the earlier writes of its tick have advanced.
    fn check_write(
        &self,
        write: &Write,
        revision: u32,
        new_positions: &BTreeMap<SourceId, u64>,
    ) -> Result<(), CommitOutcome> {
        let catalog = self.committed.catalog();
        let Some(collection) = catalog.by_id(write.collection) else {
            return Err(CommitOutcome::Rejected(err!(
                NotFound,
                "the collection was dropped during the write, so nothing was written"
            )));
        };
        let is_from_paused_source = write.source_progress.is_some() && catalog.pause_reason(collection).is_some();
        if collection.revision != revision || is_from_paused_source {
            return Err(CommitOutcome::Outdated);
        }
        if let Some(PositionAdvance { source: SourceId::Request { issued_ms, .. }, .. }) = write.advance
            && issued_ms.abs_diff(write.time.millis()) > REQUEST_ID_LIFETIME.as_millis() as u64
        {
            return Err(CommitOutcome::Rejected(err!(
                Invalid,
                "the request id's time is over {} s from the server's ({} ms), so a retry cannot be told from a first try; \
                 this try wrote nothing",
                REQUEST_ID_LIFETIME.as_secs(),
                write.time.millis()
            )));
        }
        for PositionAdvance { source, from, .. } in write.position_advances(catalog) {
            let position = new_positions.get(&source).copied().unwrap_or_else(|| self.committed.position(&source));
            if position != from {
                return Err(CommitOutcome::Misplaced(position));
            }
        }
        Ok(())
    }

    /// Consumes the next record of the tick channel, and returns whether its tick is committed.
    ///
    /// Fails if there is a gap, or if the record shows that this coordinator has been deposed.
    pub fn observe(&mut self, offset: Offset, tick: &Tick) -> Result<bool> {
        let is_committed = self.committed.observe(offset, tick)?;
        if self.committed.highest_epoch() > self.epoch {
            bail!(Unavailable, "the coordinator of epoch {} has taken over", self.committed.highest_epoch().0);
        }
        if is_committed {
            if tick.epoch == self.epoch && tick.time == self.in_flight.time {
                self.is_leading = true;
                self.rejections.extend(self.in_flight.rejections.drain(..));
            }
            while self.rejections.len() > REJECTIONS_MAX {
                self.rejections.pop_first();
            }
            self.oracle.skip_to(tick.time);
            while self.pending.first_key_value().is_some_and(|(&time, _)| time <= tick.time) {
                self.pending.pop_first();
            }
        }
        Ok(is_committed)
    }
}

fn too_large(what: &str) -> crate::Error {
    err!(Invalid, "the {what} is too large for one tick (setting log.message_bytes_max)")
}

#[cfg(test)]
mod tests;
