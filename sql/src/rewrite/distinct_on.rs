//! Plans `DISTINCT ON` as a filter on `row_number()`, which a view can keep, and whose ties have one outcome.

use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    DistinctOn, Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, Projection, SortExpr, WindowFrame, ident, lit,
};

const NUMBER: &str = "row number";

pub(super) fn as_row_number(
    DistinctOn { on_expr, select_expr, sort_expr, input, .. }: DistinctOn,
) -> Result<LogicalPlan> {
    // `ORDER BY` starts with the expressions of `ON`.
    let mut of_result = sort_expr.unwrap_or_default();
    let within_group = of_result.split_off(on_expr.len().min(of_result.len()));
    let mut plan = nth_rows(LogicalPlanBuilder::new_from_arc(input), on_expr, within_group, 1)?;
    if !of_result.is_empty() {
        plan = plan.sort(of_result)?;
    }
    Projection::try_new(select_expr, plan.build()?.into()).map(LogicalPlan::Projection)
}

/// Keeps the row with this number in each partition. It adds a column, which the caller must leave out.
pub(crate) fn nth_rows(
    plan: LogicalPlanBuilder,
    partition: Vec<Expr>,
    order: Vec<SortExpr>,
    number: u64,
) -> Result<LogicalPlanBuilder> {
    let (rows, own) = numbered_rows(plan, partition, order)?;
    rows.filter(own.eq(lit(number)))
}

/// Adds a column with each row's number in its partition, and returns a reference to it.
pub(super) fn numbered_rows(
    plan: LogicalPlanBuilder,
    partition: Vec<Expr>,
    order: Vec<SortExpr>,
) -> Result<(LogicalPlanBuilder, Expr)> {
    let numbers =
        row_number().partition_by(partition).order_by(order).window_frame(WindowFrame::new(Some(true))).build()?;
    Ok((plan.window([numbers.alias(NUMBER)])?, ident(NUMBER)))
}
