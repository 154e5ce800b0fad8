//! Prints rows as a table, CSV or JSON. In a table, a value's text cannot steer the terminal.

use std::fmt::Display;
use std::io::{self, Write};

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use comfy_table::{CellAlignment, Table, presets};
use futures::{FutureExt, TryStreamExt};
use ticklane_core::{Error, Result, bail, err};

use crate::client::{Answer, Answers};
use crate::render::{Csv, all_texts, json_lines};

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
    /// Only for `sql --output`
    Parquet,
}

impl Format {
    pub fn check(self, escapes_formulas: bool) -> Result<()> {
        if escapes_formulas && self != Self::Csv {
            bail!(
                Invalid,
                "--escape-formulas is for CSV; give --format csv, or --output with a name that ends in .csv"
            );
        }
        Ok(())
    }
}

/// Tells the user something that is no result. If stderr is closed, there is nobody to tell.
pub fn note(text: impl Display) {
    _ = writeln!(io::stderr(), "{text}");
}

/// Whether whoever reads our output, such as `head`, has seen enough.
pub fn is_closed_pipe(error: &Error) -> bool {
    error.to_string() == CLOSED_PIPE
}

pub fn print(bytes: &[u8]) -> Result<()> {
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
        format.check(escapes_formulas)?;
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
