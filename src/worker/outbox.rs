//! The ticks that each sink has yet to write, and what happens when they are too many.
//!
//! Past `sink.bytes_max`, a sink that is slow keeps more ticks from being fed. One that is stalled discards ticks instead,
//! and holds back only checkpoints. Once it has written those that it kept, a new generation replays the rest.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use ticklane_core::batch::SinkBatch;
use ticklane_core::catalog::{Catalog, Collection, CollectionId, CollectionKind};
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, Timestamp, err};
use ticklane_dataflows::graph::SinkRows;

/// The memory that a waiting tick takes apart from its rows.
const TICK_OVERHEAD_BYTES: usize = 1024;
/// How long a sink that has first failed after its drop goes on trying.
const DROPPED_RETRY_TIME_MAX: Duration = Duration::from_secs(15);

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum SinkId {
    /// A Rust sink, by its name.
    User(String),
    /// A sink that `CREATE SINK` has made.
    Connector(CollectionId),
}

/// One tick's output for one sink.
#[derive(Clone)]
pub enum SinkInput {
    /// Rust values, for a Rust sink.
    Rows(Arc<SinkRows>),
    /// Arrow columns with retractions, for a connector sink, and the version of the sink that has made them.
    Changes(Arc<SinkBatch>, Arc<Collection>),
}

impl SinkInput {
    /// The ticks of a connector sink.
    pub fn into_changes(ticks: Vec<Self>) -> Result<Vec<(Arc<SinkBatch>, Arc<Collection>)>> {
        let changes = |input| match input {
            Self::Changes(changes, version) => Ok((changes, version)),
            Self::Rows(_) => Err(err!(Internal, "a connector sink was given a Rust sink's rows")),
        };
        ticks.into_iter().map(changes).collect()
    }

    fn tick(&self) -> Timestamp {
        match self {
            Self::Rows(rows) => rows.tick,
            Self::Changes(changes, _) => changes.tick,
        }
    }
}

/// What a sink's task is to do next.
pub enum OutboxEvent {
    /// Write these ticks, and then acknowledge them.
    Ticks(Vec<SinkInput>),
    /// Commit the ticks that it has written, and then acknowledge them.
    Commit,
    /// It has had every tick up to this one, which is the deadline that it gave.
    Deadline(Timestamp),
    /// The sink has written all that it kept, and needs the ticks that it discarded.
    NeedsReplay { sink: String },
    /// The sink has been dropped, and has had every tick.
    Dropped,
    /// The sink has been dropped while it could not write.
    Abandoned,
}

/// What one worker has yet to write to a sink. The fields' names are JSON keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SinkFlow {
    pub name: String,
    /// Its topic, table or folder. A Rust sink has none.
    pub topic: Option<String>,
    /// The oldest tick that it has not written.
    pub first_unwritten: Option<Timestamp>,
    pub waiting_ticks: u64,
    pub waiting_bytes: u64,
    pub is_stalled: bool,
}

impl SinkFlow {
    /// The age of the oldest tick that it has not written.
    pub fn lag_ms(&self, now_ms: u64) -> u64 {
        self.first_unwritten.map_or(0, |tick| now_ms.saturating_sub(tick.millis()))
    }
}

/// An outbox's counts, for `status`.
pub struct OutboxStatus {
    pub ticks: usize,
    pub bytes: usize,
    pub first_discarded: Option<Timestamp>,
}

struct WaitingTick {
    input: SinkInput,
    bytes: usize,
}

#[derive(Default)]
struct Outbox {
    name: String,
    /// The catalog entry of a connector sink. A Rust sink has none.
    collection: Option<Arc<Collection>>,
    waiting: VecDeque<WaitingTick>,
    bytes: usize,
    /// How many of those ticks a sink that commits at checkpoints has written, and their size.
    uncommitted: (usize, usize),
    /// Whether the sink's last attempt has failed, or is taking very long.
    is_stalled: bool,
    /// The first tick that was discarded. No later one is kept.
    first_discarded: Option<Timestamp>,
    /// The tick that dropped the sink.
    dropped_at: Option<Timestamp>,
    /// When it first failed after that.
    failed_since_drop: Option<Instant>,
}

impl Outbox {
    fn push(&mut self, input: SinkInput, row_bytes: usize, bytes_max: usize) {
        if self.first_discarded.is_some() || (self.is_stalled && self.bytes > bytes_max) {
            self.first_discarded.get_or_insert(input.tick());
            return;
        }
        let bytes = TICK_OVERHEAD_BYTES + row_bytes;
        self.waiting.push_back(WaitingTick { input, bytes });
        self.bytes += bytes;
    }

    /// The oldest ticks that are not written, up to and including the one that takes them to `bytes_max`.
    fn oldest(&self, bytes_max: usize) -> Vec<SinkInput> {
        let mut ticks = Vec::new();
        let mut bytes = 0;
        for tick in self.waiting.range(self.uncommitted.0..) {
            ticks.push(tick.input.clone());
            bytes += tick.bytes;
            if bytes >= bytes_max {
                break;
            }
        }
        ticks
    }

    /// A drop counts as a tick to write, as the sink may have to publish what it has staged.
    fn first_unwritten(&self) -> Option<(Timestamp, &str)> {
        let tick = self.waiting.front().map(|tick| tick.input.tick()).or(self.first_discarded).or(self.dropped_at)?;
        Some((tick, &self.name))
    }

    fn warn_of_abandonment(&self) {
        tracing::warn!(
            "sink {} has been dropped while it cannot write, so the rows that it has left are discarded",
            self.name
        );
    }

    /// Whether the sink writes, and has every tick.
    fn is_working(&self) -> bool {
        !self.is_stalled && self.first_discarded.is_none()
    }
}

/// An outbox for each Rust sink, and for each connector sink that has a lane in this process.
#[derive(Default)]
pub struct Outboxes(BTreeMap<SinkId, Outbox>);

impl Outboxes {
    pub(super) fn add_custom_sink(&mut self, name: &str) {
        self.0.insert(SinkId::User(name.to_owned()), Outbox { name: name.to_owned(), ..Outbox::default() });
    }

    /// Follows the connector sinks of the catalog as of `tick`. Call it before that tick is fed.
    pub(super) fn reconcile(&mut self, catalog: &Catalog, tick: Timestamp, has_own_lane: impl Fn(&Collection) -> bool) {
        for sink in catalog
            .collections()
            .filter(|collection| collection.kind == CollectionKind::Sink && has_own_lane(collection))
        {
            let new = || Outbox { name: sink.name.clone(), collection: Some(sink.clone()), ..Outbox::default() };
            self.0.entry(SinkId::Connector(sink.id)).or_insert_with(new);
        }
        for outbox in self.0.values_mut() {
            if outbox.collection.as_ref().is_some_and(|sink| catalog.by_id(sink.id).is_none()) {
                outbox.dropped_at.get_or_insert(tick);
            }
        }
        // A dropped sink that works may finish. One that does not is abandoned, so that dropping it frees checkpoints.
        let abandoned = self.0.extract_if(.., |_, outbox| outbox.dropped_at.is_some() && !outbox.is_working());
        abandoned.for_each(|(_, outbox)| outbox.warn_of_abandonment());
    }

    pub(super) fn push_rows(&mut self, rows: SinkRows, bytes_max: usize) {
        let Some(outbox) = self.0.get_mut(&SinkId::User(rows.sink.clone())) else { return };
        let bytes = rows.bytes;
        outbox.push(SinkInput::Rows(Arc::new(rows)), bytes, bytes_max);
    }

    pub(super) fn push_changes(&mut self, changes: SinkBatch, version: Arc<Collection>, bytes_max: usize) {
        let Some(outbox) = self.0.get_mut(&SinkId::Connector(changes.sink)) else { return };
        let bytes = changes.batches.iter().map(|batch| size_in_bytes(&batch.to_arrow())).sum();
        outbox.push(SinkInput::Changes(Arc::new(changes), version), bytes, bytes_max);
    }

    /// A commit, if a checkpoint or a replay waits for nothing else of this sink, or if `bytes_max` are uncommitted.
    pub(super) fn due_commit(
        &self,
        id: &SinkId,
        checkpoint: Option<Timestamp>,
        bytes_max: usize,
    ) -> Option<OutboxEvent> {
        let outbox = self.0.get(id).filter(|outbox| outbox.uncommitted.0 > 0)?;
        let (count, bytes) = outbox.uncommitted;
        let next = outbox.waiting.get(count).map(|tick| tick.input.tick());
        let ends_checkpoint = |tick| outbox.waiting[0].input.tick() <= tick && next.is_none_or(|next| next > tick);
        let ends_kept_ticks = next.is_none() && outbox.first_discarded.is_some();
        (bytes >= bytes_max || ends_kept_ticks || checkpoint.is_some_and(ends_checkpoint))
            .then_some(OutboxEvent::Commit)
    }

    /// What a sink is to do next, unless it is to wait. `finished` gives the tick up to which the dataflows are done.
    pub(super) fn next_event(
        &self,
        id: &SinkId,
        bytes_max: usize,
        deadline: Option<Timestamp>,
        finished: impl Fn() -> Timestamp,
    ) -> Option<OutboxEvent> {
        let Some(outbox) = self.0.get(id) else { return Some(OutboxEvent::Abandoned) };
        if outbox.waiting.len() > outbox.uncommitted.0 {
            return Some(OutboxEvent::Ticks(outbox.oldest(bytes_max)));
        }
        match (outbox.dropped_at, outbox.first_discarded) {
            (None, None) => deadline.filter(|&deadline| finished() >= deadline).map(OutboxEvent::Deadline),
            (None, Some(_)) => Some(OutboxEvent::NeedsReplay { sink: outbox.name.clone() }),
            (Some(dropped_at), None) if finished() < dropped_at => None,
            (Some(_), None) => Some(OutboxEvent::Dropped),
            (Some(_), Some(_)) => Some(OutboxEvent::Abandoned),
        }
    }

    /// Removes a sink's uncommitted ticks and `count` more, which it has now stored. It is then no longer stalled.
    pub fn acknowledge(&mut self, id: &SinkId, count: usize) {
        let Some(outbox) = self.0.get_mut(id) else { return };
        for written in outbox.waiting.drain(..outbox.uncommitted.0 + count) {
            outbox.bytes -= written.bytes;
        }
        outbox.uncommitted = (0, 0);
        outbox.is_stalled = false;
    }

    /// Keeps a sink's next `count` ticks, which it has written but not committed.
    pub fn mark_uncommitted(&mut self, id: &SinkId, count: usize) {
        let Some(outbox) = self.0.get_mut(id) else { return };
        let (written, bytes) = outbox.uncommitted;
        let added: usize = outbox.waiting.range(written..).take(count).map(|tick| tick.bytes).sum();
        outbox.uncommitted = (written + count, bytes + added);
    }

    /// Has a sink that is opened anew write again what it has not committed.
    pub fn rewind(&mut self, id: &SinkId) {
        self.0.entry(id.clone()).and_modify(|outbox| outbox.uncommitted = (0, 0));
    }

    /// Records that a sink has failed. One that has been dropped is abandoned, unless it may try again.
    pub fn mark_stalled(&mut self, id: &SinkId, is_final: bool) {
        let Some(outbox) = self.0.get_mut(id) else { return };
        if outbox.dropped_at.is_none() {
            outbox.is_stalled = true;
        } else if is_final
            || outbox.failed_since_drop.get_or_insert_with(Instant::now).elapsed() > DROPPED_RETRY_TIME_MAX
        {
            outbox.warn_of_abandonment();
            self.remove(id);
        }
    }

    pub fn remove(&mut self, id: &SinkId) {
        self.0.remove(id);
    }

    pub(super) fn status(&self, id: &SinkId) -> Option<OutboxStatus> {
        let outbox = self.0.get(id)?;
        Some(OutboxStatus { ticks: outbox.waiting.len(), bytes: outbox.bytes, first_discarded: outbox.first_discarded })
    }

    pub(super) fn flows(&self) -> Vec<SinkFlow> {
        let flow = |outbox: &Outbox| SinkFlow {
            name: outbox.name.clone(),
            topic: outbox.collection.as_ref().and_then(|sink| Some(sink.connector.as_ref()?.location().to_owned())),
            first_unwritten: outbox.first_unwritten().map(|(tick, _)| tick),
            waiting_ticks: outbox.waiting.len() as u64,
            waiting_bytes: outbox.bytes as u64,
            is_stalled: outbox.is_stalled,
        };
        // A sink that has been dropped may share its name with a new one.
        self.0.values().filter(|outbox| outbox.dropped_at.is_none()).map(flow).collect()
    }

    /// The connector sinks, in the order of their ids.
    pub(super) fn connector_sinks(&self) -> impl Iterator<Item = &Arc<Collection>> {
        self.0.values().filter_map(|outbox| outbox.collection.as_ref())
    }

    /// The oldest tick that any sink has yet to write, and that sink. No checkpoint may reach that tick.
    pub(super) fn first_unwritten(&self) -> Option<(Timestamp, &str)> {
        self.0.values().filter_map(Outbox::first_unwritten).min()
    }

    /// A sink that works, but needs time to catch up before more ticks are fed.
    pub(super) fn lagging_sink(&self, bytes_max: usize) -> Option<&str> {
        let lagging = self.0.values().find(|outbox| outbox.is_working() && outbox.bytes > bytes_max);
        lagging.map(|outbox| outbox.name.as_str())
    }
}
