//! The catalog as of one tick: look-ups, and applying edits.
//!
//! Each DDL tick makes a new catalog while readers keep the old one. The maps are persistent B-trees, so that a clone
//! shares their nodes and an edit copies only the path to what it changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use super::collection::Collection;
use super::database::Database;
use super::definition::{CollectionKind, Definition, WrittenBy};
use super::details::CollectionDetails;
use super::edit::{Edit, GraphRecord};
use super::failure::FailedView;
use super::index::Index;
use super::names::quote_name;
use super::partition::{DEFAULT_PARTITION, LoadState, Partition};
use super::plain_view::PlainView;
use crate::ids::CollectionId;
use crate::schema::{Column, Type, quote};
use crate::{Error, Result, Timestamp, err};

/// The name of the table that holds the rows that could not be processed.
pub const DEAD_LETTERS: &str = "dead_letters";

/// All databases, collections and graphs, as of one tick. A clone takes constant time.
///
/// It is stored as the edits that lead to it from the default catalog.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Vec<Edit>", into = "Vec<Edit>")]
pub struct Catalog {
    by_id: OrdMap<CollectionId, Arc<Collection>>,
    by_name: OrdMap<Arc<str>, Arc<Collection>>,
    graphs: OrdMap<String, GraphRecord>,
    /// `(input, view)` for each input of each view.
    view_inputs: OrdSet<(CollectionId, CollectionId)>,
    /// It has the same keys as `by_id`.
    details: OrdMap<CollectionId, Arc<CollectionDetails>>,
    databases: OrdMap<String, Database>,
    aliases: OrdMap<String, CollectionId>,
    /// None of them is in `by_id`.
    failed_views: OrdMap<CollectionId, Arc<FailedView>>,
    plain_views: OrdMap<String, Arc<PlainView>>,
    /// The hidden collections among `by_id`.
    hidden: OrdSet<CollectionId>,
}

impl Default for Catalog {
    /// The catalog before the first tick, which has only the database `default` and the table `dead_letters`.
    fn default() -> Self {
        let mut catalog = Self {
            by_id: OrdMap::new(),
            by_name: OrdMap::new(),
            graphs: OrdMap::new(),
            view_inputs: OrdSet::new(),
            details: OrdMap::new(),
            databases: OrdMap::new(),
            aliases: OrdMap::new(),
            failed_views: OrdMap::new(),
            plain_views: OrdMap::new(),
            hidden: OrdSet::new(),
        };
        catalog.apply(&Edit::CreateDatabase(Database::default()));
        catalog.apply(&Edit::Create(Arc::new(dead_letters_table())));
        catalog
    }
}

fn dead_letters_table() -> Collection {
    let columns = vec![
        Column::new("failed_at", Type::TimestampTz, false),
        Column::new("node", Type::Text, false),
        Column::new("reason", Type::Text, false),
        Column::new("input", Type::Json, false),
    ];
    let definition =
        Definition { writer: WrittenBy::System, ..Definition::new(DEAD_LETTERS, CollectionKind::Table, columns, 1) };
    Collection::new(CollectionId::DEAD_LETTERS, definition, 0, Timestamp::MIN)
}

impl From<Vec<Edit>> for Catalog {
    fn from(edits: Vec<Edit>) -> Self {
        let mut catalog = Self::default();
        for edit in &edits {
            catalog.apply(edit);
        }
        catalog
    }
}

impl From<Catalog> for Vec<Edit> {
    fn from(catalog: Catalog) -> Self {
        let collections = catalog.by_id.values().filter(|collection| collection.writer != WrittenBy::System);
        let mut edits: Self = collections.cloned().map(Edit::Create).collect();
        for (collection, details) in catalog.by_id.values().zip(catalog.details.values()) {
            edits.extend(details.to_edits(collection));
        }
        edits.extend(catalog.databases.values().cloned().map(Edit::CreateDatabase));
        edits.extend(catalog.aliases.iter().map(|(alias, &id)| Edit::SetAlias(alias.clone(), id)));
        edits.extend(catalog.graphs.values().cloned().map(Edit::StartGraph));
        edits.extend(catalog.failed_views.values().cloned().map(Edit::RecordFailure));
        edits.extend(catalog.plain_views.values().cloned().map(Edit::SetPlainView));
        edits
    }
}

/// Collections.
impl Catalog {
    /// The collection with this id, unless it has been dropped.
    #[inline]
    pub fn by_id(&self, id: CollectionId) -> Option<&Arc<Collection>> {
        self.by_id.get(&id)
    }

    /// The collection of this name, if there is one.
    #[inline]
    pub fn find(&self, name: &str) -> Option<&Arc<Collection>> {
        self.by_name.get(name)
    }

    /// The collection of this name, or an error that helps to find it. An alias is an error too.
    pub fn get(&self, name: &str) -> Result<&Arc<Collection>> {
        self.find(name).ok_or_else(|| self.unknown_collection(name))
    }

    fn unknown_collection(&self, name: &str) -> Error {
        let quoted = quote_name(name);
        if let Some(failed) = self.find_failed(name) {
            return failed.error();
        }
        if let Some(collection) = self.find_alias(name) {
            return err!(Invalid, "{quoted} is an alias of {collection}; here, use its real name");
        }
        if self.plain_views.contains_key(name) {
            return err!(
                Invalid,
                "{quoted} is a plain view, which stores no rows; only queries and other views can read it"
            );
        }
        match self.by_name.keys().find(|known| known.to_lowercase() == name.to_lowercase()) {
            Some(similar) => err!(NotFound, "{quoted} does not exist; did you mean {}?", quote_name(similar)),
            None => err!(NotFound, "{quoted} does not exist; SHOW COLLECTIONS lists what does"),
        }
    }

    /// The collection that a user means by a name or an alias.
    pub fn resolve(&self, name: &str) -> Result<&Arc<Collection>> {
        let name = name.strip_prefix("default.").unwrap_or(name);
        match self.find_alias(name) {
            Some(collection) => self.get(&collection.name),
            None => self.get(name),
        }
    }

    /// All collections, ordered by name.
    pub fn collections(&self) -> impl Iterator<Item = &Arc<Collection>> {
        self.by_name.values()
    }

    /// The collections that serve a replacement or a backfill, oldest first.
    pub fn hidden_collections(&self) -> impl Iterator<Item = &Arc<Collection>> {
        // Most ticks ask, and there are usually none.
        let ids = (!self.hidden.is_empty()).then(|| self.hidden.iter());
        ids.into_iter().flatten().filter_map(|&id| self.by_id(id))
    }

    /// The collection with the highest id, unless there is only `dead_letters`.
    pub(super) fn newest_collection(&self) -> Option<&Arc<Collection>> {
        let (_, newest) = self.by_id.get_max()?;
        (newest.writer != WrittenBy::System).then_some(newest)
    }

    /// All graphs that have been started, by name.
    pub fn graphs(&self) -> &OrdMap<String, GraphRecord> {
        &self.graphs
    }

    /// The collections that a graph writes.
    pub fn outputs_of<'a>(&'a self, graph: &'a str) -> impl Iterator<Item = &'a Arc<Collection>> {
        self.collections()
            .filter(move |collection| matches!(&collection.writer, WrittenBy::Graph(name) if name == graph))
    }

    /// A graph that reads the named collection, if any does.
    pub fn graph_reading(&self, name: &str) -> Option<&GraphRecord> {
        self.graphs.values().find(|graph| graph.inputs.contains_key(name))
    }

    /// The views and sinks that read a collection.
    pub fn views_reading(&self, id: CollectionId) -> impl Iterator<Item = &Arc<Collection>> {
        let edges = self.view_inputs.range((id, CollectionId(0))..=(id, CollectionId(u64::MAX)));
        edges.filter_map(|&(_, view)| self.by_id(view))
    }

    /// Why a collection's source must not read at present, or `None` if it may.
    pub fn pause_reason(&self, collection: &Collection) -> Option<&'static str> {
        let state = &collection.source()?.state;
        let is_read =
            || self.views_reading(collection.id).next().is_some() || self.graph_reading(&collection.name).is_some();
        let mut histories = self.hidden_collections().filter_map(|hidden| hidden.history());
        if state.is_paused {
            Some("paused")
        } else if state.is_held {
            Some("waiting for its script to end, or for ALTER SOURCE … RESUME")
        } else if histories.any(|history| history.stream == collection.id && history.paused_at.is_some()) {
            Some("waiting for a backfill to reach it")
        } else if collection.kind == CollectionKind::Stream && collection.hidden.is_none() && !is_read() {
            Some("waiting for a view, sink or graph to read it")
        } else {
            None
        }
    }
}

/// Failed views.
impl Catalog {
    /// All views and sinks that have failed, oldest first.
    pub fn failed_views(&self) -> impl DoubleEndedIterator<Item = &Arc<FailedView>> {
        self.failed_views.values()
    }

    /// The failed view or sink that had this id.
    pub fn failed_view(&self, id: CollectionId) -> Option<&Arc<FailedView>> {
        self.failed_views.get(&id)
    }

    /// The failed view or sink of this name.
    pub fn find_failed(&self, name: &str) -> Option<&Arc<FailedView>> {
        self.failed_views().find(|failed| failed.collection.name == name)
    }

    /// The collection of this name, even if it has failed.
    pub fn find_even_failed(&self, name: &str) -> Option<&Arc<Collection>> {
        self.find(name).or_else(|| Some(&self.find_failed(name)?.collection))
    }

    /// The same by id.
    pub fn by_id_even_failed(&self, id: CollectionId) -> Option<&Arc<Collection>> {
        self.by_id(id).or_else(|| Some(&self.failed_view(id)?.collection))
    }

    /// The views and sinks that read a collection, or did until they failed.
    pub(super) fn readers_even_failed(&self, id: CollectionId) -> impl Iterator<Item = &Arc<Collection>> {
        let failed = self.failed_views().map(|failed| &failed.collection);
        self.views_reading(id).chain(failed.filter(move |it| it.view().is_some_and(|view| view.inputs.contains(&id))))
    }

    /// These collections, and all views and sinks downstream of them: plain, running or failed.
    pub(super) fn with_dependents(&self, mut collections: BTreeSet<CollectionId>) -> BTreeSet<CollectionId> {
        let mut unvisited: Vec<_> = collections.iter().copied().collect();
        while let Some(id) = unvisited.pop() {
            for view in self.reader_ids(id) {
                if collections.insert(view) {
                    unvisited.push(view);
                }
            }
        }
        collections
    }

    /// These collections and all downstream of them, each after those that it reads. A replaced view may read one with a higher id.
    pub fn with_dependents_in_order(&self, collections: BTreeSet<CollectionId>) -> Vec<CollectionId> {
        let mut rest = self.with_dependents(collections);
        let mut ordered = Vec::with_capacity(rest.len());
        let mut path = Vec::new();
        while let Some(id) = path.pop().or_else(|| rest.pop_first()) {
            let view = self.by_id_even_failed(id).and_then(|it| it.view());
            let of_view = view.into_iter().flat_map(|view| view.inputs.iter().chain(&view.plain_views));
            let plain = if self.by_id(id).is_none() { self.plain_view(id) } else { None };
            let mut inputs = of_view.chain(plain.into_iter().flat_map(|view| view.inputs.keys()));
            match inputs.find_map(|input| rest.take(input)) {
                Some(input) => path.extend([id, input]),
                None => ordered.push(id),
            }
        }
        ordered
    }

    /// These collections, and all that they read through views and graphs.
    pub(super) fn with_upstream(&self, mut collections: BTreeSet<CollectionId>) -> BTreeSet<CollectionId> {
        let mut unvisited: Vec<_> = collections.iter().copied().collect();
        while let Some(id) = unvisited.pop() {
            let inputs: Vec<_> = match self.by_id(id).map(|collection| &collection.writer) {
                Some(WrittenBy::Query(view)) => view.inputs.iter().copied().collect(),
                Some(WrittenBy::Graph(graph)) => {
                    let names = self.graphs.get(graph).into_iter().flat_map(|graph| graph.inputs.keys());
                    names.filter_map(|name| Some(self.find(name)?.id)).collect()
                }
                _ => Vec::new(),
            };
            unvisited.extend(inputs.into_iter().filter(|&input| collections.insert(input)));
        }
        collections
    }

    /// A graph that reads a view, directly or through other views. Such a view cannot fail alone.
    pub fn graph_depending_on(&self, view: CollectionId) -> Option<&GraphRecord> {
        self.with_dependents([view].into()).into_iter().find_map(|id| self.graph_reading(&self.by_id(id)?.name))
    }
}

/// A view or sink that reads something, as its user wrote it.
pub struct ReaderText<'a> {
    /// Its id.
    pub id: CollectionId,
    /// Its kind and name.
    pub description: String,
    /// The text of its query.
    pub text: &'a str,
}

/// Plain views.
impl Catalog {
    /// All plain views, ordered by name.
    pub fn plain_views(&self) -> impl Iterator<Item = &Arc<PlainView>> {
        self.plain_views.values()
    }

    /// The plain view of this name.
    pub fn find_plain_view(&self, name: &str) -> Option<&Arc<PlainView>> {
        self.plain_views.get(name)
    }

    /// The plain view with this id.
    pub(super) fn plain_view(&self, id: CollectionId) -> Option<&Arc<PlainView>> {
        self.plain_views().find(|view| view.id == id)
    }

    /// The views and sinks, plain, running or failed, that read a collection or a plain view.
    fn reader_ids(&self, id: CollectionId) -> Vec<CollectionId> {
        let plain = self.plain_views().filter(|view| view.inputs.contains_key(&id)).map(|view| view.id);
        let mut ids: Vec<_> = plain.chain(self.readers_even_failed(id).map(|view| view.id)).collect();
        if self.by_id(id).is_none() && self.plain_view(id).is_some() {
            let all = self.collections().chain(self.failed_views().map(|failed| &failed.collection));
            ids.extend(all.filter(|it| it.view().is_some_and(|view| view.plain_views.contains(&id))).map(|it| it.id));
        }
        ids
    }

    /// The same, each with its text.
    pub fn reader_texts(&self, id: CollectionId) -> impl Iterator<Item = ReaderText<'_>> {
        self.reader_ids(id).into_iter().filter_map(|id| {
            let (description, text) = match self.by_id_even_failed(id) {
                Some(collection) => (collection.to_string(), &collection.view()?.definition.text),
                None => self.plain_view(id).map(|view| (view.to_string(), &view.text))?,
            };
            Some(ReaderText { id, description, text })
        })
    }
}

/// Databases and aliases.
impl Catalog {
    /// All databases, ordered by name.
    pub fn databases(&self) -> impl Iterator<Item = &Database> {
        self.databases.values()
    }

    /// The database of this name.
    pub fn database(&self, name: &str) -> Result<&Database> {
        let missing = || err!(NotFound, "database {} does not exist; SHOW DATABASES lists those that do", quote(name));
        self.databases.get(name).ok_or_else(missing)
    }

    /// The full name of every alias, in order, with its collection.
    pub fn aliases(&self) -> impl Iterator<Item = (&str, &Arc<Collection>)> {
        self.aliases.iter().filter_map(|(alias, &id)| Some((alias.as_str(), self.by_id_even_failed(id)?)))
    }

    /// The collection that an alias stands for.
    pub fn alias(&self, alias: &str) -> Result<&Arc<Collection>> {
        let missing = || err!(NotFound, "alias {} does not exist; SHOW ALIASES lists those that do", quote_name(alias));
        self.find_alias(alias).ok_or_else(missing)
    }

    pub(super) fn find_alias(&self, alias: &str) -> Option<&Arc<Collection>> {
        self.by_id_even_failed(*self.aliases.get(alias)?)
    }

    pub(super) fn aliases_of(&self, id: CollectionId) -> impl Iterator<Item = &String> {
        self.aliases.iter().filter(move |(_, target)| **target == id).map(|(alias, _)| alias)
    }
}

/// Partitions and indexes.
impl Catalog {
    /// A collection's partitions, ordered by name.
    pub fn partitions(&self, collection: &Collection) -> impl Iterator<Item = &Partition> {
        self.details.get(&collection.id).into_iter().flat_map(|details| details.partitions.values())
    }

    /// A collection's partition of this name.
    pub fn partition(&self, collection: &Collection, name: &str) -> Result<&Partition> {
        let found = self.details.get(&collection.id).and_then(|details| details.partitions.get(name));
        found.ok_or_else(|| err!(NotFound, "{collection} has no partition {}; create it first", quote(name)))
    }

    /// Whether Milvus clients may read a partition.
    pub fn is_loaded(&self, collection: &Collection, partition: &Partition) -> bool {
        self.load_state(collection).is_some_and(|state| state.is_loaded(partition.id))
    }

    pub(super) fn load_state(&self, collection: &Collection) -> Option<&LoadState> {
        self.details.get(&collection.id).map(|details| &details.load)
    }

    /// Fails if one of `rows`, which have all the collection's columns, is in a partition that does not exist.
    pub fn check_partitions(&self, collection: &Collection, rows: &RecordBatch) -> Result<()> {
        let Some(column) = collection.partition_column else { return Ok(()) };
        let mut checked = DEFAULT_PARTITION;
        for name in rows.column(column).as_string::<i32>().iter().flatten() {
            if name != checked {
                checked = &self.partition(collection, name)?.name;
            }
        }
        Ok(())
    }

    /// A collection's indexes, oldest first.
    pub fn indexes(&self, collection: CollectionId) -> impl Iterator<Item = &Index> {
        self.details.get(&collection).into_iter().flat_map(|details| details.indexes.values())
    }

    /// The index on a column, if it has one.
    pub fn index_on(&self, collection: CollectionId, column: usize) -> Option<&Index> {
        self.indexes(collection).find(|index| index.column == column)
    }
}

/// Edits.
impl Catalog {
    /// Applies a logged edit.
    pub fn apply(&mut self, edit: &Edit) {
        match edit {
            Edit::Create(collection) | Edit::Alter(collection) => self.insert_collection(collection),
            Edit::Replace(replace) => self.insert_collection(&replace.view),
            Edit::Drop { id, name } => self.remove_collection(*id, name),
            Edit::StartGraph(graph) => {
                self.graphs.insert(graph.name.clone(), graph.clone());
            }
            Edit::StopGraph(name) => {
                self.graphs.remove(name);
            }
            Edit::CreatePartition(collection, partition) => self.update_details(*collection, |details| {
                details.partitions.insert(partition.name.clone(), partition.clone());
            }),
            Edit::DropPartition { collection, name, .. } => self.update_details(*collection, |details| {
                details.partitions.remove(name);
            }),
            Edit::CreateIndex(collection, index) => self.update_details(*collection, |details| {
                details.indexes.insert(index.id, index.clone());
            }),
            Edit::DropIndex { collection, id } => self.update_details(*collection, |details| {
                details.indexes.remove(id);
            }),
            Edit::Load(collection, load) => self.update_details(*collection, |details| details.load.clone_from(load)),
            Edit::CreateDatabase(database) => {
                self.databases.insert(database.name.clone(), database.clone());
            }
            Edit::DropDatabase(name) => {
                self.databases.remove(name);
            }
            Edit::SetAlias(alias, collection) => {
                self.aliases.insert(alias.clone(), *collection);
            }
            Edit::DropAlias(alias) => {
                self.aliases.remove(alias);
            }
            Edit::RecordFailure(failed) => {
                self.failed_views.insert(failed.collection.id, failed.clone());
            }
            Edit::ForgetFailure(id) => {
                self.failed_views.remove(id);
            }
            Edit::SetPlainView(view) => {
                self.plain_views.insert(view.name.clone(), view.clone());
            }
            Edit::DropPlainView(name) => {
                self.plain_views.remove(name);
            }
        }
    }

    fn insert_collection(&mut self, collection: &Arc<Collection>) {
        self.details.entry(collection.id).or_insert_with(|| Arc::new(CollectionDetails::new(collection)));
        if let Some(old) = self.by_id.insert(collection.id, collection.clone()) {
            self.by_name.remove(old.name.as_str());
            self.unlink(&old);
        }
        self.by_name.insert(collection.name.as_str().into(), collection.clone());
        for &input in collection.view().iter().flat_map(|view| &view.inputs) {
            self.view_inputs.insert((input, collection.id));
        }
        if collection.hidden.is_some() {
            self.hidden.insert(collection.id);
        }
    }

    fn remove_collection(&mut self, id: CollectionId, name: &str) {
        if let Some(collection) = self.by_id.remove(&id) {
            self.unlink(&collection);
        }
        self.by_name.remove(name);
        self.details.remove(&id);
    }

    /// Removes a collection from the indexes of inputs and of hidden collections.
    fn unlink(&mut self, collection: &Collection) {
        for &input in collection.view().iter().flat_map(|view| &view.inputs) {
            self.view_inputs.remove(&(input, collection.id));
        }
        self.hidden.remove(&collection.id);
    }

    /// Ignores a collection that has been dropped, as the meta table still has the details of those.
    fn update_details(&mut self, id: CollectionId, update: impl FnOnce(&mut CollectionDetails)) {
        if let Some(details) = self.details.get_mut(&id) {
            update(Arc::make_mut(details));
        }
    }
}
