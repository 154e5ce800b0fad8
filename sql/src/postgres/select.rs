//! Runs a query of `pg_catalog`: its groups, its columns, its unions, its order and its limit.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use datafusion::sql::sqlparser::ast::{self, Expr, SelectItem, SetExpr};
use ticklane_core::{Result, bail, err};

use super::evaluate::{argument_exprs, evaluate, evaluate_all, is_true, sorted};
use super::scope::{ColumnName, Relation, Scope, SetPosition, as_path, last_name, position};
use super::value::{Key, Row, Value, unsupported};
use super::{functions, joins};
use crate::parse::normalize;

pub(super) fn query(query: &ast::Query, outer: &Scope<'_, '_>) -> Result<Relation> {
    if query.with.is_some() || query.fetch.is_some() {
        return Err(unsupported("WITH or FETCH"));
    }
    let order = match query.order_by.as_ref().map(|order| &order.kind) {
        None => &[][..],
        Some(ast::OrderByKind::Expressions(order)) => order,
        Some(_) => return Err(unsupported("ORDER BY ALL")),
    };
    let (columns, mut rows) = body(&query.body, order, outer)?;
    let count = |expr: Option<&Expr>| -> Result<Option<usize>> {
        let count = expr.map_or(Ok(None), |expr| evaluate(expr, outer)?.int())?;
        count.map(|count| count.try_into().map_err(|_| err!(Invalid, "{count} is no number of rows"))).transpose()
    };
    match &query.limit_clause {
        None => {}
        Some(ast::LimitClause::LimitOffset { limit, offset, .. }) => {
            rows.drain(..count(offset.as_ref().map(|offset| &offset.value))?.unwrap_or(0).min(rows.len()));
            rows.truncate(count(limit.as_ref())?.unwrap_or(usize::MAX));
        }
        Some(other) => return Err(unsupported(other)),
    }
    Ok(Relation { columns, rows: Rc::new(rows) })
}

fn body(set: &SetExpr, order: &[ast::OrderByExpr], outer: &Scope<'_, '_>) -> Result<(Vec<ColumnName>, Vec<Row>)> {
    let (columns, rows) = match set {
        SetExpr::Select(only) => return outer.run.step(|| select(only, order, outer)),
        SetExpr::Query(inner) => {
            let Relation { columns, rows } = outer.run.step(|| query(inner, outer))?;
            (columns, Rc::unwrap_or_clone(rows))
        }
        SetExpr::SetOperation { left, op: ast::SetOperator::Union, set_quantifier, right } => {
            let (columns, mut rows) = outer.run.step(|| body(left, &[], outer))?;
            let (other_columns, other_rows) = outer.run.step(|| body(right, &[], outer))?;
            if columns.len() != other_columns.len() {
                bail!(Invalid, "the sides of a UNION must have the same number of columns");
            }
            rows.extend(other_rows);
            (columns, if *set_quantifier == ast::SetQuantifier::All { rows } else { distinct(rows) })
        }
        other => return Err(unsupported(other)),
    };
    let mut keyed = Vec::new();
    for row in rows {
        keyed.push((sort_values(order, &columns, &row, &outer.inner(&columns, &row))?, row));
    }
    Ok((columns, sorted(keyed, order)))
}

fn keys(row: &[Value]) -> Vec<Key> {
    row.iter().map(Value::key).collect()
}

fn distinct(mut rows: Vec<Row>) -> Vec<Row> {
    let mut seen = BTreeSet::new();
    rows.retain(|row| seen.insert(keys(row)));
    rows
}

/// `ORDER BY` takes the number or the name of a column of the result, or else an expression.
fn sort_values(order: &[ast::OrderByExpr], columns: &[ColumnName], row: &Row, source: &Scope<'_, '_>) -> Result<Row> {
    let value = |expr: &Expr| {
        let index = match expr {
            Expr::Value(number) => number.to_string().parse::<usize>().ok().and_then(|number| number.checked_sub(1)),
            _ => as_path(expr).and_then(|path| position(columns, path)),
        };
        index.and_then(|index| row.get(index).cloned()).map_or_else(|| evaluate(expr, source), Ok)
    };
    source.run.charge_row(2 * order.len())?;
    order.iter().map(|by| value(&by.expr)).collect()
}

/// Where a column of the result comes from.
enum Output<'q> {
    Column(usize),
    Expr(&'q Expr),
    /// The values of `row_number()`, by row.
    Numbers(Vec<i64>),
}

fn select(
    select: &ast::Select,
    order: &[ast::OrderByExpr],
    outer: &Scope<'_, '_>,
) -> Result<(Vec<ColumnName>, Vec<Row>)> {
    let (ast::GroupByExpr::Expressions(group_by, _), None | Some(ast::Distinct::Distinct), None) =
        (&select.group_by, &select.distinct, &select.into)
    else {
        return Err(unsupported("GROUP BY ALL, DISTINCT ON or INTO"));
    };
    let (source, rows) = joins::rows(select, outer)?;
    let (columns, outputs): (Vec<_>, Vec<_>) = outputs(select, &source, &rows, outer)?.into_iter().unzip();
    let is_grouped =
        !group_by.is_empty() || outputs.iter().any(|it| matches!(it, Output::Expr(it) if has_aggregate(it)));
    if is_grouped && outputs.iter().any(|output| matches!(output, Output::Numbers(_))) {
        return Err(unsupported("row_number of groups"));
    }
    if group_by.iter().any(|by| matches!(by, Expr::Value(_))) {
        return Err(unsupported("GROUP BY the number of a column"));
    }
    let groups = if is_grouped {
        groups(rows, group_by, &source, outer)?
    } else {
        rows.into_iter().map(|row| vec![row]).collect()
    };

    let nulls = vec![Value::Null; source.len()];
    let mut result = Vec::new();
    for (number, group) in groups.iter().enumerate() {
        let first = group.first().unwrap_or(&nulls);
        let mut scope = outer.inner(&source, first);
        scope.group = is_grouped.then_some(group);
        if !select.having.as_ref().map_or(Ok(true), |having| is_true(having, &scope))? {
            continue;
        }
        for index in 0.. {
            let set = SetPosition { index, ..SetPosition::default() };
            let mut scope = scope;
            scope.set = Some(&set);
            let value = |output: &Output<'_>| match output {
                Output::Column(column) => Ok(first[*column].clone()),
                Output::Expr(expr) => evaluate(expr, &scope),
                Output::Numbers(numbers) => Ok(numbers[number].into()),
            };
            let row = outputs.iter().map(value).collect::<Result<Row>>()?;
            let length = set.length.get().unwrap_or(1);
            if index < length {
                outer.run.charge_row(row.len())?;
                result.push((sort_values(order, &columns, &row, &scope)?, row));
            }
            if index + 1 >= length {
                break;
            }
        }
    }
    let rows = sorted(result, order);
    Ok((columns, if select.distinct.is_some() { distinct(rows) } else { rows }))
}

fn groups(rows: Vec<Row>, by: &[Expr], columns: &[ColumnName], outer: &Scope<'_, '_>) -> Result<Vec<Vec<Row>>> {
    if by.is_empty() {
        return Ok(vec![rows]);
    }
    let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for row in rows {
        outer.run.charge_row(by.len())?;
        groups.entry(keys(&evaluate_all(by, &outer.inner(columns, &row))?)).or_default().push(row);
    }
    Ok(groups.into_values().collect())
}

fn outputs<'q>(
    select: &'q ast::Select,
    source: &[ColumnName],
    rows: &[Row],
    outer: &Scope<'_, '_>,
) -> Result<Vec<(ColumnName, Output<'q>)>> {
    let named = |name| ColumnName { table: "".into(), name };
    let mut outputs = Vec::new();
    for item in &select.projection {
        let all_of = |table: Option<String>| {
            let columns = source
                .iter()
                .enumerate()
                .filter(move |(_, it)| table.as_ref().is_none_or(|table| **table == *it.table));
            columns.map(|(index, column)| (named(column.name.clone()), Output::Column(index)))
        };
        let (expr, name) = match item {
            SelectItem::UnnamedExpr(expr) => (expr, default_name(expr)),
            SelectItem::ExprWithAlias { expr, alias } => (expr, normalize(alias)),
            SelectItem::Wildcard(_) => {
                outer.run.charge_row(4 * source.len())?;
                outputs.extend(all_of(None));
                continue;
            }
            SelectItem::QualifiedWildcard(ast::SelectItemQualifiedWildcardKind::ObjectName(table), _) => {
                outer.run.charge_row(4 * source.len())?;
                outputs.extend(all_of(Some(last_name(table))));
                continue;
            }
            other => return Err(unsupported(other)),
        };
        let output = match expr {
            Expr::Function(ast::Function { name, over: Some(ast::WindowType::WindowSpec(window)), .. })
                if last_name(name) == "row_number" =>
            {
                Output::Numbers(row_numbers(window, source, rows, outer)?)
            }
            _ => Output::Expr(expr),
        };
        outputs.push((named(name), output));
    }
    Ok(outputs)
}

fn row_numbers(
    window: &ast::WindowSpec,
    columns: &[ColumnName],
    rows: &[Row],
    outer: &Scope<'_, '_>,
) -> Result<Vec<i64>> {
    let mut keyed = Vec::new();
    for (index, row) in rows.iter().enumerate() {
        outer.run.charge_row(window.partition_by.len() + window.order_by.len())?;
        let scope = outer.inner(columns, row);
        let partition = keys(&evaluate_all(&window.partition_by, &scope)?);
        keyed.push((evaluate_all(window.order_by.iter().map(|by| &by.expr), &scope)?, (partition, index)));
    }
    let mut counts = BTreeMap::new();
    let mut numbers = vec![0; rows.len()];
    for (partition, index) in sorted(keyed, &window.order_by) {
        numbers[index] = *counts.entry(partition).and_modify(|count| *count += 1).or_insert(1);
    }
    Ok(numbers)
}

fn default_name(mut expr: &Expr) -> String {
    while let Expr::Cast { expr: inner, .. } | Expr::Nested(inner) = expr {
        expr = inner;
    }
    match expr {
        Expr::Function(function) => last_name(&function.name),
        _ => as_path(expr).and_then(<[_]>::last).map_or_else(|| "?column?".to_owned(), normalize),
    }
}

/// An aggregate in any other place is refused when it is evaluated.
fn has_aggregate(expr: &Expr) -> bool {
    let mut pending = vec![expr];
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::Function(function) if functions::is_aggregate(&last_name(&function.name)) => return true,
            Expr::Function(ast::Function { args: ast::FunctionArguments::List(list), .. }) => {
                pending.extend(argument_exprs(&list.args).unwrap_or_default());
            }
            Expr::Cast { expr, .. } | Expr::Nested(expr) => pending.push(expr),
            Expr::BinaryOp { left, right, .. } => pending.extend([&**left, &**right]),
            _ => {}
        }
    }
    false
}
