//! Corrects and completes what DataFusion makes of a statement, alike for a query and for a view of it.
//!
//! | when | modules |
//! | --- | --- |
//! | on the syntax tree | `names`, `outer_names`, `temporal_joins`, `using`, `lateral_unnest` |
//! | on the plan as it is first made | `work_tables`, `using`, `literals`, `uuids`, `min_max`, `range_frames`, `sort_subqueries`, `distinct_on`, `multiset_operators`, `lateral_unnest` |
//! | before type coercion | `scalar_subqueries`, or where that is not enough `dependent_joins` |
//! | after type coercion | `microseconds`, `zeros`, `fences` |
//! | in the optimizer | `join_keys`, `constant_filters` |
//! | after the optimizer | `fences`, `guards`, `window_calls`, `window_orders` |

mod columns;
pub(crate) mod constant_filters;
pub(crate) mod dependent_joins;
pub(crate) mod distinct_on;
pub(crate) mod faults;
pub(crate) mod fences;
pub(crate) mod guards;
pub(crate) mod join_keys;
pub(crate) mod lateral_unnest;
mod literals;
pub(crate) mod microseconds;
mod min_max;
mod multiset_operators;
pub(crate) mod names;
pub(crate) mod outer_names;
mod range_frames;
pub(crate) mod scalar_subqueries;
mod sort_subqueries;
pub(crate) mod temporal_joins;
pub(crate) mod using;
mod uuids;
pub(crate) mod window_calls;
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
    rewrite_plan(plan, &mut |node| {
        let node = using::finish(node);
        let schema = merge_schema(&node.inputs());
        let mut correct = |part| {
            correct_expr(part, &schema)?
                .transform_data(|part| min_max::as_min_or_max(part, &schema))?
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
    })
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
        LogicalPlan::Sort(_) => sort_subqueries::add_columns(node),
        // The references of an `UNNEST` to its left side are no longer among these.
        LogicalPlan::Subquery(mut subquery) => {
            subquery.outer_ref_columns = subquery.subquery.all_out_ref_exprs();
            Ok(LogicalPlan::Subquery(subquery))
        }
        other => Ok(other),
    }
}
