//! Reads a CSV file, once its separator and header are known.
//!
//! An empty field is NULL and `""` is empty text. A row must be as wide as the header, so that a truncated file, or a
//! separator that lacks its quotes, is an error and never shifts values.

mod error;
mod layout;

use ticklane_core::{Result, bail};

use self::error::split_error_at;
pub(super) use self::layout::CsvLayout;
use super::options::ReadOptions;
use super::text_batch::{CellKind, TextBatch};
use super::text_reader::TextReader;
use crate::format::csv::split::{FieldSpan, Quoting, SplitError, split_row};

const TOTALS_LABELS: [&str; 5] = ["total", "totals", "grand total", "sum", "summe"];

pub(super) struct CsvReader<'a> {
    text: TextReader,
    layout: &'a CsvLayout,
    options: &'a ReadOptions,
    /// The fields of the row with which the rest of the text starts.
    fields: Vec<FieldSpan>,
    empty_rows: u64,
    repeated_headers: u64,
}

impl<'a> CsvReader<'a> {
    /// Takes the text from which `layout` was detected.
    pub fn new(mut text: TextReader, layout: &'a CsvLayout, options: &'a ReadOptions) -> Result<Self> {
        let preamble = layout.before_rows;
        text.extend_to(preamble.bytes)?;
        if !text.rest().is_char_boundary(preamble.bytes) {
            bail!(Invalid, "it changed while it was being read");
        }
        text.consume(preamble.bytes, preamble.lines);
        Ok(Self { text, layout, options, fields: Vec::new(), empty_rows: 0, repeated_headers: 0 })
    }

    /// Fills `batch` with the next rows, and returns their number. At the end it is 0.
    pub fn read_batch(&mut self, batch: &mut TextBatch, rows_max: usize) -> Result<usize> {
        batch.reset(self.layout.names.len());
        while batch.has_room(rows_max) && !self.is_at_end() {
            let text = &self.text;
            match split_row(text.rest(), text.is_complete, self.layout.separator, Quoting::Lenient, &mut self.fields) {
                Ok(length) => {
                    self.add_row(batch, length.bytes)?;
                    self.text.consume(length.bytes, length.lines);
                }
                Err(SplitError::Incomplete) => self.text.extend()?,
                Err(error) => return Err(split_error_at(error, self.text.line)),
            }
        }
        Ok(batch.lines.len())
    }

    fn is_at_end(&self) -> bool {
        let is_past_last_line = self.options.last_line.is_some_and(|last| self.text.line > last);
        is_past_last_line || (self.text.is_complete && self.text.rest().is_empty())
    }

    fn add_row(&mut self, batch: &mut TextBatch, bytes: usize) -> Result<()> {
        let text = self.text.rest();
        let is_empty = self.fields.iter().all(|field| field.is_blank(text));
        if is_empty && !self.options.keep_empty_rows {
            self.empty_rows += 1;
            return Ok(());
        }
        if !is_empty {
            self.check_width()?;
            if self.is_repeated_header() {
                self.repeated_headers += 1;
                return Ok(());
            }
        }
        for (index, cells) in batch.columns.iter_mut().enumerate() {
            match self.fields.get(index) {
                Some(field) if field.is_quoted => cells.push(&field.unescaped(text), CellKind::Field),
                Some(field) if !is_empty => {
                    let value = if self.layout.is_padded { field.raw(text).trim() } else { field.raw(text) };
                    if value.is_empty() || self.options.nulls.iter().any(|null| null == value) {
                        cells.push("", CellKind::Null);
                    } else {
                        cells.push(value, CellKind::Field);
                    }
                }
                _ => cells.push("", CellKind::Null),
            }
        }
        batch.end_row(self.text.line, bytes);
        Ok(())
    }

    /// A row may differ from the header only in empty fields at the end.
    fn check_width(&self) -> Result<()> {
        let names = &self.layout.names;
        let found = self.fields.len();
        if found == names.len() {
            return Ok(());
        }
        let named = names.iter().rposition(|name| !name.is_empty()).map_or(names.len(), |last| last + 1);
        let has_extra =
            self.fields.iter().skip(names.len()).any(|field| !field.raw(self.text.rest()).trim().is_empty());
        if !has_extra && (found == named || found == self.layout.width) {
            return Ok(());
        }
        let line = self.text.line;
        let hint = match found {
            1 => format!("if only notes follow, give --last-line {}", line - 1),
            _ if found > names.len() => "a value with a separator in it needs quotes".to_owned(),
            _ => "an empty field needs its separator too".to_owned(),
        };
        bail!(Invalid, "line {line} has {}, but the header has {}; {hint}", counted(found as u64, "field"), names.len())
    }

    /// Concatenated files each bring their header.
    fn is_repeated_header(&self) -> bool {
        let text = self.text.rest();
        let mut pairs = self.fields.iter().zip(&self.layout.names);
        self.layout.is_header_distinct
            && pairs.all(|(field, name)| field.raw(text).trim_start_matches('\u{feff}').trim() == name)
    }

    /// What it has skipped so far, for the user.
    pub fn describe_skipped(&self) -> impl Iterator<Item = String> {
        let counts = [(self.empty_rows, "empty row"), (self.repeated_headers, "repeated header")];
        counts.into_iter().filter(|(count, _)| *count > 0).map(|(count, noun)| counted(count, noun) + " skipped")
    }
}

/// The line of a batch's last row, if its first value labels it as a sum.
pub(super) fn totals_line(batch: &TextBatch) -> Option<u64> {
    let mut values = batch.columns.iter().filter_map(|cells| Some(cells.iter().last()?.0.trim()));
    let label = values.find(|value| !value.is_empty())?.trim_end_matches(':');
    let is_totals = TOTALS_LABELS.iter().any(|totals| totals.eq_ignore_ascii_case(label));
    if is_totals { batch.lines.last().copied() } else { None }
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
