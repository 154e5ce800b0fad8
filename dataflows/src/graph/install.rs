//! Compares a program's graphs with the catalog, and says what DDL would bring the two into line.

use std::collections::BTreeMap;

use super::{GraphPlan, Op, Plan};
use crate::catalog::{Catalog, Definition, GraphRecord, Kind, Request, Writer};
use crate::node::row::RowType;
use crate::schema::{Type, find_column, quote};
use crate::{Result, bail};

const ALLOW: &str = "set graph.allow_changes to true (TICKLANE_GRAPH_ALLOW_CHANGES=true)";

impl Plan {
    /// Fails if replaying the log with these graphs would not repeat what was done before.
    pub fn check_versions(&self, catalog: &Catalog, allow_changes: bool) -> Result<()> {
        for (name, logged) in catalog.graphs() {
            let Some(graph) = self.graphs.iter().find(|graph| graph.record.name == *name) else {
                if allow_changes {
                    continue;
                }
                bail!(
                    Invalid,
                    "the log was written with graph {name}, which this program does not have; \
                     run the program that has it, or {ALLOW} to stop the graph and drop its output"
                );
            };
            graph.check_surface(logged, catalog).map_err(|error| error.at(format_args!("graph {name}")))?;
            if graph.record != *logged && !allow_changes {
                let (old, new) = (logged, &graph.record);
                bail!(
                    Invalid,
                    "the log was written with version {} of graph {name} (shape {:016x}), but this is version {} (shape {:016x}); \
                     {ALLOW} to replay the log with the new code",
                    old.version,
                    old.shape,
                    new.version,
                    new.shape
                );
            }
            graph.check_inputs(|name| catalog.find(name).map(|collection| &collection.definition))?;
        }
        Ok(())
    }

    /// The request that starts new graphs, records new versions and stops graphs that are gone.
    ///
    /// New collections get `shards` shards.
    pub fn install(&self, catalog: &Catalog, shards: u16) -> Result<Option<Request>> {
        let is_gone = |name: &&String| self.graphs.iter().all(|graph| graph.record.name != **name);
        let stop: Vec<_> = catalog.graphs().keys().filter(is_gone).cloned().collect();
        let existing = |name: &str| {
            let definition = &catalog.find(name)?.definition;
            (!matches!(&definition.writer, Writer::Graph(graph) if stop.contains(graph))).then_some(definition)
        };

        let new: Vec<_> =
            self.graphs.iter().filter(|graph| !catalog.graphs().contains_key(&graph.record.name)).collect();
        let mut create = BTreeMap::new();
        for graph in &new {
            for output in graph.outputs(shards)? {
                if let Some(old) = existing(&output.name) {
                    let (graph, kind, name) = (&graph.record.name, old.kind, quote(&old.name));
                    bail!(
                        Exists,
                        "graph {graph} writes {name}, but {kind} {name} already exists; a graph creates its own output"
                    );
                }
                create.insert(output.name.clone(), output);
            }
        }
        for (name, row) in new.iter().flat_map(|graph| graph.reads()) {
            if existing(name).is_none() && !create.contains_key(name) {
                let columns =
                    row.columns().map_err(|error| error.at(format_args!("{} cannot be created", quote(name))))?;
                create.insert(name.to_owned(), Definition::new(name, Kind::Stream, columns.to_vec(), shards));
            }
        }
        self.graphs
            .iter()
            .try_for_each(|graph| graph.check_inputs(|name| existing(name).or_else(|| create.get(name))))?;

        let records = self.graphs.iter().map(|graph| &graph.record);
        let start: Vec<_> =
            records.filter(|record| catalog.graphs().get(&record.name) != Some(record)).cloned().collect();
        Ok((!start.is_empty() || !stop.is_empty()).then(|| Request::Install {
            stop,
            create: create.into_values().collect(),
            start,
        }))
    }
}

impl GraphPlan {
    fn reads(&self) -> impl Iterator<Item = (&str, &RowType)> {
        self.stages.iter().filter_map(|stage| match &stage.op {
            Op::Read { collection, row } => Some((collection.as_str(), row)),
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
            outputs.push(Definition { writer: Writer::Graph(self.record.name.clone()), ..output });
        }
        Ok(outputs)
    }

    /// A replay builds the graph at its first tick, so it can use only the collections that it had then.
    fn check_surface(&self, logged: &GraphRecord, catalog: &Catalog) -> Result<()> {
        const WAY_OUT: &str = "give the graph a new name to start it afresh";
        if let Some(name) = self.record.inputs.symmetric_difference(&logged.inputs).next() {
            bail!(Invalid, "only one of its versions reads {}; {WAY_OUT}", quote(name));
        }
        let mut old: BTreeMap<_, _> =
            catalog.outputs_of(&logged.name).map(|old| (&old.name, &old.definition)).collect();
        for new in self.outputs(1)? {
            let Some(old) = old.remove(&new.name) else {
                bail!(Invalid, "its output {} is new; {WAY_OUT}", quote(&new.name))
            };
            let new = Definition { shards: old.shards, ..new };
            if new != *old {
                bail!(Invalid, "its output {} has changed; {WAY_OUT}:{}", quote(&new.name), old.difference(&new));
            }
        }
        old.keys().next().map_or(Ok(()), |name| bail!(Invalid, "it no longer writes {}; {WAY_OUT}", quote(name)))
    }

    fn check_inputs<'a>(&self, find: impl Fn(&str) -> Option<&'a Definition>) -> Result<()> {
        for (name, row) in self.reads() {
            let checked =
                find(name).map_or_else(|| bail!(NotFound, "it is gone"), |definition| check_fit(definition, row));
            checked.map_err(|error| {
                error.at(format_args!("graph {} reads {} as {}", self.record.name, quote(name), row.name))
            })?;
        }
        Ok(())
    }
}

fn check_fit(definition: &Definition, row: &RowType) -> Result<()> {
    let loses_rows =
        !definition.key.is_empty() || (definition.kind, &definition.writer) == (Kind::Table, &Writer::Clients);
    if loses_rows && !row.is_change {
        bail!(Invalid, "a {} can lose rows, so read it as Change<{}>", definition.kind, row.name);
    }
    // A type whose shape depends on its values is checked row by row instead.
    for field in row.columns().unwrap_or_default() {
        let column = &definition.columns[find_column(&definition.columns, &field.name)?];
        if !reads_as(&column.kind, &field.kind) {
            bail!(Invalid, "column {} is {}, but the field is {}", quote(&column.name), column.kind, field.kind);
        }
    }
    Ok(())
}

fn reads_as(column: &Type, field: &Type) -> bool {
    let (from, to) = (column.to_arrow(), field.to_arrow());
    match (column, field) {
        _ if column == field => true,
        (Type::Json, _) | (Type::Decimal { .. }, Type::Text) => true,
        (_, Type::Text | Type::Int64) if from.is_temporal() => true,
        (Type::Text, _) | (_, Type::Text) => false,
        _ if to.is_integer() => from.is_integer(),
        _ => field.accepts(&from),
    }
}
