//! Plans the frames of window functions.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::WindowFunctionParams;
use datafusion::logical_expr::{WindowFrameBound, WindowFrameUnits};
use ticklane_core::plan::{Frame, FrameUnit};
use ticklane_core::{Result, err};

use super::scalar::Scalar;
use crate::expr::binary;
use crate::parse::interval_micros;

const DAY_MICROS: i64 = 86_400_000_000;
/// Times up to this many days apart can move to one day, at the end of a shorter month.
const MERGED_DAYS_MAX: i64 = 4;

pub(super) fn as_integer(value: &ScalarValue) -> Option<i64> {
    if let Ok(ScalarValue::Int64(integer)) = value.cast_to(&DataType::Int64) { integer } else { None }
}

/// The offset of a `RANGE` frame, in the units in which the sort column is stored, if it is a fixed number of those.
fn distance(offset: &ScalarValue, sort_type: &DataType) -> Option<i64> {
    match (offset, sort_type) {
        (ScalarValue::Decimal128(Some(units), _, scale), DataType::Decimal128(_, own)) if scale == own => {
            (*units).try_into().ok()
        }
        (ScalarValue::IntervalMonthDayNano(Some(interval)), _) => {
            let micros = interval_micros(*interval)?;
            match sort_type {
                DataType::Timestamp(TimeUnit::Microsecond, zone)
                    if zone.as_deref().is_none_or(|zone| zone == "+00:00" || zone == "UTC") =>
                {
                    Some(micros)
                }
                DataType::Date32 if micros % DAY_MICROS == 0 => Some(micros / DAY_MICROS),
                _ => None,
            }
        }
        _ => as_integer(offset).filter(|_| sort_type.is_integer()),
    }
}

/// A bound on the distance of any other offset. Floats have none, as their units differ with their size.
fn distance_max(offset: &ScalarValue, sort_type: &DataType) -> Option<i64> {
    let ScalarValue::IntervalMonthDayNano(Some(interval)) = offset else {
        return sort_type.is_floating().then_some(i64::MAX);
    };
    if interval.months < 0 || interval.days < 0 || interval.nanoseconds < 0 {
        return None;
    }
    let days =
        i64::from(interval.months) * 31 + i64::from(interval.days) + interval.nanoseconds / 1000 / DAY_MICROS + 1;
    match sort_type {
        DataType::Timestamp(TimeUnit::Microsecond, _) => Some((days + MERGED_DAYS_MAX).saturating_mul(DAY_MICROS)),
        DataType::Date32 => Some(days),
        _ => None,
    }
}

/// The offset of a bound that has one, and -1 if that goes back or else 1.
fn signed_offset(bound: &WindowFrameBound) -> Option<(&ScalarValue, i64)> {
    match bound {
        WindowFrameBound::Preceding(value) if !value.is_null() => Some((value, -1)),
        WindowFrameBound::Following(value) if !value.is_null() => Some((value, 1)),
        _ => None,
    }
}

/// `add_column` gives the operator's input a column, and returns its index.
pub(super) fn frame(
    params: &WindowFunctionParams,
    sorts: &[Scalar],
    add_column: &mut dyn FnMut(Scalar) -> usize,
) -> Result<Frame> {
    let given = &params.window_frame;
    let bounds = [&given.start_bound, &given.end_bound];
    let measured = |unit: FrameUnit, length: &dyn Fn(&ScalarValue) -> Option<i64>| {
        let [start, end] = bounds.map(|bound| match signed_offset(bound) {
            Some((value, sign)) => length(value).filter(|&length| length >= 0).map(|length| Some(sign * length)),
            None => Some((!bound.is_unbounded()).then_some(0)),
        });
        Some(Frame { unit, start: start?, end: end? })
    };
    let counted = |unit| measured(unit, &|value| Some(as_integer(value).unwrap_or(i64::MAX)));
    let frame = match (given.units, sorts) {
        (WindowFrameUnits::Rows, _) => counted(FrameUnit::Rows),
        (WindowFrameUnits::Range, [sort]) if !given.free_range() => {
            match measured(FrameUnit::Range, &|value| distance(value, &sort.data_type)) {
                Some(frame) => Some(frame),
                None => {
                    let mut columns = [0; 2];
                    for (column, bound) in columns.iter_mut().zip(bounds) {
                        *column = add_column(edge(sort, params.order_by[0].asc, bound)?);
                    }
                    measured(FrameUnit::Between(columns), &|value| distance_max(value, &sort.data_type))
                }
            }
        }
        (WindowFrameUnits::Range, _) if !given.free_range() => None,
        // With no offset, `RANGE` only includes peers.
        _ => counted(FrameUnit::Groups),
    };
    frame.ok_or_else(|| {
        err!(Invalid, "in a view, RANGE with an offset must sort by one number, date or timestamp, and no part of the offset can be negative")
    })
}

/// The sort value at which a row's frame has this bound.
fn edge(sort: &Scalar, is_ascending: bool, bound: &WindowFrameBound) -> Result<Scalar> {
    let Some((offset, sign)) = signed_offset(bound) else { return Ok(sort.clone()) };
    let operator = if (sign > 0) == is_ascending { "+" } else { "-" };
    Ok(Scalar::new(binary(sort.expr.clone(), operator, Scalar::constant(offset.clone())?.expr), sort.data_type.clone()))
}
