//! `UPDATE` and `DELETE`. They travel as filter and assignments, and workers apply them in timestamp order.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue, TableReference};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::sqlparser::ast;
use ticklane_core::catalog::{Kind, split_name};
use ticklane_core::message::{Action, Mutation};
use ticklane_core::schema::{Column, convert, find_column, quote};
use ticklane_core::{Result, bail};

use crate::expr::to_logged;
use crate::insert::{cell_values, is_default};
use crate::keys::split_keys;
use crate::parse::{Mutate, parse_expr};
use crate::planner::Planner;
use crate::{Plan, failure};

pub(crate) fn plan(planner: &Planner<'_>, mutate: &Mutate) -> Result<Plan> {
    let collection = planner.context.catalog.resolve(&mutate.name)?.clone();
    collection.check_writable()?;
    if collection.kind == Kind::Stream {
        bail!(Invalid, "{collection} keeps no rows, so there are none to change");
    }
    let qualifier = TableReference::bare(mutate.alias.as_deref().unwrap_or(split_name(&mutate.name).1));
    let schema = Arc::new(DFSchema::try_from_qualified_schema(qualifier, collection.schema()).map_err(failure)?);

    let mut assignments: Vec<(usize, _)> = Vec::new();
    for (name, written) in &mutate.assignments {
        let number = find_column(&collection.columns, name)?;
        if collection.key.contains(&number) {
            bail!(
                Invalid,
                "column {} is part of the key, which cannot change; insert the new row and delete the old",
                quote(name)
            );
        }
        if collection.partition_column() == Some(number) {
            bail!(Invalid, "UPDATE cannot move a row to another partition; insert it there, which replaces it");
        }
        if assignments.iter().any(|(other, _)| *other == number) {
            bail!(Invalid, "column {} is set twice", quote(name));
        }
        assignments
            .push((number, to_logged(&value(planner, written, &collection.columns[number], &schema)?, &schema)?));
    }

    let filter = mutate.filter.as_ref().map(|filter| planner.expr(filter, &schema)).transpose()?;
    if let Some(filter) = &filter
        && !matches!(filter.get_type(&schema).map_err(failure)?, DataType::Boolean | DataType::Null)
    {
        bail!(Invalid, "WHERE needs a condition, and {filter} is none");
    }
    let (keys, filter) = match filter.as_ref().and_then(|filter| split_keys(&collection, split_conjunction(filter))) {
        Some((keys, rest)) => (Some(keys), conjunction(rest.into_iter().cloned())),
        None => (None, filter),
    };
    let filter = filter
        .map(|filter| to_logged(&filter.cast_to(&DataType::Boolean, &schema).map_err(failure)?, &schema))
        .transpose()?;
    let mutation = Arc::new(Mutation { filter, assignments });
    let (action, keys) = match keys {
        Some(keys) => (Action::MutateKeys(mutation), keys),
        None => (Action::MutateAll(mutation), RecordBatch::new_empty(DFSchema::empty().inner().clone())),
    };
    Ok(Plan::Mutate { collection, action, keys })
}

/// What a column is set to. A constant is checked here, rather than failing on every row.
fn value(planner: &Planner<'_>, written: &ast::Expr, column: &Column, schema: &Arc<DFSchema>) -> Result<Expr> {
    if is_default(written) {
        return value(planner, &parse_expr(column.default.as_deref().unwrap_or("NULL"))?, column, schema);
    }
    let expr = planner.expr(written, schema)?;
    if expr.as_literal().is_some() {
        let constant = convert(&cell_values(planner, written, 1)?, column).map_err(|misfit| misfit.error)?;
        return Ok(Expr::Literal(ScalarValue::try_from_array(&constant, 0).map_err(failure)?, None));
    }
    let kind = expr.get_type(schema).map_err(failure)?;
    if !column.kind.accepts(&kind) {
        bail!(Invalid, "column {} is {}, but {written} gives {kind}", quote(&column.name), column.kind);
    }
    Ok(expr)
}
