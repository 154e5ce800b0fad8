//! The ids that the catalog, plans and messages share. All of them are stored, so their encodings are frozen.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Identifies a collection. Ids are never reused: a collection that is dropped and created again gets a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CollectionId(pub u64);

impl CollectionId {
    /// The id of the table `dead_letters`.
    pub const DEAD_LETTERS: Self = Self(0);
}

/// One ordered log: a one-partition Kafka topic, or its equivalent in the embedded log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "u16", into = "u16")]
pub enum Channel {
    /// The channel of ticks.
    Ticks,
    /// One of the pool of data channels, which carry parts.
    Data(u16),
}

impl From<u16> for Channel {
    fn from(number: u16) -> Self {
        number.checked_sub(1).map_or(Self::Ticks, Self::Data)
    }
}

impl From<Channel> for u16 {
    fn from(channel: Channel) -> Self {
        match channel {
            Channel::Ticks => 0,
            Channel::Data(number) => number + 1,
        }
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ticks => f.write_str("the tick channel"),
            Self::Data(number) => write!(f, "channel {number}"),
        }
    }
}

/// A message's position in its channel, counted from 0.
pub type Offset = u64;

/// Numbers the coordinator elections. A coordinator's epoch is higher than those of all its predecessors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

/// Identifies a writer whose position is tracked, which makes its writes exactly-once.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum SourceId {
    /// One client request, whose position moves from 0 to 1. Requests sort first, oldest first, so that they are cheap
    /// to expire.
    Request {
        /// When the client says that it issued the request, in Unix milliseconds.
        issued_ms: u64,
        /// The client's id for the request.
        name: String,
    },
    /// A source or a file load. Its position is deleted when its collection is dropped.
    Named {
        /// The collection that it writes.
        collection: CollectionId,
        /// Its name within the collection.
        name: String,
        /// The partition of its input. Each has its own position.
        partition: u32,
    },
}
