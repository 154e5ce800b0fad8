//! A tick: the message that commits writes and advances time. Its body is MessagePack.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::header::{HEADER_BYTES, TICK, VERSION, encode_header};
use super::in_place::InPlaceRead;
use super::part::Part;
use crate::catalog::{Catalog, Edit};
use crate::event_time::{MaxEventTime, Watermarks};
use crate::ids::{Channel, CollectionId, Epoch, Offset, SourceId};
use crate::msgpack::write_msgpack;
use crate::{Result, Timestamp};

/// Declares that every write up to its timestamp is decided, and lists those that commit.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tick {
    /// The timestamp up to which everything is decided. It is stored in the message's header.
    #[serde(skip)]
    pub time: Timestamp,
    /// The id of the cluster, so that nobody reads another cluster's log by mistake.
    pub cluster: u64,
    /// The epoch of the coordinator that wrote it.
    pub epoch: Epoch,
    /// The timestamp of the last committed tick, as far as that coordinator knew.
    pub previous: Timestamp,
    /// The writes that it commits, in timestamp order.
    pub writes: Vec<Write>,
    /// The edits of one DDL request. A tick that has edits has no writes.
    pub edits: Vec<Edit>,
    /// Set if the workers are to checkpoint their state as of this tick.
    #[serde(rename = "mark")]
    pub barrier: Option<CheckpointBarrier>,
    /// The watermark of each stream.
    pub watermarks: Watermarks,
}

/// Marks the tick at which a checkpoint is taken.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckpointBarrier {
    /// For each data channel, the offset at which a replay starts: no later tick lists a part before it.
    ///
    /// Offsets are not in timestamp order, so parts of this tick and of earlier ones may lie beyond it.
    pub replay_from: Vec<Offset>,
    /// The generation, if any, for which this tick is the last.
    #[serde(rename = "closes")]
    pub closes_generation: Option<u64>,
}

impl CheckpointBarrier {
    /// The offset at which a replay from this tick starts in a data channel.
    pub fn replay_offset(&self, channel: u16) -> Offset {
        self.replay_from.get(usize::from(channel)).copied().unwrap_or(0)
    }
}

impl Tick {
    /// Encodes the message for the tick channel.
    pub fn encode(&self) -> Result<Bytes> {
        let mut bytes = vec![0; HEADER_BYTES];
        write_msgpack(self, &mut bytes)?;
        let header = encode_header(VERSION, TICK, self.time, crc32fast::hash(&bytes[HEADER_BYTES..]));
        bytes[..HEADER_BYTES].copy_from_slice(&header);
        Ok(bytes.into())
    }
}

/// A write whose parts are all in the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Write {
    /// The timestamp of its grant.
    pub time: Timestamp,
    /// The collection that it was validated against.
    pub collection: CollectionId,
    /// Where its parts are in the log, in the order that they apply.
    pub parts: Vec<(Channel, Offset)>,
    /// The position that it advances, if it belongs to a load or has a request id.
    #[serde(rename = "claim")]
    pub advance: Option<PositionAdvance>,
    /// What it adds to a replay: the size of its parts before compression, and of the records that it reads in place.
    pub bytes: u64,
    /// Its highest event time, if a client wrote it to a stream that has event time.
    #[serde(rename = "reach")]
    pub max_event_time: Option<MaxEventTime>,
    /// What it has read from a topic, if a source wrote it.
    #[serde(rename = "reading")]
    pub source_progress: Option<SourceProgress>,
}

/// What one write of a source has read, in any number of partitions.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceProgress {
    /// The partitions that it advances. The write commits only if each partition's position is the start of its range.
    #[serde(rename = "spans")]
    pub ranges: Vec<OffsetRange>,
    /// For a stream with event time, the end offset of every partition, as seen after the records were fetched.
    /// A partition that is offline has `u64::MAX`.
    #[serde(rename = "ends")]
    pub end_offsets: Vec<u64>,
    /// Set if the source is read in place. The write's only parts are then its dead letters.
    #[serde(default)]
    pub in_place: Option<InPlaceRead>,
    /// A time just before the end offsets were looked up, if the stream's watermark depends on how long its topic is quiet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_at: Option<Timestamp>,
}

/// What one write has read from one partition.
///
/// Its ends are positions: 0 stands for the partition's start offset, and any other is one above the next offset to
/// read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OffsetRange {
    /// The topic's partition.
    pub partition: u32,
    /// The position before the write.
    pub from: u64,
    /// The position after the write.
    pub to: u64,
    /// The highest event time among the rows.
    #[serde(rename = "highest")]
    pub max_event_time: Option<i64>,
}

impl Write {
    /// The most bytes that the write adds to a tick.
    pub(crate) fn max_encoded_bytes(&self) -> usize {
        let name = self.advance.as_ref().map_or(0, |claim| match &claim.source {
            SourceId::Request { name, .. } | SourceId::Named { name, .. } => 64 + name.len(),
        });
        // The first write to a stream brings a new watermark with it.
        let max_event_time = if self.max_event_time.is_some() { 48 } else { 0 };
        let progress =
            self.source_progress.as_ref().map_or(0, |read| 74 + 40 * read.ranges.len() + 9 * read.end_offsets.len());
        let in_place = self.in_place().map_or(0, InPlaceRead::max_encoded_bytes);
        40 + 16 * self.parts.len() + name + max_event_time + progress + in_place
    }

    /// What it has read in place, if its rows are in its source's topic.
    pub fn in_place(&self) -> Option<&InPlaceRead> {
        self.source_progress.as_ref()?.in_place.as_ref()
    }

    /// Whether the write can move its stream's watermark.
    pub(crate) fn reports_event_time(&self) -> bool {
        self.max_event_time.is_some()
            || self.source_progress.as_ref().is_some_and(|progress| !progress.end_offsets.is_empty())
    }

    /// All the positions that the write advances.
    pub(crate) fn position_advances(&self, catalog: &Catalog) -> Vec<PositionAdvance> {
        let mut advances: Vec<_> = self.advance.iter().cloned().collect();
        if let Some(progress) = &self.source_progress
            && let Some(collection) = catalog.by_id(self.collection)
        {
            for range in &progress.ranges {
                advances.push(PositionAdvance {
                    source: collection.source_id(range.partition),
                    from: range.from,
                    to: range.to,
                });
            }
        }
        advances
    }
}

/// A compare-and-set on a source's position, which commits or fails together with its write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PositionAdvance {
    /// Whose position it is.
    pub source: SourceId,
    /// The write commits only if the source is at this position.
    pub from: u64,
    /// The position after the write.
    pub to: u64,
}

/// A committed tick, together with all the parts that it commits.
#[derive(Clone, Debug)]
pub struct Pack {
    /// The tick's timestamp.
    pub time: Timestamp,
    /// The edits of its DDL request, if it has one.
    pub edits: Vec<Edit>,
    /// The catalog after those edits.
    pub catalog: Arc<Catalog>,
    /// The collections that it writes, also those whose parts only another process reads.
    pub written: BTreeSet<CollectionId>,
    /// Its parts, in the order that they apply.
    pub parts: Vec<Part>,
    /// The size of those parts before compression.
    pub bytes: usize,
    /// Its writes whose rows are in a source's topic. A worker adds those rows to `parts`.
    pub in_place: Vec<Write>,
    /// Set if the workers are to checkpoint their state as of this tick.
    pub barrier: Option<CheckpointBarrier>,
    /// The watermark of each stream.
    pub watermarks: Watermarks,
}
