//! Maps the names of SQL's types to ours, for column definitions and casts alike.

use datafusion::sql::sqlparser::ast::{ArrayElemTypeDef, DataType, ExactNumberInfo, TimezoneInfo};
use ticklane_core::schema::Type;
use ticklane_core::{Result, bail};

use super::tokens::normalize;

pub(crate) fn column_type(sql_type: &DataType) -> Result<Type> {
    use DataType as D;
    Ok(match sql_type {
        D::Bool | D::Boolean => Type::Boolean,
        D::TinyInt(_) => Type::Int8,
        D::SmallInt(_) | D::Int2(_) | D::Int16 => Type::Int16,
        D::Int(_) | D::Integer(_) | D::Int4(_) | D::Int32 => Type::Int32,
        D::BigInt(_) | D::Int8(_) | D::Int64 => Type::Int64,
        D::TinyIntUnsigned(_) | D::UTinyInt => Type::UInt8,
        D::SmallIntUnsigned(_) | D::USmallInt => Type::UInt16,
        D::IntUnsigned(_) | D::IntegerUnsigned(_) => Type::UInt32,
        D::BigIntUnsigned(_) | D::UBigInt => Type::UInt64,
        D::Float(ExactNumberInfo::Precision(25..)) | D::Double(_) | D::DoublePrecision | D::Float8 | D::Float64 => {
            Type::Float64
        }
        D::Float(_) | D::Real | D::Float4 | D::Float32 => Type::Float32,
        D::Decimal(digits) | D::Numeric(digits) | D::Dec(digits) => match *digits {
            ExactNumberInfo::None => Type::Decimal { precision: 38, scale: 10 },
            ExactNumberInfo::Precision(precision @ 1..=38) => Type::Decimal { precision: precision as u8, scale: 0 },
            ExactNumberInfo::PrecisionAndScale(precision @ 1..=38, scale @ 0..) if scale as u64 <= precision => {
                Type::Decimal { precision: precision as u8, scale: scale as i8 }
            }
            _ => bail!(Invalid, "{sql_type} must have a precision from 1 to 38, and a scale from 0 to its precision"),
        },
        D::Text | D::String(_) | D::Varchar(_) | D::CharacterVarying(_) | D::Char(_) | D::Character(_) => Type::Text,
        D::Bytea | D::Blob(_) | D::Bytes(_) | D::Binary(_) | D::Varbinary(_) => Type::Bytes,
        D::Date => Type::Date,
        D::Time(_, TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) => Type::Time,
        D::Timestamp(_, TimezoneInfo::None | TimezoneInfo::WithoutTimeZone) | D::Datetime(_) => Type::Timestamp,
        D::Timestamp(..) => Type::TimestampTz,
        D::Custom(name, _) if name.to_string().eq_ignore_ascii_case("timestamp_ltz") => Type::TimestampTz,
        D::JSON | D::JSONB => Type::Json,
        D::Uuid => Type::Uuid,
        D::Custom(name, sizes) if name.to_string().eq_ignore_ascii_case("vector") => match sizes.join(",").parse() {
            Ok(size @ 1..) => Type::Vector(size),
            _ => bail!(Invalid, "a vector needs a size from 1 to 65535, as in VECTOR(128)"),
        },
        D::Array(
            ArrayElemTypeDef::AngleBracket(item)
            | ArrayElemTypeDef::SquareBracket(item, None)
            | ArrayElemTypeDef::Qualified(item, None),
        ) => Type::Array(Box::new(part_type(item)?)),
        D::Map(key, value, _) => Type::Map(Box::new(part_type(key)?), Box::new(part_type(value)?)),
        D::Struct(fields, _) if !fields.is_empty() => {
            let mut named: Vec<(String, Type)> = Vec::new();
            for field in fields {
                let name = field.field_name.as_ref().map(normalize);
                let Some(name) = name.filter(|name| named.iter().all(|(other, _)| other != name)) else {
                    bail!(Invalid, "each field of {sql_type} needs a name of its own");
                };
                named.push((name, part_type(&field.field_type)?));
            }
            Type::Struct(named)
        }
        _ => bail!(Invalid, "the type {sql_type} is not supported; docs/sql.md lists those that are"),
    })
}

/// The type of a part of a nested type.
fn part_type(sql_type: &DataType) -> Result<Type> {
    match column_type(sql_type)? {
        Type::Uuid => bail!(Invalid, "a list, a struct or a map cannot hold a UUID; use TEXT there"),
        other => Ok(other),
    }
}
