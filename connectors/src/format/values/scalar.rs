//! One value as a format gives it, its conversions to the column types, and its text.
//!
//! A conversion returns `None` where it would change the value. Only digits that the column has no room for are
//! dropped: a decimal or float is rounded, and a time is truncated to the microsecond. The text that a value is
//! written as parses back to the same value.

use std::fmt;
use std::io::Write;
use std::str::FromStr;

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type,
    Time64MicrosecondType, TimestampMicrosecondType, UInt8Type, UInt16Type, UInt32Type, UInt64Type,
};
use arrow_array::{Array, ArrayRef};
use arrow_cast::base64::{BASE64_STANDARD, Engine};
use ticklane_core::schema::Type;

use super::dialect::Dialect;
use super::display::{write_date, write_json_string, write_time};
use super::time_unit::{MICROS_PER_DAY, TimeUnit, VALID_DAYS};

/// A value that is not nested.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Scalar<'a> {
    Null,
    Boolean(bool),
    Integer(i128),
    Real(f32),
    Double(f64),
    /// The text of a JSON number.
    Number(&'a str),
    /// Unscaled digits, and the scale.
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
    /// Describes a value that no column can hold. It makes its record bad only if a column reads it.
    Unrepresentable(&'static str),
}

impl<'a> Scalar<'a> {
    /// The value in one row of an array whose type is not nested.
    pub fn at(values: &'a ArrayRef, data_type: &Type, row: usize) -> Self {
        match data_type {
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
            Type::Text | Type::Json | Type::Uuid => Self::Text(values.as_string::<i32>().value(row)),
            Type::Bytes => Self::Bytes(values.as_binary::<i32>().value(row)),
            Type::Date => Self::Date(values.as_primitive::<Date32Type>().value(row).into()),
            Type::Time => Self::Time(values.as_primitive::<Time64MicrosecondType>().value(row)),
            Type::Timestamp | Type::TimestampTz => Self::Timestamp {
                micros: values.as_primitive::<TimestampMicrosecondType>().value(row),
                utc: *data_type == Type::TimestampTz,
            },
            Type::Vector(_) | Type::Array(_) | Type::Struct(_) | Type::Map(..) => {
                Self::Unrepresentable("a nested value")
            }
        }
    }

    /// A decimal whose unscaled digits are in big-endian two's complement, as Java's `BigInteger` gives them.
    pub fn from_unscaled_bytes(mut bytes: &[u8], scale: i64) -> Self {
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

    pub fn boolean(self, dialect: Dialect) -> Option<bool> {
        match self {
            Self::Boolean(value) => Some(value),
            Self::Integer(1) | Self::Number("1") => Some(true),
            Self::Integer(0) | Self::Number("0") => Some(false),
            Self::Text(text) => dialect.boolean(text),
            _ => None,
        }
    }

    #[inline]
    pub fn integer(self, dialect: Dialect) -> Option<i128> {
        match self {
            Self::Integer(value) => Some(value),
            Self::Number(text) | Self::Text(text) => dialect.integer(text),
            Self::Real(value) => Self::Double(value.into()).integer(dialect),
            // The cast saturates, to a value that no column can hold.
            Self::Double(value) => (value.fract() == 0.0).then_some(value as i128),
            Self::Decimal(..) => Dialect::Record.integer(&self.to_string()),
            _ => None,
        }
    }

    pub fn real(self, dialect: Dialect) -> Option<f32> {
        match self {
            Self::Real(value) => Some(value),
            Self::Double(value) => Some(value as f32).filter(|real| real.is_finite() || !value.is_finite()),
            _ => self.parse_float(dialect),
        }
    }

    pub fn double(self, dialect: Dialect) -> Option<f64> {
        match self {
            Self::Real(value) => Some(value.into()),
            Self::Double(value) => Some(value),
            _ => self.parse_float(dialect),
        }
    }

    fn parse_float<T: FromStr + Copy + Into<f64>>(self, dialect: Dialect) -> Option<T> {
        match self {
            Self::Number(text) | Self::Text(text) => dialect.float(text),
            Self::Integer(_) | Self::Decimal(..) => Dialect::Record.float(&self.to_string()),
            _ => None,
        }
    }

    /// The unscaled digits.
    pub fn decimal(self, dialect: Dialect, precision: u8, scale: i8) -> Option<i128> {
        match self {
            Self::Decimal(digits, given) if given == scale => {
                (digits.unsigned_abs() < 10_u128.checked_pow(precision.into())?).then_some(digits)
            }
            Self::Number(text) | Self::Text(text) => dialect.decimal(text, precision, scale),
            Self::Integer(_) | Self::Real(_) | Self::Double(_) | Self::Decimal(..) => {
                Dialect::Record.decimal(&self.to_string(), precision, scale)
            }
            _ => None,
        }
    }

    /// Days since 1970.
    pub fn date(self, dialect: Dialect) -> Option<i64> {
        let days = match self {
            Self::Date(days) => days,
            Self::Timestamp { micros, .. } => micros.div_euclid(MICROS_PER_DAY),
            Self::Text(text) => dialect.date(text)?.into(),
            _ => self.integer(dialect)?.try_into().ok()?,
        };
        is_plausible(days, dialect).then_some(days)
    }

    /// Microseconds since midnight.
    pub fn time(self, dialect: Dialect, unit: Option<TimeUnit>) -> Option<i64> {
        let micros = match self {
            Self::Time(micros) => micros,
            Self::Text(text) if text.contains(':') => dialect.time(text)?,
            _ => self.count_to_micros(dialect, unit)?,
        };
        (0..MICROS_PER_DAY).contains(&micros).then_some(micros)
    }

    /// Microseconds since 1970.
    pub fn timestamp(self, dialect: Dialect, unit: Option<TimeUnit>) -> Option<i64> {
        let micros = match self {
            Self::Timestamp { micros, .. } => micros,
            Self::Date(days) => days.checked_mul(MICROS_PER_DAY)?,
            Self::Text(text) if unit.is_none() || text.as_bytes().get(4) == Some(&b'-') => dialect.timestamp(text)?,
            _ => self.count_to_micros(dialect, unit)?,
        };
        is_plausible(micros.div_euclid(MICROS_PER_DAY), dialect).then_some(micros)
    }

    /// Converts a time that is written as a number of `unit`s.
    fn count_to_micros(self, dialect: Dialect, unit: Option<TimeUnit>) -> Option<i64> {
        // Digits in text may be a date such as 20260102, so they are a count only if the user has given its unit.
        let unit = if matches!(self, Self::Text(_)) { unit? } else { unit.unwrap_or_default() };
        match self.integer(dialect) {
            Some(count) => unit.to_micros(count.try_into().ok()?),
            None => self.decimal(dialect, 18, unit.decimal_scale())?.try_into().ok(),
        }
    }
}

/// A file's dates are never counts, so they cannot be in the wrong unit.
#[inline]
fn is_plausible(days: i64, dialect: Dialect) -> bool {
    VALID_DAYS.contains(&days) || matches!(dialect, Dialect::File(_))
}

impl Scalar<'_> {
    /// Appends the value as plain text.
    pub fn write(self, out: &mut Vec<u8>) {
        // Writing to a `Vec` cannot fail.
        let _ = match self {
            Self::Null => Ok(()),
            Self::Boolean(value) => write!(out, "{value}"),
            Self::Integer(value) | Self::Decimal(value, 0) => {
                out.write_all(itoa::Buffer::new().format(value).as_bytes())
            }
            Self::Real(value) if value.is_finite() => write!(out, "{value:?}"),
            Self::Real(value) => return Self::Double(value.into()).write(out),
            Self::Double(f64::INFINITY) => out.write_all(b"Infinity"),
            Self::Double(f64::NEG_INFINITY) => out.write_all(b"-Infinity"),
            Self::Double(value) => write!(out, "{value:?}"),
            Self::Number(text) | Self::Text(text) | Self::Unrepresentable(text) => out.write_all(text.as_bytes()),
            Self::Decimal(digits, scale @ ..0) => write!(out, "{digits}e{}", scale.unsigned_abs()),
            Self::Decimal(digits, scale) => {
                let mut buffer = itoa::Buffer::new();
                let text = buffer.format(digits.unsigned_abs()).as_bytes();
                let (whole, fraction) = text.split_at(text.len().saturating_sub(scale as usize));
                out.extend((digits < 0).then_some(b'-'));
                out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
                out.push(b'.');
                out.resize(out.len() + scale as usize - fraction.len(), b'0');
                out.write_all(fraction)
            }
            Self::Bytes(bytes) => {
                out.extend_from_slice(b"\\x");
                bytes.iter().try_for_each(|byte| write!(out, "{byte:02x}"))
            }
            Self::Date(days) => return write_date(days, out),
            Self::Time(micros) => return write_time(micros, out),
            Self::Timestamp { micros, utc } => {
                write_date(micros.div_euclid(MICROS_PER_DAY), out);
                out.push(b'T');
                write_time(micros.rem_euclid(MICROS_PER_DAY), out);
                if utc {
                    out.push(b'Z');
                }
                Ok(())
            }
        };
    }

    /// Appends the value as JSON. Bytes (in base64), times and NaN become strings, as JSON has no types for them.
    pub fn write_json(self, out: &mut Vec<u8>) {
        match self {
            Self::Null => out.extend_from_slice(b"null"),
            Self::Text(text) => write_json_string(text, out),
            Self::Bytes(bytes) => Scalar::Text(&BASE64_STANDARD.encode(bytes)).write_json(out),
            Self::Boolean(_) | Self::Integer(_) | Self::Number(_) | Self::Decimal(..) => self.write(out),
            Self::Real(value) if value.is_finite() => self.write(out),
            Self::Double(value) if value.is_finite() => self.write(out),
            _ => {
                out.push(b'"');
                self.write(out);
                out.push(b'"');
            }
        }
    }
}

impl fmt::Display for Scalar<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        formatter.write_str(&String::from_utf8_lossy(&text))
    }
}
