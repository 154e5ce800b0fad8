//! Evaluates a condition that can fail only on the rows that the filter's other conditions have kept.
//!
//! The optimizer merges a subquery's filter with those above it, and reorders their conditions. `CAST(v AS INT) > 10` could
//! then meet the very rows that the subquery leaves out.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, ExprSchemable, Filter, LogicalPlan, Operator};

use crate::function::{from_text, uuid};
use crate::walk::{for_each_part, rewrite_expr, rewrite_plan};

/// Functions that fail on text which is not in their format.
const PARSERS: [&str; 9] = [
    "to_date",
    "to_time",
    "to_timestamp",
    "to_timestamp_seconds",
    "to_timestamp_millis",
    "to_timestamp_micros",
    from_text::NAME,
    from_text::JSON_ITEMS,
    uuid::CAST,
];

pub(crate) fn guard_filters(plan: LogicalPlan) -> Result<LogicalPlan> {
    rewrite_plan(plan, &mut |mut node| {
        let LogicalPlan::Filter(filter) = &mut node else { return Ok(Transformed::no(node)) };
        if let Some(plan) = before_shared_parts(filter)? {
            return Ok(Transformed::yes(plan));
        }
        if let Some(predicate) =
            guarded(&split_conjunction(&filter.predicate), filter.input.schema()).and_then(conjunction)
        {
            filter.predicate = predicate;
        }
        Ok(Transformed::yes(node))
    })
}

/// A guarded filter below the projection in which the optimizer computes the parts that its conditions share, if one can fail.
fn before_shared_parts(filter: &Filter) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Projection(parts) = &*filter.input else { return Ok(None) };
    let schema = parts.input.schema();
    let is_shared = |part: &&Expr| matches!(part, Expr::Alias(alias) if alias.name.starts_with("__common_expr"));
    if !parts.expr.iter().filter(is_shared).any(|part| can_fail(part, schema))
        || parts.expr.iter().any(Expr::is_volatile)
    {
        return Ok(None);
    }
    let predicate = rewrite_expr(filter.predicate.clone(), &mut |part| match &part {
        Expr::Column(column) => {
            Ok(Transformed::yes(parts.expr[parts.schema.index_of_column(column)?].clone().unalias()))
        }
        _ => Ok(Transformed::no(part)),
    })?;
    let Some(predicate) = guarded(&split_conjunction(&predicate.data), schema).and_then(conjunction) else {
        return Ok(None);
    };
    let mut parts = parts.clone();
    parts.input = Arc::new(LogicalPlan::Filter(Filter::try_new(predicate, parts.input)?));
    Ok(Some(LogicalPlan::Projection(parts)))
}

/// The same conditions, of which those that can fail are last, and in one `CASE`. `None` if they need no guard.
pub(crate) fn guarded(conditions: &[&Expr], schema: &DFSchema) -> Option<Vec<Expr>> {
    // A volatile condition must be evaluated once. In a view, that is a comparison with `now()`.
    let (volatile, stable): (Vec<_>, Vec<_>) = conditions.iter().copied().partition(|it| it.is_volatile());
    let (fallible, safe): (Vec<_>, Vec<_>) = stable.into_iter().partition(|it| can_fail(it, schema));
    let (last, earlier) = fallible.split_last().filter(|_| fallible.len() + safe.len() > 1)?;
    // The branches of a `CASE` are evaluated in order, each on the rows that are left.
    let rejects =
        |condition: &&Expr| (Box::new((*condition).clone().is_not_true()), Box::new(Expr::Literal(false.into(), None)));
    let branches = safe.iter().chain(earlier).map(rejects).collect();
    let guard = Expr::Case(Case::new(None, branches, Some(Box::new((*last).clone()))));
    Some(safe.into_iter().chain(volatile).cloned().chain([guard]).collect())
}

pub(crate) fn can_fail(condition: &Expr, schema: &DFSchema) -> bool {
    let mut can_fail = false;
    for_each_part(condition, &mut |part| {
        can_fail |= match part {
            Expr::Cast(cast) => {
                !cast.field.data_type().is_string() && cast.expr.get_type(schema).is_ok_and(|from| from.is_string())
            }
            Expr::BinaryExpr(BinaryExpr { op: Operator::Divide | Operator::Modulo, right, .. }) => {
                right.as_literal().is_none()
            }
            Expr::ScalarFunction(call) => PARSERS.contains(&call.name()),
            _ => false,
        };
    });
    can_fail
}
