//! A record that is the value of one column: text and bytes as they are, numbers as Java's serializers write them.

use arrow_array::ArrayRef;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, bail, err};

use super::effect::RecordEffect;
use super::options::RecordFormat;
use super::values::{Scalar, StructBuilder, ValueWriter};

pub(super) fn check_columns(format: &RecordFormat, columns: &[Column]) -> Result<()> {
    use Type::{Bytes, Float32, Float64, Int16, Int32, Int64, Json, Text, Uuid};
    if !matches!(
        columns,
        [Column { data_type: Text | Json | Uuid | Bytes | Int16 | Int32 | Int64 | Float32 | Float64, .. }]
    ) {
        let columns: Vec<_> = columns.iter().map(ToString::to_string).collect();
        bail!(
            Invalid,
            "{format} takes one column of TEXT, JSON, UUID, BYTEA, SMALLINT, INT, BIGINT, REAL or DOUBLE, not ({})",
            columns.join(", ")
        );
    }
    Ok(())
}

pub(super) fn decode(record: &[u8], fields: &mut StructBuilder) -> Result<RecordEffect> {
    fn fixed_width<const N: usize>(record: &[u8], data_type: &Type) -> Result<[u8; N]> {
        record.try_into().map_err(|_| err!(Invalid, "a raw {data_type} has {N} bytes, but this has {}", record.len()))
    }
    fields.push_row(|row| {
        row.set_at(0, |builder| {
            builder.push(match &builder.data_type {
                data_type @ Type::Int16 => Scalar::Integer(i16::from_be_bytes(fixed_width(record, data_type)?).into()),
                data_type @ Type::Int32 => Scalar::Integer(i32::from_be_bytes(fixed_width(record, data_type)?).into()),
                data_type @ Type::Int64 => Scalar::Integer(i64::from_be_bytes(fixed_width(record, data_type)?).into()),
                data_type @ Type::Float32 => Scalar::Real(f32::from_be_bytes(fixed_width(record, data_type)?)),
                data_type @ Type::Float64 => Scalar::Double(f64::from_be_bytes(fixed_width(record, data_type)?)),
                Type::Bytes | Type::Uuid => Scalar::Bytes(record),
                _ => Scalar::Text(
                    str::from_utf8(record).map_err(|error| err!(Invalid, "the record is not UTF-8: {error}"))?,
                ),
            })
        })
    })?;
    Ok(RecordEffect::Put)
}

pub(super) fn value_writer<'a>(data_type: &'a Type, values: &'a ArrayRef) -> ValueWriter<'a> {
    Box::new(move |row, out| match (Scalar::at(values, data_type, row), data_type) {
        (Scalar::Integer(value), Type::Int16) => out.extend((value as i16).to_be_bytes()),
        (Scalar::Integer(value), Type::Int32) => out.extend((value as i32).to_be_bytes()),
        (Scalar::Integer(value), _) => out.extend((value as i64).to_be_bytes()),
        (Scalar::Real(value), _) => out.extend(value.to_be_bytes()),
        (Scalar::Double(value), _) => out.extend(value.to_be_bytes()),
        (Scalar::Bytes(bytes), _) => out.extend_from_slice(bytes),
        (text, _) => text.write(out),
    })
}
