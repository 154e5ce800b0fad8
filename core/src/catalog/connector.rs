//! Connectors, which tie a collection to a Kafka topic: as the source that fills it, or as a sink.
//!
//! Everything that a replay or another proxy depends on is logged here, and changes only at a tick.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

/// The options of a `WITH` clause.
// RENAME: ConnectorOptions
pub type Options = BTreeMap<String, String>;

/// A field of a Kafka record other than its value, as in `METADATA FROM`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
// RENAME: MetadataField
pub enum Metadata {
    /// The record's key.
    Key,
    /// The record's headers.
    Headers,
    /// The name of its topic.
    Topic,
    /// Its partition.
    Partition,
    /// Its offset.
    Offset,
    /// Its timestamp.
    Timestamp,
}

impl Metadata {
    /// Every field.
    pub const ALL: [Self; 6] = [Self::Key, Self::Headers, Self::Topic, Self::Partition, Self::Offset, Self::Timestamp];

    /// The SQL types that a column of this field may have, for error messages.
    // RENAME: allowed_types
    pub fn types(self) -> &'static str {
        match self {
            Self::Key => "what its format holds",
            Self::Headers => "MAP(TEXT, TEXT), MAP(TEXT, BYTEA) or JSON",
            Self::Topic => "TEXT",
            Self::Partition => "INT or BIGINT",
            Self::Offset => "BIGINT",
            Self::Timestamp => "TIMESTAMP, TIMESTAMPTZ or BIGINT",
        }
    }
}

impl fmt::Display for Metadata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A collection's connection to its topic.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Connector {
    /// The options, as the user wrote them.
    pub options: Options,
    /// The columns that do not come from a record's value, by index.
    pub metadata: Vec<(usize, Metadata)>,
    /// What has been discovered and decided since the connector was created.
    #[serde(rename = "course")]
    // RENAME: state
    pub course: ConnectorState,
}

/// Connectors are equal if their definitions are, whatever their state.
impl PartialEq for Connector {
    fn eq(&self, other: &Self) -> bool {
        self.options == other.options && self.metadata == other.metadata
    }
}

impl Eq for Connector {}

impl Connector {
    /// The name of its topic.
    pub fn topic(&self) -> &str {
        self.options.get("topic").map_or("", String::as_str)
    }

    /// How many of the topic's partitions it reads or writes.
    pub fn partitions(&self) -> u32 {
        self.course.outsets.len() as u32
    }
}

/// The state of a connector.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConnectorState {
    /// The brokers' id for the topic.
    pub topic_id: String,
    /// Where reading starts in each partition.
    #[serde(rename = "outsets")]
    // RENAME: start_offsets
    pub outsets: Vec<StartOffset>,
    /// Whether the source waits for the end of the script that created it.
    pub is_held: bool,
    /// Whether a user has paused the source.
    pub is_paused: bool,
}

/// Where a source began to read a partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StartOffset {
    /// The first offset. With none, the source starts at the oldest record.
    pub offset: Option<u64>,
    /// The revision of the collection that set this offset. Positions from earlier revisions are ignored.
    pub revision: u32,
}

/// A change to a [`ConnectorState`].
#[derive(Clone, Debug, Serialize, Deserialize)]
// RENAME: SourceCommand
pub enum Steer {
    /// Starts the source, because the script that created it has ended.
    Release,
    /// Pauses the source.
    Pause,
    /// Resumes the source. One that has stopped on an error tries again.
    Resume,
    /// Records that the topic has gained partitions.
    #[serde(rename = "Grow")]
    // RENAME: AddPartitions
    Grow {
        /// The topic's id. The command is ignored if the connector has another.
        topic_id: String,
        /// The new number of partitions.
        partitions: u32,
    },
    /// Restarts some partitions. If the topic is a new one, the others start at their oldest records.
    Reset {
        /// The topic's id.
        topic_id: String,
        /// The number of partitions that the topic has.
        partitions: u32,
        /// The partitions to restart, each with its offset. With no offset, it starts at its oldest record.
        offsets: Vec<(u32, Option<u64>)>,
    },
}

impl ConnectorState {
    /// Applies a command. `revision` is the revision of the collection that results from it.
    // RENAME: apply
    pub fn steer(&mut self, command: &Steer, revision: u32) {
        let from_oldest = StartOffset { offset: None, revision };
        match command {
            Steer::Release => self.is_held = false,
            Steer::Pause => self.is_paused = true,
            Steer::Resume => {
                self.is_held = false;
                self.is_paused = false;
            }
            Steer::Grow { topic_id, partitions } => {
                if *topic_id == self.topic_id && *partitions as usize > self.outsets.len() {
                    self.outsets.resize(*partitions as usize, from_oldest);
                }
            }
            Steer::Reset { topic_id, partitions, offsets } => {
                if *topic_id != self.topic_id {
                    self.topic_id.clone_from(topic_id);
                    self.outsets.clear();
                }
                self.outsets.resize(*partitions as usize, from_oldest);
                for &(partition, offset) in offsets.iter().filter(|(partition, _)| partition < partitions) {
                    self.outsets[partition as usize] = StartOffset { offset, revision };
                }
            }
        }
    }
}
