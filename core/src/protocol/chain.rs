//! Decides which ticks are committed.
//!
//! A tick is committed if it names the last committed tick as its predecessor, is later, and has no lower epoch. That
//! depends only on the tick channel, read in order and without a gap, so all readers agree without asking anyone. It
//! also fences a deposed coordinator without relying on clocks.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::message::{Channel, Epoch, Message, Offset, Tick};
use crate::{Result, Timestamp, bail};

/// The state of a reader of the tick channel.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TickChain {
    /// The id of the cluster whose ticks are accepted, once it is known.
    cluster: Option<u64>,
    /// The offset of the next record to read.
    next_offset: Offset,
    /// The timestamp of the last committed tick.
    last: Timestamp,
    /// The epoch of that tick.
    epoch: Epoch,
}

impl TickChain {
    /// A chain that accepts only this cluster's ticks. The default takes its id from the first tick.
    pub(super) fn for_cluster(cluster: u64) -> Self {
        Self { cluster: Some(cluster), ..Self::default() }
    }

    /// The chain of another cluster, whose empty log continues from this chain's last tick.
    pub(super) fn rebased(&self, cluster: u64) -> Self {
        Self { last: self.last, ..Self::for_cluster(cluster) }
    }

    /// The offset of the next record to read.
    pub fn next_offset(&self) -> Offset {
        self.next_offset
    }

    /// The timestamp of the last committed tick.
    pub fn last(&self) -> Timestamp {
        self.last
    }

    /// Decodes a record of the tick channel. An unreadable record is an error, because it may be a committed tick.
    pub fn decode(offset: Offset, bytes: &Bytes) -> Result<Tick> {
        match Message::decode(bytes).map_err(|error| error.at(format_args!("offset {offset} of {}", Channel::Ticks)))? {
            Message::Tick(tick) => Ok(tick),
            Message::Part(_) => bail!(Damaged, "offset {offset} of {} is not a tick", Channel::Ticks),
        }
    }

    /// Consumes the next record of the tick channel, and returns whether its tick is committed.
    pub fn observe(&mut self, offset: Offset, tick: &Tick) -> Result<bool> {
        if offset != self.next_offset {
            bail!(
                Damaged,
                "{} has a gap: offset {} is missing, and {offset} comes next",
                Channel::Ticks,
                self.next_offset
            );
        }
        let cluster = *self.cluster.get_or_insert(tick.cluster);
        if tick.cluster != cluster {
            bail!(
                Damaged,
                "the log belongs to cluster {:016x}, but the data folder or etcd to cluster {cluster:016x}; \
                 use the one that goes with this log, or another --cluster name",
                tick.cluster
            );
        }
        self.next_offset += 1;
        let is_committed = tick.previous == self.last && tick.time > self.last && tick.epoch >= self.epoch;
        if is_committed {
            self.last = tick.time;
            self.epoch = tick.epoch;
        }
        Ok(is_committed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tick(epoch: u64, previous: u64, time: u64) -> Tick {
        Tick { epoch: Epoch(epoch), previous: previous.into(), time: time.into(), ..Tick::default() }
    }

    #[test]
    fn only_a_later_successor_of_no_lower_epoch_commits() {
        let ticks = [
            (tick(1, 0, 10), true),
            (tick(1, 0, 10), false), // sent twice
            (tick(2, 10, 20), true),
            (tick(1, 10, 15), false), // delayed
            (tick(1, 20, 30), false), // deposed
            (tick(2, 20, 20), false),
            (tick(2, 20, 21), true),
        ];
        let mut chain = TickChain::default();
        for (offset, (tick, is_committed)) in ticks.iter().enumerate() {
            assert_eq!(chain.observe(offset as u64, tick), Ok(*is_committed), "offset {offset}");
        }
    }

    #[test]
    fn a_gap_and_another_cluster_are_errors() {
        assert!(
            TickChain::default().observe(1, &tick(1, 0, 1)).unwrap_err().to_string().contains("offset 0 is missing")
        );
        assert!(
            TickChain::for_cluster(7)
                .observe(0, &tick(1, 0, 1))
                .unwrap_err()
                .to_string()
                .contains("belongs to cluster")
        );
    }
}
