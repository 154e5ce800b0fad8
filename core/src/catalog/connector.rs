//! Connectors, which tie a collection to another system: as the source that fills it, or as a sink.
//!
//! Everything that a replay or another proxy depends on is logged here, and changes only at a tick.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::projection::Projection;

/// The options of a `WITH` clause.
pub type ConnectorOptions = BTreeMap<String, String>;

/// A field of a Kafka record other than its value, as in `METADATA FROM`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MetadataField {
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

impl MetadataField {
    /// Every field.
    pub const ALL: [Self; 6] = [Self::Key, Self::Headers, Self::Topic, Self::Partition, Self::Offset, Self::Timestamp];

    /// The SQL types that a column of this field may have, for error messages.
    pub fn allowed_types(self) -> &'static str {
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

impl fmt::Display for MetadataField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// The value of the option `connector`. Only sinks have another than Kafka.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectorKind {
    /// A Kafka topic.
    Kafka,
    /// A table in PostgreSQL.
    Postgres,
    /// Files in a folder or in S3.
    File,
}

/// A collection's connection to its topic, table or folder.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Connector {
    /// The options, as the user wrote them.
    pub options: ConnectorOptions,
    /// The columns that do not come from a record's value, by index.
    pub metadata: Vec<(usize, MetadataField)>,
    /// What has been discovered and decided since the connector was created.
    #[serde(rename = "course")]
    pub state: ConnectorState,
    /// Set for a source with `replay = 'topic'`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub in_place: Option<InPlace>,
}

/// The state of a source that is read in place: its rows are not logged, and a replay fetches them from its topic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InPlace {
    /// What the stream's readers read. Other columns and fields are not decoded, and are NULL.
    pub projection: Projection,
    /// A replay skips what the topic has lost of the writes under earlier revisions than this one.
    pub skips_lost_before: u32,
}

impl Default for InPlace {
    fn default() -> Self {
        Self { projection: Projection::NO_FIELDS, skips_lost_before: 0 }
    }
}

/// Connectors are equal if their definitions are, whatever their state.
impl PartialEq for Connector {
    fn eq(&self, other: &Self) -> bool {
        self.options == other.options && self.metadata == other.metadata
    }
}

impl Eq for Connector {}

impl Connector {
    /// What it connects to. A name that is not known counts as Kafka, whose options refuse it.
    pub fn kind(&self) -> ConnectorKind {
        match self.options.get("connector").map(|name| name.to_lowercase()).as_deref() {
            Some("postgres" | "postgresql") => ConnectorKind::Postgres,
            Some("file") => ConnectorKind::File,
            _ => ConnectorKind::Kafka,
        }
    }

    /// The name of its topic, table or folder.
    pub fn location(&self) -> &str {
        let option = match self.kind() {
            ConnectorKind::Kafka => "topic",
            ConnectorKind::Postgres => "table",
            ConnectorKind::File => "path",
        };
        self.options.get(option).map_or("", String::as_str)
    }

    /// The name of its topic.
    pub fn topic(&self) -> &str {
        self.options.get("topic").map_or("", String::as_str)
    }

    /// How many of the topic's partitions it reads or writes. A sink with no topic has one for each lane.
    pub fn partitions(&self) -> u32 {
        self.state.start_offsets.len() as u32
    }
}

/// The state of a connector.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConnectorState {
    /// The brokers' id for the topic. For a sink with no topic, the random id under which it is registered at its destination.
    pub topic_id: String,
    /// Where reading starts in each partition.
    #[serde(rename = "outsets")]
    pub start_offsets: Vec<StartOffset>,
    /// Whether the source waits for the end of the script that created it.
    pub is_held: bool,
    /// Whether a user has paused the source.
    pub is_paused: bool,
    /// The topic in which a sink records its progress.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress_topic: Option<ProgressTopic>,
}

/// Tells a sink's progress topic from a later one of the same name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProgressTopic {
    /// The id of the cluster that used the topic. A cluster that is restored from a backup starts its progress anew.
    pub cluster: u64,
    /// The brokers' id for the topic.
    pub topic_id: String,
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
pub enum SourceCommand {
    /// Starts the source, because the script that created it has ended.
    Release,
    /// Pauses the source.
    Pause,
    /// Resumes the source. One that has stopped on an error tries again.
    Resume,
    /// Records that the topic has gained partitions.
    #[serde(rename = "Grow")]
    AddPartitions {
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
    /// Records a sink's progress topic. The command is ignored if the sink has one in that cluster.
    SetProgressTopic(ProgressTopic),
    /// Lets a replay go on without the records that have been read in place so far, if the topic has lost them.
    SkipLost,
}

impl ConnectorState {
    /// The id of the topic that has a sink's progress in this cluster, if that has been recorded.
    pub fn progress_topic_id(&self, cluster: u64) -> Option<&str> {
        self.progress_topic.as_ref().filter(|topic| topic.cluster == cluster).map(|topic| topic.topic_id.as_str())
    }

    /// Applies a command. `revision` is the revision of the collection that results from it.
    pub fn apply(&mut self, command: &SourceCommand, revision: u32) {
        let from_oldest = StartOffset { offset: None, revision };
        match command {
            SourceCommand::Release => self.is_held = false,
            SourceCommand::SkipLost => {}
            SourceCommand::Pause => self.is_paused = true,
            SourceCommand::Resume => {
                self.is_held = false;
                self.is_paused = false;
            }
            SourceCommand::AddPartitions { topic_id, partitions } => {
                if *topic_id == self.topic_id && *partitions as usize > self.start_offsets.len() {
                    self.start_offsets.resize(*partitions as usize, from_oldest);
                }
            }
            SourceCommand::SetProgressTopic(topic) => {
                if self.progress_topic_id(topic.cluster).is_none() {
                    self.progress_topic = Some(topic.clone());
                }
            }
            SourceCommand::Reset { topic_id, partitions, offsets } => {
                if *topic_id != self.topic_id {
                    self.topic_id.clone_from(topic_id);
                    self.start_offsets.clear();
                }
                self.start_offsets.resize(*partitions as usize, from_oldest);
                for &(partition, offset) in offsets.iter().filter(|(partition, _)| partition < partitions) {
                    self.start_offsets[partition as usize] = StartOffset { offset, revision };
                }
            }
        }
    }
}
