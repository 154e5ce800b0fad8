//! What ties a collection to a Kafka topic: a source that fills it, or its being a sink.
//!
//! All that a replay or another proxy depends on is logged here, and changes only at a tick.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, Collection, Edit, Kind};
use crate::message::SourceId;
use crate::{Result, bail};

/// The options of a `WITH` clause.
pub type Options = BTreeMap<String, String>;

/// What Kafka knows of a record beside its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Metadata {
    Key,
    Headers,
    Topic,
    Partition,
    Offset,
    Timestamp,
}

impl Metadata {
    /// Every kind.
    pub const ALL: [Self; 6] = [Self::Key, Self::Headers, Self::Topic, Self::Partition, Self::Offset, Self::Timestamp];

    /// The types that its column may have, in words.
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

/// A collection's tie to its topic.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Connector {
    /// As they were written.
    pub options: Options,
    /// The columns that do not come from a record's value, by number.
    pub metadata: Vec<(usize, Metadata)>,
    /// What has been found out and decided since.
    pub course: ConnectorState,
}

/// Connectors are the same if they were written alike.
impl PartialEq for Connector {
    fn eq(&self, other: &Self) -> bool {
        (&self.options, &self.metadata) == (&other.options, &other.metadata)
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
    /// One for each partition.
    pub outsets: Vec<StartOffset>,
    /// Whether the script that made the source has yet to end.
    pub is_held: bool,
    /// Whether a user has paused it.
    pub is_paused: bool,
}

/// Where a source began to read a partition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StartOffset {
    /// With none, at the oldest record.
    pub offset: Option<u64>,
    /// The revision of its collection that decided so. Positions from before it no longer count.
    pub revision: u32,
}

/// One change to a [`Course`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Steer {
    /// Its script has ended.
    Release,
    Pause,
    /// Also has a source that has stopped try again.
    Resume,
    /// The topic with this id has gained partitions.
    Grow {
        topic_id: String,
        partitions: u32,
    },
    /// Starts these partitions over. If the topic is a new one, the others start at their oldest records.
    Reset {
        topic_id: String,
        partitions: u32,
        offsets: Vec<(u32, Option<u64>)>,
    },
}

impl ConnectorState {
    /// Applies a change, which makes this revision of its collection.
    pub fn steer(&mut self, steer: &Steer, revision: u32) {
        let anew = StartOffset { offset: None, revision };
        match steer {
            Steer::Release => self.is_held = false,
            Steer::Pause => self.is_paused = true,
            Steer::Resume => (self.is_held, self.is_paused) = (false, false),
            Steer::Grow { topic_id, .. } if *topic_id != self.topic_id => {}
            Steer::Grow { partitions, .. } => self.outsets.resize(self.outsets.len().max(*partitions as usize), anew),
            Steer::Reset { topic_id, partitions, offsets } => {
                if std::mem::replace(&mut self.topic_id, topic_id.clone()) != *topic_id {
                    self.outsets.clear();
                }
                self.outsets.resize(*partitions as usize, anew);
                for &(partition, offset) in offsets.iter().filter(|(partition, _)| partition < partitions) {
                    self.outsets[partition as usize] = StartOffset { offset, revision };
                }
            }
        }
    }
}

impl Collection {
    /// Its connector, if a topic fills it.
    pub fn source(&self) -> Option<&Connector> {
        self.connector.as_deref().filter(|_| self.kind != Kind::Sink)
    }

    /// What a partition's position is filed under. That is 0 at its outset, and then one above the next offset.
    pub fn source_id(&self, partition: u32) -> SourceId {
        let outset = self.source().and_then(|source| source.course.outsets.get(partition as usize));
        let name = format!("topic {}", outset.map_or(0, |outset| outset.revision));
        SourceId::Named { collection: self.id, name, partition }
    }

    /// Fails if it is a sink.
    pub fn check_readable(&self) -> Result<()> {
        if self.kind == Kind::Sink {
            bail!(Invalid, "{self} only writes to its topic; to read its rows too, make a view and a sink from that");
        }
        Ok(())
    }

    pub(super) fn steer(&self, steer: &Steer) -> Result<Option<Edit>> {
        let mut steered = self.next_revision();
        let (Some(old), Some(new)) = (&self.connector, &mut steered.definition.connector) else {
            bail!(Invalid, "{self} has no source; SHOW SOURCES lists those that have");
        };
        if self.kind == Kind::Sink && !matches!(steer, Steer::Grow { .. }) {
            bail!(Invalid, "{self} is no source; SHOW SOURCES lists those");
        }
        new.course.steer(steer, steered.revision);
        Ok((new.course != old.course || matches!(steer, Steer::Resume)).then(|| Edit::Alter(Arc::new(steered))))
    }
}

impl Catalog {
    /// Why a collection's source is not to read just now, if it is not.
    pub fn idleness(&self, collection: &Collection) -> Option<&'static str> {
        let is_read = || self.views_on(collection.id).next().is_some() || self.reader_of(&collection.name).is_some();
        match &collection.source()?.course {
            ConnectorState { is_paused: true, .. } => Some("paused"),
            ConnectorState { is_held: true, .. } => Some("waiting for its script to end, or for ALTER SOURCE … RESUME"),
            _ if collection.kind == Kind::Stream && !is_read() => Some("waiting for a view, sink or graph to read it"),
            _ => None,
        }
    }
}
