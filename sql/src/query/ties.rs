//! Makes a one-off query break ties in `ORDER BY … LIMIT` and `row_number()` as a view does: by the rest of the row.
//!
//! It runs after the optimizer, which has pruned the unused columns. Nested columns are too costly to sort by.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Sort, SortExpr, Window};

use crate::walk::rewrite_plan;

/// Appends the input's other columns to a sort order.
fn add_tie_breakers(order: &mut Vec<SortExpr>, input: &LogicalPlan) {
    for (column, field) in input.schema().columns().into_iter().zip(input.schema().fields()) {
        let column = Expr::Column(column);
        if !field.data_type().is_nested() && order.iter().all(|sort| sort.expr != column) {
            order.push(column.sort(true, false));
        }
    }
}

fn with_total_order(mut sort: Sort) -> LogicalPlan {
    add_tie_breakers(&mut sort.expr, &sort.input);
    LogicalPlan::Sort(sort)
}

pub(super) fn break_ties(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_plan(plan, &mut |plan| {
        Ok(Transformed::yes(match plan {
            LogicalPlan::Sort(sort) if sort.fetch.is_some() => with_total_order(sort),
            LogicalPlan::Limit(mut limit) => {
                if let LogicalPlan::Sort(sort) = limit.input.as_ref() {
                    limit.input = Arc::new(with_total_order(sort.clone()));
                }
                LogicalPlan::Limit(limit)
            }
            LogicalPlan::Window(Window { input, mut window_expr, schema }) => {
                // The functions of one node share a sort, so the order can only change if there is just one.
                if let [only] = &mut window_expr[..]
                    && let Expr::WindowFunction(mut call) = only.clone().unalias()
                    && call.fun.name() == "row_number"
                {
                    add_tie_breakers(&mut call.params.order_by, &input);
                    *only = Expr::WindowFunction(call).alias(schema.field(schema.fields().len() - 1).name());
                }
                LogicalPlan::Window(Window { input, window_expr, schema })
            }
            other => return Ok(Transformed::no(other)),
        }))
    })
}
