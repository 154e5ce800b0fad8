//! Makes a one-off query choose among rows that sort alike as a view does: by the rest of the row.
//!
//! It runs after the optimizer, when only the columns that matter are left. Nested ones are too costly to sort by.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Sort, SortExpr, Window};

fn extend(order: &mut Vec<SortExpr>, input: &LogicalPlan) {
    for (column, field) in input.schema().columns().into_iter().zip(input.schema().fields()) {
        let column = Expr::Column(column);
        if !field.data_type().is_nested() && order.iter().all(|sort| sort.expr != column) {
            order.push(column.sort(true, false));
        }
    }
}

fn total(mut sort: Sort) -> LogicalPlan {
    extend(&mut sort.expr, &sort.input);
    LogicalPlan::Sort(sort)
}

pub(crate) fn break_ties(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|plan| {
        Ok(Transformed::yes(match plan {
            LogicalPlan::Sort(sort) if sort.fetch.is_some() => total(sort),
            LogicalPlan::Limit(mut limit) => {
                if let LogicalPlan::Sort(sort) = limit.input.as_ref() {
                    limit.input = Arc::new(total(sort.clone()));
                }
                LogicalPlan::Limit(limit)
            }
            LogicalPlan::Window(Window { input, mut window_expr, schema }) => {
                // The functions of one node share a sort, so only a lone one can have its own.
                if let [only] = &mut window_expr[..]
                    && let Expr::WindowFunction(mut call) = only.clone().unalias()
                    && call.fun.name() == "row_number"
                {
                    extend(&mut call.params.order_by, &input);
                    *only = Expr::WindowFunction(call).alias(schema.field(schema.fields().len() - 1).name());
                }
                LogicalPlan::Window(Window { input, window_expr, schema })
            }
            other => return Ok(Transformed::no(other)),
        }))
    });
    Ok(rewritten?.data)
}
