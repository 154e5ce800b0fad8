//! The column types, their SQL names, and their one mapping to Arrow.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use arrow_schema::{DataType, Field, TimeUnit};
use serde::{Deserialize, Serialize};

use super::text::quote;
use crate::{Error, Result, bail, err};

const UTC: &str = "+00:00";

/// The type of a column.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Type {
    /// `BOOLEAN`
    Boolean,
    /// `TINYINT`
    Int8,
    /// `SMALLINT`
    Int16,
    /// `INT`
    Int32,
    /// `BIGINT`
    Int64,
    /// `TINYINT UNSIGNED`
    UInt8,
    /// `SMALLINT UNSIGNED`
    UInt16,
    /// `INT UNSIGNED`
    UInt32,
    /// `BIGINT UNSIGNED`
    UInt64,
    /// `REAL`
    Float32,
    /// `DOUBLE`
    Float64,
    /// An exact number with a fixed number of decimal places.
    Decimal {
        /// The number of digits in all.
        precision: u8,
        /// The number of digits after the decimal point.
        scale: i8,
    },
    /// UTF-8 text.
    Text,
    /// `BYTEA`
    Bytes,
    /// Days since 1970.
    Date,
    /// Microseconds since midnight.
    Time,
    /// Microseconds, in no time zone.
    Timestamp,
    /// Microseconds, in UTC.
    TimestampTz,
    /// Text that is known to be JSON.
    Json,
    /// A fixed number of finite 32-bit floats.
    Vector(u16),
    /// A list of any length, whose items may be NULL.
    Array(Box<Type>),
    /// Named fields, which may be NULL.
    Struct(Vec<(String, Type)>),
    /// Keys, which are never NULL, and their values.
    Map(Box<Type>, Box<Type>),
    /// A UUID, as text in lower case with four hyphens. It is never part of a nested type.
    Uuid,
}

impl Type {
    /// The Arrow type that holds values of this type.
    pub fn to_arrow(&self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Int8 => DataType::Int8,
            Self::Int16 => DataType::Int16,
            Self::Int32 => DataType::Int32,
            Self::Int64 => DataType::Int64,
            Self::UInt8 => DataType::UInt8,
            Self::UInt16 => DataType::UInt16,
            Self::UInt32 => DataType::UInt32,
            Self::UInt64 => DataType::UInt64,
            Self::Float32 => DataType::Float32,
            Self::Float64 => DataType::Float64,
            Self::Decimal { precision, scale } => DataType::Decimal128(*precision, *scale),
            Self::Text | Self::Json | Self::Uuid => DataType::Utf8,
            Self::Bytes => DataType::Binary,
            Self::Date => DataType::Date32,
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into())),
            Self::Vector(size) => DataType::new_fixed_size_list(DataType::Float32, i32::from(*size), true),
            Self::Array(item) => DataType::new_list(item.to_arrow(), true),
            Self::Struct(fields) => DataType::Struct(
                fields.iter().map(|(name, data_type)| Field::new(name, data_type.to_arrow(), true)).collect(),
            ),
            Self::Map(key, value) => {
                let entry = [Field::new("key", key.to_arrow(), false), Field::new("value", value.to_arrow(), true)];
                DataType::Map(Arc::new(Field::new_struct("entries", entry.to_vec(), false)), false)
            }
        }
    }

    /// The type that stores the values of an Arrow type.
    pub fn from_arrow(arrow: &DataType) -> Result<Self> {
        Ok(match arrow {
            DataType::Boolean => Self::Boolean,
            DataType::Int8 => Self::Int8,
            DataType::Int16 => Self::Int16,
            DataType::Int32 => Self::Int32,
            DataType::Int64 => Self::Int64,
            DataType::UInt8 => Self::UInt8,
            DataType::UInt16 => Self::UInt16,
            DataType::UInt32 => Self::UInt32,
            DataType::UInt64 => Self::UInt64,
            DataType::Float16 | DataType::Float32 => Self::Float32,
            DataType::Float64 => Self::Float64,
            &(DataType::Decimal32(precision, scale)
            | DataType::Decimal64(precision, scale)
            | DataType::Decimal128(precision, scale))
                // Parquet has no other decimals.
                if (0..=i16::from(precision)).contains(&scale.into()) => Self::Decimal { precision, scale },
            DataType::Null | DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Self::Text,
            DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_) => {
                Self::Bytes
            }
            DataType::Date32 | DataType::Date64 => Self::Date,
            DataType::Time32(_) | DataType::Time64(_) => Self::Time,
            DataType::Timestamp(_, None) => Self::Timestamp,
            DataType::Timestamp(_, Some(_)) => Self::TimestampTz,
            DataType::Dictionary(_, values) => Self::from_arrow(values)?,
            DataType::FixedSizeList(item, size @ 1..=0xffff) if item.data_type() == &DataType::Float32 => {
                Self::Vector(*size as u16)
            }
            DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
                Self::Array(Box::new(Self::from_arrow(item.data_type())?))
            }
            DataType::Struct(fields) if !fields.is_empty() => Self::Struct(
                fields
                    .iter()
                    .map(|field| Ok((field.name().clone(), Self::from_arrow(field.data_type())?)))
                    .collect::<Result<_>>()?,
            ),
            DataType::Map(entry, _) => match Self::from_arrow(entry.data_type())? {
                Self::Struct(pair) if pair.len() == 2 => {
                    Self::Map(Box::new(pair[0].1.clone()), Box::new(pair[1].1.clone()))
                }
                _ => bail!(Invalid, "a map's entries must be a key and a value"),
            },
            other => bail!(Invalid, "the type {other} cannot be stored"),
        })
    }

    /// Whether values of an Arrow type may be converted to this type, if they are in its range.
    pub fn accepts(&self, from: &DataType) -> bool {
        use DataType as D;
        match (from, self) {
            (D::Null, _) => true,
            (D::Dictionary(_, values), _) => self.accepts(values),
            (D::List(item) | D::LargeList(item) | D::FixedSizeList(item, _), _) => match self {
                Self::Vector(_) => Self::Float32.accepts(item.data_type()),
                Self::Array(data_type) => data_type.accepts(item.data_type()),
                _ => false,
            },
            (D::Struct(given), Self::Struct(fields)) => given.iter().all(|field| {
                fields.iter().any(|(name, data_type)| name == field.name() && data_type.accepts(field.data_type()))
            }),
            (D::Map(..), Self::Map(key, value)) => {
                let Ok(Self::Map(given_key, given_value)) = Self::from_arrow(from) else { return false };
                key.accepts(&given_key.to_arrow()) && value.accepts(&given_value.to_arrow())
            }
            (D::Timestamp(..) | D::Date32 | D::Date64, Self::Timestamp | Self::TimestampTz | Self::Date) => true,
            (_, Self::Uuid) => from.is_string() || Self::from_arrow(from) == Ok(Self::Bytes),
            (_, Self::Text) => !from.is_nested(),
            _ if from.is_string() => true,
            _ if from.is_numeric() => self.to_arrow().is_numeric(),
            _ => Self::from_arrow(from).as_ref() == Ok(self),
        }
    }

    /// Whether equal values always have equal bytes, as a key needs.
    pub fn can_be_key(&self) -> bool {
        !matches!(self, Self::Float32 | Self::Float64 | Self::Json) && !self.to_arrow().is_nested()
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Boolean => "BOOLEAN",
            Self::Int8 => "TINYINT",
            Self::Int16 => "SMALLINT",
            Self::Int32 => "INT",
            Self::Int64 => "BIGINT",
            Self::UInt8 => "TINYINT UNSIGNED",
            Self::UInt16 => "SMALLINT UNSIGNED",
            Self::UInt32 => "INT UNSIGNED",
            Self::UInt64 => "BIGINT UNSIGNED",
            Self::Float32 => "REAL",
            Self::Float64 => "DOUBLE",
            Self::Text => "TEXT",
            Self::Bytes => "BYTEA",
            Self::Date => "DATE",
            Self::Time => "TIME",
            Self::Timestamp => "TIMESTAMP",
            Self::TimestampTz => "TIMESTAMPTZ",
            Self::Json => "JSON",
            Self::Uuid => "UUID",
            Self::Decimal { precision, scale } => return write!(f, "DECIMAL({precision}, {scale})"),
            Self::Vector(size) => return write!(f, "VECTOR({size})"),
            Self::Array(item) => return write!(f, "{item}[]"),
            Self::Map(key, value) => return write!(f, "MAP({key}, {value})"),
            Self::Struct(fields) => {
                let fields: Vec<_> =
                    fields.iter().map(|(name, data_type)| format!("{} {data_type}", quote(name))).collect();
                return write!(f, "STRUCT<{}>", fields.join(", "));
            }
        })
    }
}

/// Reads the name of a type that has no struct or map in it, in any case. It is for code that has no SQL parser.
impl FromStr for Type {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        use Type::{Boolean, Bytes, Date, Float32, Float64, Int8, Int16, Int32, Int64, Json, Text, Time};
        use Type::{Timestamp, TimestampTz, UInt8, UInt16, UInt32, UInt64};
        let name = text.trim().to_uppercase();
        if let Some(item) = name.strip_suffix("[]") {
            return item.parse().map(|item| Self::Array(Box::new(item)));
        }
        let arguments = |start: &str| {
            let numbers = name.strip_prefix(start)?.trim_start().strip_prefix('(')?.strip_suffix(')')?.split(',');
            numbers.map(|number| number.trim().parse().ok()).collect::<Option<Vec<u16>>>()
        };
        match (arguments("DECIMAL").as_deref(), arguments("VECTOR").as_deref()) {
            (Some(&[precision @ 1..=38, scale]), _) if scale <= precision => {
                return Ok(Self::Decimal { precision: precision as u8, scale: scale as i8 });
            }
            (_, Some(&[size @ 1..=u16::MAX])) => return Ok(Self::Vector(size)),
            _ => {}
        }
        let numbers = [Int8, Int16, Int32, Int64, UInt8, UInt16, UInt32, UInt64, Float32, Float64];
        let others = [Boolean, Text, Bytes, Date, Time, Timestamp, TimestampTz, Json];
        numbers.into_iter().chain(others).find(|known| known.to_string() == name).ok_or_else(|| {
            err!(
                Invalid,
                "{text:?} is no type; write one such as BIGINT, TEXT, DECIMAL(12, 2), TIMESTAMPTZ, JSON or INT[]"
            )
        })
    }
}
