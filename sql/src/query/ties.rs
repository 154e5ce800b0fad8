//! Makes a one-off query break ties in `ORDER BY … LIMIT`, window functions and `ASOF JOIN` as a view does: by the rest of the row.
//!
//! It runs after the optimizer, which has pruned the unused columns. Nested columns are too costly to sort by.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    AsOfJoin, Expr, ExprFunctionExt, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Sort, SortExpr, Window,
    WindowFrame, WindowFrameUnits,
};

use crate::function::ordered;
use crate::rewrite::distinct_on::nth_rows;
use crate::rewrite::window_orders;
use crate::rewrite::zeros::equate_zeros;
use crate::walk::{for_each_part, rewrite_expr, rewrite_named_exprs, rewrite_plan};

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

/// Breaks the ties in an aggregate's `ORDER BY` by its value.
///
/// `nth_value` needs its input sorted, so its order can change only if it `is_alone` in that.
fn order_by_value(mut part: Expr, schema: &DFSchema, is_alone: bool) -> Result<Transformed<Expr>> {
    if let Expr::AggregateFunction(call) = &mut part
        && (matches!(call.func.name(), "array_agg" | "string_agg" | "first_value" | "last_value")
            || (call.func.name() == "nth_value" && is_alone))
        && let Some(value) = call.params.args.first()
        && !call.params.order_by.is_empty()
    {
        let is_total = call.params.distinct || call.params.order_by.iter().any(|sort| sort.expr == *value);
        if !is_total && !value.get_type(schema)?.is_nested() {
            call.params.order_by.push(value.clone().sort(true, false));
        }
        if call.func.name() == "string_agg" {
            call.func = ordered::sorting_itself(call.func.clone());
        }
        return Ok(Transformed::yes(part));
    }
    Ok(Transformed::no(part))
}

/// What a window function needs of rows that sort equally.
#[derive(PartialEq)]
enum Need {
    /// Only to know that they do.
    Peers,
    /// Only their order.
    Order,
    /// Both, as `last_value` does in a `RANGE` frame.
    Both,
}

fn need(call: &Expr) -> Need {
    let Expr::WindowFunction(call) = call.clone().unalias_nested().data else { return Need::Peers };
    let frame = &call.params.window_frame;
    let counts_rows = frame.units == WindowFrameUnits::Rows;
    match call.fun.name() {
        "rank" | "dense_rank" | "percent_rank" | "cume_dist" => Need::Peers,
        "row_number" | "ntile" | "lag" | "lead" => Need::Order,
        "first_value" | "last_value" | "nth_value" if counts_rows => Need::Order,
        "first_value" | "last_value" | "nth_value" => Need::Both,
        "array_agg" | "string_agg" if counts_rows => Need::Order,
        "array_agg" | "string_agg" => Need::Both,
        _ if counts_rows && !(frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded()) => Need::Order,
        _ => Need::Peers,
    }
}

/// Evaluates the functions that need only an order on rows that are sorted by all columns. The others then keep that order.
fn in_total_order(window: &Window) -> Result<LogicalPlan> {
    let (mut ordered, others): (Vec<_>, Vec<_>) =
        window.window_expr.iter().cloned().partition(|call| need(call) == Need::Order);
    if let (true, Some(params)) = (ordered.is_empty(), others.first().and_then(window_orders::params)) {
        let numbers = row_number().partition_by(params.partition_by.clone()).order_by(params.order_by.clone());
        ordered.push(numbers.build()?.alias("total order"));
    }
    for expr in &mut ordered {
        if let Expr::WindowFunction(mut call) = expr.clone().unalias_nested().data {
            add_tie_breakers(&mut call.params.order_by, &window.input);
            if call.params.window_frame.units != WindowFrameUnits::Rows {
                call.params.window_frame = WindowFrame::new(Some(true));
            }
            *expr = Expr::WindowFunction(call).alias(expr.qualified_name().1);
        }
    }
    window_orders::stack(window, vec![ordered, others])
}

/// Leaves an `ASOF JOIN` one right row for each key and time: the greatest.
fn with_one_match(mut join: AsOfJoin) -> Result<LogicalPlan> {
    let partition = join.on.iter().map(|(_, key)| key.clone()).chain([join.match_condition.right.clone()]);
    let mut partition: Vec<_> = partition.collect();
    for value in &mut partition {
        equate_zeros(value, join.right.schema())?;
    }
    let mut order = Vec::new();
    add_tie_breakers(&mut order, &join.right);
    let order = order.iter().map(SortExpr::reverse).collect();
    let columns = join.right.schema().columns().into_iter().map(Expr::Column);
    let greatest = nth_rows(LogicalPlanBuilder::new_from_arc(join.right.clone()), partition, order, 1)?;
    join.right = greatest.project(columns)?.build()?.into();
    Ok(LogicalPlan::AsOfJoin(join))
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
            LogicalPlan::Window(window) if window.window_expr.iter().any(|call| need(call) != Need::Peers) => {
                in_total_order(&window)?
            }
            LogicalPlan::AsOfJoin(join) => with_one_match(join)?,
            LogicalPlan::Aggregate(ref aggregate) => {
                let mut nth_values = 0;
                for call in &aggregate.aggr_expr {
                    for_each_part(call, &mut |part| {
                        nth_values += usize::from(
                            matches!(part, Expr::AggregateFunction(call) if call.func.name() == "nth_value"),
                        )
                    });
                }
                let schema = aggregate.input.schema().clone();
                return rewrite_named_exprs(plan, &mut |call| {
                    rewrite_expr(call, &mut |part| order_by_value(part, &schema, nth_values <= 1))
                });
            }
            other => return Ok(Transformed::no(other)),
        }))
    })
}
