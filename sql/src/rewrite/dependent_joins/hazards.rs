//! The correlated subqueries of which DataFusion's rules would make a wrong plan, and not just fail.
//!
//! Those rules pull the correlated conditions up to a join. They add the columns of those conditions to every projection and
//! `GROUP BY` on the way, and find them again by their bare names.

use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};

use super::references::{binds, subquery_of};
use crate::rewrite::faults::Fault;
use crate::walk::{for_each_node_expr, for_each_part, for_each_plan_node};

/// Whether a plan has any such subquery.
pub(crate) fn is_needed(plan: &LogicalPlan) -> Result<bool> {
    let mut is_needed = false;
    for_each_plan_node(plan, &mut |node| {
        let is_near = |reference: &Expr| match reference {
            Expr::OuterReferenceColumn(_, column) => node.inputs().iter().any(|input| binds(input, column)),
            _ => false,
        };
        let mut check = |part: &Expr| {
            let Some(subquery) = subquery_of(part) else { return };
            // The rules overlook references beyond the input of the subquery's node.
            is_needed |= !subquery.outer_ref_columns.iter().all(is_near);
            is_needed |= loses_conditions(&subquery.subquery);
            // A comparison with its rows becomes a filter of them.
            let is_filtered = matches!(part, Expr::InSubquery(_) | Expr::SetComparison(_));
            is_needed |= filters_total(&subquery.subquery, is_filtered) && !Fault::Correlation.is_restored();
        };
        for_each_node_expr(node, &mut |expr| for_each_part(expr, &mut check));
        if let LogicalPlan::Join(join) = node
            && let Some(lateral) = lateral_subquery(&join.right)
        {
            is_needed |= loses_conditions(lateral);
            is_needed |= filters_total(lateral, false) && !Fault::LateralHaving.is_restored();
        }
    })?;
    Ok(is_needed)
}

fn lateral_subquery(side: &LogicalPlan) -> Option<&LogicalPlan> {
    match side {
        LogicalPlan::SubqueryAlias(alias) => lateral_subquery(&alias.input),
        LogicalPlan::Subquery(lateral) => Some(&lateral.subquery),
        _ => None,
    }
}

/// Whether a correlated aggregate with no `GROUP BY` is below a filter or a join. The rules cannot tell a row that those drop
/// from a group with no rows.
fn filters_total(plan: &LogicalPlan, is_filtered: bool) -> bool {
    if matches!(plan, LogicalPlan::Aggregate(total) if total.group_expr.is_empty() && is_filtered) {
        return !plan.all_out_ref_exprs().is_empty();
    }
    let is_filtered = is_filtered || matches!(plan, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
    plan.inputs().into_iter().any(|input| filters_total(input, is_filtered))
}

fn loses_conditions(subquery: &LogicalPlan) -> bool {
    !Fault::Correlation.is_restored() && pulled_up(subquery).is_none()
}

/// The correlated conditions of a plan, unless pulling them up through its nodes would change its rows.
fn pulled_up(plan: &LogicalPlan) -> Option<Vec<Expr>> {
    let mut conditions = Vec::new();
    for input in plan.inputs() {
        conditions.extend(pulled_up(input)?);
    }
    if let LogicalPlan::Filter(_) | LogicalPlan::Join(_) = plan {
        for_each_node_expr(plan, &mut |expr| {
            conditions.extend(split_conjunction(expr).into_iter().filter(|part| part.contains_outer()).cloned());
        });
    }
    let is_grouping = match plan {
        LogicalPlan::Aggregate(aggregate) => !aggregate.group_expr.is_empty(),
        other => matches!(other, LogicalPlan::Distinct(_)),
    };
    // A further key splits groups, unless it has one value for an outer row.
    if is_grouping && !conditions.iter().all(fixes_its_column) {
        return None;
    }
    let read: Vec<&Column> = conditions.iter().flat_map(Expr::column_refs).collect();
    let given = match plan {
        LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) => plan.schema().columns(),
        _ => Vec::new(),
    };
    let has_namesake = |column: &&Column| {
        let mut others = read.iter().copied().chain(&given);
        others.any(|other| other.name == column.name && other.relation != column.relation)
    };
    (!read.iter().any(has_namesake)).then_some(conditions)
}

/// Whether a condition reads no inner column, or equates one with a value of the outer row.
fn fixes_its_column(condition: &Expr) -> bool {
    let is_fixed = |column: &Expr, value: &Expr| column.try_as_col().is_some() && !value.any_column_refs();
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
            if is_fixed(left, right) || is_fixed(right, left) =>
        {
            true
        }
        other => !other.any_column_refs(),
    }
}
