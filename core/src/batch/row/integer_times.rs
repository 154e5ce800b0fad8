//! Converts between a timestamp column and a field that counts time in another unit, as under `chrono::serde::ts_seconds`.

use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_array::types::{Int64Type, TimestampMicrosecondType as Micros};
use arrow_schema::TimeUnit;

use crate::{Result, err};

const NANOS_PER_MICRO: i128 = 1000;

fn nanos_in(unit: TimeUnit) -> i128 {
    match unit {
        TimeUnit::Second => 1_000_000_000,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => NANOS_PER_MICRO,
        TimeUnit::Nanosecond => 1,
    }
}

/// A count of units that have `from` nanoseconds, as one of units that have `to`. It rounds to the earlier time.
fn rescale(count: i64, from: i128, to: i128) -> Result<i64> {
    (i128::from(count) * from)
        .div_euclid(to)
        .try_into()
        .map_err(|_| err!(Invalid, "a time is out of its field's range"))
}

/// Corrects a timestamp column that was built from counts of `unit`. Any other column stays as it is.
pub(super) fn to_column(values: &ArrayRef, unit: TimeUnit) -> Result<ArrayRef> {
    let Some(counts) = values.as_primitive_opt::<Micros>() else { return Ok(values.clone()) };
    let times = counts.try_unary::<_, Micros, _>(|count| rescale(count, nanos_in(unit), NANOS_PER_MICRO))?;
    Ok(Arc::new(times.with_data_type(values.data_type().clone())))
}

/// A timestamp column as counts of `unit`. A time that is out of their range becomes NULL.
pub(super) fn to_field(values: &ArrayRef, unit: TimeUnit) -> Option<ArrayRef> {
    let times = values.as_primitive_opt::<Micros>()?;
    Some(Arc::new(times.unary_opt::<_, Int64Type>(|time| rescale(time, NANOS_PER_MICRO, nanos_in(unit)).ok())))
}
