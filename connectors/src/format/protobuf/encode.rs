//! Encodes rows as Protobuf, under a schema that follows from the columns: field N is column N.
//!
//! It uses prost's primitives, as a dynamic message would write a map in another order each time.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use prost::encoding::{WireType, encode_key, encode_varint};
use ticklane_core::schema::{Column, Type, quote};
use ticklane_core::{Result, bail};

use super::schema::ProtobufSchema;
use crate::format::options::RecordFormat;
use crate::format::registry::SchemaSource;
use crate::format::values::Scalar;
use crate::format::writer_schemas::{WriterSchema, check_field_name};

/// The indexes of a schema's first message.
pub(in crate::format) const FIRST_MESSAGE: u8 = 0;
const TIMESTAMP: &str = "google.protobuf.Timestamp";

/// The text of the `.proto` file.
pub(in crate::format) fn schema_for(format: &RecordFormat, columns: &[Column]) -> Result<String> {
    let fields: Vec<_> = columns.iter().map(|column| (column.name.clone(), column.data_type.clone())).collect();
    let message = message_definition(if format.is_key { "Key" } else { "Value" }, &fields)?;
    let import = if message.contains(TIMESTAMP) { "import \"google/protobuf/timestamp.proto\";\n\n" } else { "" };
    let text = format!("syntax = \"proto3\";\npackage ticklane;\n\n{import}{message}");
    // Names can clash in ways that only the compiler knows, such as a_b with aB.
    let schema = SchemaSource { kind: ProtobufSchema::KIND.to_owned(), text, references: Vec::new() };
    ProtobufSchema::parse(&schema).map_err(|error| error.at("the schema for these columns; rename one with AS"))?;
    Ok(schema.text)
}

fn message_definition(name: &str, fields: &[(String, Type)]) -> Result<String> {
    let mut body = String::new();
    let mut nested = String::new();
    for ((name, data_type), number) in fields.iter().zip(1..) {
        check_field_name(name)?;
        let mut singular_type =
            |data_type: &Type| singular_type(data_type, name, &mut nested).map_err(|error| error.at(quote(name)));
        let data_type = match data_type {
            Type::Vector(_) => "repeated float".to_owned(),
            Type::Array(item) => format!("repeated {}", singular_type(item)?),
            Type::Map(key, value) if matches!(**key, Type::Text | Type::Boolean) || key.to_arrow().is_integer() => {
                format!("map<{}, {}>", singular_type(key)?, singular_type(value)?)
            }
            Type::Map(..) => {
                bail!(Invalid, "{}: Protobuf has no {data_type}; a map's keys must be text or integers", quote(name))
            }
            Type::Struct(_) | Type::Timestamp | Type::TimestampTz => singular_type(data_type)?,
            _ => format!("optional {}", singular_type(data_type)?),
        };
        body += &format!("{data_type} {name} = {number};\n");
    }
    let body: String = body.lines().chain(nested.lines()).flat_map(|line| ["  ", line, "\n"]).collect();
    Ok(format!("message {name} {{\n{body}}}\n"))
}

/// The type of one value of the field `name`. A message that it needs is added to `nested`.
fn singular_type(data_type: &Type, name: &str, nested: &mut String) -> Result<String> {
    let simple = match data_type {
        Type::Boolean => "bool",
        Type::Int8 | Type::Int16 | Type::Int32 => "int32",
        Type::Int64 => "int64",
        Type::UInt8 | Type::UInt16 | Type::UInt32 => "uint32",
        Type::UInt64 => "uint64",
        Type::Float32 => "float",
        Type::Float64 => "double",
        Type::Text | Type::Json | Type::Uuid | Type::Decimal { .. } | Type::Date | Type::Time => "string",
        Type::Bytes => "bytes",
        Type::Timestamp | Type::TimestampTz => TIMESTAMP,
        Type::Struct(fields) => {
            let name = format!("{}{}Row", name[..1].to_uppercase(), &name[1..]);
            *nested += &message_definition(&name, fields)?;
            return Ok(name);
        }
        Type::Vector(_) | Type::Array(_) | Type::Map(..) => {
            bail!(Invalid, "Protobuf has no array or map of {data_type}; put that in a STRUCT")
        }
    };
    Ok(simple.to_owned())
}

/// Appends the fields of one row. A NULL is left out.
pub(in crate::format) fn encode<'a>(
    fields: impl Iterator<Item = ((&'a str, &'a Type), &'a ArrayRef)>,
    row: usize,
    out: &mut Vec<u8>,
) -> Result<()> {
    for (((name, data_type), values), number) in fields.zip(1..) {
        if values.is_valid(row) {
            write_field(number, values, data_type, row, out).map_err(|error| error.at(quote(name)))?;
        }
    }
    Ok(())
}

fn write_field(number: u32, values: &ArrayRef, data_type: &Type, row: usize, out: &mut Vec<u8>) -> Result<()> {
    match data_type {
        Type::Vector(_) => write_repeated(number, &values.as_fixed_size_list().value(row), &Type::Float32, out),
        Type::Array(item) => write_repeated(number, &values.as_list::<i32>().value(row), item, out),
        Type::Map(key, value) => {
            let entries = values.as_map().value(row);
            (0..entries.len()).try_for_each(|entry| {
                write_delimited(number, out, |out| {
                    write_field(1, entries.column(0), key, entry, out)?;
                    write_field(2, entries.column(1), value, entry, out)
                })
            })
        }
        Type::Struct(fields) if values.is_valid(row) => write_delimited(number, out, |out| {
            let fields = fields.iter().map(|(name, data_type)| (name.as_str(), data_type));
            encode(fields.zip(values.as_struct().columns()), row, out)
        }),
        _ => write_scalar(Some(number), Scalar::at(values, data_type, row), out),
    }
}

fn write_repeated(number: u32, items: &ArrayRef, data_type: &Type, out: &mut Vec<u8>) -> Result<()> {
    let mut rows = 0..items.len();
    let arrow = items.data_type();
    if !rows.is_empty() && (arrow.is_integer() || arrow.is_floating() || *data_type == Type::Boolean) {
        return write_delimited(number, out, |out| {
            rows.try_for_each(|row| write_scalar(None, Scalar::at(items, data_type, row), out))
        });
    }
    rows.try_for_each(|row| write_field(number, items, data_type, row, out))
}

/// `number` is the field number, or `None` for an item of a packed repeated field.
fn write_scalar(number: Option<u32>, value: Scalar, out: &mut Vec<u8>) -> Result<()> {
    let key = |wire, out: &mut Vec<u8>| {
        if let Some(number) = number {
            encode_key(number, wire, out);
        }
    };
    match value {
        Scalar::Null => bail!(Invalid, "Protobuf cannot hold a NULL in an array or map; take it out in the query"),
        Scalar::Boolean(value) => return write_scalar(number, Scalar::Integer(value.into()), out),
        Scalar::Integer(value) => {
            key(WireType::Varint, out);
            encode_varint(value as u64, out);
        }
        Scalar::Real(value) => {
            key(WireType::ThirtyTwoBit, out);
            out.extend(value.to_le_bytes());
        }
        Scalar::Double(value) => {
            key(WireType::SixtyFourBit, out);
            out.extend(value.to_le_bytes());
        }
        _ => {
            return write_delimited(number.unwrap_or(1), out, |out| {
                match value {
                    Scalar::Timestamp { micros, .. } => {
                        write_scalar(Some(1), Scalar::Integer(micros.div_euclid(1_000_000).into()), out)?;
                        write_scalar(Some(2), Scalar::Integer((micros.rem_euclid(1_000_000) * 1000).into()), out)?;
                    }
                    Scalar::Bytes(bytes) => out.extend_from_slice(bytes),
                    text => text.write(out),
                }
                Ok(())
            });
        }
    }
    Ok(())
}

/// Appends a length-delimited field, whose contents `fill` appends.
fn write_delimited(number: u32, out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>) -> Result<()>) -> Result<()> {
    encode_key(number, WireType::LengthDelimited, out);
    let start = out.len();
    fill(out)?;
    let length = out.len() - start;
    encode_varint(length as u64, out);
    let prefix = out.len() - start - length;
    out[start..].rotate_right(prefix);
    Ok(())
}
