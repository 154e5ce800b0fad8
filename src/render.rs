//! Renders rows as text, CSV or JSON, identically for the command line and for HTTP.
//!
//! Values are quoted and escaped, so no value can be mistaken for a separator or for another row.

use arrow_array::{Array, RecordBatch};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_json::writer::{EncoderOptions, make_encoder};
use arrow_schema::{DataType, FieldRef, Schema};
use ticklane_core::Result;
use ticklane_core::schema::is_json;

const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// Each value of a column as text that `load` reads back as the same value. NULL is `None`.
fn column_texts(field: &FieldRef, values: &dyn Array) -> Result<Vec<Option<String>>> {
    let nulls = values.logical_nulls();
    let is_null = |row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
    let rows = 0..values.len();
    let options = EncoderOptions::default().with_explicit_nulls(true);
    // There is no JSON encoder for a map whose keys are not text.
    if field.data_type().is_nested()
        && let Ok(mut encoder) = make_encoder(field, values, &options)
    {
        let mut json = |row| {
            let mut bytes = Vec::new();
            encoder.encode(row, &mut bytes);
            String::from_utf8_lossy(&bytes).into_owned()
        };
        return Ok(rows.map(|row| if is_null(row) { None } else { Some(json(row)) }).collect());
    }
    let formatter = ArrayFormatter::try_new(values, &FormatOptions::default().with_null("NULL"))?;
    let prefix = if field.data_type().is_binary() { "\\x" } else { "" };
    let text = |row| Ok(prefix.to_owned() + &formatter.value(row).try_to_string()?);
    rows.map(|row| if is_null(row) { Ok(None) } else { text(row).map(Some) }).collect()
}

/// The text of every value, indexed by column and then by row. NULL is `None`.
pub fn cell_texts(rows: &RecordBatch) -> Result<Vec<Vec<Option<String>>>> {
    rows.schema_ref().fields().iter().zip(rows.columns()).map(|(field, values)| column_texts(field, values)).collect()
}

struct CsvCell<'a> {
    /// `None` for NULL.
    text: Option<&'a str>,
    /// A number is never escaped as a formula, though a negative one starts like one.
    is_number: bool,
}

/// Renders CSV. NULL is an empty field, and empty text is `""`.
pub struct CsvWriter {
    /// Whether text that a spreadsheet would run as a formula gets an apostrophe before it.
    pub escapes_formulas: bool,
    /// A program that opens a file has to guess its separator, so in a file the other common separators are quoted too.
    pub is_file: bool,
}

impl CsvWriter {
    pub fn header(&self, schema: &Schema) -> String {
        let mut line = String::new();
        let cells = schema.fields().iter().map(|field| CsvCell { text: Some(field.name()), is_number: false });
        self.write_line(cells, &mut line);
        line
    }

    pub fn rows(&self, rows: &RecordBatch) -> Result<String> {
        let is_number = |data_type: &DataType| match data_type {
            DataType::Dictionary(_, values) => values.is_numeric(),
            data_type => data_type.is_numeric(),
        };
        let are_numbers: Vec<_> = rows.columns().iter().map(|values| is_number(values.data_type())).collect();
        let columns = cell_texts(rows)?;
        let mut lines = String::new();
        for row in 0..rows.num_rows() {
            let cells = columns.iter().zip(&are_numbers);
            self.write_line(
                cells.map(|(texts, &is_number)| CsvCell { text: texts[row].as_deref(), is_number }),
                &mut lines,
            );
        }
        Ok(lines)
    }

    fn write_line<'a>(&self, cells: impl Iterator<Item = CsvCell<'a>>, out: &mut String) {
        for (number, cell) in cells.enumerate() {
            if number > 0 {
                out.push(',');
            }
            let Some(text) = cell.text else { continue };
            let is_escaped = self.escapes_formulas && !cell.is_number && looks_like_formula(text);
            if is_escaped || self.needs_quotes(text) {
                out.push_str(if is_escaped { "\"'" } else { "\"" });
                out.push_str(&text.replace('"', "\"\""));
                out.push('"');
            } else {
                out.push_str(text);
            }
        }
        out.push('\n');
    }

    fn needs_quotes(&self, text: &str) -> bool {
        let may_be_misread = || text.contains([';', '\t', '|']) || text.trim() != text;
        text.is_empty()
            || text.contains([',', '"', '\n', '\r'])
            || ((self.is_file || self.escapes_formulas) && may_be_misread())
    }
}

fn looks_like_formula(text: &str) -> bool {
    text.starts_with(['\t', '\r', '\n']) || text.trim_start().starts_with(FORMULA_STARTS)
}

/// One JSON object for each row, each on a line of its own.
pub fn json_lines(rows: &RecordBatch) -> Result<Vec<u8>> {
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let mut lines = vec![Vec::new(); rows.num_rows()];
    for (field, values) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let key = serde_json::Value::from(field.name().as_str()).to_string();
        let mut encoder = make_encoder(field, values, &options).ok().filter(|_| !is_json(field));
        let texts = if encoder.is_none() { column_texts(field, values)? } else { Vec::new() };
        let nulls = values.logical_nulls();
        for (row, line) in lines.iter_mut().enumerate() {
            line.push(if line.is_empty() { b'{' } else { b',' });
            line.extend(key.bytes().chain([b':']));
            match (&mut encoder, texts.get(row).and_then(Option::as_deref)) {
                (Some(encoder), _) if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) => {
                    encoder.encode(row, line)
                }
                // In valid JSON a line break can only be whitespace between tokens.
                (_, Some(json)) if is_json(field) => line.extend(json.replace(['\n', '\r'], " ").bytes()),
                (_, text) => line.extend(serde_json::Value::from(text).to_string().bytes()),
            }
        }
    }
    Ok(lines.into_iter().flat_map(|line| line.into_iter().chain(*b"}\n")).collect())
}
