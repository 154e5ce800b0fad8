//! The flags of `load`. Those about reading decide only what is ambiguous in a file.

use std::path::PathBuf;

use ticklane_connectors::files::{DateOrder, DecimalMark, ReadOptions};

const HEADING: &str = "Where a file leaves it open";

#[derive(clap::Args)]
pub struct Load {
    /// The table or stream to write to
    pub(super) table: String,
    /// CSV, TSV, JSON, JSON Lines, Parquet or Arrow, also as gzip or zstd: a path, a glob, or - for stdin
    #[arg(required = true, value_name = "FILE")]
    pub(super) files: Vec<PathBuf>,
    /// The primary key of a new table. For a key of several columns, repeat it or use commas
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    pub(super) key: Vec<String>,
    /// A column of a new table that is text, whatever it looks like. Can be repeated
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    pub(super) text: Vec<String>,
    /// Text that stands for NULL, as an empty field does. Can be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// Load a file that has been loaded before
    #[arg(long)]
    pub(super) again: bool,
    /// How to read a date such as 03/04/2026
    #[arg(long, value_name = "dmy|mdy|ymd", value_parser = date_order, help_heading = HEADING)]
    date_order: Option<DateOrder>,
    /// The mark before the fraction, for a number such as 1,234
    #[arg(long, value_name = "point|comma", value_parser = decimal, help_heading = HEADING)]
    decimal: Option<DecimalMark>,
    /// The encoding of CSV or JSON, such as windows-1250 or shift_jis
    #[arg(long, value_name = "NAME", help_heading = HEADING)]
    encoding: Option<String>,
    /// What stands between the fields of CSV
    #[arg(long, visible_alias = "delimiter", value_name = "CHARACTER|tab", value_parser = separator, help_heading = HEADING)]
    separator: Option<u8>,
    /// The line of CSV that names the columns
    #[arg(long, value_name = "LINE", value_parser = clap::value_parser!(u64).range(1..100_000), help_heading = HEADING)]
    header_line: Option<u64>,
    /// The CSV has no header: its fields are the table's columns, in order
    #[arg(long, conflicts_with = "header_line", help_heading = HEADING)]
    no_header: bool,
    /// The line of the last row of CSV, if totals or notes follow
    #[arg(long, value_name = "LINE", help_heading = HEADING)]
    last_line: Option<u64>,
    /// An empty row of CSV is a row of NULLs, and is not skipped
    #[arg(long, help_heading = HEADING)]
    keep_empty_rows: bool,
}

impl Load {
    pub(super) fn options(&self) -> ReadOptions {
        ReadOptions {
            encoding: self.encoding.clone(),
            separator: self.separator,
            header_line: self.header_line,
            no_header: self.no_header,
            last_line: self.last_line,
            keep_empty_rows: self.keep_empty_rows,
            nulls: self.null.clone(),
            decimal: self.decimal,
            date_order: self.date_order,
        }
    }
}

fn date_order(text: &str) -> Result<DateOrder, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "dmy" => Ok(DateOrder::DayFirst),
        "mdy" => Ok(DateOrder::MonthFirst),
        "ymd" => Ok(DateOrder::YearFirst),
        _ => Err("it must be dmy, mdy or ymd"),
    }
}

fn decimal(text: &str) -> Result<DecimalMark, &'static str> {
    match text {
        "point" | "." => Ok(DecimalMark::Point),
        "comma" | "," => Ok(DecimalMark::Comma),
        _ => Err("it must be point or comma"),
    }
}

fn separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("it must be tab, or one ASCII character other than a quote or a line end"),
    }
}
