//! CSV: one line a record, with the columns in their order. An empty field is NULL, and `""` is empty text.

use arrow_array::{Array, ArrayRef};
use csv_core::{ReadFieldResult, ReaderBuilder};
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, bail, err};

use super::Format;
use super::builder::ColumnBuilder;
use super::decoder::RecordEffect;
use super::fields::StructBuilder;
use super::json::{self, Write};
use super::scalar::Scalar;

pub(super) struct CsvDecoder {
    parser: Box<csv_core::Reader>,
    delimiter: u8,
    unquoted: Vec<u8>,
}

impl CsvDecoder {
    pub fn new(delimiter: u8) -> Self {
        Self { parser: Box::new(ReaderBuilder::new().delimiter(delimiter).build()), delimiter, unquoted: Vec::new() }
    }

    pub fn read(&mut self, record: &[u8], fields: &mut StructBuilder) -> Result<RecordEffect> {
        let line = str::from_utf8(record).map_err(|error| err!(Invalid, "it is not UTF-8: {error}"))?;
        let mut rest = line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).as_bytes();
        let (width, mut count) = (fields.width(), 0);
        self.parser.reset();
        self.unquoted.resize(rest.len() + 1, 0);
        fields.push(|row| {
            // A wrong count says more than the misfits that it causes.
            let mut outcome = Ok(());
            loop {
                let (value, is_last) = self.field(&mut rest)?;
                if count < width {
                    outcome = outcome.and_then(|()| row.set_at(count, |builder| push(builder, value)));
                }
                count += 1;
                match is_last {
                    true if count == width => return outcome,
                    true => bail!(Invalid, "it has {count} fields, but there are {width} columns"),
                    false => {}
                }
            }
        })?;
        Ok(RecordEffect::Put)
    }

    /// Takes the next field off `rest`, and says whether it was the last.
    fn field(&mut self, rest: &mut &[u8]) -> Result<(Scalar<'_>, bool)> {
        let (result, read, written) = self.parser.read_field(rest, &mut self.unquoted);
        let is_last = rest.is_empty() || result == ReadFieldResult::InputEmpty;
        let (mut raw, text) = (&rest[..read], &self.unquoted[..written]);
        *rest = &rest[read..];
        if raw.starts_with(b"\n") || raw.starts_with(b"\r") || !is_last && raw.last() != Some(&self.delimiter) {
            bail!(Invalid, "it has more than one line");
        }
        if !is_last {
            raw = &raw[..read - 1];
        }
        // The parser forgives quotes that are out of place.
        let quotes = 2 + text.iter().filter(|byte| **byte == b'"').count();
        if raw.starts_with(b"\"") && !(raw.ends_with(b"\"") && raw.len() == text.len() + quotes) {
            bail!(Invalid, "a quote is not closed, or text follows it");
        }
        let text = str::from_utf8(text).map_err(|error| err!(Invalid, "it is not UTF-8: {error}"))?;
        Ok((if raw.is_empty() { Scalar::Null } else { Scalar::Text(text) }, is_last))
    }
}

/// Text is its own bytes, unless it is `\x` and hex digits, as bytes are written.
fn push(builder: &mut ColumnBuilder, value: Scalar) -> Result<()> {
    let (Scalar::Text(text), Type::Bytes) = (value, &builder.kind) else { return builder.push(value) };
    let Some(hex) = text.strip_prefix("\\x") else { return builder.push(value) };
    let digit = |digit: &u8| char::from(*digit).to_digit(16);
    let byte = |pair: &[u8]| Some((digit(&pair[0])? * 16 + digit(pair.get(1)?)?) as u8);
    match hex.as_bytes().chunks(2).map(byte).collect::<Option<Vec<_>>>() {
        Some(bytes) => builder.push(Scalar::Bytes(&bytes)),
        None => Err(builder.conversion_error(value)),
    }
}

/// Writes one row as a line with no end. Nested values are JSON.
pub(super) fn writer<'a>(format: &Format, columns: &'a [Column], arrays: &'a [ArrayRef]) -> Result<Write<'a>> {
    let (delimiter, unit) = (format.delimiter, format.conversion.timestamp_unit);
    let mut fields = Vec::new();
    for (Column { kind, .. }, values) in columns.iter().zip(arrays) {
        let write: Write = match values.data_type().is_nested() {
            true => json::writer(values, kind, unit)?,
            false => Box::new(move |row, out| match (Scalar::at(values, kind, row), unit) {
                (Scalar::Timestamp { micros, .. }, Some(unit)) => unit.count(micros).write(out),
                (value, _) => value.write(out),
            }),
        };
        fields.push((values, write));
    }
    let mut text = Vec::new();
    Ok(Box::new(move |row, out| {
        for (place, (values, write)) in fields.iter_mut().enumerate() {
            out.extend((place > 0).then_some(delimiter));
            if values.is_null(row) {
                continue;
            }
            text.clear();
            write(row, &mut text);
            let is_special = |byte: &u8| [delimiter, b'"', b'\r', b'\n'].contains(byte);
            if text.is_empty() || text.starts_with("\u{feff}".as_bytes()) || text.iter().any(is_special) {
                out.push(b'"');
                text.iter().for_each(|&byte| if byte == b'"' { out.extend(b"\"\"") } else { out.push(byte) });
                out.push(b'"');
            } else {
                out.extend_from_slice(&text);
            }
        }
    }))
}
