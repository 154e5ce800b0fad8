//! Evaluates an expression of a query of `pg_catalog`, for one row.
//!
//! Only what a row needs is evaluated. So a query of a table with no rows can name functions that we do not have.

use std::cmp::Ordering;

use datafusion::sql::sqlparser::ast::{self, AccessExpr, BinaryOperator, Expr, FunctionArguments, UnaryOperator};
use ticklane_core::{Result, bail, err};

use super::functions;
use super::scope::{Scope, last_name};
use super::value::{Key, Value, unsupported};
use crate::parse::normalize;

pub(super) fn evaluate(expr: &Expr, scope: &Scope<'_, '_>) -> Result<Value> {
    scope.run.step(|| evaluate_step(expr, scope))
}

pub(super) fn is_true(condition: &Expr, scope: &Scope<'_, '_>) -> Result<bool> {
    Ok(evaluate(condition, scope)?.bool()? == Some(true))
}

pub(super) fn evaluate_all<'e>(exprs: impl IntoIterator<Item = &'e Expr>, scope: &Scope<'_, '_>) -> Result<Vec<Value>> {
    exprs.into_iter().map(|expr| evaluate(expr, scope)).collect()
}

fn evaluate_step(expr: &Expr, scope: &Scope<'_, '_>) -> Result<Value> {
    let value = |expr: &Expr| evaluate(expr, scope);
    let negate_if = |negated: &bool, truth: Option<bool>| Value::from(truth.map(|truth| truth != *negated));
    Ok(match expr {
        Expr::Identifier(name) if name.quote_style.is_none() && is_bare_function(&normalize(name)) => {
            functions::call(scope.run, &normalize(name), &[])?
        }
        Expr::Identifier(name) => scope.column(std::slice::from_ref(name))?,
        Expr::CompoundIdentifier(path) => scope.column(path)?,
        Expr::CompoundFieldAccess { root, access_chain } => access(root, access_chain, scope)?,
        Expr::Value(literal) => literal_value(&literal.value, scope)?,
        Expr::Nested(expr) | Expr::Collate { expr, .. } => value(expr)?,
        Expr::IsNull(expr) => value(expr)?.is_null().into(),
        Expr::IsNotNull(expr) => (!value(expr)?.is_null()).into(),
        Expr::IsTrue(expr) => is_true(expr, scope)?.into(),
        Expr::IsNotTrue(expr) => (!is_true(expr, scope)?).into(),
        Expr::IsFalse(expr) => (value(expr)?.bool()? == Some(false)).into(),
        Expr::UnaryOp { op: UnaryOperator::Not, expr } => negate_if(&true, value(expr)?.bool()?),
        Expr::UnaryOp { op: UnaryOperator::Minus, expr } => {
            binary(&Value::Int(0), &BinaryOperator::Minus, &value(expr)?, scope)?
        }
        Expr::BinaryOp { left, op: op @ (BinaryOperator::And | BinaryOperator::Or), right } => {
            let deciding = Some(*op == BinaryOperator::Or);
            let left = value(left)?.bool()?;
            let right = if left == deciding { left } else { value(right)?.bool()? };
            if right == deciding { right } else { left.and(right) }.into()
        }
        Expr::BinaryOp { left, op, right } => binary(&value(left)?, op, &value(right)?, scope)?,
        Expr::InList { expr, list, negated } => {
            negate_if(negated, any(&value(expr)?, &BinaryOperator::Eq, &evaluate_all(list, scope)?, scope)?)
        }
        Expr::InSubquery { expr, subquery, negated } => {
            negate_if(negated, any(&value(expr)?, &BinaryOperator::Eq, &only_column(subquery, scope)?, scope)?)
        }
        Expr::AnyOp { left, compare_op, right, .. } => match &**right {
            Expr::Subquery(query) => any(&value(left)?, compare_op, &only_column(query, scope)?, scope)?.into(),
            right => any(&value(left)?, compare_op, value(right)?.items()?, scope)?.into(),
        },
        Expr::Like { negated, any: false, expr: text, pattern, escape_char }
        | Expr::ILike { negated, any: false, expr: text, pattern, escape_char } => {
            let escape = escape_char.as_deref().map_or(Ok("\\".into()), value)?.text().unwrap_or_default();
            let Some((text, pattern)) = value(text)?.text().zip(value(pattern)?.text()) else { return Ok(Value::Null) };
            let pattern = like_as_regex(&pattern, escape.chars().next(), matches!(expr, Expr::ILike { .. }));
            negate_if(negated, Some(scope.run.is_match(&text, &pattern)?))
        }
        Expr::Cast { expr, data_type, .. } => {
            let name = data_type.to_string().to_lowercase();
            functions::cast(scope.run, &value(expr)?, name.trim_start_matches("pg_catalog."))?
        }
        Expr::Case { operand, conditions, else_result, .. } => {
            let operand = operand.as_deref().map_or(Ok(Value::Bool(true)), value)?;
            for case in conditions {
                if operand.compare(&value(&case.condition)?)? == Some(Ordering::Equal) {
                    return value(&case.result);
                }
            }
            else_result.as_deref().map_or(Ok(Value::Null), value)?
        }
        Expr::Array(array) => charged(Value::array(evaluate_all(&array.elem, scope)?)?, scope)?,
        Expr::Exists { subquery, negated } => {
            ((scope.run.subquery)(subquery, scope)?.rows.is_empty() == *negated).into()
        }
        Expr::Subquery(query) => match &only_column(query, scope)?[..] {
            [] => Value::Null,
            [only] => only.clone(),
            _ => bail!(Invalid, "a subquery that stands for one value gave several rows"),
        },
        Expr::Function(function) => call(function, scope)?,
        other => return Err(unsupported(other)),
    })
}

fn is_bare_function(name: &str) -> bool {
    matches!(name, "current_schema" | "current_user" | "session_user" | "current_catalog")
}

fn charged(value: Value, scope: &Scope<'_, '_>) -> Result<Value> {
    scope.run.charge(value.bytes())?;
    Ok(value)
}

fn literal_value(literal: &ast::Value, scope: &Scope<'_, '_>) -> Result<Value> {
    Ok(match literal {
        ast::Value::Null => Value::Null,
        ast::Value::Boolean(value) => (*value).into(),
        ast::Value::Number(digits, _) => Value::from(digits.as_str()).int()?.into(),
        ast::Value::SingleQuotedString(text) | ast::Value::EscapedStringLiteral(text) => text.as_str().into(),
        ast::Value::Placeholder(name) => {
            let index = name.get(1..).and_then(|number| number.parse::<usize>().ok()?.checked_sub(1));
            let value = index.and_then(|index| scope.run.parameters.get(index));
            value.ok_or_else(|| err!(Invalid, "no value was given for parameter {name}"))?.clone()
        }
        other => return Err(unsupported(other)),
    })
}

fn only_column(query: &ast::Query, scope: &Scope<'_, '_>) -> Result<Vec<Value>> {
    let result = (scope.run.subquery)(query, scope)?;
    if result.columns.len() != 1 {
        bail!(Invalid, "a subquery in an expression must have one column");
    }
    Ok(result.rows.iter().flatten().cloned().collect())
}

/// A subscript of an array, or a field of a record of `_pg_expandarray`.
fn access(root: &Expr, mut chain: &[AccessExpr], scope: &Scope<'_, '_>) -> Result<Value> {
    let mut value = if let Expr::Identifier(first) = root {
        let mut path = vec![first.clone()];
        while let [AccessExpr::Dot(Expr::Identifier(name)), rest @ ..] = chain {
            path.push(name.clone());
            chain = rest;
        }
        scope.column(&path)?
    } else {
        evaluate(root, scope)?
    };
    for step in chain {
        let number = match step {
            AccessExpr::Subscript(ast::Subscript::Index { index }) => evaluate(index, scope)?.int()?,
            AccessExpr::Dot(Expr::Identifier(field)) if normalize(field) == "x" => Some(1),
            AccessExpr::Dot(Expr::Identifier(field)) if normalize(field) == "n" => Some(2),
            other => return Err(unsupported(other)),
        };
        let index = number.and_then(|number| usize::try_from(number).ok()?.checked_sub(1));
        value = value.items()?.get(index.unwrap_or(usize::MAX)).cloned().into();
    }
    Ok(value)
}

fn any(left: &Value, op: &BinaryOperator, items: &[Value], scope: &Scope<'_, '_>) -> Result<Option<bool>> {
    let mut result = Some(false);
    for item in items {
        match scope.run.step(|| binary(left, op, item, scope))?.bool()? {
            Some(true) => return Ok(Some(true)),
            Some(false) => {}
            None => result = None,
        }
    }
    Ok(result)
}

fn binary(left: &Value, op: &BinaryOperator, right: &Value, scope: &Scope<'_, '_>) -> Result<Value> {
    let compare = |holds: fn(Ordering) -> bool| Ok(left.compare(right)?.map(holds).into());
    let arithmetic = |apply: fn(i64, i64) -> Option<i64>| match left.int()?.zip(right.int()?) {
        Some((left, right)) => apply(left, right).map(Value::Int).ok_or_else(|| err!(Invalid, "an integer overflowed")),
        None => Ok(Value::Null),
    };
    let written;
    let sign = match op {
        BinaryOperator::PGCustomBinaryOperator(path) => path.last().map_or("", String::as_str),
        _ => {
            written = op.to_string();
            &written
        }
    };
    match sign {
        "=" => compare(Ordering::is_eq),
        "<>" | "!=" => compare(Ordering::is_ne),
        "<" => compare(Ordering::is_lt),
        "<=" => compare(Ordering::is_le),
        ">" => compare(Ordering::is_gt),
        ">=" => compare(Ordering::is_ge),
        "+" => arithmetic(i64::checked_add),
        "-" => arithmetic(i64::checked_sub),
        "*" => arithmetic(i64::checked_mul),
        "&" => arithmetic(|left, right| Some(left & right)),
        "||" if matches!(left, Value::Array(_)) || matches!(right, Value::Array(_)) => {
            charged(Value::array([left.items()?, right.items()?].concat())?, scope)
        }
        "||" => charged(left.text().zip(right.text()).map(|(left, right)| format!("{left}{right}")).into(), scope),
        "~" | "!~" | "~*" | "!~*" => {
            let Some((text, pattern)) = left.text().zip(right.text()) else { return Ok(Value::Null) };
            let flags = if sign.ends_with('*') { "(?si)" } else { "(?s)" };
            Ok((scope.run.is_match(&text, &format!("{flags}{pattern}"))? != sign.starts_with('!')).into())
        }
        _ => Err(unsupported(format_args!("the operator {sign}"))),
    }
}

fn like_as_regex(pattern: &str, escape: Option<char>, ignores_case: bool) -> String {
    let mut regex = if ignores_case { "(?si)^" } else { "(?s)^" }.to_owned();
    let mut chars = pattern.chars();
    while let Some(next) = chars.next() {
        match next {
            _ if Some(next) == escape => regex += &regex::escape(&chars.next().unwrap_or(next).to_string()),
            '%' => regex += ".*",
            '_' => regex += ".",
            _ => regex += &regex::escape(&next.to_string()),
        }
    }
    regex + "$"
}

/// The expressions among a call's arguments. The `*` of `count(*)` is none.
pub(super) fn argument_exprs(arguments: &[ast::FunctionArg]) -> Result<Vec<&Expr>> {
    let mut exprs = Vec::new();
    for argument in arguments {
        match argument {
            ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(expr)) => exprs.push(expr),
            ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Wildcard) => {}
            other => return Err(unsupported(other)),
        }
    }
    Ok(exprs)
}

fn call(function: &ast::Function, scope: &Scope<'_, '_>) -> Result<Value> {
    let name = last_name(&function.name);
    let list = match &function.args {
        _ if function.over.is_some() || function.filter.is_some() => return Err(unsupported(function)),
        FunctionArguments::None => return functions::call(scope.run, &name, &[]),
        FunctionArguments::Subquery(query) if name == "array" => {
            return charged(Value::array(only_column(query, scope)?)?, scope);
        }
        FunctionArguments::List(list) if list.duplicate_treatment.is_none() => list,
        _ => return Err(unsupported(function)),
    };
    let exprs = argument_exprs(&list.args)?;
    if functions::is_aggregate(&name) {
        return charged(aggregate(&name, &exprs, &list.clauses, scope)?, scope);
    }
    let arguments = evaluate_all(exprs, scope)?;
    if name == "coalesce" {
        return Ok(arguments.into_iter().find(|value| !value.is_null()).into());
    }
    if let Some(position) = scope.set
        && let Some(values) = functions::call_for_set(scope.run, &name, &arguments)?
    {
        position.length.update(|length| length.max(Some(values.len())));
        return Ok(values.into_iter().nth(position.index).into());
    }
    match functions::call(scope.run, &name, &arguments)? {
        text @ Value::Text(_) => charged(text, scope),
        other => Ok(other),
    }
}

fn aggregate(
    name: &str,
    exprs: &[&Expr],
    clauses: &[ast::FunctionArgumentClause],
    scope: &Scope<'_, '_>,
) -> Result<Value> {
    let group = scope.group.ok_or_else(|| unsupported(format_args!("{name} in this place")))?;
    let order = match clauses {
        [] => &[][..],
        [ast::FunctionArgumentClause::OrderBy(order)] => order,
        [.., other] => return Err(unsupported(other)),
    };
    let mut values = Vec::new();
    for row in group {
        let scope = Scope { row, group: None, set: None, ..*scope };
        let value = exprs.first().map_or(Ok(Value::Bool(true)), |expr| evaluate(expr, &scope))?;
        values.push((evaluate_all(order.iter().map(|by| &by.expr), &scope)?, value));
    }
    let separator = exprs.get(1).map_or(Ok(Value::Null), |expr| evaluate(expr, scope))?;
    functions::aggregate(scope.run, name, sorted(values, order), &separator)
}

/// Sorts items, each of which comes with its values for `order`.
pub(super) fn sorted<T>(items: Vec<(Vec<Value>, T)>, order: &[ast::OrderByExpr]) -> Vec<T> {
    let mut items: Vec<(Vec<_>, _)> =
        items.into_iter().map(|(values, item)| (values.iter().map(Value::key).collect(), item)).collect();
    let compare = |((left, right), by): ((&Key, &Key), &ast::OrderByExpr)| {
        let is_descending = matches!(by.options.sort, Some(ast::OrderBySort::Desc));
        let has_null = *left == Key::Null || *right == Key::Null;
        let is_reversed = by.options.nulls_first.filter(|_| has_null).unwrap_or(is_descending);
        if is_reversed { right.cmp(left) } else { left.cmp(right) }
    };
    items.sort_by(|(left, _), (right, _)| {
        left.iter().zip(right).zip(order).map(compare).fold(Ordering::Equal, Ordering::then)
    });
    items.into_iter().map(|(_, item)| item).collect()
}
