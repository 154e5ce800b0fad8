//! The timelines of a data folder. Each start begins one, with a random id that marks what it writes outside the folder.
//!
//! A copy of the folder has the timelines up to the moment of copying, and so has an older state of it. Neither knows the
//! later timelines and ticks of the original, and that is how either tells that it is not the owner.

use serde::{Deserialize, Serialize};
use ticklane_connectors::kv::{Kv, Txn};
use ticklane_core::message::{from_msgpack, to_msgpack};
use ticklane_core::{Result, Timestamp};

use super::identity::random_u64;

const KEY: &str = "timelines";
/// Older timelines are forgotten.
const TIMELINES_MAX: usize = 1000;

#[derive(Clone, Serialize, Deserialize)]
struct Timeline {
    id: u64,
    /// The last tick of the timelines before it.
    starts_after: Timestamp,
}

/// A folder's timelines, oldest first. A cluster has none, as its log and KV store are not copied with its processes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TimelineHistory(Vec<Timeline>);

impl TimelineHistory {
    pub(super) async fn read(kv: &dyn Kv) -> Result<Self> {
        kv.get(KEY).await?.map_or_else(|| Ok(Self::default()), |bytes| from_msgpack(&bytes))
    }

    /// Adds a timeline that follows `last_tick`, saves the history, and returns the timeline's id.
    pub(super) async fn begin_timeline(&mut self, kv: &dyn Kv, last_tick: Timestamp) -> Result<u64> {
        let id = random_u64()?;
        self.0.push(Timeline { id, starts_after: last_tick });
        self.0.drain(..self.0.len().saturating_sub(TIMELINES_MAX));
        kv.commit(Txn::default().put(KEY, to_msgpack(self)?)).await?;
        Ok(id)
    }

    /// The id of the present timeline.
    pub fn current(&self) -> Option<u64> {
        self.0.last().map(|timeline| timeline.id)
    }

    pub(super) fn contains(&self, id: u64) -> bool {
        self.0.iter().any(|timeline| timeline.id == id)
    }

    /// Whether the folder's log has a tick whose output was written by the timeline `writer`.
    pub fn has_tick(&self, tick: Timestamp, writer: Option<u64>) -> bool {
        // Nothing is known against a tick from before the oldest timeline.
        if self.0.first().is_none_or(|oldest| tick <= oldest.starts_after) {
            return true;
        }
        let Some(index) = self.0.iter().position(|timeline| Some(timeline.id) == writer) else { return false };
        self.0.get(index + 1).is_none_or(|next| tick <= next.starts_after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tick_belongs_to_a_known_timeline_and_precedes_the_next() {
        let timelines =
            [(1, 10), (2, 20)].map(|(id, last_tick): (u64, u64)| Timeline { id, starts_after: last_tick.into() });
        let history = TimelineHistory(timelines.into());
        let has = |tick: u64, writer| history.has_tick(tick.into(), writer);
        assert!(has(10, None) && has(10, Some(7)) && has(20, Some(1)) && has(15, Some(2)) && has(99, Some(2)));
        assert!(!has(11, None) && !has(15, Some(7)) && !has(21, Some(1)));
        assert!(TimelineHistory::default().has_tick(99.into(), None));
    }
}
