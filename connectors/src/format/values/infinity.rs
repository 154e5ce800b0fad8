//! PostgreSQL's times that no column can hold: `infinity`, `-infinity` and `24:00`. Each becomes the nearest valid one.

use ticklane_core::schema::Type;

use super::dialect::Dialect;
use super::scalar::Scalar;
use super::time_unit::{MICROS_PER_DAY, VALID_DAYS};

/// 0001-01-01, as many clients have no year 0.
const FIRST_DAY: i64 = -719_162;
/// What Debezium counts for `infinity` and `-infinity` as timestamps. For a column in milliseconds it may divide by 1,000.
pub(super) const COUNTS: [i64; 2] = [9_223_372_036_825_200_000, -9_223_372_036_832_400_000];
/// The days that it counts for them as dates, which overflow in one way in a snapshot and in another in the log.
const DAYS: [[i64; 2]; 2] = [[-622_191_234, -625_821_272], [-2_147_472_692, -2_147_472_691]];
/// How it spells `-infinity` in an array.
const MINUS_INFINITY_AS_DATE: &str = "+292269055-12-02T";

/// The value that takes the place of one of those times in a record.
#[cold]
pub(super) fn nearest(value: Scalar, data_type: &Type, is_debezium: bool) -> Option<Scalar<'static>> {
    let count = match value {
        Scalar::Date(count) | Scalar::Time(count) | Scalar::Timestamp { micros: count, .. } => Some(count),
        _ => value.integer(Dialect::Record).and_then(|count| count.try_into().ok()),
    };
    match data_type {
        Type::Time if is_debezium => {
            let is_midnight = [MICROS_PER_DAY, MICROS_PER_DAY / 1000].contains(&count?);
            is_midnight.then_some(Scalar::Time(MICROS_PER_DAY - 1))
        }
        Type::Date | Type::Timestamp | Type::TimestampTz => {
            let is_future = match value {
                Scalar::Text("infinity") => true,
                Scalar::Text(text) if text == "-infinity" || text.starts_with(MINUS_INFINITY_AS_DATE) => false,
                _ => {
                    let count = count?;
                    let mut pairs = [COUNTS, COUNTS.map(|count| count / 1000)].into_iter().chain(DAYS);
                    let is_days = *data_type == Type::Date || matches!(value, Scalar::Date(_));
                    pairs.find(|pair| pair.contains(&count) && (is_days || !DAYS.contains(pair)))?[0] == count
                }
            };
            let last = (VALID_DAYS.end() + 1) * MICROS_PER_DAY - 1;
            Some(Scalar::Timestamp { micros: if is_future { last } else { FIRST_DAY * MICROS_PER_DAY }, utc: true })
        }
        _ => None,
    }
}
