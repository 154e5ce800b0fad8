//! The rows of the `FROM` and `WHERE` of a query of `pg_catalog`.
//!
//! Tables are joined in the order written. Equalities choose the rows to try, so the usual joins take no quadratic time.

use std::collections::BTreeMap;
use std::rc::Rc;

use datafusion::sql::sqlparser::ast::{self, BinaryOperator, Expr, JoinConstraint, JoinOperator, TableFactor};
use ticklane_core::Result;

use super::evaluate::{argument_exprs, evaluate, evaluate_all, is_true};
use super::functions;
use super::scope::{ColumnName, Relation, Scope, as_path, last_name, position};
use super::value::{Key, Row, Value, unsupported};
use crate::parse::normalize;

/// One table of a `FROM`, and how it is joined to those before it.
struct Input<'q> {
    relation: Relation,
    constraint: &'q JoinConstraint,
    is_outer: bool,
}

pub(super) fn rows(select: &ast::Select, outer: &Scope<'_, '_>) -> Result<(Vec<ColumnName>, Vec<Row>)> {
    let mut inputs = Vec::new();
    for from in &select.from {
        inputs.push(Input {
            relation: table(&from.relation, outer)?,
            constraint: &JoinConstraint::None,
            is_outer: false,
        });
        for join in &from.joins {
            let (constraint, is_outer) = match &join.join_operator {
                JoinOperator::Join(on) | JoinOperator::Inner(on) | JoinOperator::CrossJoin(on) => (on, false),
                JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (on, true),
                _ => return Err(unsupported(join)),
            };
            inputs.push(Input { relation: table(&join.relation, outer)?, constraint, is_outer });
        }
    }
    let columns: Vec<_> = inputs.iter().flat_map(|input| input.relation.columns.iter().cloned()).collect();
    let mut rows = vec![Vec::new()];
    let mut start = 0;
    for input in &inputs {
        rows = join(&rows, input, &columns, start, select.selection.as_ref(), outer)?;
        start += input.relation.columns.len();
    }
    let mut kept = Vec::new();
    for row in rows {
        if select.selection.as_ref().map_or(Ok(true), |filter| is_true(filter, &outer.inner(&columns, &row)))? {
            kept.push(row);
        }
    }
    Ok((columns, kept))
}

fn table(factor: &TableFactor, outer: &Scope<'_, '_>) -> Result<Relation> {
    let set = |name: &str, exprs: Vec<&Expr>, alias: &Option<ast::TableAlias>| -> Result<Relation> {
        let values = functions::call_for_set(outer.run, name, &evaluate_all(exprs, outer)?)?;
        let rows = values.ok_or_else(|| unsupported(factor))?.into_iter().map(|value| vec![value]).collect();
        let name = alias.as_ref().map_or_else(|| name.to_owned(), |alias| normalize(&alias.name));
        Ok(Relation { columns: vec![ColumnName { table: name.as_str().into(), name }], rows: Rc::new(rows) })
    };
    let (mut relation, alias) = match factor {
        TableFactor::Table { name, alias, args: None, .. } => (outer.run.table(&last_name(name))?, alias),
        TableFactor::Table { name, alias, args: Some(call), with_ordinality: false, .. } => {
            (set(&last_name(name), argument_exprs(&call.args)?, alias)?, alias)
        }
        TableFactor::UNNEST { alias, array_exprs, with_ordinality: false, .. } => {
            (set("unnest", array_exprs.iter().collect(), alias)?, alias)
        }
        TableFactor::Derived { lateral: false, subquery, alias, .. } => ((outer.run.subquery)(subquery, outer)?, alias),
        other => return Err(unsupported(other)),
    };
    if let Some(alias) = alias {
        let table: Rc<str> = normalize(&alias.name).into();
        relation.columns.iter_mut().for_each(|column| column.table = table.clone());
        relation.columns.iter_mut().zip(&alias.columns).for_each(|(column, new)| column.name = normalize(&new.name));
    }
    Ok(relation)
}

/// The two sides of each equality that must hold for a condition to, in both orders.
fn equalities(condition: &Expr) -> Vec<(&Expr, &Expr)> {
    let mut found = Vec::new();
    let mut pending = vec![condition];
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::Nested(inner) => pending.push(inner),
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => pending.extend([&**left, &**right]),
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                found.extend([(&**left, &**right), (&**right, &**left)]);
            }
            _ => {}
        }
    }
    found
}

/// Values that compare as equal have the same one, also if one of them is text.
fn lookup_key(value: &Value) -> Key {
    match (value, value.key()) {
        (Value::Text(text), key) => match &**text {
            "t" | "true" => Key::Int(1),
            "f" | "false" => Key::Int(0),
            text => text.trim().parse().map_or(key, Key::Int),
        },
        (_, key) => key,
    }
}

/// Joins `left` with an input, whose columns begin at `start` in `columns`.
fn join(
    left: &[Row],
    input: &Input<'_>,
    columns: &[ColumnName],
    start: usize,
    filter: Option<&Expr>,
    outer: &Scope<'_, '_>,
) -> Result<Vec<Row>> {
    let end = start + input.relation.columns.len();
    let mut shared = Vec::new();
    let condition = match input.constraint {
        JoinConstraint::On(condition) => Some(condition),
        JoinConstraint::None => None,
        JoinConstraint::Using(names) => {
            for name in names.iter().map(last_name) {
                let find = |columns: &[ColumnName]| columns.iter().position(|column| column.name == name);
                let pair = find(&columns[..start]).zip(find(&columns[start..end]));
                shared.push(pair.ok_or_else(|| unsupported(format_args!("USING ({name}) without that column")))?);
            }
            None
        }
        JoinConstraint::Natural => return Err(unsupported("NATURAL")),
    };
    let is_known = |expr: &Expr| match as_path(expr) {
        Some(path) => position(columns, path).is_none_or(|index| index < start),
        None => matches!(expr, Expr::Value(_)),
    };
    let own_column = |expr: &Expr| position(columns, as_path(expr)?).filter(|index| (start..end).contains(index));
    let conditions = condition.into_iter().chain(filter.filter(|_| !input.is_outer));
    let lookups = conditions.flat_map(equalities).filter(|(_, other)| is_known(other));
    let lookups: Vec<_> = lookups.filter_map(|(own, other)| Some((own_column(own)? - start, other))).collect();

    let mut index: BTreeMap<Vec<Key>, Vec<&Row>> = BTreeMap::new();
    for row in input.relation.rows.iter().filter(|_| !left.is_empty()) {
        let key = outer.run.step(|| Ok(lookups.iter().map(|(column, _)| lookup_key(&row[*column])).collect()))?;
        index.entry(key).or_default().push(row);
    }
    let mut joined = Vec::new();
    for row in left {
        let count = joined.len();
        let mut key = Vec::new();
        for (_, other) in lookups.iter().filter(|_| !index.is_empty()) {
            key.push(lookup_key(&evaluate(other, &outer.inner(&columns[..start], row))?));
        }
        for right in index.get(&key).into_iter().flatten() {
            let both = [&row[..], &right[..]].concat();
            let mut is_kept = outer.run.step(|| {
                condition.map_or(Ok(true), |condition| is_true(condition, &outer.inner(&columns[..end], &both)))
            })?;
            for &(own, other) in &shared {
                is_kept &= row[own].compare(&right[other])?.is_some_and(|order| order.is_eq());
            }
            if is_kept {
                outer.run.charge_row(end)?;
                joined.push(both);
            }
        }
        if input.is_outer && joined.len() == count {
            outer.run.charge_row(end)?;
            joined.push(row.iter().cloned().chain(std::iter::repeat_n(Value::Null, end - start)).collect());
        }
    }
    Ok(joined)
}
