//! The units in which records count time. Columns hold microseconds.

use std::ops::RangeInclusive;

pub(super) const MICROS_PER_SECOND: i64 = 1_000_000;
pub(super) const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND;
/// The years 0 to 9999, as days since 1970. A record's time beyond them is most likely in the wrong unit.
pub(super) const VALID_DAYS: RangeInclusive<i64> = -719_528..=2_932_896;

/// The unit of a time that is written as a number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum TimeUnit {
    Seconds,
    #[default]
    Millis,
    Micros,
    Nanos,
}

impl TimeUnit {
    /// The values of the option `timestamp_unit`.
    pub const NAMES: [(&str, Self); 4] = [
        ("seconds", Self::Seconds),
        ("milliseconds", Self::Millis),
        ("microseconds", Self::Micros),
        ("nanoseconds", Self::Nanos),
    ];

    /// How many places the decimal point moves to the right to give microseconds.
    pub(super) fn decimal_scale(self) -> i8 {
        match self {
            Self::Seconds => 6,
            Self::Millis => 3,
            Self::Micros => 0,
            Self::Nanos => -3,
        }
    }

    /// Converts a count of this unit to microseconds, unless that overflows.
    pub fn to_micros(self, count: i64) -> Option<i64> {
        match self {
            Self::Seconds => count.checked_mul(MICROS_PER_SECOND),
            Self::Millis => count.checked_mul(1000),
            Self::Micros => Some(count),
            Self::Nanos => Some(count.div_euclid(1000)),
        }
    }

    /// How many whole units `micros` are.
    pub fn count(self, micros: i64) -> i128 {
        match self {
            Self::Seconds => micros.div_euclid(MICROS_PER_SECOND).into(),
            Self::Millis => micros.div_euclid(1000).into(),
            Self::Micros => micros.into(),
            Self::Nanos => i128::from(micros) * 1000,
        }
    }
}
