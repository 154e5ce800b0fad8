//! Renames columns, so that a rewritten plan can add its own with no clash, and still end with the names that it had.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, ident};

fn name(index: usize) -> String {
    format!("column {}", index + 1)
}

/// References to all columns of a plan.
pub(super) fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

/// The columns of a schema, named by their positions.
pub(super) fn with_numbered_names(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().enumerate().map(|(index, column)| Expr::Column(column).alias(name(index))).collect()
}

/// References to so many columns of [`with_numbered_names`].
pub(super) fn numbered(count: usize) -> Vec<Expr> {
    (0..count).map(|index| ident(name(index))).collect()
}

/// Gives values the names of a schema's columns.
pub(super) fn named(values: Vec<Expr>, names: &DFSchema) -> Vec<Expr> {
    let name = |(value, column): (Expr, Column)| value.unalias().alias_qualified(column.relation, column.name);
    values.into_iter().zip(names.columns()).map(name).collect()
}

/// Projects a plan to `values`, under the names of a schema's columns.
pub(super) fn as_columns_of(plan: LogicalPlan, values: Vec<Expr>, names: &DFSchema) -> Result<LogicalPlan> {
    Projection::try_new(named(values, names), Arc::new(plan)).map(LogicalPlan::Projection)
}
