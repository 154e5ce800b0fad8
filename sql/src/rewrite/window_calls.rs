//! Checks the calls of window functions, and respells the empty frames that DataFusion would refuse to run.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, WindowFrame, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition, lit,
    when,
};
use datafusion::physical_planner::is_window_frame_bound_valid;

use crate::function::ordered::is_arg_best;
use crate::walk::{rewrite_expr, rewrite_named_exprs, rewrite_plan};

/// Rewrites an optimized plan.
pub(crate) fn correct(plan: LogicalPlan, is_view: bool) -> Result<LogicalPlan> {
    rewrite_plan(plan, &mut |node| {
        let LogicalPlan::Window(window) = &node else { return Ok(Transformed::no(node)) };
        let schema = window.input.schema().clone();
        let mut correct_call = |mut part| {
            let Expr::WindowFunction(call) = &mut part else { return Ok(Transformed::no(part)) };
            check(call, is_view)?;
            if is_window_frame_bound_valid(&call.params.window_frame) {
                return Ok(Transformed::no(part));
            }
            respell_empty_frame(call, &schema)?;
            Ok(Transformed::yes(part))
        };
        rewrite_named_exprs(node, &mut |expr| rewrite_expr(expr, &mut correct_call))
    })
}

fn check(call: &WindowFunction, is_view: bool) -> Result<()> {
    let name = call.fun.name();
    let reads_column = |index: usize| call.params.args.get(index).is_some_and(Expr::any_column_refs);
    let number = call.params.args.get(1).and_then(|number| number.clone().unalias().as_literal().cloned());
    match name {
        "lag" | "lead" | "nth_value" if number.as_ref().is_some_and(ScalarValue::is_null) => {
            plan_err!("the number in {name} cannot be NULL")
        }
        "nth_value" if number == Some(ScalarValue::Int64(Some(0))) => plan_err!("the number in {name} cannot be zero"),
        "ntile" if reads_column(0) => plan_err!("the number in {name} must be a constant"),
        "lag" | "lead" | "nth_value" if reads_column(1) => plan_err!("the number in {name} must be a constant"),
        "lag" | "lead" if reads_column(2) && !is_view => {
            plan_err!("in a one-off query, the default of {name} must be a constant; put coalesce around the call")
        }
        _ if matches!(&call.fun, WindowFunctionDefinition::AggregateUDF(function) if is_arg_best(function)) => {
            plan_err!("{name} cannot have OVER; use first_value")
        }
        _ => Ok(()),
    }
}

/// A frame that ends before it starts has no rows. But in a `RANGE`, that of a row which sorts by NULL has its peers.
fn respell_empty_frame(call: &mut WindowFunction, schema: &DFSchema) -> Result<()> {
    let params = &mut call.params;
    let units = params.window_frame.units;
    let is_in_frame = match &params.order_by[..] {
        [sort] if units == WindowFrameUnits::Range => sort.expr.clone().is_null(),
        _ => lit(false),
    };
    params.window_frame = WindowFrame::new_bounds(units, WindowFrameBound::CurrentRow, WindowFrameBound::CurrentRow);
    if let WindowFunctionDefinition::AggregateUDF(_) = call.fun {
        params.filter = Some(Box::new(params.filter.take().into_iter().fold(is_in_frame, |all, own| all.and(*own))));
    } else if let ("first_value" | "last_value" | "nth_value", Some(value)) = (call.fun.name(), params.args.first_mut())
    {
        let null = ScalarValue::try_new_null(&value.get_type(schema)?)?;
        *value = when(is_in_frame, std::mem::take(value)).otherwise(lit(null))?;
    }
    Ok(())
}
