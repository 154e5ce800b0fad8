//! Rows as text, CSV or JSON, the same at every door. A value's text cannot break out of its cell.

use arrow_array::{Array, RecordBatch};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_json::writer::{EncoderOptions, make_encoder};
use arrow_schema::{DataType, FieldRef, Schema};
use ticklane_core::Result;
use ticklane_core::schema::is_json;

const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Each value as text that `load` reads back as the same value.
fn texts(field: &FieldRef, values: &dyn Array) -> Result<Vec<Option<String>>> {
    let nulls = values.logical_nulls();
    let rows = (0..values.len()).map(|row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then_some(row));
    let options = EncoderOptions::default().with_explicit_nulls(true);
    // JSON has no maps with other keys than text.
    if field.data_type().is_nested()
        && let Ok(mut encoder) = make_encoder(field, values, &options)
    {
        let mut json = |row| {
            let mut bytes = Vec::new();
            encoder.encode(row, &mut bytes);
            String::from_utf8_lossy(&bytes).into_owned()
        };
        return Ok(rows.map(|row| row.map(&mut json)).collect());
    }
    let formatter = ArrayFormatter::try_new(values, &FormatOptions::default().with_null("NULL"))?;
    let prefix = if field.data_type().is_binary() { "\\x" } else { "" };
    rows.map(|row| row.map(|row| Ok(prefix.to_owned() + &formatter.value(row).try_to_string()?)).transpose()).collect()
}

/// The same for each column.
pub fn all_texts(rows: &RecordBatch) -> Result<Vec<Vec<Option<String>>>> {
    rows.schema_ref().fields().iter().zip(rows.columns()).map(|(field, values)| texts(field, values)).collect()
}

/// How CSV is written.
pub struct Csv {
    /// Whether text that a spreadsheet would run as a formula gets an apostrophe before it.
    pub escapes_formulas: bool,
    /// Whoever opens a file has to guess its separator, so there the other usual ones are put in quotes too.
    pub is_file: bool,
}

impl Csv {
    pub fn header(&self, schema: &Schema) -> String {
        let mut line = String::new();
        self.add_line(schema.fields().iter().map(|field| (Some(field.name()), true)), &mut line);
        line
    }

    pub fn rows(&self, rows: &RecordBatch) -> Result<String> {
        // The sign of a negative number starts no formula.
        let is_number = |kind: &DataType| match kind {
            DataType::Dictionary(_, values) => values.is_numeric(),
            kind => kind.is_numeric(),
        };
        let (columns, mut lines) = (all_texts(rows)?, String::new());
        let are_text: Vec<_> = rows.columns().iter().map(|values| !is_number(values.data_type())).collect();
        for row in 0..rows.num_rows() {
            self.add_line(columns.iter().map(|texts| texts[row].as_ref()).zip(are_text.iter().copied()), &mut lines);
        }
        Ok(lines)
    }

    fn add_line<'a>(&self, cells: impl Iterator<Item = (Option<&'a String>, bool)>, line: &mut String) {
        for (number, (cell, is_text)) in cells.enumerate() {
            line.extend((number > 0).then_some(','));
            let Some(text) = cell else { continue };
            let is_formula = self.escapes_formulas
                && is_text
                && (text.starts_with(['\t', '\r', '\n']) || text.trim_start().starts_with(FORMULA_STARTS));
            let is_doubtful = || text.contains([';', '\t', '|']) || text.trim() != text;
            let is_quoted = is_formula
                || text.is_empty()
                || text.contains([',', '"', '\n', '\r'])
                || ((self.is_file || self.escapes_formulas) && is_doubtful());
            if is_quoted {
                line.extend([if is_formula { "\"'" } else { "\"" }, &text.replace('"', "\"\""), "\""]);
            } else {
                line.push_str(text);
            }
        }
        line.push('\n');
    }
}

pub fn json_lines(rows: &RecordBatch) -> Result<Vec<u8>> {
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let mut lines = vec![Vec::new(); rows.num_rows()];
    for (field, values) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let key = serde_json::Value::from(field.name().as_str()).to_string();
        let mut encoder = make_encoder(field, values, &options).ok().filter(|_| !is_json(field));
        let texts = if encoder.is_none() { texts(field, values)? } else { Vec::new() };
        let nulls = values.logical_nulls();
        for (row, line) in lines.iter_mut().enumerate() {
            line.push(if line.is_empty() { b'{' } else { b',' });
            line.extend(key.bytes().chain([b':']));
            match (&mut encoder, texts.get(row).and_then(Option::as_deref)) {
                (Some(encoder), _) if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) => {
                    encoder.encode(row, line)
                }
                // In valid JSON a line end can only be spacing.
                (_, Some(json)) if is_json(field) => line.extend(json.replace(['\n', '\r'], " ").bytes()),
                (_, text) => line.extend(serde_json::Value::from(text).to_string().bytes()),
            }
        }
    }
    Ok(lines.into_iter().flat_map(|line| line.into_iter().chain(*b"}\n")).collect())
}
