//! Encodes a row as one line of CSV, with no line end. Nested values are JSON.

use arrow_array::{Array, ArrayRef};
use ticklane_core::Result;
use ticklane_core::schema::{Column, Type};

use crate::format::json;
use crate::format::options::RecordFormat;
use crate::format::values::{Scalar, TimeUnit, ValueWriter};

pub(in crate::format) fn row_writer<'a>(
    format: &RecordFormat,
    columns: &'a [Column],
    arrays: &'a [ArrayRef],
) -> Result<ValueWriter<'a>> {
    let delimiter = format.delimiter;
    let mut fields = Vec::new();
    for (column, values) in columns.iter().zip(arrays) {
        fields.push((values, value_writer(values, &column.data_type, format.conversion.timestamp_unit)?));
    }
    let mut text = Vec::new();
    Ok(Box::new(move |row, out| {
        for (index, (values, write)) in fields.iter_mut().enumerate() {
            if index > 0 {
                out.push(delimiter);
            }
            if values.is_valid(row) {
                text.clear();
                write(row, &mut text);
                write_field(&text, delimiter, out);
            }
        }
    }))
}

fn value_writer<'a>(values: &'a ArrayRef, data_type: &'a Type, unit: Option<TimeUnit>) -> Result<ValueWriter<'a>> {
    if values.data_type().is_nested() {
        return json::value_writer(values, data_type, unit);
    }
    Ok(Box::new(move |row, out| match (Scalar::at(values, data_type, row), unit) {
        (Scalar::Timestamp { micros, .. }, Some(unit)) => Scalar::Integer(unit.count(micros)).write(out),
        (value, _) => value.write(out),
    }))
}

/// Quotes the text if it would otherwise be read as NULL, lose a byte order mark, or be split.
fn write_field(text: &[u8], delimiter: u8, out: &mut Vec<u8>) {
    let is_special = |byte: &u8| [delimiter, b'"', b'\r', b'\n'].contains(byte);
    if !text.is_empty() && !text.starts_with("\u{feff}".as_bytes()) && !text.iter().any(is_special) {
        return out.extend_from_slice(text);
    }
    out.push(b'"');
    for &byte in text {
        if byte == b'"' {
            out.push(b'"');
        }
        out.push(byte);
    }
    out.push(b'"');
}
