//! The text of operators' notes, which `EXPLAIN` shows. Notes are stored with the plan.

use std::fmt::Display;

use datafusion::logical_expr::Expr as DfExpr;
use datafusion::sql::unparser::expr_to_sql;

pub(super) fn comma_separated(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// An expression as SQL, or else as DataFusion displays it.
pub(super) fn sql_text(expr: &DfExpr) -> String {
    expr_to_sql(&expr.clone().unalias_nested().data).map_or_else(|_| expr.to_string(), |sql| sql.to_string())
}
