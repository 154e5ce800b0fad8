//! Resolves a bare name of an outer column that DataFusion finds twice, and so not at all: the column of a `USING`, or a
//! column that `UNNEST` or `LATERAL` finds both in its own `FROM` and in the query around that.
//!
//! A statement that has failed on such a name is planned again. The name then comes with *candidates*, one for each table
//! that it could be of, joined by operators that [`OuterNames`] evaluates.

use datafusion::common::{Column, DFSchema, SchemaError, TableReference, plan_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Ident, TableFactor, TableWithJoins};

use super::using::{self, MARK};
use crate::parse::normalize;
use crate::walk::{clone_ast, for_each_select_expr};

/// Gives its left operand if that has been found, and else its right one.
const FIRST: &str = " first";
/// The same, but if both have been found it gives a column of the table [`AMBIGUOUS`], which fails.
const ONLY: &str = " only";
const AMBIGUOUS: &str = "  ambiguous";

/// The name that planning has failed on, if it may be such a name.
pub(crate) fn unresolved(error: &DataFusionError) -> Option<String> {
    let DataFusionError::SchemaError(error, _) = error.find_root() else { return None };
    let (SchemaError::FieldNotFound { field, .. } | SchemaError::AmbiguousReference { field }) = &**error else {
        return None;
    };
    field.relation.as_ref().is_none_or(|table| table.table() == AMBIGUOUS).then(|| field.name.clone())
}

/// The error for a name that is unresolved even with its candidates.
pub(crate) fn still_unresolved(error: DataFusionError) -> DataFusionError {
    if let DataFusionError::SchemaError(cause, _) = error.find_root()
        && let SchemaError::FieldNotFound { field, .. } = &**cause
        && field.relation.is_some()
    {
        return plan_datafusion_err!("several tables have a column {}; put the name of one before it", field.name);
    }
    error
}

/// Collects the name of each table of a `FROM`, and whether one of its joins pairs the column `name`.
fn find_tables(from: &TableWithJoins, name: &str, tables: &mut Vec<String>, is_paired: &mut bool) {
    *is_paired |= from.joins.iter().any(|join| using::may_pair(join, name));
    for factor in [&from.relation].into_iter().chain(from.joins.iter().map(|join| &join.relation)) {
        match factor {
            TableFactor::Table { alias: Some(alias), .. }
            | TableFactor::Derived { alias: Some(alias), .. }
            | TableFactor::UNNEST { alias: Some(alias), .. }
            | TableFactor::NestedJoin { alias: Some(alias), .. } => tables.push(normalize(&alias.name)),
            TableFactor::Table { name, .. } => tables.extend(name.0.last().and_then(|it| it.as_ident()).map(normalize)),
            TableFactor::NestedJoin { table_with_joins, .. } => find_tables(table_with_joins, name, tables, is_paired),
            _ => {}
        }
    }
}

fn either(left: ast::Expr, operator: &str, right: ast::Expr) -> ast::Expr {
    ast::Expr::BinaryOp { left: left.into(), op: BinaryOperator::Custom(operator.to_owned()), right: right.into() }
}

/// Adds the tables of a `SELECT` as candidates to each use of `name` in it. Those of its subqueries must have been added.
pub(crate) fn add_candidates(select: &mut ast::Select, name: &str) {
    let (mut tables, mut is_paired) = (Vec::new(), false);
    select.from.iter().for_each(|from| find_tables(from, name, &mut tables, &mut is_paired));
    let column = |table: &str| ast::Expr::CompoundIdentifier([table, name].map(|it| Ident::with_quote('"', it)).into());
    let merged = tables.iter().filter(|_| is_paired).map(|table| column(&format!("{MARK}{table}")));
    let all = merged.chain(tables.iter().map(|table| column(table)));
    let operator = if is_paired { FIRST } else { ONLY };
    let Some(candidates) = all.rev().reduce(|later, earlier| either(earlier, operator, later)) else { return };
    let is_first = |operator: &BinaryOperator| matches!(operator, BinaryOperator::Custom(it) if it == FIRST);
    for_each_select_expr(select, &mut |expr| match expr {
        ast::Expr::Identifier(own) if normalize(own) == name => {
            *expr = either(clone_ast(expr), FIRST, clone_ast(&candidates));
        }
        // The candidates that the name had are nearer, so they go before the ones that it has just got.
        ast::Expr::BinaryOp { left, op, right: nearer } if is_first(op) => {
            if let ast::Expr::BinaryOp { op, right: further, .. } = &mut **left
                && is_first(op)
                && **further == candidates
            {
                std::mem::swap(nearer, further);
            }
        }
        _ => {}
    });
}

#[derive(Debug)]
pub(crate) struct OuterNames;

impl ExprPlanner for OuterNames {
    fn plan_binary_op(&self, expr: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let is_only = match &expr.op {
            BinaryOperator::Custom(operator) if operator == FIRST || operator == ONLY => operator == ONLY,
            _ => return Ok(PlannerResult::Original(expr)),
        };
        let is_found = |operand: &Expr| {
            operand.try_as_col().is_none_or(|column| {
                schema.has_column_with_unqualified_name(&column.name)
                    || column.relation.as_ref().is_some_and(|table| table.table() == AMBIGUOUS)
            })
        };
        Ok(PlannerResult::Planned(match (&expr.left, is_found(&expr.right)) {
            (Expr::OuterReferenceColumn(_, column), true) if is_only => {
                Expr::Column(Column::new(Some(TableReference::bare(AMBIGUOUS)), &column.name))
            }
            (left, true) if !is_found(left) => expr.right,
            _ => expr.left,
        }))
    }
}
