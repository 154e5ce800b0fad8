//! Reads literals and the values of options straight from the syntax tree, with no planning.

use std::borrow::Cow;
use std::time::Duration;

use datafusion::arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use datafusion::arrow::datatypes::IntervalMonthDayNano;
use datafusion::sql::sqlparser::ast::{self, SqlOption, UnaryOperator, Value};
use ticklane_core::{Result, err};

use super::tokens::normalize;

const NANOS_PER_DAY: i128 = 86_400_000_000_000;

/// The key of an option in `WITH (…)`. An option that is not `key = value` gives its whole text.
pub(crate) fn option_key(option: &SqlOption) -> String {
    if let SqlOption::KeyValue { key, .. } = option { normalize(key) } else { option.to_string() }
}

pub(crate) fn shard_count(value: &ast::Expr) -> Result<u16> {
    value.to_string().trim_matches('\'').parse().map_err(|_| err!(Invalid, "{value} is not a number of shards"))
}

/// An interval in whole microseconds. One with months has no fixed length.
pub(crate) fn interval_micros(interval: IntervalMonthDayNano) -> Option<i64> {
    let nanos = i128::from(interval.days) * NANOS_PER_DAY + i128::from(interval.nanoseconds);
    if interval.months != 0 || nanos % 1000 != 0 {
        return None;
    }
    (nanos / 1000).try_into().ok()
}

/// A length of time, written as `'10 seconds'` with or without `INTERVAL`.
pub(crate) fn duration(value: &ast::Expr) -> Result<Duration> {
    let text = value.to_string().replace('\'', "");
    let text = text.strip_prefix("INTERVAL ").unwrap_or(&text);
    let has_unit = text.contains(char::is_alphabetic);
    let interval = parse_interval_month_day_nano(text).ok().filter(|_| has_unit);
    let micros = interval.and_then(interval_micros).and_then(|micros| micros.try_into().ok());
    micros.map(Duration::from_micros).ok_or_else(|| {
        err!(Invalid, "{value} is not a fixed length of time; write one such as '10 seconds' or '30 days'")
    })
}

/// Whether an expression is the keyword `DEFAULT`.
pub(crate) fn is_default(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::Identifier(ident) if ident.quote_style.is_none() && ident.value.eq_ignore_ascii_case("default"))
}

/// A literal that has no type yet. It is converted straight to its column's type, so a decimal is never a float.
pub(crate) enum Literal<'a> {
    Null,
    Text(Cow<'a, str>),
}

/// The literal that an expression is, if it is one. An array of numbers counts as one, and its text is JSON.
pub(crate) fn literal(expr: &ast::Expr) -> Option<Literal<'_>> {
    let text = match expr {
        ast::Expr::Value(value) => match &value.value {
            Value::Null => return Some(Literal::Null),
            Value::Number(text, _) | Value::SingleQuotedString(text) => text.into(),
            Value::Boolean(truth) => truth.to_string().into(),
            _ => return None,
        },
        ast::Expr::Array(array) => {
            let items = array.elem.iter().map(json_number).collect::<Option<Vec<_>>>()?;
            format!("[{}]", items.join(",")).into()
        }
        _ => number_text(expr)?.into(),
    };
    Some(Literal::Text(text))
}

/// The text of a number, which may be negative.
fn number_text(expr: &ast::Expr) -> Option<String> {
    let unsigned = if let ast::Expr::UnaryOp { op: UnaryOperator::Minus, expr } = expr { expr } else { expr };
    matches!(unsigned, ast::Expr::Value(value) if matches!(value.value, Value::Number(..))).then(|| expr.to_string())
}

/// The text of a number, unless it is spelled as `.5` or `5.`, which JSON does not allow.
fn json_number(expr: &ast::Expr) -> Option<String> {
    number_text(expr).filter(|text| !text.trim_start_matches('-').starts_with('.') && !text.ends_with('.'))
}
