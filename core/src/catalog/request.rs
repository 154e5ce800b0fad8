//! Requests to change the catalog, and the rules by which they become edits.
//!
//! Nothing that is read is ever dropped from under its reader.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Alteration, Catalog, Collection, CollectionId, DEAD_LETTERS, Database, Definition, Edit, GraphRecord, Kind, Writer,
    quote_name,
};
use crate::schema::{Properties, quote};
use crate::{Result, Timestamp, bail};

/// What to do about a `CREATE` whose name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum IfExists {
    /// Refuse it.
    Fail,
    /// Leave what exists alone.
    Keep,
    /// Leave it alone if it is the same, and else show the difference.
    MustMatch,
    /// Leave a view or an alias alone if it is the same, and else put the new one in its place.
    Replace,
}

/// A wish to change the catalog. It takes effect whole, at one tick, or not at all.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Request {
    Create(Definition, IfExists),
    Drop {
        names: Vec<String>,
        kind: Kind,
        if_exists: bool,
        /// Whether the views that read them go too.
        cascade: bool,
    },
    /// Stops graphs, drops and creates collections, and starts graphs, in that order.
    Install {
        stop: Vec<String>,
        drop: Vec<CollectionId>,
        create: Vec<Definition>,
        start: Vec<GraphRecord>,
    },
    /// Changes the collection of this name or alias.
    Alter(String, Alteration),
    CreateDatabase(String, Properties, IfExists),
    DropDatabase {
        name: String,
        if_exists: bool,
    },
    CreateAlias {
        alias: String,
        collection: String,
        if_exists: IfExists,
    },
    /// Makes an alias that exists stand for another collection.
    MoveAlias {
        alias: String,
        collection: String,
    },
    DropAlias {
        alias: String,
        if_exists: bool,
    },
}

impl Request {
    /// How many ids [`Catalog::plan`] may use.
    pub fn ids_needed(&self) -> u64 {
        match self {
            Self::Create(..) | Self::CreateDatabase(..) => 1,
            Self::Alter(_, Alteration::CreatePartition(..) | Alteration::CreateIndex(..)) => 1,
            Self::Install { create, .. } => create.len() as u64,
            _ => 0,
        }
    }

    /// What it does if what it creates is there already.
    pub fn if_exists_mut(&mut self) -> Option<&mut IfExists> {
        use Alteration::{AddColumn, CreateIndex, CreatePartition};
        match self {
            Self::Create(_, if_exists)
            | Self::CreateDatabase(.., if_exists)
            | Self::CreateAlias { if_exists, .. }
            | Self::Alter(_, AddColumn(.., if_exists) | CreatePartition(_, if_exists) | CreateIndex(_, if_exists)) => {
                Some(if_exists)
            }
            _ => None,
        }
    }
}

impl Catalog {
    /// These collections, and all views that depend on them.
    fn with_views(&self, mut all: BTreeSet<CollectionId>) -> BTreeSet<CollectionId> {
        let mut unvisited = Vec::from_iter(all.iter().copied());
        while let Some(id) = unvisited.pop() {
            unvisited.extend(self.views_on(id).map(|view| view.id).filter(|&view| all.insert(view)));
        }
        all
    }

    /// Fails if a graph reads a collection, or a view that is not `doomed` does.
    fn check_unread(
        &self,
        collection: &Collection,
        doomed: &BTreeSet<CollectionId>,
        verb: &str,
        way: &str,
    ) -> Result<()> {
        if let Some(graph) = self.reader_of(&collection.name) {
            bail!(Invalid, "{collection} cannot be {verb} while graph {} reads it", quote(&graph.name));
        }
        match self.views_on(collection.id).find(|view| !doomed.contains(&view.id)) {
            Some(view) => bail!(Invalid, "{collection} cannot be {verb} while {view} reads it; {way}"),
            None => Ok(()),
        }
    }

    /// Fails if what a view was planned against has gone, or if its failures could feed it.
    fn check_inputs(&self, definition: &Definition) -> Result<()> {
        let mut unvisited = Vec::from_iter(definition.view().into_iter().flat_map(|view| view.inputs.iter().copied()));
        if definition.connector.as_ref().is_some_and(|connector| connector.partitions() == 0) {
            bail!(Exists, "{} has just been dropped; try again", quote_name(&definition.name));
        }
        // The failures of a sink that reads them are only counted.
        unvisited.retain(|&id| definition.kind != Kind::Sink || id != CollectionId(0));
        let mut seen = BTreeSet::new();
        while let Some(id) = unvisited.pop() {
            match self.by_id(id).map(|input| &input.writer) {
                None => bail!(NotFound, "a collection that {} reads has just been dropped", quote(&definition.name)),
                Some(Writer::System) => bail!(
                    Invalid,
                    "a view cannot read {DEAD_LETTERS}, or the output of a graph that does, as its own failures go there; \
                     query it, or read it with a graph or a sink"
                ),
                Some(Writer::Graph(graph)) if seen.insert(graph) => {
                    let inputs = self.graphs.get(graph).into_iter().flat_map(|graph| graph.inputs.keys());
                    unvisited.extend(inputs.filter_map(|name| self.find(name)).map(|input| input.id));
                }
                // A view has been through this check itself.
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Checks a request, and gives its edits: none if all is already as it asks.
    ///
    /// New collections take ids from `first_id` up. `tick` is the one that will carry the edits.
    pub fn plan(&self, request: &Request, first_id: u64, tick: Timestamp) -> Result<Vec<Edit>> {
        // Each new collection starts on the channel after the newest one's last, to spread the load.
        let newest = self.by_id.values().next_back().filter(|newest| newest.writer != Writer::System);
        let mut home = newest.map_or(0, |newest| newest.home.wrapping_add(newest.shards));
        let mut ids = (first_id..).map(CollectionId);
        let mut create = |definition: &Definition| {
            definition
                .check()
                .map_err(|error| error.at(format_args!("{} {}", definition.kind, quote_name(&definition.name))))?;
            self.check_name_available(&definition.name)?;
            self.check_inputs(definition)?;
            let id = ids.next().unwrap_or_default();
            let collection = Collection::new(id, definition.clone(), home, tick);
            home = home.wrapping_add(definition.shards);
            Result::<_>::Ok(Edit::Create(Arc::new(collection)))
        };
        let drop = |collection: &Arc<Collection>| Edit::Drop { id: collection.id, name: collection.name.clone() };

        let mut edits = Vec::new();
        match request {
            Request::Create(definition, if_exists) => match (self.find(&definition.name), if_exists) {
                (None, _) => edits.push(create(definition)?),
                (Some(old), IfExists::Fail) => {
                    bail!(Exists, "{old} already exists; drop it first, or add IF NOT EXISTS")
                }
                (Some(old), IfExists::MustMatch) if !old.matches_any_revision(definition) => {
                    bail!(Exists, "{old} already exists with another definition:{}", old.difference(definition))
                }
                (Some(old), IfExists::Replace) if old.definition != *definition => {
                    if old.view().is_none() || old.kind != Kind::View {
                        bail!(Exists, "{old} already exists, and is no materialized view; choose another name");
                    }
                    if definition.view().is_some_and(|view| view.inputs.contains(&old.id)) {
                        bail!(Invalid, "{old} cannot be replaced by a view that reads it");
                    }
                    self.check_unread(old, &BTreeSet::new(), "replaced", "drop that first")?;
                    edits.extend([drop(old), create(definition)?]);
                    edits.extend(
                        self.aliases_of(old.id).map(|alias| Edit::SetAlias(alias.clone(), CollectionId(first_id))),
                    );
                }
                (Some(_), _) => {}
            },
            Request::Drop { names, kind, if_exists, cascade } => {
                let mut doomed = BTreeSet::new();
                for name in names.iter().filter(|name| !if_exists || self.resolve(name).is_ok()) {
                    let collection = self.get(name)?;
                    if collection.view().is_none() {
                        collection.check_writable()?;
                    }
                    if collection.kind != *kind {
                        bail!(Invalid, "{} is a {}, not a {kind}", quote_name(name), collection.kind);
                    }
                    doomed.insert(collection.id);
                }
                let doomed = if *cascade { self.with_views(doomed) } else { doomed };
                for collection in doomed.iter().rev().filter_map(|&id| self.by_id(id)) {
                    self.check_unread(collection, &doomed, "dropped", "add CASCADE to drop that too")?;
                    edits.extend(self.aliases_of(collection.id).cloned().map(Edit::DropAlias));
                    edits.push(drop(collection));
                }
            }
            Request::Install { stop, drop: dropped, create: definitions, start } => {
                edits.extend(stop.iter().cloned().map(Edit::StopGraph));
                for old in dropped.iter().filter_map(|&id| self.by_id(id)) {
                    if let Some(view) = self.views_on(old.id).next() {
                        bail!(
                            Invalid,
                            "{old} would be dropped, but {view} reads it; start the old program and drop that view"
                        );
                    }
                    edits.extend(self.aliases_of(old.id).cloned().map(Edit::DropAlias));
                    edits.push(drop(old));
                }
                let mut after = self.clone();
                edits.iter().for_each(|edit| after.apply(edit));
                for definition in definitions {
                    if let Some(old) = after.find(&definition.name) {
                        bail!(Exists, "{old} already exists");
                    }
                    let edit = create(definition)?;
                    after.apply(&edit);
                    edits.push(edit);
                }
                for mut graph in start.iter().cloned() {
                    let old = self.graphs.get(&graph.name);
                    for (input, since) in &mut graph.inputs {
                        let existed = self.by_id(after.get(input)?.id).is_some();
                        *since = old.and_then(|old| old.inputs.get(input)).filter(|_| existed).map_or(tick, |old| *old);
                    }
                    edits.push(Edit::StartGraph(graph));
                }
            }
            Request::Alter(name, alteration) => edits = self.alter(name, alteration, first_id, tick)?,
            Request::CreateDatabase(name, properties, if_exists) => {
                let new = Database { id: first_id, name: name.clone(), created: tick, properties: properties.clone() };
                edits.extend(self.create_database(new, *if_exists)?);
            }
            Request::DropDatabase { name, if_exists } => edits.extend(self.drop_database(name, *if_exists)?),
            Request::CreateAlias { alias, collection, if_exists } => {
                edits.extend(self.set_alias(alias, collection, *if_exists)?);
            }
            Request::MoveAlias { alias, collection } => {
                self.alias(alias)?;
                edits.extend(self.set_alias(alias, collection, IfExists::Replace)?);
            }
            Request::DropAlias { alias, if_exists } => match self.alias(alias) {
                Err(_) if *if_exists => {}
                found => edits.push(found.map(|_| Edit::DropAlias(alias.clone()))?),
            },
        }
        Ok(edits)
    }
}
