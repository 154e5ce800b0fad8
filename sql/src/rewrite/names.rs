//! Names the items of a `SELECT` list that DataFusion would give one name, and so refuse.

use std::collections::HashSet;

use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::ast::{Expr, Ident, Select, SelectItem};

use crate::parse::normalize;
use crate::walk::clone_ast;

/// Whether planning has failed because two items have one name.
pub(crate) fn is_clash(error: &DataFusionError) -> bool {
    let text = error.find_root().message();
    text.starts_with("Projections require unique expression names")
        || text.starts_with("Schema contains qualified field name")
}

/// Names each computed item that has no alias after its text, with a number if that is taken.
pub(crate) fn name_items(select: &mut Select) {
    let mut taken = HashSet::new();
    for item in &mut select.projection {
        let SelectItem::UnnamedExpr(expr) = item else { continue };
        let (text, name) = match &*expr {
            Expr::Identifier(name) => (normalize(name), Some(normalize(name))),
            Expr::CompoundIdentifier(parts) => (expr.to_string(), parts.last().map(normalize)),
            _ => (expr.to_string(), None),
        };
        if taken.insert(text.clone()) {
            if name.is_none() {
                *item = SelectItem::ExprWithAlias { expr: clone_ast(expr), alias: Ident::with_quote('"', text) };
            }
            continue;
        }
        let name = name.unwrap_or(text);
        let mut number = 2;
        while !taken.insert(format!("{name}_{number}")) {
            number += 1;
        }
        let alias = Ident::with_quote('"', format!("{name}_{number}"));
        *item = SelectItem::ExprWithAlias { expr: clone_ast(expr), alias };
    }
}
