//! The text of operators' notes, which `EXPLAIN` shows. Notes are stored with the plan.

use std::fmt::Display;

use datafusion::logical_expr::Expr as DfExpr;
use datafusion::sql::unparser::expr_to_sql;

use crate::function::nans;
use crate::walk::rewrite_expr;

pub(super) fn comma_separated(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// An expression as SQL, or else as DataFusion displays it.
pub(super) fn sql_text(expr: &DfExpr) -> String {
    let written = rewrite_expr(expr.clone().unalias_nested().data, &mut |part| Ok(nans::unwrap(part)));
    written.and_then(|written| expr_to_sql(&written.data)).map_or_else(|_| expr.to_string(), |sql| sql.to_string())
}
