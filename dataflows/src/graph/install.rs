//! Compares a program's graphs with the catalog, and computes the DDL that makes the catalog match them.

use std::collections::{BTreeMap, BTreeSet};

use ticklane_core::batch::RowType;
use ticklane_core::catalog::{Catalog, Collection, CollectionKind, DdlRequest, Definition, WrittenBy};
use ticklane_core::schema::{Type, find_column, quote};
use ticklane_core::{Result, bail, err};

use super::outline::VIEW_PREFIX;
use super::plan::{GraphPlan, Plan};
use super::stage::Op;

const ALLOW: &str = "set graph.allow_changes to true (TICKLANE_GRAPH_ALLOW_CHANGES=true)";

impl Plan {
    fn graph(&self, name: &str) -> Option<&GraphPlan> {
        self.graphs.iter().find(|graph| graph.record.name == name)
    }

    /// Fails if running these graphs would lose something, or change what has been seen.
    ///
    /// `saved` names the state in the checkpoint. With `replays`, ticks after it have been processed before.
    pub fn check_upgrade<'a>(
        &self,
        catalog: &Catalog,
        saved: impl IntoIterator<Item = &'a str>,
        replays: bool,
    ) -> Result<()> {
        for (name, old) in catalog.graphs() {
            let Some(new) = self.graph(name).map(|graph| &graph.record) else {
                bail!(
                    Invalid,
                    "the log was written with graph {name}, which this program does not have; \
                     run the program that has it, or {ALLOW} to stop the graph and drop its output"
                );
            };
            if replays && !new.is_same(old) {
                bail!(
                    Invalid,
                    "version {} of graph {name} (shape {:016x}) did not stop cleanly, and this is version {} (shape {:016x}); \
                     start the old program and stop it with SIGTERM, or {ALLOW} to replay its last ticks with the new code",
                    old.version,
                    old.topology_hash,
                    new.version,
                    new.topology_hash
                );
            }
        }
        if let Some((old, reason)) = self.obsolete(catalog)?.first() {
            bail!(Invalid, "{old} would be dropped, with its rows; {ALLOW} if that is meant. {reason}");
        }
        // A view's state goes with its view, so no node has to own it.
        let mut of_nodes = saved.into_iter().filter(|name| !name.starts_with(VIEW_PREFIX));
        match of_nodes.find(|name| !self.graphs.iter().any(|graph| graph.owns_state(name))) {
            Some(name) => bail!(
                Invalid,
                "the checkpoint has state of node {name}, which this program does not have; {ALLOW} to discard that state"
            ),
            None => Ok(()),
        }
    }

    /// Fails if suspending the graphs would discard something. The setting `graph.allow_changes` skips this check.
    pub fn check_suspension(&self, catalog: &Catalog) -> Result<()> {
        match self.suspended().iter().find(|name| catalog.graphs().contains_key(*name)) {
            Some(name) => bail!(Invalid, "graph {name} would lose its state and its output; {ALLOW} if that is meant"),
            None => Ok(()),
        }
    }

    /// Fails if a graph that starts anew would be given the state that it had before it was stopped.
    pub fn check_stale_state<'a>(&self, catalog: &Catalog, saved: impl IntoIterator<Item = &'a str>) -> Result<()> {
        for state_name in saved {
            if let Some(graph) = self.graphs.iter().find(|graph| graph.owns_state(state_name))
                && let name = &graph.record.name
                && !catalog.graphs().contains_key(name)
            {
                bail!(
                    Invalid,
                    "graph {name} was stopped after the last checkpoint, which still has its state; \
                     start with --suspend {name} and {ALLOW}, run FLUSH, and then start the graph"
                );
            }
        }
        Ok(())
    }

    /// The requests that build the failed outputs of these graphs anew, with all that has failed downstream.
    pub fn resume_outputs(&self, catalog: &Catalog) -> Vec<DdlRequest> {
        let failed_count = catalog.failed_views().count() as u64;
        let failed = catalog.failed_views().map(|failed| &failed.collection);
        failed
            .filter(|output| matches!(&output.writer, WrittenBy::Graph(name) if self.graph(name).is_some()))
            .map(|output| DdlRequest::Resume { name: output.name.clone(), kind: output.kind, failed_count })
            .collect()
    }

    /// The collections that graphs wrote and this program does not write as they are, each with the reason.
    fn obsolete<'a>(&'a self, catalog: &'a Catalog) -> Result<Vec<(&'a Collection, String)>> {
        let mut obsolete = Vec::new();
        let names: BTreeSet<_> = catalog.graphs().keys().chain(self.graphs.iter().map(|it| &it.record.name)).collect();
        for name in names {
            for old in catalog.outputs_of(name) {
                let outputs = match self.graph(name) {
                    Some(graph) => graph.outputs(old.shards)?,
                    None => Vec::new(),
                };
                match outputs.iter().find(|new| new.name == old.name) {
                    Some(new) if *new == old.definition => {}
                    Some(new) => obsolete.push((&**old, format!("Graph {name} has changed it:{}", old.diff(new)))),
                    None => obsolete.push((&**old, format!("Graph {name} no longer writes it."))),
                }
            }
        }
        Ok(obsolete)
    }

    /// The request that makes the catalog match this program, unless it already does.
    ///
    /// New collections get `shards` shards.
    pub fn install(&self, catalog: &Catalog, shards: u16) -> Result<Option<DdlRequest>> {
        let stop: Vec<_> = catalog.graphs().keys().filter(|name| self.graph(name).is_none()).cloned().collect();
        let drop: Vec<_> = self.obsolete(catalog)?.iter().map(|(old, _)| old.id).collect();
        let existing = |name: &str| catalog.find(name).filter(|old| !drop.contains(&old.id)).map(|old| &old.definition);

        let mut create = BTreeMap::new();
        for graph in &self.graphs {
            for output in graph.outputs(shards)? {
                match existing(&output.name) {
                    None => _ = create.insert(output.name.clone(), output),
                    Some(old) if old.writer == output.writer => {}
                    Some(old) => {
                        let name = quote(&old.name);
                        bail!(
                            Exists,
                            "graph {} writes {name}, but {} {name} already exists; a graph creates its own output",
                            graph.record.name,
                            old.kind
                        );
                    }
                }
            }
        }
        for (name, row) in self.graphs.iter().flat_map(|graph| graph.reads()) {
            if let Some(failed) = catalog.find_failed(name) {
                return Err(failed.error().at("a graph cannot start"));
            }
            if existing(name).is_none() && !create.contains_key(name) {
                let columns =
                    row.columns().map_err(|error| error.at(format_args!("{} cannot be created", quote(name))))?;
                create.insert(name.to_owned(), Definition::new(name, CollectionKind::Stream, columns.to_vec(), shards));
            }
        }
        for graph in &self.graphs {
            graph.check_inputs(|name| existing(name).or_else(|| create.get(name)))?;
        }
        self.check_views(catalog)?;

        let start: Vec<_> = self.graphs.iter().map(|graph| graph.record.clone()).collect();
        let is_logged = start.iter().all(|new| catalog.graphs().get(&new.name).is_some_and(|old| old.is_same(new)));
        let is_installed = is_logged && stop.is_empty() && drop.is_empty() && create.is_empty();
        Ok((!is_installed).then(|| DdlRequest::Install {
            stop,
            drop,
            create: create.into_values().collect(),
            start,
            add_columns: Vec::new(),
        }))
    }
}

impl GraphPlan {
    /// Whether one of its nodes saves its state under this name.
    fn owns_state(&self, name: &str) -> bool {
        let mut nodes = self.stages.iter().filter(|stage| matches!(stage.op, Op::Keyed(_) | Op::Node { .. }));
        nodes.any(|node| self.node_name(node) == name)
    }

    fn reads(&self) -> impl Iterator<Item = (&str, &RowType)> {
        self.stages.iter().filter_map(|stage| match &stage.op {
            Op::Read { collection, row } => Some((collection.as_str(), *row)),
            _ => None,
        })
    }

    fn outputs(&self, shards: u16) -> Result<Vec<Definition>> {
        let mut outputs = Vec::new();
        for stage in &self.stages {
            let Op::Write { kind, key, row } = &stage.op else { continue };
            let output = row
                .columns()
                .and_then(|columns| Definition::new(&stage.name, *kind, columns.to_vec(), shards).keyed_by(key));
            let output =
                output.map_err(|error| error.at(format_args!("graph {}: {}", self.record.name, quote(&stage.name))))?;
            outputs.push(Definition { writer: WrittenBy::Graph(self.record.name.clone()), ..output });
        }
        Ok(outputs)
    }

    fn check_inputs<'a>(&self, find: impl Fn(&str) -> Option<&'a Definition>) -> Result<()> {
        for (name, row) in self.reads() {
            let checked = match find(name) {
                Some(definition) => check_row_type(definition, row),
                None => Err(err!(NotFound, "it is gone")),
            };
            checked.map_err(|error| {
                error.at(format_args!("graph {} reads {} as {}", self.record.name, quote(name), row.name))
            })?;
        }
        Ok(())
    }
}

/// Fails unless a collection can be read as this row type.
fn check_row_type(definition: &Definition, row: &RowType) -> Result<()> {
    if definition.kind == CollectionKind::Sink {
        bail!(Invalid, "a sink only writes to its topic");
    }
    // Whoever acts on dead letters wants to see each once, so they may be read as plain rows.
    if !definition.appends_only() && definition.writer != WrittenBy::System && !row.is_change {
        bail!(Invalid, "a {} can lose rows, so read it as Change<{}>", definition.kind, row.name);
    }
    // A type whose shape depends on its values is checked row by row instead.
    for field in row.columns().unwrap_or_default() {
        let column = &definition.columns[find_column(&definition.columns, &field.name)?];
        if !reads_as(&column.data_type, &field.data_type) {
            bail!(
                Invalid,
                "column {} is {}, but the field is {}",
                quote(&column.name),
                column.data_type,
                field.data_type
            );
        }
    }
    Ok(())
}

/// Whether a column of one type can be read into a field of the other.
fn reads_as(column: &Type, field: &Type) -> bool {
    let from = column.to_arrow();
    let to = field.to_arrow();
    match (column, field) {
        _ if column == field => true,
        (Type::Json, _) | (Type::Decimal { .. }, Type::Text) => true,
        (_, Type::Text | Type::Int64) if from.is_temporal() => true,
        (Type::Text, _) | (_, Type::Text) => false,
        _ if to.is_integer() => from.is_integer(),
        _ => field.accepts(&from),
    }
}
