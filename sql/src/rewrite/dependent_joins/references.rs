//! Finds and redirects a plan's references to the columns of outer queries, however deep in its subqueries they are.
//!
//! DataFusion records only a name. A reference means the nearest enclosing input that has a column of that name.

use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, JoinType};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Subquery};

use crate::walk::{
    for_each_node_expr, for_each_part, has_subquery, rewrite_expr, rewrite_exprs_unchecked, rewrite_inputs,
};

/// An outer column, and the unqualified one that takes its place.
pub(crate) type Redirection = (Column, FieldRef);

pub(crate) fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::ScalarSubquery(subquery)
        | Expr::Exists(Exists { subquery, .. })
        | Expr::InSubquery(InSubquery { subquery, .. })
        | Expr::SetComparison(SetComparison { subquery, .. }) => Some(subquery),
        _ => None,
    }
}

/// Replaces the plan of an expression that is a subquery.
pub(super) fn set_plan(expr: &mut Expr, plan: LogicalPlan) {
    if let Expr::ScalarSubquery(subquery)
    | Expr::Exists(Exists { subquery, .. })
    | Expr::InSubquery(InSubquery { subquery, .. })
    | Expr::SetComparison(SetComparison { subquery, .. }) = expr
    {
        subquery.outer_ref_columns = plan.all_out_ref_exprs();
        subquery.subquery = Arc::new(plan);
    }
}

/// Visits the subqueries in the expressions of one node.
pub(crate) fn for_each_subquery(node: &LogicalPlan, visit: &mut dyn FnMut(&Subquery)) {
    for_each_node_expr(node, &mut |expr| {
        for_each_part(expr, &mut |part| subquery_of(part).into_iter().for_each(&mut *visit))
    });
}

/// Whether a plan has a column with just this name and qualifier.
pub(crate) fn binds(plan: &LogicalPlan, column: &Column) -> bool {
    plan.schema().iter().any(|(table, field)| table == column.relation.as_ref() && *field.name() == column.name)
}

/// Whether the right side of a join can read its left side.
fn can_be_lateral(join: &Join) -> bool {
    matches!(join.join_type, JoinType::Inner | JoinType::Left) && has_subquery(&join.right)
}

/// Whether the right side of a join does read its left side.
pub(super) fn is_lateral(join: &Join) -> bool {
    can_be_lateral(join) && outer_columns(&join.right).iter().any(|column| binds(&join.left, column))
}

/// The outer columns that a plan reads, each once.
pub(crate) fn outer_columns(plan: &LogicalPlan) -> Vec<Column> {
    let inputs = plan.inputs();
    let mut columns = Vec::new();
    for_each_node_expr(plan, &mut |expr| {
        for_each_part(expr, &mut |part| {
            if let Expr::OuterReferenceColumn(_, column) = part {
                columns.push(column.clone());
            }
        })
    });
    for_each_subquery(plan, &mut |subquery| {
        let is_outer = |column: &Column| !inputs.iter().any(|input| binds(input, column));
        columns.extend(outer_columns(&subquery.subquery).into_iter().filter(is_outer));
    });
    for (side, input) in inputs.iter().enumerate() {
        let mut own = outer_columns(input);
        if let (LogicalPlan::Join(join), 1) = (plan, side) {
            own.retain(|column| !(binds(&join.left, column) && can_be_lateral(join)));
        }
        columns.extend(own);
    }
    columns.sort();
    columns.dedup();
    columns
}

/// The redirections of the columns that these plans do not hide.
pub(super) fn not_hidden(redirections: &[Redirection], by: &[&LogicalPlan]) -> Vec<Redirection> {
    redirections.iter().filter(|(column, _)| !by.iter().any(|plan| binds(plan, column))).cloned().collect()
}

/// Redirects the references in one node's expressions: to columns that its input will have, or else to other outer columns.
pub(crate) fn redirect_node(node: LogicalPlan, redirections: &[Redirection], to_input: bool) -> Result<LogicalPlan> {
    let in_subqueries = not_hidden(redirections, &node.inputs());
    let mut redirect_part = |mut part: Expr| {
        if let Expr::OuterReferenceColumn(_, column) = &part
            && let Some((_, field)) = redirections.iter().find(|(outer, _)| outer == column)
        {
            let column = Column::new_unqualified(field.name());
            let part = if to_input { Expr::Column(column) } else { Expr::OuterReferenceColumn(field.clone(), column) };
            return Ok(Transformed::yes(part));
        }
        let Some(subquery) = subquery_of(&part) else { return Ok(Transformed::no(part)) };
        let plan = redirect(LogicalPlan::clone(&subquery.subquery), &in_subqueries)?;
        set_plan(&mut part, plan);
        Ok(Transformed::yes(part))
    };
    rewrite_exprs_unchecked(node, &mut |expr| rewrite_expr(expr, &mut redirect_part))
}

/// Redirects the references of a whole plan to other outer columns.
pub(super) fn redirect(plan: LogicalPlan, redirections: &[Redirection]) -> Result<LogicalPlan> {
    let in_right_side = match &plan {
        LogicalPlan::Join(join) if can_be_lateral(join) => not_hidden(redirections, &[&join.left]),
        _ => redirections.to_vec(),
    };
    let mut is_first = true;
    let plan = rewrite_inputs(plan, &mut |input| {
        redirect(input, if std::mem::take(&mut is_first) { redirections } else { &in_right_side })
    })?;
    redirect_node(plan, redirections, false)
}
