//! Plans the creation and dropping of collections and graphs.
//!
//! A collection is never dropped while a view, sink or graph reads it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::sync::Arc;

use super::request::IfExists;
use crate::catalog::{
    Catalog, Collection, CollectionId, CollectionKind, DEAD_LETTERS, Definition, Edit, GraphRecord, WrittenBy,
    quote_name,
};
use crate::schema::{Column, quote};
use crate::{Result, Timestamp, bail};

/// Assigns ids and channels to the collections that one request creates.
pub(super) struct Allocator {
    next_id: u64,
    next_channel: u16,
    tick: Timestamp,
}

impl Allocator {
    pub fn new(catalog: &Catalog, first_id: u64, tick: Timestamp) -> Self {
        // Each new collection starts on the channel after the newest collection's last, to spread the load.
        let next_channel =
            catalog.newest_collection().map_or(0, |newest| newest.first_channel.wrapping_add(newest.shards));
        Self { next_id: first_id, next_channel, tick }
    }

    pub fn allocate(&mut self, definition: &Definition) -> Arc<Collection> {
        let collection = Collection::new(CollectionId(self.next_id), definition.clone(), self.next_channel, self.tick);
        self.next_id += 1;
        self.next_channel = self.next_channel.wrapping_add(definition.shards);
        Arc::new(collection)
    }

    /// Makes a copy of a collection a new one, whose shards are on the same workers as the original's.
    pub fn allocate_copy(&mut self, mut copy: Collection) -> Collection {
        (copy.id, copy.created) = (CollectionId(self.next_id), self.tick);
        self.next_id += 1;
        copy
    }
}

/// Whether a definition is the one that a view has. Its columns may have become nullable as they were added.
pub(super) fn is_unchanged(old: &Collection, new: &Definition) -> bool {
    let is_same = |(old, new): (&Column, &Column)| old.name == new.name && old.data_type == new.data_type;
    old.writer == new.writer
        && old.shards == new.shards
        && old.columns.len() == new.columns.len()
        && old.columns.iter().zip(&new.columns).all(is_same)
}

impl Catalog {
    pub(super) fn plan_create(
        &self,
        definition: &Definition,
        if_exists: IfExists,
        mut allocator: Allocator,
    ) -> Result<Vec<Edit>> {
        if if_exists == IfExists::Keep && self.find_plain_view(&definition.name).is_some() {
            return Ok(Vec::new());
        }
        let Some(old) = self.find_even_failed(&definition.name) else {
            self.check_new(definition)?;
            return Ok(vec![Edit::Create(allocator.allocate(definition))]);
        };
        let is_being_built = self.new_version_of(old.id).is_some_and(|new| is_unchanged(new, definition));
        match if_exists {
            IfExists::Fail => bail!(Exists, "{old} already exists; drop it first, or add IF NOT EXISTS"),
            IfExists::MustMatch if !old.matches_any_revision(definition) && !is_being_built => {
                bail!(Exists, "{old} already exists with another definition:{}", old.diff(definition))
            }
            IfExists::Replace => bail!(Internal, "{old} is replaced by another request"),
            _ => Ok(Vec::new()),
        }
    }

    pub(super) fn plan_drop(
        &self,
        names: &[String],
        kind: CollectionKind,
        if_exists: bool,
        cascade: bool,
    ) -> Result<Vec<Edit>> {
        let mut dropped = BTreeSet::new();
        for name in names {
            if let Some(view) = self.find_plain_view(name) {
                if kind != CollectionKind::View {
                    bail!(Invalid, "{} is a plain view, not a {kind}", quote_name(name));
                }
                dropped.insert(view.id);
                continue;
            }
            let collection = match self.find_even_failed(name) {
                Some(collection) => collection,
                None if if_exists && self.resolve(name).is_err() => continue,
                None => self.get(name)?,
            };
            collection.check_not_hidden()?;
            if collection.view().is_none() && self.failed_view(collection.id).is_none() {
                collection.check_writable()?;
            }
            if collection.kind != kind {
                bail!(Invalid, "{} is a {}, not a {kind}", quote_name(name), collection.kind);
            }
            dropped.insert(collection.id);
        }
        if cascade {
            dropped = self.with_dependents(dropped);
        }
        let mut edits = Vec::new();
        for view in self.plain_views().filter(|view| dropped.contains(&view.id)) {
            self.check_no_readers(view.id, view, &dropped, "dropped", "add CASCADE to drop that too")?;
            edits.push(Edit::DropPlainView(view.name.clone()));
        }
        // Newest first, so that a view is dropped before its inputs.
        for collection in dropped.iter().rev().filter_map(|&id| self.by_id_even_failed(id)) {
            self.check_unread(collection, &dropped, "dropped", "add CASCADE to drop that too")?;
            edits.extend(self.drop_with_aliases(collection));
        }
        Ok(edits)
    }

    pub(super) fn plan_install(
        &self,
        stop: &[String],
        drop: &[CollectionId],
        create: &[Definition],
        start: &[GraphRecord],
        allocator: &mut Allocator,
    ) -> Result<Vec<Edit>> {
        let mut edits: Vec<_> = stop.iter().cloned().map(Edit::StopGraph).collect();
        for old in drop.iter().filter_map(|&id| self.by_id(id)) {
            if let Some(view) = self.reader_texts(old.id).next().map(|reader| reader.description) {
                bail!(Invalid, "{old} would be dropped, but {view} reads it; start the old program and drop that view");
            }
            edits.extend(self.drop_with_aliases(old));
        }
        let mut after = self.clone();
        for edit in &edits {
            after.apply(edit);
        }
        for definition in create {
            if let Some(old) = after.find_even_failed(&definition.name) {
                bail!(Exists, "{old} already exists");
            }
            self.check_new(definition)?;
            let edit = Edit::Create(allocator.allocate(definition));
            after.apply(&edit);
            edits.push(edit);
        }
        for mut graph in start.iter().cloned() {
            let running = self.graphs().get(&graph.name);
            let set_start = |inputs: &mut BTreeMap<String, Timestamp>, earlier: Option<&BTreeMap<_, _>>| {
                for (input, since) in inputs {
                    let input_existed = self.by_id(after.get(input)?.id).is_some();
                    let earlier = earlier.and_then(|earlier| earlier.get(input)).filter(|_| input_existed);
                    *since = earlier.copied().unwrap_or(allocator.tick);
                }
                Result::<_>::Ok(())
            };
            set_start(&mut graph.inputs, running.map(|running| &running.inputs))?;
            for (node, inputs) in &mut graph.node_inputs {
                set_start(inputs, running.and_then(|running| running.node_inputs.get(node)))?;
            }
            edits.push(Edit::StartGraph(graph));
        }
        Ok(edits)
    }

    fn drop_with_aliases(&self, collection: &Collection) -> Vec<Edit> {
        let mut edits: Vec<_> = self.aliases_of(collection.id).cloned().map(Edit::DropAlias).collect();
        edits.push(self.drop_edit(collection));
        edits
    }

    pub(super) fn drop_edit(&self, collection: &Collection) -> Edit {
        match self.failed_view(collection.id) {
            Some(_) => Edit::ForgetFailure(collection.id),
            None => Edit::Drop { id: collection.id, name: collection.name.clone() },
        }
    }

    /// Fails if a graph reads `collection`, or a view that is not among `dropped`.
    pub(super) fn check_unread(
        &self,
        collection: &Collection,
        dropped: &BTreeSet<CollectionId>,
        verb: &str,
        hint: &str,
    ) -> Result<()> {
        if let Some(graph) = self.graph_reading(&collection.name) {
            bail!(Invalid, "{collection} cannot be {verb} while graph {} reads it", quote(&graph.name));
        }
        self.check_no_readers(collection.id, collection, dropped, verb, hint)
    }

    /// Fails if a view or sink that is not among `dropped` reads the collection or plain view `input`, which has this id.
    pub(super) fn check_no_readers(
        &self,
        id: CollectionId,
        input: &dyn Display,
        dropped: &BTreeSet<CollectionId>,
        verb: &str,
        hint: &str,
    ) -> Result<()> {
        match self.reader_texts(id).find(|reader| !dropped.contains(&reader.id)) {
            Some(reader) => bail!(Invalid, "{input} cannot be {verb} while {} reads it; {hint}", reader.description),
            None => Ok(()),
        }
    }

    /// Fails unless a collection can be created with this definition.
    pub(super) fn check_new(&self, definition: &Definition) -> Result<()> {
        let name = quote_name(&definition.name);
        definition.check().map_err(|error| error.at(format_args!("{} {name}", definition.kind)))?;
        self.check_name_available(&definition.name)?;
        if definition.connector.as_ref().is_some_and(|connector| connector.partitions() == 0) {
            bail!(Exists, "{name} has just been dropped; try again");
        }
        self.check_inputs(definition)?;
        self.check_inputs_are_built(definition)
    }

    /// Fails if an input of a view has been dropped since it was planned, or if its own dead letters could reach it.
    fn check_inputs(&self, definition: &Definition) -> Result<()> {
        let Some(view) = definition.view() else { return Ok(()) };
        self.check_still_exist(view.plain_views.iter(), &definition.name)?;
        let mut unvisited: Vec<_> = view.inputs.iter().copied().collect();
        if definition.kind == CollectionKind::Sink {
            // A sink may read `dead_letters`. Its own failures are then only counted.
            unvisited.retain(|&id| id != CollectionId::DEAD_LETTERS);
        }
        let mut visited_graphs = BTreeSet::new();
        while let Some(id) = unvisited.pop() {
            match self.by_id(id).map(|input| &input.writer) {
                None => bail!(NotFound, "a collection that {} reads has just been dropped", quote(&definition.name)),
                Some(WrittenBy::System) => bail!(
                    Invalid,
                    "a view cannot read {DEAD_LETTERS}, or the output of a graph that does, as its own failures go there; \
                     query it, or read it with a graph or a sink"
                ),
                Some(WrittenBy::Graph(graph)) => {
                    if !visited_graphs.insert(graph) {
                        continue;
                    }
                    let inputs = self.graphs().get(graph).into_iter().flat_map(|graph| graph.inputs.keys());
                    unvisited.extend(inputs.filter_map(|name| self.find(name)).map(|input| input.id));
                }
                // An input that is a view has passed this check itself.
                Some(_) => {}
            }
        }
        Ok(())
    }
}
