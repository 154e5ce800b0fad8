//! Makes all functions of a window node have one partition and one order, as a view's operator needs.
//!
//! DataFusion puts functions in one node if they can share a sort, such as `PARTITION BY a ORDER BY b` and `ORDER BY a, b`.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunctionParams;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, Window};

use crate::walk::rewrite_plan;

/// The clauses of a window function.
pub(crate) fn params(mut call: &Expr) -> Option<&WindowFunctionParams> {
    while let Expr::Alias(alias) = call {
        call = &alias.expr;
    }
    if let Expr::WindowFunction(call) = call { Some(&call.params) } else { None }
}

pub(crate) fn separate(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_plan(plan, &mut |node| {
        let LogicalPlan::Window(window) = &node else { return Ok(Transformed::no(node)) };
        let clauses = |call| params(call).map(|params| (&params.partition_by, &params.order_by));
        let mut groups: Vec<Vec<&Expr>> = Vec::new();
        for call in &window.window_expr {
            match groups.iter_mut().find(|group| clauses(group[0]) == clauses(call)) {
                Some(group) => group.push(call),
                None => groups.push(vec![call]),
            }
        }
        if groups.len() <= 1 {
            return Ok(Transformed::no(node));
        }
        stack(window, groups.into_iter().map(|group| group.into_iter().cloned().collect()).collect())
            .map(Transformed::yes)
    })
}

/// A node for each group of functions, from the first up, and then the columns that `window` has.
pub(crate) fn stack(window: &Window, groups: Vec<Vec<Expr>>) -> Result<LogicalPlan> {
    let mut plan = window.input.clone();
    for group in groups.into_iter().filter(|group| !group.is_empty()) {
        plan = Arc::new(LogicalPlan::Window(Window::try_new(group, plan)?));
    }
    Projection::try_new(window.schema.columns().into_iter().map(Expr::Column).collect(), plan)
        .map(LogicalPlan::Projection)
}
