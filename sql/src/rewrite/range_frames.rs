//! Sorts a `RANGE` frame by a type that can hold its offsets.
//!
//! DataFusion gives an offset the type of the sort column. It rounds one that is too fine for that, and takes one that is too large
//! for `UNBOUNDED`. In a one-off query, a bound that overflows also takes in the rows with NULL.

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, IntervalUnit};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, WindowFrameBound, WindowFrameUnits};
use ticklane_core::schema::Type;

pub(super) fn widen_order(mut expr: Expr, schema: &DFSchema, is_view: bool) -> Result<Transformed<Expr>> {
    if let Expr::WindowFunction(call) = &mut expr
        && let frame = &call.params.window_frame
        && frame.units == WindowFrameUnits::Range
        && let offsets = [&frame.start_bound, &frame.end_bound].into_iter().filter_map(offset_text).collect::<Vec<_>>()
        && let [sort] = &mut call.params.order_by[..]
        && !offsets.is_empty()
    {
        let own = sort.expr.get_type(schema)?;
        // DataFusion would read it as months.
        if let Some(number) = offsets.iter().find(|text| own.is_temporal() && text.parse::<f64>().is_ok()) {
            return plan_err!(
                "the offset {number} of a RANGE over dates or times needs a unit, as in INTERVAL '{number} days'"
            );
        }
        if let Some(number) = offsets.iter().find(|text| text.parse::<f64>().is_ok_and(|number| !number.is_finite())) {
            return plan_err!("the offset of a RANGE cannot be {number}; use a finite number, or UNBOUNDED");
        }
        if let Some(wider) = wider_type(&own, &offsets, is_view) {
            sort.expr = std::mem::take(&mut sort.expr).cast_to(&wider, schema)?;
            return Ok(Transformed::yes(expr));
        }
    }
    Ok(Transformed::no(expr))
}

/// Until types are coerced, an offset is text.
fn offset_text(bound: &WindowFrameBound) -> Option<&str> {
    match bound {
        WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset) => offset.try_as_str()?,
        WindowFrameBound::CurrentRow => None,
    }
}

fn wider_type(own: &DataType, offsets: &[&str], is_view: bool) -> Option<DataType> {
    match own {
        DataType::Decimal128(_, scale) => {
            let places = offsets.iter().filter_map(|text| text.split_once('.')?.1.len().try_into().ok());
            Some(DataType::Decimal128(DECIMAL128_MAX_PRECISION, places.fold(*scale, i8::max)))
        }
        DataType::Date32 => offsets.iter().any(|text| has_part_of_day(text)).then(|| Type::Timestamp.to_arrow()),
        DataType::Int64 | DataType::UInt64 if !is_view => Some(DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0)),
        _ => (own.is_integer() && own.primitive_width() < Some(size_of::<i64>())).then_some(DataType::Int64),
    }
}

fn has_part_of_day(interval: &str) -> bool {
    const DAY_NANOS: i64 = 86_400_000_000_000;
    let interval = ScalarValue::try_from_string(interval.to_owned(), &DataType::Interval(IntervalUnit::MonthDayNano));
    matches!(interval, Ok(ScalarValue::IntervalMonthDayNano(Some(parts))) if parts.nanoseconds % DAY_NANOS != 0)
}
