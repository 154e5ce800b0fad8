//! Compares a program's graphs with the catalog, and computes the DDL that makes the catalog match them.

use std::collections::{BTreeMap, BTreeSet};

use ticklane_core::batch::RowType;
use ticklane_core::catalog::{
    Backfill, Catalog, Collection, CollectionKind, DdlRequest, Definition, GraphRecord, WrittenBy,
};
use ticklane_core::schema::{Column, Type, find_column, quote};
use ticklane_core::{Result, bail, err};

use super::outline::VIEW_PREFIX;
use super::plan::{GraphPlan, Plan};
use super::stage::{Op, ReadKind};

const ALLOW_REPLAY: &str = "set graph.allow_replay to true (TICKLANE_GRAPH_ALLOW_REPLAY=true)";

/// What an upgrade may lose or change.
#[derive(Clone, Debug, Default)]
pub struct UpgradeLeave {
    /// Anything.
    pub everything: bool,
    /// The graphs, nodes and outputs that may go. A graph stands for all of its own.
    pub discard: Vec<String>,
    /// Whether ticks that old code has run may be replayed with new code.
    pub replay: bool,
}

impl UpgradeLeave {
    fn allows(&self, name: &str) -> bool {
        self.everything || self.discard.iter().any(|other| other == name)
    }

    fn allows_output(&self, output: &Collection) -> bool {
        self.allows(&output.name) || matches!(&output.writer, WrittenBy::Graph(graph) if self.allows(graph))
    }

    fn allows_node(&self, node: &str) -> bool {
        self.allows(node) || node.split_once('.').is_some_and(|(graph, _)| self.allows(graph))
    }
}

/// How leave is given to discard something.
fn add_to_discard(name: &str) -> String {
    format!("add {name} to the setting graph.discard (TICKLANE_GRAPH_DISCARD={name})")
}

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
        leave: &UpgradeLeave,
    ) -> Result<()> {
        for (name, old) in catalog.graphs().iter().filter(|(name, _)| !leave.allows(name)) {
            let Some(new) = self.graph(name).map(|graph| &graph.record) else {
                bail!(
                    Invalid,
                    "the log was written with graph {name}, which this program does not have; \
                     run the program that has it, or {} to stop the graph and drop its output",
                    add_to_discard(name)
                );
            };
            if replays && !leave.replay && (!new.is_same(old) || self.widens_output_of(name, catalog)?) {
                bail!(
                    Invalid,
                    "version {} of graph {name} (shape {:016x}) did not stop cleanly, and this is version {} (shape {:016x}); \
                     start the old program and stop it with SIGTERM, or {ALLOW_REPLAY} to replay its last ticks with the new code",
                    old.version,
                    old.topology_hash,
                    new.version,
                    new.topology_hash
                );
            }
        }
        if let Some((old, reason)) = self.obsolete(catalog)?.iter().find(|(old, _)| !leave.allows_output(old)) {
            bail!(
                Invalid,
                "{old} would be dropped, with its rows; {} if that is meant. {reason}",
                add_to_discard(&old.name)
            );
        }
        // A view's state goes with its view, so no node has to own it.
        let mut of_nodes = saved.into_iter().filter(|name| !name.starts_with(VIEW_PREFIX) && !leave.allows_node(name));
        match of_nodes.find(|name| !self.graphs.iter().any(|graph| graph.owns_state(name))) {
            Some(name) => bail!(
                Invalid,
                "the checkpoint has state of node {name}, which this program does not have; {} to discard that state",
                add_to_discard(name)
            ),
            None => Ok(()),
        }
    }

    /// Whether a graph has an output that is to gain a column, which shows that its code is new.
    fn widens_output_of(&self, graph: &str, catalog: &Catalog) -> Result<bool> {
        let outputs = self.graph(graph).map_or(Ok(Vec::new()), |graph| graph.outputs(1))?;
        let added = |new: &Definition| added_columns(catalog.find(&new.name)?, new);
        Ok(outputs.iter().filter_map(added).any(|columns| !columns.is_empty()))
    }

    /// Fails if suspending the graphs would discard something without leave.
    pub fn check_suspension(&self, catalog: &Catalog, leave: &UpgradeLeave) -> Result<()> {
        match self.suspended().iter().find(|name| catalog.graphs().contains_key(*name) && !leave.allows(name)) {
            Some(name) => {
                bail!(
                    Invalid,
                    "graph {name} would lose its state and its output; {} if that is meant",
                    add_to_discard(name)
                )
            }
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
                     start with --suspend {name} and {}, run FLUSH, and then start the graph",
                    add_to_discard(name)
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
                    Some(new) if added_columns(old, new).is_some() => {}
                    Some(new) => obsolete.push((&**old, format!("Graph {name} has changed it:{}", old.diff(new)))),
                    None => obsolete.push((&**old, format!("Graph {name} no longer writes it."))),
                }
            }
        }
        Ok(obsolete)
    }

    /// The outputs, and the inputs that nobody has declared, which do not exist or are about to be dropped.
    pub fn missing_collections(&self, catalog: &Catalog, shards: u16) -> Result<Vec<Definition>> {
        let drop: Vec<_> = self.obsolete(catalog)?.iter().map(|(old, _)| old.id).collect();
        let existing = |name: &str| catalog.find(name).filter(|old| !drop.contains(&old.id));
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
        for (name, row, kind) in self.graphs.iter().flat_map(|graph| graph.reads()) {
            if let Some(failed) = catalog.find_failed(name) {
                return Err(failed.error().at("a graph cannot start"));
            }
            if *kind == ReadKind::Shared && existing(name).is_none() && !create.contains_key(name) {
                let columns =
                    row.columns().map_err(|error| error.at(format_args!("{} cannot be created", quote(name))))?;
                create.insert(name.to_owned(), Definition::new(name, CollectionKind::Stream, columns.to_vec(), shards));
            }
        }
        Ok(create.into_values().collect())
    }

    /// The request that makes the catalog match this program, unless it already does.
    ///
    /// New collections get `shards` shards.
    pub fn install(&self, catalog: &Catalog, shards: u16) -> Result<Option<DdlRequest>> {
        let stop: Vec<_> = catalog.graphs().keys().filter(|name| self.graph(name).is_none()).cloned().collect();
        let drop: Vec<_> = self.obsolete(catalog)?.iter().map(|(old, _)| old.id).collect();
        let create = self.missing_collections(catalog, shards)?;
        let mut add_columns = Vec::new();
        let mut widened = Vec::new();
        for graph in &self.graphs {
            for new in graph.outputs(shards)? {
                let Some(old) = catalog.find(&new.name).filter(|old| !drop.contains(&old.id)) else { continue };
                if let Some(added) = added_columns(old, &new).filter(|added| !added.is_empty()) {
                    widened.push(Definition { columns: [&old.columns[..], &added].concat(), ..old.definition.clone() });
                    add_columns.push((old.id, added));
                }
            }
        }
        let find = |name: &str| {
            let existing = || catalog.find(name).filter(|old| !drop.contains(&old.id)).map(|old| &old.definition);
            create.iter().chain(&widened).find(|new| new.name == name).or_else(existing)
        };
        let mut start = Vec::new();
        for graph in &self.graphs {
            graph.check_inputs(find)?;
            let has_event_time = |name: &str| find(name).is_some_and(|it| it.event_time.is_some());
            start.push(self.record_with_timed_outputs(graph, catalog, has_event_time)?);
        }
        self.check_views(catalog)?;

        let is_logged = |new: &GraphRecord| {
            catalog
                .graphs()
                .get(&new.name)
                .is_some_and(|old| old.is_same(new) && old.timed_outputs == new.timed_outputs)
        };
        let is_unchanged = stop.is_empty() && drop.is_empty() && create.is_empty() && add_columns.is_empty();
        let is_installed = is_unchanged && start.iter().all(is_logged);
        let new_graphs = self.graphs.iter().filter(|graph| !catalog.graphs().contains_key(&graph.record.name));
        let backfill =
            |graph: &GraphPlan| Some((graph.record.name.clone(), Backfill::unresolved(graph.backfill.clone()?)));
        let backfills = new_graphs.filter_map(backfill).collect();
        Ok((!is_installed).then_some(DdlRequest::Install { stop, drop, create, start, add_columns, backfills }))
    }

    /// A graph's record. It fails if a stage needs a watermark, and would never have one.
    fn record_with_timed_outputs(
        &self,
        graph: &GraphPlan,
        catalog: &Catalog,
        has_event_time: impl Fn(&str) -> bool,
    ) -> Result<GraphRecord> {
        let mut record = graph.record.clone();
        for stage in &graph.stages {
            let is_timed_output = matches!(&stage.op, Op::Write(output) if output.event_time.is_some());
            if !is_timed_output && !matches!(stage.op, Op::Keyed { is_ordered: true, .. }) {
                continue;
            }
            let upstream = self.upstream_of(graph, stage, catalog).into_iter();
            let timed: Vec<_> = upstream.filter(|name| has_event_time(name)).map(str::to_owned).collect();
            if timed.is_empty() {
                bail!(
                    Invalid,
                    "{} works in event time, but no stream upstream has one; create one WITH (event_time = …)",
                    graph.node_name(stage)
                );
            }
            if is_timed_output {
                record.timed_outputs.insert(stage.name.clone(), timed);
            }
        }
        Ok(record)
    }
}

/// The columns that an output must gain to take the rows of `new`, unless it would have to change in another way.
///
/// They may be NULL, as the existing rows have no value. For the same reason, older code can go on without them.
fn added_columns(old: &Collection, new: &Definition) -> Option<Vec<Column>> {
    let names = |it: &Definition| -> Vec<_> { it.key.iter().map(|&index| it.columns[index].name.clone()).collect() };
    let event_time =
        |it: &Definition| it.event_time.as_ref().map(|time| (it.columns[time.column].name.clone(), time.lateness));
    let was_added = |index| index >= old.original_column_count();
    let is_kept = |(index, column): (usize, &Column)| match new.columns.iter().find(|new| new.name == column.name) {
        Some(new) => new == column || (was_added(index) && new.data_type == column.data_type),
        None => was_added(index),
    };
    let is_same = old.kind == new.kind && old.writer == new.writer && names(old) == names(new);
    if !is_same || event_time(old) != event_time(new) || !old.columns.iter().enumerate().all(is_kept) {
        return None;
    }
    let added = new.columns.iter().filter(|column| find_column(&old.columns, &column.name).is_err());
    Some(added.map(|column| Column::new(&column.name, column.data_type.clone(), true)).collect())
}

impl GraphPlan {
    /// Whether one of its nodes saves its state under this name.
    fn owns_state(&self, name: &str) -> bool {
        self.state_names().any(|own| own == name)
    }

    fn reads(&self) -> impl Iterator<Item = (&str, &RowType, &ReadKind)> {
        self.stages.iter().filter_map(|stage| match &stage.op {
            Op::Read { collection, row, kind } => Some((collection.as_str(), *row, kind)),
            _ => None,
        })
    }

    fn outputs(&self, shards: u16) -> Result<Vec<Definition>> {
        let mut outputs = Vec::new();
        for stage in &self.stages {
            let Op::Write(output) = &stage.op else { continue };
            let locate = |error: ticklane_core::Error| {
                error.at(format_args!("graph {}: {}", self.record.name, quote(&stage.name)))
            };
            let output = output.definition(&stage.name, shards).map_err(locate)?;
            outputs.push(Definition { writer: WrittenBy::Graph(self.record.name.clone()), ..output });
        }
        Ok(outputs)
    }

    fn check_inputs<'a>(&self, find: impl Fn(&str) -> Option<&'a Definition>) -> Result<()> {
        for (name, row, kind) in self.reads() {
            let checked = match find(name) {
                Some(it) if *kind == ReadKind::Late && (it.event_time.is_none() || it.writer != WrittenBy::Clients) => {
                    Err(err!(Invalid, "only a stream that was created WITH (event_time = …) has late rows"))
                }
                Some(definition) => check_row_type(definition, row),
                None => Err(err!(NotFound, "it does not exist; create it in the graph's SQL")),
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
    if let Some(field) = row.missing_field(&definition.columns).filter(|_| row.plain_columns().is_none()) {
        find_column(&definition.columns, &field)?;
    }
    // Any other type takes a column in several forms, and is checked row by row instead.
    for field in row.plain_columns().unwrap_or_default() {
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
        (Type::Json, _) | (Type::Decimal { .. } | Type::Uuid, Type::Text) => true,
        (_, Type::Text | Type::Int64) if from.is_temporal() => true,
        (Type::Text, _) | (_, Type::Text) => false,
        _ if to.is_integer() => from.is_integer(),
        _ => field.accepts(&from),
    }
}
