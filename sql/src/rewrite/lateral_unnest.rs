//! Plans a join with an `UNNEST` of the left side's columns as that `UNNEST` of the left side.
//!
//! So it does a `LATERAL` subquery with no `FROM`. Neither then needs any state.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, JoinType, NullHandling, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder, Projection};
use datafusion::sql::sqlparser::ast;

use super::columns::{as_columns_of, named, numbered, with_numbered_names};
use super::dependent_joins::references::for_each_subquery;
use crate::parse::parse_expr;
use crate::walk::rewrite_expr;

/// Writes a list in the `UNNEST` of a `FROM` as a call. In brackets, DataFusion would not find the left side's columns.
pub(crate) fn spell_out_lists(select: &mut ast::Select) {
    for from in &mut select.from {
        for factor in from.joins.iter_mut().map(|join| &mut join.relation).chain([&mut from.relation]) {
            let ast::TableFactor::UNNEST { array_exprs, .. } = factor else { continue };
            for list in array_exprs {
                if let ast::Expr::Array(items) = list
                    && let Ok(ast::Expr::Function(mut call)) = parse_expr("make_array()")
                    && let ast::FunctionArguments::List(arguments) = &mut call.args
                {
                    let argument = |item| ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(item));
                    arguments.args = items.elem.drain(..).map(argument).collect();
                    *list = ast::Expr::Function(call);
                }
            }
        }
    }
}

/// The steps of a lateral `UNNEST` from the first on, if that is all that a plan is.
fn steps(mut plan: &LogicalPlan) -> Option<Vec<&LogicalPlan>> {
    let mut steps = Vec::new();
    let mut is_lateral = false;
    loop {
        steps.insert(0, plan);
        is_lateral |= matches!(plan, LogicalPlan::Subquery(_));
        let mut has_subquery = false;
        for_each_subquery(plan, &mut |_| has_subquery = true);
        plan = match plan {
            LogicalPlan::SubqueryAlias(alias) => &alias.input,
            LogicalPlan::Subquery(lateral) => &lateral.subquery,
            LogicalPlan::Projection(projection) if !has_subquery => &projection.input,
            LogicalPlan::Unnest(unnest) => &unnest.input,
            LogicalPlan::EmptyRelation(empty) => {
                return (empty.produce_one_row && is_lateral).then_some(steps);
            }
            _ => return None,
        };
    }
}

/// The plan of such a join, or `None` for any other.
pub(super) fn unnest_left_side(join: &Join) -> Result<Option<LogicalPlan>> {
    let Some(steps) = steps(&join.right) else { return Ok(None) };
    let is_always_true = |filter: &Expr| filter.as_literal() == Some(&ScalarValue::Boolean(Some(true)));
    let is_outer = match join.join_type {
        JoinType::Inner if join.on.is_empty() => false,
        JoinType::Left
            if join.on.is_empty() && join.filter.as_ref().is_none_or(is_always_true) && only_names_items(&steps) =>
        {
            true
        }
        _ => return Ok(None),
    };
    let left = numbered(join.left.schema().fields().len());
    let mut plan =
        LogicalPlanBuilder::new_from_arc(join.left.clone()).project(with_numbered_names(join.left.schema()))?;
    let own_columns = |plan: &LogicalPlanBuilder| -> Vec<_> {
        plan.schema().columns().into_iter().skip(left.len()).map(Expr::Column).collect()
    };
    for step in steps {
        let values = match step {
            LogicalPlan::Projection(Projection { expr, schema, .. }) => {
                let values = expr.iter().map(|value| read_left_side(value, join.left.schema(), &left));
                named(values.collect::<Result<_>>()?, schema)
            }
            LogicalPlan::SubqueryAlias(alias) => named(own_columns(&plan), &alias.schema),
            LogicalPlan::Unnest(unnest) => {
                let mut options = unnest.options.clone();
                if is_outer {
                    options = options.with_null_handling(NullHandling::PreserveAndExpandEmpty);
                }
                plan = plan.unnest_columns_with_options(unnest.exec_columns.clone(), options)?;
                continue;
            }
            _ => continue,
        };
        plan = plan.project(left.iter().cloned().chain(values))?;
    }
    let values = [left.clone(), own_columns(&plan)].concat();
    let joined = as_columns_of(plan.build()?, values, &join.schema)?;
    match &join.filter {
        Some(filter) if !is_outer => LogicalPlanBuilder::from(joined).filter(filter.clone())?.build().map(Some),
        _ => Ok(Some(joined)),
    }
}

/// Whether nothing is computed of the items, so that a row with no item has only NULLs.
fn only_names_items(steps: &[&LogicalPlan]) -> bool {
    let is_column = |value: &Expr| matches!(value.clone().unalias_nested().data, Expr::Column(_));
    let Some(first) = steps.iter().position(|step| matches!(step, LogicalPlan::Unnest(_))) else { return true };
    let unnests_all =
        matches!(steps[first], LogicalPlan::Unnest(it) if it.exec_columns.len() == it.input.schema().fields().len());
    unnests_all
        && steps[first + 1..].iter().all(|step| match step {
            LogicalPlan::Projection(projection) => projection.expr.iter().all(is_column),
            other => !matches!(other, LogicalPlan::Unnest(_)),
        })
}

/// Replaces the references to the left side, which has this schema, with `columns`.
fn read_left_side(value: &Expr, schema: &DFSchema, columns: &[Expr]) -> Result<Expr> {
    let replaced = rewrite_expr(value.clone(), &mut |part| {
        Ok(match &part {
            Expr::OuterReferenceColumn(_, column) if let Some(index) = schema.maybe_index_of_column(column) => {
                Transformed::yes(columns[index].clone())
            }
            _ => Transformed::no(part),
        })
    });
    Ok(replaced?.data)
}
