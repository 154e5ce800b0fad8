//! Decodes a Kafka record that is one line of CSV.

use ticklane_core::schema::{Type, parse_bytea};
use ticklane_core::{Result, bail, err};

use super::split::{FIELDS_MAX, FieldSpan, Quoting, SplitError, split_row};
use crate::format::effect::RecordEffect;
use crate::format::json::push_scalar_or_json;
use crate::format::values::{ColumnBuilder, Scalar, StructBuilder};

pub(in crate::format) struct CsvDecoder {
    delimiter: u8,
    spans: Vec<FieldSpan>,
}

impl CsvDecoder {
    pub fn new(delimiter: u8) -> Self {
        Self { delimiter, spans: Vec::new() }
    }

    pub fn decode(&mut self, record: &[u8], fields: &mut StructBuilder) -> Result<RecordEffect> {
        let line = str::from_utf8(record).map_err(|error| err!(Invalid, "the record is not UTF-8: {error}"))?;
        let line = line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
        match split_row(line, true, self.delimiter, Quoting::Strict, &mut self.spans) {
            Ok(length) if length.bytes == line.len() => {}
            Ok(_) => bail!(Invalid, "it has more than one line"),
            Err(SplitError::TooManyFields) => bail!(Invalid, "it has over {FIELDS_MAX} fields"),
            Err(_) => bail!(Invalid, "a quote is not closed, or text follows it"),
        }
        if self.spans.len() != fields.width() {
            bail!(Invalid, "it has {} fields, but there are {} columns", self.spans.len(), fields.width());
        }
        fields.push_row(|row| {
            for (index, span) in self.spans.iter().enumerate() {
                row.set_at(index, |builder| push_field(builder, &span.unescaped(line), span.is_quoted))?;
            }
            Ok(())
        })?;
        Ok(RecordEffect::Put)
    }
}

fn push_field(builder: &mut ColumnBuilder, text: &str, is_quoted: bool) -> Result<()> {
    if text.is_empty() && !is_quoted {
        return builder.push_null();
    }
    if !matches!(builder.data_type, Type::Bytes) {
        return push_scalar_or_json(builder, Scalar::Text(text));
    }
    match parse_bytea(text) {
        Some(bytes) => builder.push(Scalar::Bytes(&bytes)),
        None => Err(builder.conversion_error(Scalar::Text(text))),
    }
}
