//! Column types, and their one mapping to Arrow.
//!
//! Each type has exactly one Arrow form, so rows that passed [`conform`] need no further checks.

mod convert;
mod salvage;

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, Field, Schema, SchemaRef, TimeUnit};
pub use convert::{Misfit, conform, convert, find_column};
pub use salvage::{Salvage, salvage};
use serde::{Deserialize, Serialize};

use crate::{Result, bail};

const EXTENSION_KEY: &str = "ARROW:extension:name";
const JSON_EXTENSION: &str = "arrow.json";
const UTC: &str = "+00:00";

/// What a client has noted about something. It is kept for that client, and means nothing to the engine.
pub type Properties = BTreeMap<String, String>;

/// The type of a column.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Type {
    Boolean,
    Int8,
    Int16,
    Int32,
    Int64,
    UInt8,
    UInt16,
    UInt32,
    UInt64,
    Float32,
    Float64,
    Decimal {
        precision: u8,
        scale: i8,
    },
    Text,
    Bytes,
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
    Array(Box<Type>),
    Struct(Vec<(String, Type)>),
    Map(Box<Type>, Box<Type>),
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
            Self::Text | Self::Json => DataType::Utf8,
            Self::Bytes => DataType::Binary,
            Self::Date => DataType::Date32,
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into())),
            Self::Vector(size) => DataType::new_fixed_size_list(DataType::Float32, i32::from(*size), true),
            Self::Array(item) => DataType::new_list(item.to_arrow(), true),
            Self::Struct(fields) => {
                DataType::Struct(fields.iter().map(|(name, kind)| Field::new(name, kind.to_arrow(), true)).collect())
            }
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
            Self::Decimal { precision, scale } => return write!(f, "DECIMAL({precision}, {scale})"),
            Self::Vector(size) => return write!(f, "VECTOR({size})"),
            Self::Array(item) => return write!(f, "{item}[]"),
            Self::Map(key, value) => return write!(f, "MAP({key}, {value})"),
            Self::Struct(fields) => {
                let fields: Vec<_> = fields.iter().map(|(name, kind)| format!("{} {kind}", quote(name))).collect();
                return write!(f, "STRUCT<{}>", fields.join(", "));
            }
        })
    }
}

/// One column of a collection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    /// Its name, exactly as stored.
    pub name: String,
    /// The type of its values.
    pub kind: Type,
    /// Whether it may hold NULL.
    pub nullable: bool,
    /// A SQL expression that the proxy evaluates for a write that leaves the column out.
    pub default: Option<String>,
    /// What a Milvus client has said of it beyond that, such as its `max_length`.
    #[serde(default)]
    pub properties: Properties,
}

impl Column {
    /// A column with no default.
    pub fn new(name: impl Into<String>, kind: Type, nullable: bool) -> Self {
        Self { name: name.into(), kind, nullable, default: None, properties: Properties::new() }
    }

    /// The columns that would store batches of this Arrow schema.
    pub fn from_arrow(schema: &Schema) -> Result<Vec<Self>> {
        let column = |field: &Arc<Field>| {
            let kind = match Type::from_arrow(field.data_type()) {
                Ok(Type::Text) if is_json(field) => Type::Json,
                kind => kind.map_err(|error| error.at(format_args!("column {}", quote(field.name()))))?,
            };
            Ok(Self::new(field.name(), kind, field.is_nullable()))
        };
        schema.fields().iter().map(column).collect()
    }

    /// The Arrow schema of rows with these columns.
    pub fn to_arrow(columns: &[Self]) -> SchemaRef {
        let field = |column: &Self| {
            let field = Field::new(&column.name, column.kind.to_arrow(), column.nullable);
            match column.kind {
                Type::Json => {
                    field.with_metadata(HashMap::from([(EXTENSION_KEY.to_owned(), JSON_EXTENSION.to_owned())]))
                }
                _ => field,
            }
        };
        Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", quote(&self.name), self.kind)?;
        if !self.nullable {
            f.write_str(" NOT NULL")?;
        }
        self.default.iter().try_for_each(|default| write!(f, " DEFAULT {default}"))
    }
}

/// Whether an Arrow field is marked as holding JSON text.
pub fn is_json(field: &Field) -> bool {
    field.extension_type_name() == Some(JSON_EXTENSION)
}

/// A name as SQL spells it: bare where it can be, else in quotes.
pub fn quote(name: &str) -> Cow<'_, str> {
    const RESERVED: [&str; 6] = ["check", "constraint", "foreign", "if", "primary", "unique"];
    let bare = !RESERVED.contains(&name)
        && name.starts_with(|c: char| c.is_ascii_lowercase() || c == '_')
        && name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_');
    if bare { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")).into() }
}

/// The bytes that these rows take, not counting what a slice shares with other rows.
pub fn size_in_bytes(rows: &RecordBatch) -> usize {
    let size = |column: &arrow_array::ArrayRef| {
        column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_buffer_memory_size())
    };
    rows.columns().iter().map(size).sum()
}
