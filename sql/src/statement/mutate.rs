//! Plans `UPDATE`, `DELETE` and `TRUNCATE`. Each is logged as a filter and assignments, which workers apply in timestamp order.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue, TableReference};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::sqlparser::ast;
use ticklane_core::catalog::{CollectionKind, split_name};
use ticklane_core::message::{Action, Mutation};
use ticklane_core::schema::{Column, convert, find_column, quote};
use ticklane_core::{Result, bail};

use super::computed;
use super::plan::Plan;
use crate::error::from_datafusion;
use crate::expr::to_logged;
use crate::parse::{Mutate, is_default, parse_expr};
use crate::query::{Planner, split_keys};
use crate::rewrite::guards;

pub(crate) fn plan(planner: &Planner<'_>, mutate: &Mutate) -> Result<Plan> {
    let collection = planner.context.catalog.resolve(&mutate.name)?.clone();
    collection.check_writable()?;
    if collection.kind == CollectionKind::Stream {
        bail!(Invalid, "{collection} keeps no rows, so there are none to change");
    }
    let qualifier = TableReference::bare(mutate.alias.as_deref().unwrap_or(split_name(&mutate.name).1));
    let schema =
        Arc::new(DFSchema::try_from_qualified_schema(qualifier, collection.schema()).map_err(from_datafusion)?);

    let mut assignments: Vec<(usize, _)> = Vec::new();
    let mut types = Vec::new();
    for (name, sql) in &mutate.assignments {
        let index = find_column(&collection.columns, name)?;
        if collection.key.contains(&index) {
            bail!(
                Invalid,
                "column {} is part of the key, which cannot change; insert the new row and delete the old",
                quote(name)
            );
        }
        if collection.partition_column() == Some(index) {
            bail!(Invalid, "UPDATE cannot move a row to another partition; insert it there, which replaces it");
        }
        if collection.is_computed(index) {
            bail!(Invalid, "column {} is computed, and takes no value", quote(name));
        }
        if assignments.iter().any(|(other, _)| *other == index) {
            bail!(Invalid, "column {} is set twice", quote(name));
        }
        let value = assigned_value(planner, sql, &collection.columns[index], &schema)?;
        types.push(value.get_type(&schema).map_err(from_datafusion)?);
        assignments.push((index, to_logged(&value, &schema)?));
    }
    assignments.extend(computed::assignments(&collection, &assignments, &types)?);

    let filter = mutate.filter.as_ref().map(|filter| planner.expr(filter, &schema)).transpose()?;
    if let Some(filter) = &filter
        && !matches!(filter.get_type(&schema).map_err(from_datafusion)?, DataType::Boolean | DataType::Null)
    {
        bail!(Invalid, "WHERE needs a condition, and {filter} is none");
    }
    let (keys, filter) = match filter.as_ref().and_then(|filter| split_keys(&collection, split_conjunction(filter))) {
        Some((keys, rest)) => (Some(keys), conjunction(rest.into_iter().cloned())),
        None => (None, filter),
    };
    let filter = match filter {
        Some(filter) => {
            let filter = guards::guarded(&split_conjunction(&filter), &schema).and_then(conjunction).unwrap_or(filter);
            Some(to_logged(&filter.cast_to(&DataType::Boolean, &schema).map_err(from_datafusion)?, &schema)?)
        }
        None => None,
    };
    let mutation = Arc::new(Mutation { filter, assignments, value_bytes_max: None });
    let (action, keys) = match keys {
        Some(keys) => (Action::MutateKeys(mutation), keys),
        None => (Action::MutateAll(mutation), RecordBatch::new_empty(DFSchema::empty().inner().clone())),
    };
    Ok(Plan::Mutate { collection, action, keys })
}

/// The expression that a column is set to. A constant is converted here, so that it cannot fail on every row.
fn assigned_value(planner: &Planner<'_>, sql: &ast::Expr, column: &Column, schema: &Arc<DFSchema>) -> Result<Expr> {
    if is_default(sql) {
        return assigned_value(planner, &parse_expr(column.default.as_deref().unwrap_or("NULL"))?, column, schema);
    }
    let expr = planner.expr(sql, schema)?;
    if expr.as_literal().is_some() {
        let constant = convert(&planner.evaluate(sql, 1)?, column).map_err(|failed| failed.error)?;
        return Ok(Expr::Literal(ScalarValue::try_from_array(&constant, 0).map_err(from_datafusion)?, None));
    }
    let data_type = expr.get_type(schema).map_err(from_datafusion)?;
    if !column.data_type.accepts(&data_type) {
        bail!(Invalid, "column {} is {}, but {sql} gives {data_type}", quote(&column.name), column.data_type);
    }
    Ok(expr)
}
