//! Derives what a query implies about time, and so which state the watermark can free.
//!
//! A stream's event time has a `TimeBound`: no row will arrive that is older than the watermark. Windows and shifts by
//! an interval carry the bound along. A group whose key has one closes, and a join drops a row once its condition rules
//! out every row that can still arrive.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use ticklane_core::expr::Expr;
use ticklane_core::plan::TimeBound;

use super::relation::{ColumnInfo, Relation, SessionBoundary};
use super::scalar::{comparison, value_of};
use crate::function::{calendar, markers, windows};
use crate::parse::interval_micros;

/// Whether a type is a timestamp in microseconds or finer, with no time zone that could make days uneven.
fn is_uniform_time(data_type: &DataType) -> bool {
    let DataType::Timestamp(TimeUnit::Microsecond | TimeUnit::Nanosecond, zone) = data_type else { return false };
    zone.as_deref().is_none_or(|zone| ["+00:00", "UTC"].contains(&zone))
}

/// Whether a type is one that a column of event time can have.
pub(super) fn is_stored_time(data_type: &DataType) -> bool {
    is_uniform_time(data_type) && matches!(data_type, DataType::Timestamp(TimeUnit::Microsecond, _))
}

fn constant_integer(expr: &Expr) -> Option<i64> {
    if let ScalarValue::Int64(value) = value_of(expr)? { value } else { None }
}

fn constant_micros(expr: &Expr) -> Option<i64> {
    if let ScalarValue::IntervalMonthDayNano(interval) = value_of(expr)? { interval_micros(interval?) } else { None }
}

/// Splits an expression into a base and a constant offset in microseconds.
pub(super) fn split_offset(expr: &Expr) -> (&Expr, i64) {
    let step = match expr {
        Expr::Cast { value, like, .. } => {
            like.value().is_ok_and(|like| is_uniform_time(like.data_type())).then_some((&**value, 0))
        }
        Expr::Binary { left, operator, right } => {
            match (operator.as_str(), constant_micros(left), constant_micros(right)) {
                ("+", _, Some(length)) => Some((&**left, length)),
                ("+", Some(length), _) => Some((&**right, length)),
                ("-", _, Some(length)) => Some((&**left, length.saturating_neg())),
                _ => None,
            }
        }
        Expr::Call { function, arguments } if function == windows::END => {
            constant_integer(&arguments[1]).map(|size| (&arguments[0], size))
        }
        _ => None,
    };
    let Some((inner, length)) = step else { return (expr, 0) };
    let (base, offset) = split_offset(inner);
    (base, offset.saturating_add(length))
}

/// The bound of an expression's values, which have this type. The bound of a list applies to its items.
pub(super) fn bound_of(expr: &Expr, data_type: &DataType, input: &Relation) -> Option<TimeBound> {
    fn bound(expr: &Expr, input: &Relation) -> Option<TimeBound> {
        let (base, shift) = split_offset(expr);
        let (time, size) = match base {
            Expr::Column(index) => {
                let column = Some(&input.columns[*index]).filter(|column| is_stored_time(&column.data_type))?;
                return Some(column.bound.as_ref()?.with_more_lag(shift.saturating_neg()));
            }
            Expr::Call { function, arguments } => match (function.as_str(), &arguments[..]) {
                (windows::START | windows::STARTS, [time, .., size]) => (time, constant_integer(size)?),
                (calendar::DATE_BIN, [size, time, ..]) => (time, constant_micros(size)?),
                (calendar::DATE_TRUNC, [unit, time]) => {
                    let units = [("second", 1), ("minute", 60), ("hour", 3600), ("day", 86_400), ("week", 604_800)];
                    let unit = value_of(unit)?.try_as_str()??.to_lowercase();
                    let (_, seconds) = units.iter().find(|(name, _)| *name == unit)?;
                    (time, seconds * 1_000_000)
                }
                _ => return None,
            },
            _ => return None,
        };
        Some(bound(time, input)?.with_more_lag(size.saturating_sub(1).saturating_sub(shift)))
    }
    let item = if let DataType::List(item) = data_type { item.data_type() } else { data_type };
    bound(expr, input).filter(|_| is_stored_time(item))
}

/// Replaces the marker of a session's start or end with the row's own time, and returns which it was.
pub(super) fn take_session_marker(expr: &mut Expr) -> Option<SessionBoundary> {
    let Expr::Call { function, arguments } = expr else { return None };
    let is_end = match function.as_str() {
        markers::SESSION_START => false,
        markers::SESSION_END => true,
        _ => return None,
    };
    let gap_micros = constant_integer(&arguments[1])?;
    *expr = arguments.swap_remove(0);
    Some(SessionBoundary { gap_micros, is_end })
}

/// For each column of a join, the bound that the conditions derive from the other side's bounds. A row that has passed
/// such a bound can match no future row. `columns` has both sides' columns, of which the first `left` are the left's.
pub(super) fn join_limits(conditions: &[Expr], columns: &[ColumnInfo], left: usize) -> Vec<Option<TimeBound>> {
    let mut limits: Vec<Option<TimeBound>> = vec![None; columns.len()];
    for (low, operator, high) in conditions.iter().filter_map(comparison) {
        let orders = [(low, high)].into_iter().chain((operator == "=").then_some((high, low)));
        for (low, high) in orders {
            if let ((&Expr::Column(low), low_shift), (&Expr::Column(high), high_shift)) =
                (split_offset(low), split_offset(high))
                && (low < left) != (high < left)
                && [low, high].iter().all(|&index| is_stored_time(&columns[index].data_type))
                && let Some(bound) = &columns[low].bound
            {
                let limit = bound.with_more_lag(high_shift.saturating_sub(low_shift));
                if limits[high].as_ref().is_none_or(|known| limit.lag < known.lag) {
                    limits[high] = Some(limit);
                }
            }
        }
    }
    limits
}
