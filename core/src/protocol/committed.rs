//! What the ticks that counted add up to. Every coordinator rebuilds the same ledger from
//! the last checkpoint and the log.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Chain, Verdict};
use crate::catalog::{Catalog, Edit};
use crate::event_time::Progress;
use crate::message::{Channel, Epoch, Mark, Offset, SourceId, Tick};
use crate::{Result, Timestamp};

/// How long after its stated time a request id is remembered, and so may be used.
pub const REQUEST_ID_LIFETIME: Duration = Duration::from_secs(300);
/// How many commits are remembered for proxies whose reply was lost.
const COMMITS_MAX: usize = 1 << 18;
/// How many flagged ticks wait for the workers. Past that they are thinned out, which only costs a longer replay.
const REPLAY_POINTS_MAX: usize = 128;

/// The ledger as of a flagged tick: all that is needed to read on without the log before it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Bookmark {
    /// The tick, and the offset after it.
    pub chain: Chain,
    /// Where to go on in the data channels.
    pub mark: Mark,
    /// What existed.
    pub catalog: Arc<Catalog>,
    positions: Vec<(SourceId, u64)>,
    progress: Progress,
}

impl Bookmark {
    /// The place before a cluster's first tick.
    pub fn start(cluster: u64) -> Self {
        Self { chain: Chain::for_cluster(cluster), ..Self::default() }
    }

    /// Moves it to the start of another cluster's empty log. What the ticks have added up to stays.
    pub fn transplant(&mut self, cluster: u64) {
        (self.chain, self.mark) = (self.chain.rebased(cluster), Mark::default());
    }

    /// The tick's timestamp.
    pub fn tick(&self) -> Timestamp {
        self.chain.last()
    }

    /// For each channel that has been used, the first offset that is still needed.
    pub fn offsets(&self) -> impl Iterator<Item = (Channel, Offset)> {
        let data = (0..).map(Channel::Data).zip(self.mark.replay_from.iter().copied());
        [(Channel::Ticks, self.chain.next_offset())].into_iter().chain(data).filter(|&(_, offset)| offset > 0)
    }
}

/// The catalog, the source positions and the recent commits.
#[derive(Debug)]
pub struct Ledger {
    chain: Chain,
    highest_epoch: Epoch,
    catalog: Arc<Catalog>,
    /// No earlier than the last tick with DDL, and no later than the last tick.
    catalog_time: Timestamp,
    positions: BTreeMap<SourceId, u64>,
    pub(super) progress: Progress,
    /// The timestamps of writes and of their ticks, rising.
    commits: VecDeque<(Timestamp, Timestamp)>,
    forgotten_up_to: Timestamp,
    /// For each data channel, the offset after the highest that a tick has listed.
    pub(super) end_offsets: Vec<Offset>,
    /// The size of the writes since the last flagged tick.
    pub(super) bytes_since_barrier: u64,
    checkpoint: Timestamp,
    /// The flagged ticks since then.
    replay_points: Vec<Arc<Bookmark>>,
}

impl Ledger {
    /// The ledger just after a checkpoint's tick.
    pub fn new(from: Bookmark) -> Self {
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
            end_offsets: from.mark.replay_from,
            bytes_since_barrier: 0,
            checkpoint: tick,
            replay_points: Vec::new(),
        }
    }

    /// The ledger as of a flagged tick since the last checkpoint, unless it has been thinned out.
    pub fn bookmark(&self, tick: Timestamp) -> Option<Arc<Bookmark>> {
        self.replay_points.iter().find(|bookmark| bookmark.tick() == tick).cloned()
    }

    /// Whether a tick that closes this generation has counted, and waits for the workers.
    pub fn closes(&self, generation: u64) -> bool {
        self.replay_points.iter().any(|bookmark| bookmark.mark.closes == Some(generation))
    }

    /// Learns that the checkpoint of `tick` has committed.
    pub fn checkpointed(&mut self, tick: Timestamp) {
        self.checkpoint = tick;
        self.replay_points.retain(|bookmark| bookmark.tick() > tick);
    }

    /// Whether anything has committed that the last checkpoint lacks.
    pub fn has_changed(&self) -> bool {
        self.commits.back().is_some_and(|&(_, tick)| tick > self.checkpoint)
    }

    /// A time since which the catalog has not changed.
    pub fn catalog_time(&self) -> Timestamp {
        self.catalog_time
    }

    /// How far the tick channel has been read.
    pub fn chain(&self) -> &Chain {
        &self.chain
    }

    /// The highest epoch on any tick, whether it counted or not.
    pub fn highest_epoch(&self) -> Epoch {
        self.highest_epoch
    }

    /// The catalog as of the last tick.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    /// Where a source stands. One that has written nothing stands at 0.
    pub fn position(&self, source: &SourceId) -> u64 {
        self.positions.get(source).copied().unwrap_or(0)
    }

    /// Takes the next record of the tick channel, and says whether it counted.
    pub fn observe(&mut self, offset: Offset, tick: &Tick) -> Result<bool> {
        let is_committed = self.chain.judge(offset, tick)?;
        self.highest_epoch = self.highest_epoch.max(tick.epoch);
        if is_committed {
            self.apply(tick);
        }
        Ok(is_committed)
    }

    fn apply(&mut self, tick: &Tick) {
        for write in &tick.writes {
            self.commits.push_back((write.time, tick.time));
            self.bytes_since_barrier += write.bytes;
            for &(channel, offset) in &write.parts {
                if let Channel::Data(number) = channel {
                    self.raise_end_offset(number.into(), offset + 1);
                }
            }
            self.positions.extend(write.position_advances(&self.catalog).map(|claim| (claim.source, claim.to)));
        }
        self.progress.apply(&tick.writes, &self.catalog);
        for edit in &tick.edits {
            Arc::make_mut(&mut self.catalog).apply(edit);
            if let Edit::Drop { id, .. } = edit {
                self.progress.forget(*id);
                self.positions
                    .retain(|source, _| !matches!(source, SourceId::Named { collection, .. } if collection == id));
            }
        }
        if !tick.edits.is_empty() {
            self.commits.push_back((tick.time, tick.time));
            self.catalog_time = tick.time;
        }

        if let Some((time, _)) = self.commits.drain(..self.commits.len().saturating_sub(COMMITS_MAX)).next_back() {
            self.forgotten_up_to = time;
        }
        let oldest_ms = (tick.time - REQUEST_ID_LIFETIME).millis();
        while let Some(entry) = self.positions.first_entry()
            && matches!(entry.key(), SourceId::Request { issued_ms, .. } if *issued_ms < oldest_ms)
        {
            entry.remove();
        }
        if let Some(mark) = &tick.mark {
            self.add_replay_point(mark.clone());
        }
    }

    fn raise_end_offset(&mut self, channel: usize, end: Offset) {
        self.end_offsets.resize(self.end_offsets.len().max(channel + 1), 0);
        self.end_offsets[channel] = self.end_offsets[channel].max(end);
    }

    fn add_replay_point(&mut self, mark: Mark) {
        // Its maker may have seen ticks before our checkpoint. The log is trimmed by it, so no later flag may start lower.
        mark.replay_from.iter().enumerate().for_each(|(channel, &end)| self.raise_end_offset(channel, end));
        if self.replay_points.len() >= REPLAY_POINTS_MAX {
            self.replay_points = self.replay_points.iter().step_by(2).cloned().collect();
        }
        let positions = self.positions.iter().map(|(source, &position)| (source.clone(), position)).collect();
        let bookmark = Bookmark {
            chain: self.chain.clone(),
            mark,
            catalog: self.catalog.clone(),
            positions,
            progress: self.progress.clone(),
        };
        self.replay_points.push(Arc::new(bookmark));
        self.bytes_since_barrier = 0;
    }

    /// What became of the write with this timestamp, or `None` until a tick has passed it.
    pub fn verdict(&self, time: Timestamp) -> Option<Verdict> {
        (time <= self.chain.last()).then(|| match self.commits.binary_search_by_key(&time, |&(time, _)| time) {
            Ok(found) => Verdict::Committed(self.commits[found].1),
            Err(_) if time <= self.forgotten_up_to => Verdict::Unknown,
            Err(_) => Verdict::Failed,
        })
    }
}
