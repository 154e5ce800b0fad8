//! The changes to the catalog that ticks carry. They are validated before they are logged, so applying one cannot fail.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::collection::Collection;
use super::database::Database;
use super::failure::FailedView;
use super::hidden::Promotion;
use super::index::Index;
use super::partition::{LoadState, Partition};
use super::plain_view::PlainView;
use crate::Timestamp;
use crate::ids::CollectionId;

/// One logged change to the catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    /// Creates a collection.
    Create(Arc<Collection>),
    /// Drops a collection, and its partitions and indexes with it.
    Drop {
        /// The collection's id.
        id: CollectionId,
        /// Its full name.
        name: String,
    },
    /// Starts a graph, or records a new version of one that runs.
    StartGraph(GraphRecord),
    /// Stops the graph of this name.
    StopGraph(String),
    /// Replaces a collection with a later revision, which has the same columns and perhaps more after them. Names may differ.
    Alter(Arc<Collection>),
    /// Creates a partition.
    CreatePartition(CollectionId, Partition),
    /// Drops a partition, and deletes its rows.
    DropPartition {
        /// The partition's table.
        collection: CollectionId,
        /// The partition's id.
        id: u64,
        /// The partition's name.
        name: String,
    },
    /// Creates an index, or replaces the one with its id.
    CreateIndex(CollectionId, Index),
    /// Drops an index.
    DropIndex {
        /// The index's collection.
        collection: CollectionId,
        /// The index's id.
        id: u64,
    },
    /// Sets which partitions of a collection are loaded.
    Load(CollectionId, LoadState),
    /// Creates a database, or replaces the one of its name.
    CreateDatabase(Database),
    /// Drops the empty database of this name.
    DropDatabase(String),
    /// Creates an alias, or points it at another collection.
    SetAlias(String, CollectionId),
    /// Drops an alias.
    DropAlias(String),
    /// Records that a view, which the same tick drops, has failed.
    RecordFailure(Arc<FailedView>),
    /// Removes the record of a failed view.
    ForgetFailure(CollectionId),
    /// Creates a plain view, or replaces the one of its name.
    SetPlainView(Arc<PlainView>),
    /// Drops the plain view of this name.
    DropPlainView(String),
    /// Gives a view or sink the query and the state of its new version.
    Replace(Replace),
}

/// The promotion of a new version.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Replace {
    /// The view or sink from this tick on. It has the new version's id if that is only renamed.
    pub view: Arc<Collection>,
    /// The id of the new version.
    pub new_version: CollectionId,
    /// The full name that it had.
    pub new_version_name: String,
    /// How the view's rows change.
    pub promotion: Promotion,
    /// The collection whose rows the view loses, if any: its own, or those of its old version.
    pub old_rows: Option<CollectionId>,
}

/// What the catalog knows of a graph. Its code is in the workers' binary.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GraphRecord {
    /// Its name.
    pub name: String,
    /// The version that its author gave it.
    pub version: u32,
    /// A hash of its nodes and edges.
    #[serde(rename = "shape")]
    pub topology_hash: u64,
    /// The collections that it reads, each with the tick since which it has read it. The coordinator sets those ticks.
    pub inputs: BTreeMap<String, Timestamp>,
    /// The tables that it gives to one node alone, by node and table, each with the tick since which it has.
    #[serde(default)]
    pub node_inputs: BTreeMap<String, BTreeMap<String, Timestamp>>,
    /// Its outputs that have an event time, each with the collections whose lowest watermark it follows.
    #[serde(default)]
    pub timed_outputs: BTreeMap<String, Vec<String>>,
}

impl GraphRecord {
    /// Whether both records describe the same code.
    pub fn is_same(&self, other: &Self) -> bool {
        self.version == other.version && self.topology_hash == other.topology_hash
    }
}
