//! One value as a format gives it, and what it may become in a column.
//!
//! A conversion gives `None` where it would change the value. Only digits that the column has no room for are
//! dropped: a decimal or float is rounded, and a time is cut to the microsecond.

use std::ops::RangeInclusive;
use std::str::FromStr;

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type,
    Time64MicrosecondType, TimestampMicrosecondType, UInt8Type, UInt16Type, UInt32Type, UInt64Type,
};
use arrow_array::{Array, ArrayRef};
use arrow_cast::parse::{Parser, parse_decimal, string_to_datetime, string_to_time_nanoseconds};
use chrono::{NaiveDate, Utc};
use ticklane_core::schema::Type;

pub(super) const MICROS_PER_DAY: i64 = 86_400_000_000;
/// The years 0 to 9999. A time beyond them is far more likely in the wrong unit than meant.
pub(super) const VALID_DAYS: RangeInclusive<i64> = -719_528..=2_932_896;

/// What a time that is written as a number counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum TimeUnit {
    Seconds,
    #[default]
    Millis,
    Micros,
    Nanos,
}

impl TimeUnit {
    pub const NAMES: [(&str, Self); 4] = [
        ("seconds", Self::Seconds),
        ("milliseconds", Self::Millis),
        ("microseconds", Self::Micros),
        ("nanoseconds", Self::Nanos),
    ];

    /// How many places the decimal point moves to the right to give microseconds.
    fn places(self) -> i8 {
        match self {
            Self::Seconds => 6,
            Self::Millis => 3,
            Self::Micros => 0,
            Self::Nanos => -3,
        }
    }

    pub fn micros(self, count: i64) -> Option<i64> {
        match self {
            Self::Seconds => count.checked_mul(1_000_000),
            Self::Millis => count.checked_mul(1000),
            Self::Micros => Some(count),
            Self::Nanos => Some(count.div_euclid(1000)),
        }
    }

    /// How many whole units these microseconds are.
    pub fn count(self, micros: i64) -> Scalar<'static> {
        Scalar::Integer(match self {
            Self::Seconds => micros.div_euclid(1_000_000).into(),
            Self::Millis => micros.div_euclid(1000).into(),
            Self::Micros => micros.into(),
            Self::Nanos => i128::from(micros) * 1000,
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Scalar<'a> {
    Null,
    Boolean(bool),
    Integer(i128),
    Real(f32),
    Double(f64),
    /// A number as JSON spells it.
    Number(&'a str),
    /// Digits, and how many of them follow the point.
    Decimal(i128, i8),
    Text(&'a str),
    Bytes(&'a [u8]),
    /// Days since 1970.
    Date(i64),
    /// Microseconds since midnight.
    Time(i64),
    Timestamp {
        micros: i64,
        utc: bool,
    },
    /// What no column can hold, in words. It harms only a record of which it is wanted.
    Unrepresentable(&'static str),
}

impl<'a> Scalar<'a> {
    /// One value of a column whose type is not nested.
    pub fn at(values: &'a ArrayRef, kind: &Type, row: usize) -> Self {
        match kind {
            _ if values.is_null(row) => Self::Null,
            Type::Boolean => Self::Boolean(values.as_boolean().value(row)),
            Type::Int8 => Self::Integer(values.as_primitive::<Int8Type>().value(row).into()),
            Type::Int16 => Self::Integer(values.as_primitive::<Int16Type>().value(row).into()),
            Type::Int32 => Self::Integer(values.as_primitive::<Int32Type>().value(row).into()),
            Type::Int64 => Self::Integer(values.as_primitive::<Int64Type>().value(row).into()),
            Type::UInt8 => Self::Integer(values.as_primitive::<UInt8Type>().value(row).into()),
            Type::UInt16 => Self::Integer(values.as_primitive::<UInt16Type>().value(row).into()),
            Type::UInt32 => Self::Integer(values.as_primitive::<UInt32Type>().value(row).into()),
            Type::UInt64 => Self::Integer(values.as_primitive::<UInt64Type>().value(row).into()),
            Type::Float32 => Self::Real(values.as_primitive::<Float32Type>().value(row)),
            Type::Float64 => Self::Double(values.as_primitive::<Float64Type>().value(row)),
            Type::Decimal { scale, .. } => Self::Decimal(values.as_primitive::<Decimal128Type>().value(row), *scale),
            Type::Text | Type::Json => Self::Text(values.as_string::<i32>().value(row)),
            Type::Bytes => Self::Bytes(values.as_binary::<i32>().value(row)),
            Type::Date => Self::Date(values.as_primitive::<Date32Type>().value(row).into()),
            Type::Time => Self::Time(values.as_primitive::<Time64MicrosecondType>().value(row)),
            Type::Timestamp | Type::TimestampTz => Self::Timestamp {
                micros: values.as_primitive::<TimestampMicrosecondType>().value(row),
                utc: *kind == Type::TimestampTz,
            },
            Type::Vector(_) | Type::Array(_) | Type::Struct(_) | Type::Map(..) => {
                Self::Unrepresentable("a nested value")
            }
        }
    }

    /// A decimal whose digits are in big-endian two's complement, as Java's `BigInteger` gives them.
    pub fn unscaled(mut bytes: &[u8], scale: i64) -> Self {
        let sign = if bytes.first().is_some_and(|byte| *byte >= 0x80) { 0xff } else { 0 };
        while bytes.len() > 16 && bytes[0] == sign && (bytes[1] ^ sign) < 0x80 {
            bytes = &bytes[1..];
        }
        let mut digits = [sign; 16];
        match (digits.len().checked_sub(bytes.len()), i8::try_from(scale)) {
            (Some(start), Ok(scale)) => {
                digits[start..].copy_from_slice(bytes);
                Self::Decimal(i128::from_be_bytes(digits), scale)
            }
            _ => Self::Unrepresentable("a decimal of over 38 digits"),
        }
    }

    pub fn boolean(self) -> Option<bool> {
        let is = |text: &str, names: [&str; 4]| names.iter().any(|name| name.eq_ignore_ascii_case(text.trim_ascii()));
        match self {
            Self::Boolean(value) => Some(value),
            Self::Integer(1) | Self::Number("1") => Some(true),
            Self::Integer(0) | Self::Number("0") => Some(false),
            Self::Text(text) if is(text, ["true", "t", "yes", "1"]) => Some(true),
            Self::Text(text) if is(text, ["false", "f", "no", "0"]) => Some(false),
            _ => None,
        }
    }

    #[inline]
    pub fn integer(self) -> Option<i128> {
        match self {
            Self::Integer(value) => Some(value),
            Self::Number(text) | Self::Text(text) => text.parse::<i64>().map(i128::from).ok().or_else(|| whole(text)),
            Self::Real(value) => Self::Double(value.into()).integer(),
            // The cast saturates, which no column has room for.
            Self::Double(value) => (value.fract() == 0.0).then_some(value as i128),
            Self::Decimal(..) => whole(&self.to_string()),
            _ => None,
        }
    }

    pub fn real(self) -> Option<f32> {
        match self {
            Self::Real(value) => Some(value),
            Self::Double(value) => Some(value as f32).filter(|real| real.is_finite() || !value.is_finite()),
            _ => self.float(),
        }
    }

    pub fn double(self) -> Option<f64> {
        match self {
            Self::Real(value) => Some(value.into()),
            Self::Double(value) => Some(value),
            _ => self.float(),
        }
    }

    fn float<T: FromStr + Copy + Into<f64>>(self) -> Option<T> {
        // Infinity may be spelled out, but not reached by digits.
        let parse = |text: &str| {
            let fits = |value: &T| (*value).into().is_finite() || !text.contains(|c: char| c.is_ascii_digit());
            text.trim_ascii().parse().ok().filter(fits)
        };
        match self {
            Self::Number(text) | Self::Text(text) => parse(text),
            Self::Integer(_) | Self::Decimal(..) => parse(&self.to_string()),
            _ => None,
        }
    }

    pub fn decimal(self, precision: u8, scale: i8) -> Option<i128> {
        let parse = |text: &str| parse_decimal::<Decimal128Type>(text, precision, scale).ok();
        match self {
            Self::Decimal(digits, given) if given == scale => {
                (digits.unsigned_abs() < 10_u128.checked_pow(precision.into())?).then_some(digits)
            }
            Self::Number(text) | Self::Text(text) => parse(text),
            Self::Integer(_) | Self::Real(_) | Self::Double(_) | Self::Decimal(..) => parse(&self.to_string()),
            _ => None,
        }
    }

    /// Days since 1970.
    pub fn date(self) -> Option<i64> {
        let days = match self {
            Self::Date(days) => days,
            Self::Timestamp { micros, .. } => micros.div_euclid(MICROS_PER_DAY),
            Self::Text(text) => Date32Type::parse(text)?.into(),
            _ => self.integer()?.try_into().ok()?,
        };
        VALID_DAYS.contains(&days).then_some(days)
    }

    /// Microseconds since midnight.
    pub fn time(self, unit: Option<TimeUnit>) -> Option<i64> {
        let micros = match self {
            Self::Time(micros) => micros,
            Self::Text(text) if text.contains(':') => string_to_time_nanoseconds(text.trim_ascii()).ok()? / 1000,
            _ => self.counted(unit)?,
        };
        (0..MICROS_PER_DAY).contains(&micros).then_some(micros)
    }

    /// Microseconds since 1970. Text with no zone is taken to be in UTC.
    pub fn timestamp(self, unit: Option<TimeUnit>) -> Option<i64> {
        let micros = match self {
            Self::Timestamp { micros, .. } => micros,
            Self::Date(days) => days.checked_mul(MICROS_PER_DAY)?,
            Self::Text(text) if text.as_bytes().get(4) == Some(&b'-') => {
                let any_spelling = || Some(string_to_datetime(&Utc, text.trim_ascii_end()).ok()?.timestamp_micros());
                usual_timestamp(text).or_else(any_spelling)?
            }
            _ => self.counted(unit)?,
        };
        VALID_DAYS.contains(&micros.div_euclid(MICROS_PER_DAY)).then_some(micros)
    }

    fn counted(self, unit: Option<TimeUnit>) -> Option<i64> {
        // Digits in text may be a date such as 20260102, so they count only if the user says what.
        let unit = if matches!(self, Self::Text(_)) { unit? } else { unit.unwrap_or_default() };
        match self.integer() {
            Some(count) => unit.micros(count.try_into().ok()?),
            None => self.decimal(18, unit.places())?.try_into().ok(),
        }
    }
}

/// Reads `2026-01-02T03:04:05.678Z` and the like, with up to six places, far sooner than a general parser does.
#[inline]
fn usual_timestamp(text: &str) -> Option<i64> {
    let number = |digits: &[u8]| {
        digits.iter().try_fold(0, |number, digit| digit.is_ascii_digit().then(|| number * 10 + u32::from(digit - b'0')))
    };
    let (whole, fraction) = text.strip_suffix('Z').unwrap_or(text).as_bytes().split_first_chunk::<19>()?;
    let [year @ .., b'-', m0, m1, b'-', d0, d1, b'T' | b' ', h0, h1, b':', n0, n1, b':', s0, s1] = *whole else {
        return None;
    };
    let micros = match fraction {
        [] => 0,
        [b'.', digits @ ..] if (1..=6).contains(&digits.len()) => number(digits)? * 10_u32.pow(6 - digits.len() as u32),
        _ => return None,
    };
    let date = NaiveDate::from_ymd_opt(number(&year)? as i32, number(&[m0, m1])?, number(&[d0, d1])?)?;
    let time = date.and_hms_opt(number(&[h0, h1])?, number(&[n0, n1])?, number(&[s0, s1])?)?;
    Some(time.and_utc().timestamp() * 1_000_000 + i64::from(micros))
}

/// A number in any spelling, such as `1.50e2`, if it is exactly an integer.
fn whole(text: &str) -> Option<i128> {
    let text = text.trim_ascii();
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let fraction = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let zeros = mantissa.bytes().rev().filter(|byte| *byte != b'.').take_while(|byte| *byte == b'0').count();
    let is_zero = !mantissa.contains(|c| matches!(c, '1'..='9'));
    let is_whole = is_zero || i64::from(exponent.parse::<i32>().ok()?) + zeros as i64 >= fraction as i64;
    parse_decimal::<Decimal128Type>(text, 38, 0).ok().filter(|_| is_whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_timestamps_are_read_as_arrow_reads_them() {
        let (mut random, mut read) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let usual = ["2024-02-29T23:59:59.678Z", "0000-12-31 00:00:00", "1969-01-30 19:50:50.000001"];
            let mut text = random.choice(usual).unwrap().to_owned();
            let place = random.usize(..text.len());
            text.replace_range(place..=place, random.choice(["", "0", "3", "6", "9", "12", "Z", "+", " "]).unwrap());
            if let Some(micros) = usual_timestamp(&text) {
                assert_eq!(string_to_datetime(&Utc, &text).expect(&text).timestamp_micros(), micros, "{text}");
                read += 1;
            }
        }
        assert!(read > 4000, "{read}");
    }
}
