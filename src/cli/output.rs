//! Prints rows as a table, CSV or JSON. In each, a value's text cannot break out of its cell.

use std::fmt::Display;
use std::io::{self, Write};

use arrow_array::{Array, RecordBatch};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_json::writer::{EncoderOptions, make_encoder};
use arrow_schema::{DataType, FieldRef, Schema, SchemaRef};
use comfy_table::{CellAlignment, Table, presets};
use futures::{FutureExt, TryStreamExt};
use ticklane_dataflows::schema::is_json;
use ticklane_dataflows::{Error, Result, bail, err};

use crate::client::{Answer, Answers};

/// A longer result is printed as several tables, so that memory does not grow with it.
const TABLE_ROWS_MAX: usize = 10_000;
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
const CLOSED_PIPE: &str = "stdout was closed";

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// For people
    #[default]
    Table,
    /// With a header. NULL is an empty field, and empty text is ""
    Csv,
    /// One object for each row and line
    Json,
    /// Only for `sql --output`
    Parquet,
}

/// Tells the user something that is no result. If stderr is closed, there is nobody to tell.
pub fn note(text: impl Display) {
    _ = writeln!(io::stderr(), "{text}");
}

/// Whether whoever reads our output, such as `head`, has seen enough.
pub fn is_closed_pipe(error: &Error) -> bool {
    error.to_string() == CLOSED_PIPE
}

fn print(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => err!(Io, "{CLOSED_PIPE}"),
        _ => err!(Io, "cannot write to stdout: {error}"),
    })
}

pub struct Printer {
    format: Format,
    csv: Csv,
    /// The result that is being printed as a table, and its rows that are still to come out.
    table: Option<(SchemaRef, Vec<Vec<String>>)>,
    /// Whether that result has yet to show its header.
    is_new: bool,
}

impl Printer {
    pub fn new(format: Format, escapes_formulas: bool) -> Result<Self> {
        if format == Format::Parquet {
            bail!(Invalid, "Parquet cannot be printed; write it to a file with `sql --output FILE`");
        }
        Csv::check(format, escapes_formulas)?;
        Ok(Self { format, csv: Csv { escapes_formulas, is_file: false }, table: None, is_new: false })
    }

    /// Prints a whole result.
    pub fn result(&mut self, rows: &RecordBatch) -> Result<()> {
        self.begin(rows.schema())?;
        self.rows(rows)?;
        self.flush()
    }

    /// Prints the answers to a script. It runs to its end even if nobody reads them any more.
    pub async fn script(&mut self, mut answers: Answers) -> Result<()> {
        let mut printed = Ok(());
        loop {
            match answers.try_next().await {
                Ok(Some(answer)) => printed = printed.and_then(|()| self.answer(answer)),
                Ok(None) => return printed.and_then(|()| self.flush()),
                Err(error) => {
                    // A query that fails at once must not look as if it had found no rows.
                    self.is_new = false;
                    _ = self.flush();
                    return Err(error);
                }
            }
        }
    }

    /// Prints rows as soon as no more are at hand.
    pub async fn follow(&mut self, mut answers: Answers) -> Result<()> {
        loop {
            let answer = match answers.try_next().now_or_never() {
                Some(answer) => answer,
                None => {
                    self.is_new = false;
                    self.flush()?;
                    answers.try_next().await
                }
            };
            match answer {
                Ok(Some(answer)) => self.answer(answer)?,
                end => return self.flush().and(end.map(drop)),
            }
        }
    }

    fn answer(&mut self, answer: Answer) -> Result<()> {
        match answer {
            Answer::Columns(schema) => self.begin(schema),
            Answer::Rows(rows) => self.rows(&rows),
            Answer::Notice(text) => self.flush().map(|()| note(text)),
        }
    }

    pub fn begin(&mut self, schema: SchemaRef) -> Result<()> {
        self.flush()?;
        match self.format {
            Format::Table => (self.table, self.is_new) = (Some((schema, Vec::new())), true),
            Format::Csv => print(self.csv.header(&schema).as_bytes())?,
            Format::Json | Format::Parquet => {}
        }
        Ok(())
    }

    pub fn rows(&mut self, rows: &RecordBatch) -> Result<()> {
        if self.format == Format::Json {
            return print(&json_lines(rows)?);
        }
        let Some((_, waiting)) = &mut self.table else { return print(self.csv.rows(rows)?.as_bytes()) };
        let columns = all_texts(rows)?;
        let lines = (0..rows.num_rows()).map(|row| columns.iter().map(move |texts| texts[row].as_ref()));
        waiting.extend(lines.map(|cells| cells.map(|cell| cell.map_or("NULL".into(), |text| visible(text))).collect()));
        if waiting.len() >= TABLE_ROWS_MAX { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        let is_new = std::mem::take(&mut self.is_new);
        let Some((schema, waiting)) = self.table.as_mut().filter(|(_, waiting)| is_new || !waiting.is_empty()) else {
            return Ok(());
        };
        let mut table = Table::new();
        table.load_style(presets::ASCII_FULL_CONDENSED);
        table.set_header(schema.fields().iter().map(|field| visible(field.name()))).add_rows(waiting.drain(..));
        for (column, field) in table.column_iter_mut().zip(schema.fields()) {
            if field.data_type().is_numeric() {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        print(format!("{table}\n").as_bytes())
    }
}

/// Spells out control characters, which would otherwise steer the terminal.
pub fn visible(text: &str) -> String {
    text.chars().fold(String::new(), |mut shown, c| {
        if c.is_control() {
            shown.extend(c.escape_default())
        } else {
            shown.push(c)
        }
        shown
    })
}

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

fn all_texts(rows: &RecordBatch) -> Result<Vec<Vec<Option<String>>>> {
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
    pub fn check(format: Format, escapes_formulas: bool) -> Result<()> {
        if escapes_formulas && format != Format::Csv {
            bail!(
                Invalid,
                "--escape-formulas is for CSV; give --format csv, or --output with a name that ends in .csv"
            );
        }
        Ok(())
    }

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
