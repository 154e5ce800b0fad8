//! Corrects and completes what DataFusion makes of a statement, alike for a query and for a view of it.
//!
//! | when | modules |
//! | --- | --- |
//! | on the syntax tree | `names`, `temporal_joins`, `using`, `lateral_unnest` |
//! | on the plan as it is first made | `work_tables`, `using`, `literals`, `uuids`, `boolean_windows`, `range_frames`, `scalar_subqueries`, `distinct_on`, `multiset_operators`, `lateral_unnest` |
//! | after type coercion | `microseconds`, `zeros`, `fences` |
//! | after the optimizer | `fences`, `guards`, `window_orders` |

mod boolean_windows;
mod columns;
pub(crate) mod distinct_on;
pub(crate) mod faults;
pub(crate) mod fences;
pub(crate) mod guards;
pub(crate) mod lateral_unnest;
mod literals;
pub(crate) mod microseconds;
mod multiset_operators;
pub(crate) mod names;
mod range_frames;
mod scalar_subqueries;
pub(crate) mod temporal_joins;
pub(crate) mod using;
mod uuids;
pub(crate) mod window_orders;
pub(crate) mod work_tables;
pub(crate) mod zeros;

use datafusion::common::DFSchema;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, LogicalPlan, Values};

use self::faults::Fault;
use crate::walk::{rewrite_expr, rewrite_named_exprs, rewrite_plan};

/// Rewrites a plan that DataFusion has just made of a syntax tree.
pub(crate) fn after_planning(plan: LogicalPlan, is_view: bool) -> Result<LogicalPlan> {
    work_tables::check(&plan)?;
    let mut has_new_types = false;
    let plan = rewrite_plan(plan, &mut |node| {
        let node = using::finish(node);
        let schema = merge_schema(&node.inputs());
        let mut correct = |part| {
            correct_expr(part, &schema)?
                .transform_data(|part| boolean_windows::as_min_or_max(part, &schema))?
                .transform_data(|part| range_frames::widen_order(part, &schema, is_view))
        };
        let node = rewrite_named_exprs(node, &mut |expr| rewrite_expr(expr, &mut correct))?;
        has_new_types |= node.transformed;
        let node = match node.data {
            LogicalPlan::Values(values) if node.transformed => with_column_types(values)?,
            other if has_new_types => other.recompute_schema()?,
            other => other,
        };
        replace_operator(node).and_then(uuids::match_inputs).map(Transformed::yes)
    })?;
    rewrite_plan(plan, &mut |node| scalar_subqueries::rewrite(node, is_view))
}

/// Corrects one node of an expression whose types have not been coerced yet.
pub(crate) fn correct_expr(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    if Fault::of_literals_in(&expr).is_some_and(Fault::is_restored) {
        return Ok(Transformed::no(expr));
    }
    literals::correct(expr, schema)?.transform_data(|expr| uuids::correct(expr, schema))
}

/// Casts each value back to the type of its column, which was fixed before the values were corrected.
fn with_column_types(mut plan: Values) -> Result<LogicalPlan> {
    for (value, field) in plan.values.iter_mut().flat_map(|row| row.iter_mut().zip(plan.schema.fields())) {
        *value = std::mem::take(value).cast_to(field.data_type(), &DFSchema::empty())?;
    }
    Ok(LogicalPlan::Values(plan))
}

fn replace_operator(node: LogicalPlan) -> Result<LogicalPlan> {
    match node {
        LogicalPlan::Distinct(Distinct::On(distinct)) => distinct_on::as_row_number(distinct),
        LogicalPlan::Join(join) if multiset_operators::is_one(&join) => multiset_operators::count_copies(join),
        LogicalPlan::Join(join) => Ok(lateral_unnest::unnest_left_side(&join)?.unwrap_or(LogicalPlan::Join(join))),
        other => Ok(other),
    }
}
