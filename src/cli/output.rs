//! Prints rows as a table, CSV or JSON. Tables escape control characters, so data cannot control the terminal.

use std::fmt::Display;
use std::io::{self, Write};

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use comfy_table::{CellAlignment, Table, presets};
use futures::{FutureExt, TryStreamExt};
use ticklane_core::{Error, Result, bail, err};

use crate::client::{ResultItem, ResultStream};
use crate::render::{CsvWriter, cell_texts, json_lines};

/// A longer result is printed as several tables, so that memory does not grow with it.
const TABLE_ROWS_MAX: usize = 10_000;
const CLOSED_PIPE: &str = "stdout was closed";

#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// An aligned table, for people
    #[default]
    Table,
    /// With a header. NULL is an empty field, and empty text is ""
    Csv,
    /// JSON Lines: one object for each row
    Json,
    /// Only for `sql --output`
    Parquet,
}

impl Format {
    /// Fails if `--escape-formulas` was given with a format other than CSV.
    pub fn check_escaping(self, escapes_formulas: bool) -> Result<()> {
        if escapes_formulas && self != Self::Csv {
            bail!(
                Invalid,
                "--escape-formulas is for CSV; give --format csv, or --output with a name that ends in .csv"
            );
        }
        Ok(())
    }
}

/// Prints a line to stderr. A failure is ignored, as there is nowhere left to report it.
pub fn note(text: impl Display) {
    _ = writeln!(io::stderr(), "{text}");
}

/// Whether the error is only that the reader of stdout, such as `head`, has closed it.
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

/// A result that is printed as a table. Its rows are buffered, as the column widths depend on them.
struct PendingTable {
    schema: SchemaRef,
    rows: Vec<Vec<String>>,
}

pub struct Printer {
    format: Format,
    csv: CsvWriter,
    table: Option<PendingTable>,
    /// Whether the next flush prints the table even if it has no rows.
    needs_header: bool,
}

impl Printer {
    pub fn new(format: Format, escapes_formulas: bool) -> Result<Self> {
        if format == Format::Parquet {
            bail!(Invalid, "Parquet cannot be printed; write it to a file with `sql --output FILE`");
        }
        format.check_escaping(escapes_formulas)?;
        Ok(Self { format, csv: CsvWriter { escapes_formulas, is_file: false }, table: None, needs_header: false })
    }

    pub fn is_for_people(&self) -> bool {
        self.format == Format::Table
    }

    /// Prints a whole result.
    pub fn result(&mut self, rows: &RecordBatch) -> Result<()> {
        self.begin(rows.schema())?;
        self.rows(rows)?;
        self.flush()
    }

    /// Prints a script's results. The script runs to its end even if printing fails.
    pub async fn script(&mut self, mut results: ResultStream) -> Result<()> {
        let mut printed = Ok(());
        loop {
            match results.try_next().await {
                Ok(Some(item)) if printed.is_ok() => printed = self.item(item),
                Ok(Some(_)) => {}
                Ok(None) => return printed.and_then(|()| self.flush()),
                Err(error) => {
                    // A query that fails at once must not look as if it had found no rows.
                    self.needs_header = false;
                    _ = self.flush();
                    return Err(error);
                }
            }
        }
    }

    /// Prints a stream of changes, and flushes whenever the next item is not ready yet.
    pub async fn follow(&mut self, mut results: ResultStream) -> Result<()> {
        loop {
            let item = match results.try_next().now_or_never() {
                Some(item) => item,
                None => {
                    self.needs_header = false;
                    self.flush()?;
                    results.try_next().await
                }
            };
            match item {
                Ok(Some(item)) => self.item(item)?,
                end => return self.flush().and(end.map(drop)),
            }
        }
    }

    fn item(&mut self, item: ResultItem) -> Result<()> {
        match item {
            ResultItem::Schema(schema) => self.begin(schema),
            ResultItem::Rows(rows) => self.rows(&rows),
            ResultItem::Notice(text) => {
                self.flush()?;
                note(text);
                Ok(())
            }
        }
    }

    /// Starts a new result.
    pub fn begin(&mut self, schema: SchemaRef) -> Result<()> {
        self.flush()?;
        match self.format {
            Format::Table => {
                self.table = Some(PendingTable { schema, rows: Vec::new() });
                self.needs_header = true;
            }
            Format::Csv => print(self.csv.header(&schema).as_bytes())?,
            Format::Json | Format::Parquet => {}
        }
        Ok(())
    }

    pub fn rows(&mut self, rows: &RecordBatch) -> Result<()> {
        if self.format == Format::Json {
            return print(&json_lines(rows)?);
        }
        let Some(pending) = &mut self.table else { return print(self.csv.rows(rows)?.as_bytes()) };
        let columns = cell_texts(rows)?;
        for row in 0..rows.num_rows() {
            let cells =
                columns.iter().map(|texts| texts[row].as_deref().map_or_else(|| "NULL".to_owned(), escape_controls));
            pending.rows.push(cells.collect());
        }
        if pending.rows.len() >= TABLE_ROWS_MAX { self.flush() } else { Ok(()) }
    }

    /// Prints the buffered rows of a table.
    pub fn flush(&mut self) -> Result<()> {
        let needs_header = std::mem::take(&mut self.needs_header);
        let Some(PendingTable { schema, rows }) = &mut self.table else { return Ok(()) };
        if rows.is_empty() && !needs_header {
            return Ok(());
        }
        let mut table = Table::new();
        table.load_style(presets::ASCII_FULL_CONDENSED);
        table.set_header(schema.fields().iter().map(|field| escape_controls(field.name()))).add_rows(rows.drain(..));
        for (column, field) in table.column_iter_mut().zip(schema.fields()) {
            if field.data_type().is_numeric() {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        print(format!("{table}\n").as_bytes())
    }
}

/// Escapes control characters, which the terminal would otherwise act on.
pub fn escape_controls(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        if c.is_control() {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}
