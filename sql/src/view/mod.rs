//! Plans `CREATE MATERIALIZED VIEW`: from a query to the graph of operators that is logged.
//!
//! DataFusion resolves names, makes casts explicit, turns subqueries into joins and prunes columns. `lower` walks the
//! result, and `builder` collects our operators. A plan is checked before it is logged, so every worker can build it.

mod aggregate;
mod as_of_join;
mod bounds;
mod builder;
mod frames;
mod grouping_sets;
mod inequalities;
mod join;
mod lower;
mod notes;
mod ordered_aggregates;
pub(crate) mod outdated;
mod recursion;
mod relation;
mod rounds;
mod row_keys;
mod scalar;
mod temporal;
#[cfg(test)]
pub(crate) mod tests;
mod top_k;
mod window;
mod window_calls;

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::datatypes::Schema;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{self, SqlOption};
use ticklane_core::catalog::{Catalog, CollectionId, CollectionKind, Definition, WrittenBy};
use ticklane_core::explain::ExplainLine;
use ticklane_core::expr::Compiler;
use ticklane_core::plan::{VERSION, ViewDefinition, ViewPlan};
use ticklane_core::schema::{Column, quote};
use ticklane_core::{Result, bail};
use ticklane_dataflows::view;

use self::builder::nodes_needed_by;
use self::lower::Lowering;
use self::row_keys::with_row_keys;
use crate::error::from_datafusion;
use crate::function::concat;
use crate::parse::{CreateView, duration, option_key, shard_count};
use crate::query::{Planner, Table};
use crate::rewrite::faults::PLANNER_REVISION;
use crate::walk::{clone_ast, for_each_plan_node};

/// Plans a view, and returns its definition for the catalog.
pub(crate) fn define(planner: &Planner<'_>, compiler: &dyn Compiler, create: &CreateView) -> Result<Definition> {
    let mut definition = Definition::new(&create.name, CollectionKind::View, Vec::new(), planner.context.shards);
    let source = read_options(create, &mut definition.shards)?;
    let plan = planner.logical_plan(&ast::Statement::Query(clone_ast(&create.query)))?;
    let inputs = input_collections(&plan)?;
    let plan = concat::restore_operator(planner.optimize(&plan)?).map_err(from_datafusion)?;

    definition.columns = named_columns(plan.schema().as_arrow(), &source.column_names)?;

    let mut lowering = Lowering::new(&source, compiler);
    let result = lowering.lower_resolved(&plan)?;
    let mut builder = lowering.builder;
    let stored = result.all().into_iter().zip(&definition.columns);
    let stored = stored.map(|(value, column)| value.cast(&column.data_type.to_arrow())).collect::<Result<_>>()?;
    let result = builder.map(&result, stored)?;
    let result = builder.apply_time_options(result, &source)?;

    for (column, planned) in definition.columns.iter_mut().zip(&result.columns) {
        column.nullable = !planned.is_non_null;
    }
    // With a key, a row is found without a scan.
    let can_be_key =
        |&index: &usize| result.columns[index].is_non_null && definition.columns[index].data_type.can_be_key();
    definition.key = result.unique.clone().filter(|unique| unique.iter().all(can_be_key)).unwrap_or_default();
    let names = planner.relations.names();
    let plain_views = names.iter().filter_map(|name| planner.context.catalog.find_plain_view(name));
    let view = ViewPlan {
        version: VERSION,
        definition: source,
        inputs,
        nodes: with_row_keys(&nodes_needed_by(builder.nodes, result.node), &planner.context.catalog)?,
        appends_only: result.appends_only,
        time_bounds: result.columns.into_iter().map(|column| column.bound).collect(),
        unique_key: result.unique,
        plain_views: plain_views.map(|view| view.id).collect(),
        planner_revision: PLANNER_REVISION,
    };
    view::check(&view, compiler)?;
    Ok(Definition { writer: WrittenBy::Query(Arc::new(view)), ..definition })
}

/// The columns that store a query's result, under the `names` that a statement lists, if it lists any.
pub(crate) fn named_columns(result: &Schema, names: &[String]) -> Result<Vec<Column>> {
    let mut columns = Column::from_arrow(result).map_err(|error| error.at("cast it"))?;
    if !names.is_empty() && names.len() != columns.len() {
        bail!(Invalid, "{} columns are named, but the query gives {}", names.len(), columns.len());
    }
    for (column, name) in columns.iter_mut().zip(names) {
        column.name.clone_from(name);
    }
    Ok(columns)
}

/// The rows of `EXPLAIN` for a view.
pub(crate) fn explain(definition: &Definition, catalog: &Catalog) -> Result<RecordBatch> {
    let WrittenBy::Query(view) = &definition.writer else {
        bail!(
            Invalid,
            "{} is not a materialized view; EXPLAIN takes one of those, or a query",
            quote(&definition.name)
        );
    };
    let lines = view.explain(&quote(&definition.name), catalog);
    let texts = |text: fn(&ExplainLine) -> Option<&str>| Arc::new(lines.iter().map(text).collect::<StringArray>());
    let columns: [(_, ArrayRef, _); 3] = [
        ("operator", texts(|line| Some(&line.operator)), true),
        ("keeps", texts(|line| line.keeps.as_deref()), true),
        ("size", texts(|line| line.limit), true),
    ];
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}

/// Reads a view's SQL text and options, and sets `shards` if that option is given.
fn read_options(create: &CreateView, shards: &mut u16) -> Result<ViewDefinition> {
    let mut source = ViewDefinition {
        text: create.query.to_string(),
        column_names: create.columns.clone(),
        ..ViewDefinition::default()
    };
    for option in &create.options {
        let value = if let SqlOption::KeyValue { value, .. } = option { Some(value) } else { None };
        match (option_key(option).as_str(), value) {
            ("shards", Some(value)) => *shards = shard_count(value)?,
            ("retention", Some(value)) => source.retention = Some(duration(value)?),
            ("rounds_max", Some(value)) => match value.to_string().trim_matches('\'').parse() {
                Ok(rounds @ 1..) => source.rounds_max = Some(rounds),
                _ => bail!(Invalid, "rounds_max is a number from 1 to {}, not {value}", u32::MAX),
            },
            ("emit", Some(value)) => {
                source.emits_on_close = match value.to_string().trim_matches('\'').to_lowercase().as_str() {
                    "on_close" => true,
                    "on_change" => false,
                    _ => bail!(Invalid, "emit is 'on_change' or 'on_close', not {value}"),
                };
            }
            // They say how the view is built, and are no part of it.
            ("backfill" | "state", Some(_)) => {}
            _ => bail!(
                Invalid,
                "the option {option} is not known; a view has emit, retention, rounds_max, shards, backfill and state"
            ),
        }
    }
    Ok(source)
}

/// The collections that a query reads.
fn input_collections(plan: &LogicalPlan) -> Result<BTreeSet<CollectionId>> {
    let mut inputs = BTreeSet::new();
    let mut visit = |node: &LogicalPlan| {
        if let LogicalPlan::TableScan(scan) = node {
            inputs.extend(Table::of(scan).map(|table| table.collection.id));
        }
    };
    for_each_plan_node(plan, &mut visit).map_err(from_datafusion)?;
    Ok(inputs)
}
