//! A tick: the record that closes time and commits writes. Its body is MessagePack.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Channel, HEADER_BYTES, Offset, Part, TICK, VERSION, encode_header, pack};
use crate::catalog::{Catalog, CollectionId, Edit};
use crate::event_time::{MaxEventTime, Watermarks};
use crate::{Result, Timestamp};

/// Numbers the elections. A coordinator's epoch is higher than that of all before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

/// Says that everything up to its timestamp is decided, and lists what commits.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tick {
    /// The timestamp up to which it closes time. It travels in the header.
    #[serde(skip)]
    pub time: Timestamp,
    /// The id of the cluster, so that nobody reads another cluster's log by mistake.
    pub cluster: u64,
    /// The epoch of the coordinator that wrote it.
    pub epoch: Epoch,
    /// The timestamp of the last tick that counted, as far as its writer knew.
    pub previous: Timestamp,
    /// The writes that it commits, in timestamp order.
    pub writes: Vec<Write>,
    /// The edits of one DDL request. A tick that has any has no writes.
    pub edits: Vec<Edit>,
    /// Set if the workers are to save their state as of this tick.
    pub mark: Option<Mark>,
    /// How far event time has come in each stream.
    pub watermarks: Watermarks,
}

/// Flags a tick for a checkpoint.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// For each data channel, an offset before which no later tick lists anything.
    ///
    /// Offsets are not in timestamp order, so parts of this tick and earlier ones may lie beyond it.
    pub replay_from: Vec<Offset>,
    /// The generation, if any, that goes no further than this tick.
    pub closes: Option<u64>,
}

impl Mark {
    /// Where a reader that starts after this tick starts in a data channel.
    pub fn start_of(&self, channel: u16) -> Offset {
        self.replay_from.get(usize::from(channel)).copied().unwrap_or(0)
    }
}

impl Tick {
    /// The message for the tick channel.
    pub fn encode(&self) -> Result<Bytes> {
        let mut bytes = vec![0; HEADER_BYTES];
        pack(self, &mut bytes)?;
        let header = encode_header(VERSION, TICK, self.time, crc32fast::hash(&bytes[HEADER_BYTES..]));
        bytes[..HEADER_BYTES].copy_from_slice(&header);
        Ok(bytes.into())
    }
}

/// A write whose parts are all in the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Write {
    /// Its timestamp.
    pub time: Timestamp,
    /// The collection that it was checked against.
    pub collection: CollectionId,
    /// Where its parts are, in the order that they apply.
    pub parts: Vec<(Channel, Offset)>,
    /// The source position that it moves.
    pub claim: Option<Claim>,
    /// The size of its parts, and so what it adds to a replay.
    pub bytes: u64,
    /// How far it takes event time, if its stream has one.
    pub reach: Option<MaxEventTime>,
    /// What it has read of a topic, if it is a source's.
    pub reading: Option<Reading>,
}

/// What one write of a source has read, in any number of partitions.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    /// The partitions that it moves. It commits only if each stands where its span starts.
    pub spans: Vec<Span>,
    /// For a stream with an event time, the end offset of every partition, as seen after the records were fetched.
    pub ends: Vec<u64>,
}

/// The part of a [`Reading`] that is of one partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Span {
    pub partition: u32,
    pub from: u64,
    pub to: u64,
    /// The highest event time among its rows.
    pub highest: Option<i64>,
}

impl Write {
    /// No less than the bytes that it adds to a tick.
    pub fn max_encoded_bytes(&self) -> usize {
        let name = self.claim.as_ref().map_or(0, |claim| match &claim.source {
            SourceId::Request { name, .. } | SourceId::Named { name, .. } => 64 + name.len(),
        });
        // The first write to a stream brings a new watermark with it.
        let reading = self.reading.as_ref().map_or(0, |reading| 64 + 40 * reading.spans.len() + 9 * reading.ends.len());
        40 + 16 * self.parts.len() + name + self.reach.map_or(0, |_| 48) + reading
    }

    /// All the positions that it moves.
    pub fn position_advances<'a>(&'a self, catalog: &'a Catalog) -> impl Iterator<Item = Claim> + 'a {
        let read =
            self.reading.as_ref().zip(catalog.by_id(self.collection)).into_iter().flat_map(|(reading, collection)| {
                reading.spans.iter().map(|&Span { partition, from, to, .. }| Claim {
                    source: collection.source_id(partition),
                    from,
                    to,
                })
            });
        self.claim.clone().into_iter().chain(read)
    }
}

/// Anything that has a position in a stream of writes, and so can be made exactly once.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum SourceId {
    /// One request of a client, which moves from 0 to 1. These sort first and by age, to expire.
    Request { issued_ms: u64, name: String },
    /// A source or a load. Its position goes when its collection is dropped.
    Named { collection: CollectionId, name: String, partition: u32 },
}

/// Makes a write commit only if its source stands at `from`, and moves the source to `to`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Claim {
    pub source: SourceId,
    pub from: u64,
    pub to: u64,
}

/// A tick that counted, with all that it commits.
#[derive(Clone, Debug)]
pub struct Pack {
    /// The tick's timestamp.
    pub time: Timestamp,
    /// Its DDL.
    pub edits: Vec<Edit>,
    /// The catalog after that DDL.
    pub catalog: Arc<Catalog>,
    /// Its parts, in the order that they apply.
    pub parts: Vec<Part>,
    /// The size of those parts in the log.
    pub bytes: usize,
    /// Its flag for a checkpoint.
    pub mark: Option<Mark>,
    /// How far event time has come in each stream.
    pub watermarks: Watermarks,
}
