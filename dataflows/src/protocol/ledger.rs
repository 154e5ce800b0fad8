//! What the ticks that counted add up to. Every coordinator rebuilds the same ledger from the log.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{Chain, Verdict};
use crate::catalog::{Catalog, Edit};
use crate::message::{Epoch, Offset, SourceId, Tick};
use crate::{Result, Timestamp};

/// How long after its stated time a request id is remembered, and so may be used.
pub const REQUEST_ID_LIFETIME: Duration = Duration::from_secs(300);
/// How many commits are remembered for proxies whose reply was lost.
const COMMITS_MAX: usize = 1 << 18;

/// The catalog, the source positions and the recent commits.
#[derive(Debug)]
pub struct Ledger {
    chain: Chain,
    highest_epoch: Epoch,
    catalog: Arc<Catalog>,
    /// The edits of ticks up to here were in the catalog from the start.
    catalog_time: Timestamp,
    positions: BTreeMap<SourceId, u64>,
    /// The timestamps of writes and of their ticks, rising.
    commits: VecDeque<(Timestamp, Timestamp)>,
    forgotten: Timestamp,
}

impl Ledger {
    /// A ledger before the first tick, given the catalog as of `catalog_time`.
    pub fn new(cluster: u64, catalog: Catalog, catalog_time: Timestamp) -> Self {
        Self {
            chain: Chain::of_cluster(cluster),
            highest_epoch: Epoch::default(),
            catalog: Arc::new(catalog),
            catalog_time,
            positions: BTreeMap::new(),
            commits: VecDeque::new(),
            forgotten: Timestamp::MIN,
        }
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
        let counts = self.chain.judge(offset, tick)?;
        self.highest_epoch = self.highest_epoch.max(tick.epoch);
        if counts {
            self.apply(tick);
        }
        Ok(counts)
    }

    fn apply(&mut self, tick: &Tick) {
        for write in &tick.writes {
            self.commits.push_back((write.time, tick.time));
            if let Some(claim) = &write.claim {
                self.positions.insert(claim.source.clone(), claim.to);
            }
        }
        for edit in &tick.edits {
            if tick.time > self.catalog_time {
                Arc::make_mut(&mut self.catalog).apply(edit);
            }
            if let Edit::Drop { id, .. } = edit {
                self.positions
                    .retain(|source, _| !matches!(source, SourceId::Named { collection, .. } if collection == id));
            }
        }
        if !tick.edits.is_empty() {
            self.commits.push_back((tick.time, tick.time));
        }

        if let Some((time, _)) = self.commits.drain(..self.commits.len().saturating_sub(COMMITS_MAX)).next_back() {
            self.forgotten = time;
        }
        let oldest_ms = (tick.time - REQUEST_ID_LIFETIME).millis();
        while let Some(entry) = self.positions.first_entry()
            && matches!(entry.key(), SourceId::Request { issued_ms, .. } if *issued_ms < oldest_ms)
        {
            entry.remove();
        }
    }

    /// What became of the write with this timestamp, or `None` until a tick has passed it.
    pub fn verdict(&self, time: Timestamp) -> Option<Verdict> {
        (time <= self.chain.last()).then(|| match self.commits.binary_search_by_key(&time, |&(time, _)| time) {
            Ok(found) => Verdict::Committed(self.commits[found].1),
            Err(_) if time <= self.forgotten => Verdict::Unknown,
            Err(_) => Verdict::Failed,
        })
    }
}
