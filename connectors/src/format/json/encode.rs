//! Encodes rows as JSON objects: keys in column order, nulls spelled out, and nothing that does not read back.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type, TimestampMicrosecondType};
use arrow_array::{Array, ArrayRef};
use arrow_json::writer::{EncoderOptions, NullableEncoder, make_encoder};
use arrow_schema::{DataType, Field, FieldRef};
use ticklane_core::Result;
use ticklane_core::schema::Type;

use crate::format::values::{Dialect, Scalar, TimeUnit, ValueWriter, write_json_string};

/// Writes one row of these columns as an object.
pub(in crate::format) fn row_writer<'a>(
    columns: impl Iterator<Item = ((&'a str, &'a Type), &'a ArrayRef)>,
    unit: Option<TimeUnit>,
) -> Result<ValueWriter<'a>> {
    let mut members = Vec::new();
    for ((name, data_type), values) in columns {
        let mut label = if members.is_empty() { Vec::new() } else { vec![b','] };
        Scalar::Text(name).write_json(&mut label);
        label.push(b':');
        members.push((label, value_writer(values, data_type, unit)?));
    }
    Ok(Box::new(move |row, out| {
        out.push(b'{');
        for (label, write) in &mut members {
            out.extend_from_slice(label);
            write(row, out);
        }
        out.push(b'}');
    }))
}

/// Writes values of one type. With a `unit`, timestamps are numbers.
pub(in crate::format) fn value_writer<'a>(
    values: &'a ArrayRef,
    data_type: &'a Type,
    unit: Option<TimeUnit>,
) -> Result<ValueWriter<'a>> {
    let mut write = non_null_writer(values, data_type, unit)?;
    let Some(nulls) = values.nulls().filter(|nulls| nulls.null_count() > 0) else { return Ok(write) };
    Ok(Box::new(move |row, out| if nulls.is_null(row) { out.extend_from_slice(b"null") } else { write(row, out) }))
}

fn non_null_writer<'a>(values: &'a ArrayRef, data_type: &'a Type, unit: Option<TimeUnit>) -> Result<ValueWriter<'a>> {
    let span = |offsets: &'a [i32]| move |row: usize| offsets[row] as usize..offsets[row + 1] as usize;
    Ok(match data_type {
        Type::Struct(fields) => {
            let fields = fields.iter().map(|(name, data_type)| (name.as_str(), data_type));
            row_writer(fields.zip(values.as_struct().columns()), unit)?
        }
        Type::Array(item) => {
            let lists = values.as_list::<i32>();
            sequence_writer(*b"[]", span(lists.value_offsets()), value_writer(lists.values(), item, unit)?)
        }
        Type::Vector(size) => {
            let numbers = values.as_fixed_size_list().values();
            let size = usize::from(*size);
            sequence_writer(
                *b"[]",
                move |row| row * size..(row + 1) * size,
                value_writer(numbers, &Type::Float32, unit)?,
            )
        }
        Type::Map(key, value) => {
            let maps = values.as_map();
            let mut key = value_writer(maps.keys(), key, None)?;
            let mut value = value_writer(maps.values(), value, unit)?;
            let entry = move |entry, out: &mut Vec<u8>| {
                let start = out.len();
                key(entry, out);
                // A key must be a string.
                if out[start] != b'"' {
                    Scalar::Text(&String::from_utf8_lossy(&out.split_off(start))).write_json(out);
                }
                out.push(b':');
                value(entry, out);
            };
            sequence_writer(*b"{}", span(maps.value_offsets()), Box::new(entry))
        }
        Type::Json => {
            let texts = values.as_string::<i32>();
            Box::new(|row, out| out.extend_from_slice(texts.value(row).trim_ascii().as_bytes()))
        }
        Type::Text | Type::Uuid => {
            let texts = values.as_string::<i32>();
            Box::new(|row, out| write_json_string(texts.value(row), out))
        }
        Type::Timestamp | Type::TimestampTz => {
            let micros = values.as_primitive::<TimestampMicrosecondType>().values();
            let utc = *data_type == Type::TimestampTz;
            match unit {
                None => Box::new(move |row, out| Scalar::Timestamp { micros: micros[row], utc }.write_json(out)),
                Some(unit) => Box::new(move |row, out| Scalar::Integer(unit.count(micros[row])).write_json(out)),
            }
        }
        // Arrow would write null for what is not finite.
        Type::Float32 if values.as_primitive::<Float32Type>().values().iter().all(|n| n.is_finite()) => {
            arrow_writer(values)?
        }
        Type::Float64 if values.as_primitive::<Float64Type>().values().iter().all(|n| n.is_finite()) => {
            arrow_writer(values)?
        }
        Type::Float32 | Type::Float64 => {
            let mut finite = arrow_writer(values)?;
            Box::new(move |row, out| match Scalar::at(values, data_type, row) {
                number if number.double(Dialect::Record).is_some_and(f64::is_finite) => finite(row, out),
                other => other.write_json(out),
            })
        }
        Type::Decimal { .. } | Type::Bytes | Type::Date | Type::Time => {
            Box::new(|row, out| Scalar::at(values, data_type, row).write_json(out))
        }
        _ => arrow_writer(values)?,
    })
}

/// Arrow's own writer, for booleans and numbers.
fn arrow_writer(values: &ArrayRef) -> Result<ValueWriter<'_>> {
    // The encoder borrows both, but reads neither for such types.
    static FIELD: LazyLock<FieldRef> = LazyLock::new(|| Arc::new(Field::new("", DataType::Null, true)));
    static OPTIONS: LazyLock<EncoderOptions> = LazyLock::new(EncoderOptions::default);
    let mut encoder: NullableEncoder = make_encoder(&FIELD, values, &OPTIONS)?;
    Ok(Box::new(move |row, out| encoder.encode(row, out)))
}

fn sequence_writer<'a>(
    brackets: [u8; 2],
    span: impl Fn(usize) -> Range<usize> + 'a,
    mut write: ValueWriter<'a>,
) -> ValueWriter<'a> {
    Box::new(move |row, out| {
        out.push(brackets[0]);
        for (index, item) in span(row).enumerate() {
            if index > 0 {
                out.push(b',');
            }
            write(item, out);
        }
        out.push(brackets[1]);
    })
}
