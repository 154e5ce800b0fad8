//! Gives a subquery in `ORDER BY` the columns that it reads and the `SELECT` list leaves out, as DataFusion does for other keys.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};

use super::columns::columns_of;
use super::dependent_joins::references::{binds, for_each_subquery, outer_columns, redirect_node};
use crate::walk::rewrite_inputs;

/// Rewrites a node that sorts.
pub(super) fn add_columns(sort: LogicalPlan) -> Result<LogicalPlan> {
    let [input @ LogicalPlan::Projection(list)] = sort.inputs()[..] else { return Ok(sort) };
    let mut missing = Vec::new();
    for_each_subquery(&sort, &mut |subquery| missing.extend(outer_columns(&subquery.subquery)));
    missing.retain(|column| !binds(input, column) && binds(&list.input, column));
    missing.sort();
    missing.dedup();
    if missing.is_empty() {
        return Ok(sort);
    }
    let added = missing.iter().map(|column| Expr::Column(column.clone()).alias(format!("sorted by {column}")));
    let wider = Projection::try_new(list.expr.iter().cloned().chain(added).collect(), list.input.clone())?;
    let redirections: Vec<_> = missing.into_iter().zip(wider.schema.fields()[list.expr.len()..].to_vec()).collect();
    let columns = columns_of(input);
    let sort = redirect_node(sort, &redirections, true)?;
    let sort = rewrite_inputs(sort, &mut |_| Ok(LogicalPlan::Projection(wider.clone())))?;
    Projection::try_new(columns, Arc::new(sort)).map(LogicalPlan::Projection)
}
