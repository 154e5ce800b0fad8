//! Gives literals and text the meaning that they have in standard SQL and in `INSERT`.
//!
//! A number with a fraction is a decimal beside a decimal, and text is cast to a nested type as JSON. A format for times that
//! is in another system's notation is refused, as it would be copied to the result.

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, FieldRef};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator, TryCast, cast, lit};

use crate::function::from_text;

/// Functions that compare their arguments, or return one of them.
const SAME_TYPE_FUNCTIONS: [&str; 6] = ["coalesce", "nvl", "nullif", "greatest", "least", "make_array"];

/// Corrects one node of an expression whose types have not been coerced yet.
pub(crate) fn correct(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let is_changed = match &mut expr {
        Expr::BinaryExpr(BinaryExpr { left, right, .. }) => match_decimals(vec![left, right], schema),
        Expr::Between(range) => match_decimals(vec![&mut range.expr, &mut range.low, &mut range.high], schema),
        Expr::InList(list) => match_decimals(list.list.iter_mut().chain([&mut *list.expr]).collect(), schema),
        Expr::Case(case) => {
            let (mut tests, mut results): (Vec<_>, Vec<_>) =
                case.when_then_expr.iter_mut().map(|(when, then)| (&mut **when, &mut **then)).unzip();
            tests.extend(case.expr.as_deref_mut());
            results.extend(case.else_expr.as_deref_mut());
            match_decimals(tests, schema) | match_decimals(results, schema)
        }
        Expr::ScalarFunction(call) if SAME_TYPE_FUNCTIONS.contains(&call.name()) => {
            match_decimals(call.args.iter_mut().collect(), schema)
        }
        Expr::ScalarFunction(call) if call.name() == "to_char" => {
            call.args.get(1).map_or(Ok(()), check_time_format)?;
            false
        }
        Expr::Cast(Cast { expr: value, field }) if field.data_type().is_nested() => {
            return Ok(Transformed::yes(cast_to_nested(std::mem::take(value), field, false, schema)?));
        }
        Expr::TryCast(TryCast { expr: value, field }) if field.data_type().is_nested() => {
            return Ok(Transformed::yes(cast_to_nested(std::mem::take(value), field, true, schema)?));
        }
        _ => false,
    };
    Ok(Transformed::new_transformed(expr, is_changed))
}

/// If some operands are decimals and no others are floats, makes decimals of the literals. Returns whether it did.
fn match_decimals(operands: Vec<&mut Expr>, schema: &DFSchema) -> bool {
    let (literals, others): (Vec<_>, Vec<_>) = operands.into_iter().partition(|operand| has_fraction(operand));
    if literals.is_empty() {
        return false;
    }
    let types: Vec<_> = others.iter().filter_map(|other| other.get_type(schema).ok()).collect();
    if !types.iter().any(|other| matches!(other, DataType::Decimal128(..))) || types.iter().any(DataType::is_floating) {
        return false;
    }
    let Some(decimals) = literals.iter().map(|literal| as_decimal(literal)).collect::<Option<Vec<_>>>() else {
        return false;
    };
    for (literal, decimal) in literals.into_iter().zip(decimals) {
        *literal = decimal;
    }
    true
}

/// Whether it is a literal with a fraction, or a sum or product of numbers with such a literal.
fn has_fraction(expr: &Expr) -> bool {
    match expr {
        Expr::Literal(value, _) => matches!(value, ScalarValue::Float64(Some(_))),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Plus | Operator::Minus | Operator::Multiply, right }) => {
            let is_integer = |operand: &Expr| matches!(operand, Expr::Literal(ScalarValue::Int64(_), _));
            if has_fraction(right) {
                is_integer(left) || has_fraction(left)
            } else {
                is_integer(right) && has_fraction(left)
            }
        }
        _ => false,
    }
}

/// The same constant in decimals, if they have enough digits.
fn as_decimal(expr: &Expr) -> Option<Expr> {
    match expr {
        Expr::Literal(ScalarValue::Float64(Some(number)), _) => {
            // The shortest text that gives this float is the literal as it was written.
            let text = number.to_string();
            let (whole, fraction) = text.split_once('.').unwrap_or((&text, "0"));
            let digits = whole.trim_start_matches(['-', '0']).len() + fraction.len();
            let precision = u8::try_from(digits).ok().filter(|&digits| digits <= DECIMAL128_MAX_PRECISION / 2)?;
            let value = format!("{whole}{fraction}").parse().ok()?;
            Some(lit(ScalarValue::Decimal128(Some(value), precision, fraction.len() as i8)))
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            Some(Expr::BinaryExpr(BinaryExpr::new(as_decimal(left)?.into(), *op, as_decimal(right)?.into())))
        }
        other => Some(other.clone()),
    }
}

fn check_time_format(format: &Expr) -> Result<()> {
    match format.as_literal().and_then(ScalarValue::try_as_str).flatten() {
        Some(text) if !text.contains('%') && text != "pretty" && text.contains(char::is_alphabetic) => {
            plan_err!("the format '{text}' has no field of a time; fields start with %, as in '%Y-%m-%d %H:%M:%S'")
        }
        _ => Ok(()),
    }
}

fn cast_to_nested(value: Expr, to: &FieldRef, is_lenient: bool, schema: &DFSchema) -> Result<Expr> {
    let data_type = to.data_type().clone();
    if value.get_type(schema).is_ok_and(|from| from.is_string()) {
        return from_text::call(cast(value, DataType::Utf8), to, is_lenient);
    }
    Ok(if is_lenient { Expr::TryCast(TryCast::new(value.into(), data_type)) } else { cast(value, data_type) })
}
