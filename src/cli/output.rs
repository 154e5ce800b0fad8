//! Prints rows as a table, CSV or JSON. In each, a value's text cannot break out of its cell.

use std::fmt::Display;
use std::io::{self, Write};

use arrow_array::{Array, RecordBatch};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_json::writer::{EncoderOptions, make_encoder};
use arrow_schema::{FieldRef, SchemaRef};
use comfy_table::{CellAlignment, Table, presets};
use futures::{FutureExt, TryStreamExt};
use ticklane_dataflows::schema::is_json;
use ticklane_dataflows::{Error, Result, err};

use crate::client::{Answer, Answers};

/// A longer result is printed as several tables, so that memory does not grow with it.
const TABLE_ROWS_MAX: usize = 10_000;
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
    /// The result that is being printed as a table, and its rows that are still to come out.
    table: Option<(SchemaRef, Vec<Vec<String>>)>,
    /// Whether that result has yet to show its header.
    is_new: bool,
}

impl Printer {
    pub fn new(format: Format) -> Self {
        Self { format, table: None, is_new: false }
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
            Format::Csv => print(csv_line(schema.fields().iter().map(|field| Some(field.name()))).as_bytes())?,
            Format::Json => {}
        }
        Ok(())
    }

    pub fn rows(&mut self, rows: &RecordBatch) -> Result<()> {
        if self.format == Format::Json {
            return print(&json_lines(rows)?);
        }
        let columns = rows.schema_ref().fields().iter().zip(rows.columns());
        let columns = columns.map(|(field, values)| texts(field, values)).collect::<Result<Vec<_>>>()?;
        let lines = (0..rows.num_rows()).map(|row| columns.iter().map(move |texts| texts[row].as_ref()));
        let Some((_, waiting)) = &mut self.table else {
            return print(lines.map(csv_line).collect::<String>().as_bytes());
        };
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
fn visible(text: &str) -> String {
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

fn csv_line<'a>(cells: impl Iterator<Item = Option<&'a String>>) -> String {
    let field = |cell: Option<&String>| match cell {
        None => String::new(),
        Some(text) if text.is_empty() || text.contains([',', '"', '\n', '\r']) => {
            format!("\"{}\"", text.replace('"', "\"\""))
        }
        Some(text) => text.clone(),
    };
    cells.map(field).collect::<Vec<_>>().join(",") + "\n"
}

fn json_lines(rows: &RecordBatch) -> Result<Vec<u8>> {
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
