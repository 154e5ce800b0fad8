//! The requests with which proxies ask the coordinator to change the catalog.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::properties::{PropertyChanges, PropertyOwner};
use crate::Timestamp;
use crate::catalog::connector::{ConnectorState, SourceCommand};
use crate::catalog::definition::{CollectionKind, Definition};
use crate::catalog::edit::GraphRecord;
use crate::catalog::failure::ViewFailure;
use crate::catalog::hidden::BackfillTarget;
use crate::catalog::index::IndexDefinition;
use crate::catalog::plain_view::PlainView;
use crate::event_time::WatermarkOptions;
use crate::expr::Constant;
use crate::ids::CollectionId;
use crate::schema::{Column, Properties};

/// What a `CREATE` does if its name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfExists {
    /// Fail.
    Fail,
    /// Keep what exists.
    Keep,
    /// Keep what exists if its definition is the same, and otherwise fail with the difference.
    MustMatch,
    /// Keep a view, a sink or an alias if its definition is the same, and otherwise replace it.
    Replace,
}

/// A request to change the catalog. It takes effect whole, at one tick, or not at all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum DdlRequest {
    /// Creates a collection.
    Create(Definition, IfExists),
    /// Drops collections.
    Drop {
        /// Their full names.
        names: Vec<String>,
        /// The kind that all of them must have.
        kind: CollectionKind,
        /// Whether names that do not exist are skipped.
        if_exists: bool,
        /// Whether the views that read them are dropped too.
        cascade: bool,
    },
    /// Stops graphs, drops, creates and widens collections, and starts graphs, in that order.
    Install {
        /// The names of the graphs to stop.
        stop: Vec<String>,
        /// The collections to drop.
        drop: Vec<CollectionId>,
        /// The collections to create.
        create: Vec<Definition>,
        /// The graphs to start.
        start: Vec<GraphRecord>,
        /// The columns that outputs gain. They are NULL in the existing rows.
        add_columns: Vec<(CollectionId, Vec<Column>)>,
        /// The graphs that get the history of their streams, if they are new.
        backfills: Vec<(String, Backfill)>,
    },
    /// Changes the collection of this name or alias.
    Alter(String, Alteration),
    /// Creates a database of this name.
    CreateDatabase(String, Properties, IfExists),
    /// Drops an empty database.
    DropDatabase {
        /// Its name.
        name: String,
        /// Whether to succeed if it does not exist.
        if_exists: bool,
    },
    /// Creates an alias.
    CreateAlias {
        /// The alias's full name.
        alias: String,
        /// The full name of its collection.
        collection: String,
        /// What to do if the alias exists.
        if_exists: IfExists,
    },
    /// Points an existing alias at another collection.
    MoveAlias {
        /// The alias's full name.
        alias: String,
        /// The full name of its new collection.
        collection: String,
    },
    /// Drops an alias.
    DropAlias {
        /// Its full name.
        alias: String,
        /// Whether to succeed if it does not exist.
        if_exists: bool,
    },
    /// Fails a view or sink, and all that depends on it.
    Fail(ViewFailure),
    /// Stops the graphs of these names, and fails their outputs and all that depends on those.
    Suspend(Vec<String>),
    /// Builds a failed view, sink or output of a graph anew, and all that have failed downstream of it.
    Resume {
        /// Its full name.
        name: String,
        /// The kind that it must have.
        kind: CollectionKind,
        /// How many views and sinks had failed when the request was made, which bounds the ids that it needs.
        failed_count: u64,
    },
    /// Creates a plain view.
    CreatePlainView(PlainView, IfExists),
    /// Renames a table, a stream or a plain view, or a column.
    Rename(Rename),
    /// Creates a view or sink that is backfilled, or starts to replace one.
    CreateView(ViewRequest),
    /// Takes a replacement or a backfill one step on.
    Build(BuildStep),
    /// Changes the properties of a collection, an index or a database.
    SetProperties(PropertyOwner, PropertyChanges),
}

/// A view or sink, and how it is to be built. The latter is no part of its definition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ViewRequest {
    /// The view or sink.
    pub definition: Definition,
    /// What to do if its name is taken.
    pub if_exists: IfExists,
    /// Set if it gets the history of its streams.
    pub backfill: Option<Backfill>,
    /// Whether it may replace one whose state it cannot keep, although that is being read.
    pub discards_state: bool,
    /// Whether it replaces one that has the same definition too.
    pub is_forced: bool,
}

/// Where a backfill starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Backfill {
    /// As the user wrote it.
    pub from: String,
    /// What that means in each stream's topic. The proxy asks the brokers.
    pub starts: BTreeMap<CollectionId, ConnectorState>,
}

impl Backfill {
    /// One for which the brokers have not been asked yet.
    pub fn unresolved(from: String) -> Self {
        Self { from, starts: BTreeMap::new() }
    }
}

/// A step of a replacement or a backfill. Any proxy may ask for it, and one that is no longer due changes nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum BuildStep {
    /// Pauses the sources that a backfill has nearly reached.
    PauseSources(BackfillTarget),
    /// Lets them go on, as it has taken too long to reach them.
    ResumeSources(BackfillTarget),
    /// Ends a backfill that has reached them.
    HandOver {
        /// What it feeds.
        target: BackfillTarget,
        /// The tick since which the positions that it has reached must have stood still.
        paused_at: Timestamp,
    },
    /// Makes this new version take the place of its view or sink.
    Promote(CollectionId),
    /// Fails a new version that cannot be promoted.
    Fail(ViewFailure),
    /// Drops the new version of a view or sink.
    Cancel {
        /// The full name of the view or sink.
        name: String,
        /// The kind that it must have.
        kind: CollectionKind,
    },
}

/// A `RENAME`, with what it does to the text of the views and sinks that read its subject.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rename {
    /// The full name of the collection or plain view.
    pub name: String,
    /// What gets which name.
    pub what: Renamed,
    /// One for each reader. The request is refused if another has appeared since.
    pub readers: Vec<NewText>,
}

/// What a `RENAME` changes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Renamed {
    /// The name of the collection or plain view.
    Whole {
        /// Its new full name.
        to: String,
    },
    /// The name of a column.
    Column {
        /// Its name so far.
        from: String,
        /// Its new name.
        to: String,
    },
}

/// The text of a view or sink, before and after a `RENAME`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewText {
    /// The view or sink.
    pub id: CollectionId,
    /// Its text before.
    pub old: String,
    /// Its text after, which may be the same.
    pub new: String,
}

impl DdlRequest {
    /// How many new ids the request may use.
    pub fn ids_needed(&self) -> u64 {
        match self {
            Self::Create(..) | Self::CreatePlainView(..) | Self::CreateDatabase(..) => 1,
            Self::Alter(_, Alteration::CreatePartition(..) | Alteration::CreateIndex(..)) => 1,
            Self::Install { create, backfills, .. } => {
                (create.len() + backfills.iter().map(|(_, backfill)| backfill.starts.len()).sum::<usize>()) as u64
            }
            Self::CreateView(view) => 2 + view.backfill.as_ref().map_or(0, |backfill| backfill.starts.len() as u64),
            Self::Resume { failed_count, .. } => *failed_count,
            _ => 0,
        }
    }

    /// The definition of the collection that it creates or replaces, if that is all that it does.
    pub fn definition_mut(&mut self) -> Option<&mut Definition> {
        match self {
            Self::Create(definition, _) | Self::CreateView(ViewRequest { definition, .. }) => Some(definition),
            _ => None,
        }
    }

    /// The request's [`IfExists`], if it creates something.
    pub fn if_exists_mut(&mut self) -> Option<&mut IfExists> {
        use Alteration::{AddColumn, CreateIndex, CreatePartition};
        match self {
            Self::Create(_, if_exists)
            | Self::CreateView(ViewRequest { if_exists, .. })
            | Self::CreatePlainView(_, if_exists)
            | Self::CreateDatabase(.., if_exists)
            | Self::CreateAlias { if_exists, .. }
            | Self::Alter(_, AddColumn(.., if_exists) | CreatePartition(_, if_exists) | CreateIndex(_, if_exists)) => {
                Some(if_exists)
            }
            _ => None,
        }
    }
}

/// One change to a collection.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Alteration {
    /// Adds a column. The existing rows get the constant's value in it.
    AddColumn(Column, Constant, IfExists),
    /// Creates a partition of this name.
    CreatePartition(String, IfExists),
    /// Drops a partition, and deletes its rows.
    DropPartition {
        /// Its name.
        name: String,
        /// Whether to succeed if it does not exist.
        if_exists: bool,
    },
    /// Creates an index.
    CreateIndex(IndexDefinition, IfExists),
    /// Drops an index.
    DropIndex {
        /// Its name.
        name: String,
        /// Whether to succeed if it does not exist.
        if_exists: bool,
    },
    /// Loads or releases partitions, for Milvus clients.
    Load {
        /// Their names. With none, it applies to the whole collection.
        partitions: Vec<String>,
        /// Whether to load them, rather than release them.
        loaded: bool,
    },
    /// Changes the state of the collection's connector.
    #[serde(rename = "Steer")]
    Source(SourceCommand),
    /// Changes how a stream's watermark moves.
    SetWatermarkOptions(WatermarkOptions),
    /// Has a stream's watermark start again from its next rows.
    ResetWatermark,
}
