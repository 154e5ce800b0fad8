//! What exists: databases, collections and graphs, and the edits by which ticks change them.
//!
//! A [`Request`] is checked once, by the coordinator, into [`Edit`]s. Edits are logged and cannot
//! fail, so everyone who applies the same ticks holds the same catalog.

mod alter;
mod collection;
mod connector;
mod index;
mod names;
mod partition;
mod request;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::alter::Alteration;
use self::alter::CollectionDetails;
pub use self::collection::{Collection, CollectionId, Definition, Kind, Writer, check_name};
pub use self::connector::{Connector, ConnectorState, Metadata, Options, StartOffset, Steer};
pub use self::index::{Index, Metric, NewIndex};
pub use self::names::{DEFAULT_DATABASE, Database, qualified, quote_name, split_name};
pub use self::partition::{DEFAULT_PARTITION, Load, PARTITION_COLUMN, Partition};
pub use self::request::{IfExists, Request};
use crate::schema::{Column, Properties, Type};
use crate::{Result, Timestamp, err};

/// The name of the table that holds the rows on which something failed.
pub const DEAD_LETTERS: &str = "dead_letters";

/// What the log knows of a graph. Its code is in the workers' binary.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GraphRecord {
    /// Its name.
    pub name: String,
    /// The number that its author gave.
    pub version: u32,
    /// A hash of its nodes and edges.
    pub shape: u64,
    /// The collections that it reads, each with the tick since which it has. [`Catalog::plan`] sets those.
    pub inputs: BTreeMap<String, Timestamp>,
}

impl GraphRecord {
    /// Whether both stand for the same code.
    pub fn is_same(&self, other: &Self) -> bool {
        (self.version, self.shape) == (other.version, other.shape)
    }
}

/// One logged change to the catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Edit {
    Create(Arc<Collection>),
    /// Drops a collection, and its partitions and indexes with it.
    Drop {
        id: CollectionId,
        name: String,
    },
    /// Starts a graph, or records a new version of one that runs.
    StartGraph(GraphRecord),
    StopGraph(String),
    /// Puts a later revision in a collection's place. It has the same columns, and perhaps more after them.
    Alter(Arc<Collection>),
    CreatePartition(CollectionId, Partition),
    /// Drops a partition, and deletes its rows.
    DropPartition {
        collection: CollectionId,
        id: u64,
        name: String,
    },
    CreateIndex(CollectionId, Index),
    DropIndex {
        collection: CollectionId,
        id: u64,
    },
    Load(CollectionId, Load),
    CreateDatabase(Database),
    DropDatabase(String),
    SetAlias(String, CollectionId),
    DropAlias(String),
}

/// All collections and graphs, as of one tick.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Vec<Edit>", into = "Vec<Edit>")]
pub struct Catalog {
    by_id: BTreeMap<CollectionId, Arc<Collection>>,
    by_name: BTreeMap<Arc<str>, Arc<Collection>>,
    graphs: BTreeMap<String, GraphRecord>,
    /// Each input of each view, with that view.
    readings: BTreeSet<(CollectionId, CollectionId)>,
    details: BTreeMap<CollectionId, Arc<CollectionDetails>>,
    databases: BTreeMap<String, Database>,
    aliases: BTreeMap<String, CollectionId>,
}

impl Default for Catalog {
    /// The catalog before the first tick, which holds only `dead_letters`.
    fn default() -> Self {
        let columns =
            [("failed_at", Type::TimestampTz), ("node", Type::Text), ("reason", Type::Text), ("input", Type::Json)];
        let columns = columns.map(|(name, kind)| Column::new(name, kind, false)).to_vec();
        let definition =
            Definition { writer: Writer::System, ..Definition::new(DEAD_LETTERS, Kind::Table, columns, 1) };
        let (by_id, by_name, graphs, readings) = Default::default();
        let (details, databases, aliases) = Default::default();
        let mut catalog = Self { by_id, by_name, graphs, readings, details, databases, aliases };
        catalog.apply(&Edit::CreateDatabase(Database::default()));
        catalog.apply(&Edit::Create(Arc::new(Collection::new(CollectionId(0), definition, 0, Timestamp::MIN))));
        catalog
    }
}

impl From<Vec<Edit>> for Catalog {
    fn from(edits: Vec<Edit>) -> Self {
        let mut catalog = Self::default();
        edits.iter().for_each(|edit| catalog.apply(edit));
        catalog
    }
}

impl From<Catalog> for Vec<Edit> {
    fn from(catalog: Catalog) -> Self {
        let details = catalog.by_id.values().zip(catalog.details.values());
        let details = Vec::from_iter(details.flat_map(|(collection, details)| details.edits(collection)));
        let collections = catalog.by_id.into_values().filter(|collection| collection.writer != Writer::System);
        let mut edits: Self = collections.map(Edit::Create).chain(details).collect();
        edits.extend(catalog.databases.into_values().map(Edit::CreateDatabase));
        edits.extend(catalog.aliases.into_iter().map(|(alias, id)| Edit::SetAlias(alias, id)));
        edits.extend(catalog.graphs.into_values().map(Edit::StartGraph));
        edits
    }
}

impl Catalog {
    /// The collection with this id, unless it has been dropped.
    pub fn by_id(&self, id: CollectionId) -> Option<&Arc<Collection>> {
        self.by_id.get(&id)
    }

    /// The collection of this name, if there is one.
    pub fn find(&self, name: &str) -> Option<&Arc<Collection>> {
        self.by_name.get(name)
    }

    /// The collection of this name.
    pub fn get(&self, name: &str) -> Result<&Arc<Collection>> {
        self.find(name).ok_or_else(|| {
            let alike = self.by_name.keys().find(|known| known.to_lowercase() == name.to_lowercase());
            match (self.aliased(name), alike, quote_name(name)) {
                (Some(real), _, name) => err!(Invalid, "{name} is an alias of {real}; here, use its real name"),
                (_, Some(alike), name) => err!(NotFound, "{name} does not exist; did you mean {}?", quote_name(alike)),
                (_, None, name) => err!(NotFound, "{name} does not exist; SHOW COLLECTIONS lists what does"),
            }
        })
    }

    /// All collections, by name.
    pub fn collections(&self) -> impl Iterator<Item = &Arc<Collection>> {
        self.by_name.values()
    }

    /// All graphs that have been started, by name.
    pub fn graphs(&self) -> &BTreeMap<String, GraphRecord> {
        &self.graphs
    }

    /// The collections that a graph writes.
    pub fn outputs_of<'a>(&'a self, graph: &'a str) -> impl Iterator<Item = &'a Arc<Collection>> {
        self.collections().filter(move |collection| matches!(&collection.writer, Writer::Graph(name) if name == graph))
    }

    /// A graph that reads the named collection, if any does.
    pub fn reader_of(&self, name: &str) -> Option<&GraphRecord> {
        self.graphs.values().find(|graph| graph.inputs.contains_key(name))
    }

    /// The views that read a collection.
    pub fn views_on(&self, id: CollectionId) -> impl Iterator<Item = &Arc<Collection>> {
        let readings = self.readings.range((id, CollectionId(0))..=(id, CollectionId(u64::MAX)));
        readings.filter_map(|&(_, view)| self.by_id(view))
    }

    /// Changes a collection's details. The meta table still has those of dropped ones, which change nothing.
    fn update_details<T>(&mut self, id: CollectionId, change: impl FnOnce(&mut CollectionDetails) -> T) {
        if let Some(details) = self.details.get_mut(&id) {
            change(Arc::make_mut(details));
        }
    }

    /// Applies a logged edit.
    pub fn apply(&mut self, edit: &Edit) {
        match edit {
            Edit::Create(collection) | Edit::Alter(collection) => {
                self.details.entry(collection.id).or_insert_with(|| Arc::new(CollectionDetails::new(collection)));
                self.readings.extend(collection.readings());
                self.by_id.insert(collection.id, collection.clone());
                self.by_name.insert(collection.name.as_str().into(), collection.clone());
            }
            Edit::Drop { id, name } => {
                self.by_id
                    .remove(id)
                    .iter()
                    .flat_map(|old| old.readings())
                    .for_each(|one| _ = self.readings.remove(&one));
                self.by_name.remove(name.as_str());
                self.details.remove(id);
            }
            Edit::StartGraph(graph) => drop(self.graphs.insert(graph.name.clone(), graph.clone())),
            Edit::StopGraph(name) => drop(self.graphs.remove(name)),
            Edit::CreatePartition(id, new) => {
                self.update_details(*id, |it| it.partitions.insert(new.name.clone(), new.clone()))
            }
            Edit::DropPartition { collection, name, .. } => {
                self.update_details(*collection, |it| it.partitions.remove(name))
            }
            Edit::CreateIndex(id, new) => self.update_details(*id, |it| it.indexes.insert(new.id, new.clone())),
            Edit::DropIndex { collection, id } => self.update_details(*collection, |it| it.indexes.remove(id)),
            Edit::Load(id, load) => self.update_details(*id, |it| it.load.clone_from(load)),
            Edit::CreateDatabase(new) => drop(self.databases.insert(new.name.clone(), new.clone())),
            Edit::DropDatabase(name) => drop(self.databases.remove(name)),
            Edit::SetAlias(alias, id) => drop(self.aliases.insert(alias.clone(), *id)),
            Edit::DropAlias(alias) => drop(self.aliases.remove(alias)),
        }
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn definition(key: &[&str]) -> Definition {
        let columns = vec![Column::new("id", Type::Int64, true), Column::new("text", Type::Text, true)];
        Definition::new("t", Kind::Table, columns, 4).keyed_by(key).unwrap()
    }

    pub fn table(key: &[&str]) -> Collection {
        Collection::new(CollectionId(1), definition(key), 0, Timestamp::MIN)
    }

    #[test]
    fn a_repeated_definition_is_left_alone_and_a_changed_one_shows_how() {
        let mut catalog = Catalog::default();
        catalog.apply(&Edit::Create(Arc::new(table(&["id"]))));
        let plan = |definition| catalog.plan(&Request::Create(definition, IfExists::MustMatch), 2, Timestamp::MIN);
        assert!(plan(definition(&["id"])).unwrap().is_empty());
        assert_eq!(
            plan(definition(&[])).unwrap_err().to_string(),
            "table t already exists with another definition:\n  - id BIGINT NOT NULL\n  - PRIMARY KEY (id)\n  + id BIGINT"
        );
    }
}
