//! `CREATE MATERIALIZED VIEW`: from a query to the plan that is logged.
//!
//! DataFusion resolves names, spells out casts, turns subqueries into joins and prunes columns. The rest is
//! ours. A plan is tried out before it is logged, so one that commits can be built by every worker.

mod builder;
mod group;
mod join;
mod lower;
pub(crate) mod marks;
mod scalar;
#[cfg(test)]
mod tests;
mod time;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::common::plan_err;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr as Df, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, SqlOption};
use datafusion::sql::unparser::expr_to_sql;
use ticklane_core::catalog::{Catalog, CollectionId, Definition, Kind, Writer};
use ticklane_core::event_time::{as_micros, in_words};
use ticklane_core::explain::Explained;
use ticklane_core::expr::Compiler;
use ticklane_core::plan::{Expire, Source, VERSION, View};
use ticklane_core::schema::{Column, quote};
use ticklane_core::{Result, bail};
use ticklane_dataflows::view;

use self::builder::{Builder, Rel};
use self::lower::Lowering;
use crate::parse::{CreateView, name};
use crate::planner::Planner;
use crate::scan::Table;
use crate::{define, failure, windows};

fn listed(items: impl IntoIterator<Item = impl Display>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

/// An expression for `EXPLAIN`: as SQL, if it can be put so.
fn written(expr: &Df) -> String {
    expr_to_sql(&expr.clone().unalias_nested().data).map_or_else(|_| expr.to_string(), |sql| sql.to_string())
}

/// The collections that a query names. It fails on a subquery that might give several values where one is needed.
fn inputs(plan: &LogicalPlan) -> Result<BTreeSet<CollectionId>> {
    let mut inputs = BTreeSet::new();
    let check = |expr: &Df| match expr {
        Df::ScalarSubquery(query) if query.subquery.max_rows().is_none_or(|rows| rows > 1) => {
            plan_err!("in a view, a subquery that gives a value must be an aggregate, or end in ORDER BY … LIMIT 1")
        }
        _ => Ok(TreeNodeRecursion::Continue),
    };
    let visit = |plan: &LogicalPlan| {
        if let LogicalPlan::TableScan(scan) = plan {
            inputs.extend(Table::of(scan).map(|table| table.collection.id));
        }
        plan.apply_expressions(|expr| expr.apply(check))
    };
    plan.apply_with_subqueries(visit).map_err(failure)?;
    Ok(inputs)
}

fn source(create: &CreateView, shards: &mut u16) -> Result<Source> {
    let mut source = Source { text: create.query.to_string(), names: create.columns.clone(), ..Source::default() };
    for option in &create.options {
        match option {
            SqlOption::KeyValue { key, value } if name(key) == "shards" => *shards = define::shards(value)?,
            SqlOption::KeyValue { key, value } if name(key) == "retention" => {
                source.retention = Some(windows::duration(value)?);
            }
            SqlOption::KeyValue { key, value } if name(key) == "emit" => {
                source.emits_on_close = match value.to_string().trim_matches('\'').to_lowercase().as_str() {
                    "on_close" => true,
                    "on_change" => false,
                    _ => bail!(Invalid, "emit is 'on_change' or 'on_close', not {value}"),
                };
            }
            other => bail!(Invalid, "the option {other} is not known; a view has emit, retention and shards"),
        }
    }
    Ok(source)
}

/// Applies the options about time to a query's result.
fn closed(builder: &mut Builder, result: Rel, source: &Source) -> Result<Rel> {
    const WAY: &str = "group a stream that has an event time by window_start or window_end";
    if source.emits_on_close && !result.appends_only {
        bail!(Invalid, "emit = 'on_close' needs a result that time makes final, but this one can always change; {WAY}");
    }
    let Some(retention) = source.retention else { return Ok(result) };
    let bounded =
        result.columns.iter().enumerate().filter_map(|(number, column)| Some((number, column.bound.clone()?)));
    let Some((number, bound)) =
        bounded.filter(|(at, _)| !result.columns[*at].kind.is_nested()).min_by_key(|(_, bound)| bound.lag)
    else {
        bail!(Invalid, "retention needs a column that says when a row has closed; {WAY}, and select that");
    };
    let plan = Expire { lag: bound.lag.saturating_add(as_micros(retention)), streams: bound.streams, appears: false };
    let note = format!("Retain for {} after {} has closed", in_words(retention), result.columns[number].name);
    builder.expire(&result, result.column(number), plan, note)
}

pub(crate) fn define(planner: &Planner<'_>, compiler: &dyn Compiler, create: &CreateView) -> Result<Definition> {
    let mut definition = Definition::new(&create.name, Kind::View, Vec::new(), planner.context.shards);
    let source = source(create, &mut definition.shards)?;
    let plan = planner.logical(&ast::Statement::Query(create.query.clone()))?;
    let inputs = inputs(&plan)?;
    let plan = planner.optimize_view(&plan)?;

    definition.columns = Column::from_arrow(plan.schema().as_arrow()).map_err(|error| error.at("cast it"))?;
    if !source.names.is_empty() && source.names.len() != definition.columns.len() {
        bail!(Invalid, "{} columns are named, but the query gives {}", source.names.len(), definition.columns.len());
    }
    definition.columns.iter_mut().zip(&source.names).for_each(|(column, name)| column.name.clone_from(name));

    let mut lowering = Lowering { builder: Builder::new(source.emits_on_close), compiler };
    let (result, mut builder) = (lowering.plain(&plan)?, lowering.builder);
    let stored = result.all().into_iter().zip(&definition.columns);
    let stored = stored.map(|(value, column)| value.cast(&column.kind.to_arrow())).collect::<Result<_>>()?;
    let result = builder.map(&result, stored)?;
    let result = closed(&mut builder, result, &source)?;

    definition.columns.iter_mut().zip(&result.columns).for_each(|(column, known)| column.nullable = !known.is_required);
    // With a key, a row is found without a scan.
    let can_be_key =
        |&number: &usize| result.columns[number].is_required && definition.columns[number].kind.can_be_key();
    definition.key = result.unique.clone().filter(|unique| unique.iter().all(can_be_key)).unwrap_or_default();
    let view = View {
        version: VERSION,
        source,
        inputs,
        nodes: builder.finish(result.node),
        appends_only: result.appends_only,
        bounds: result.columns.into_iter().map(|column| column.bound).collect(),
        unique: result.unique,
    };
    view::check(&view, compiler)?;
    Ok(Definition { writer: Writer::Query(Arc::new(view)), ..definition })
}

/// What `EXPLAIN` gives for a view.
pub(crate) fn explain(definition: &Definition, catalog: &Catalog) -> Result<RecordBatch> {
    let Writer::Query(view) = &definition.writer else {
        bail!(
            Invalid,
            "{} is not a materialized view; EXPLAIN takes one of those, or a query",
            quote(&definition.name)
        );
    };
    let lines = view.explain(&quote(&definition.name), catalog);
    let texts = |text: fn(&Explained) -> Option<&str>| Arc::new(lines.iter().map(text).collect::<StringArray>());
    let columns: [(_, ArrayRef, _); 3] = [
        ("operator", texts(|line| Some(&line.operator)), true),
        ("keeps", texts(|line| line.keeps.as_deref()), true),
        ("size", texts(|line| line.limit), true),
    ];
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}
