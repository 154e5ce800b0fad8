//! Text whose fields have separators between them.
//!
//! An empty field is NULL and `""` is empty text. A row must be as wide as the header, so that a file that was cut
//! short, or a separator that lacks its quotes, is an error and never shifts values.

mod layout;
mod record;

use ticklane_core::{Result, bail};

pub(super) use self::layout::CsvLayout;
use self::record::{Field, SplitError, split};
use super::cells::{CellKind, TextBatch};
use super::text::TextReader;
use super::{Options, counted};

const TOTALS: [&str; 5] = ["total", "totals", "grand total", "sum", "summe"];

pub(super) struct CsvReader<'a> {
    text: TextReader,
    layout: &'a CsvLayout,
    options: &'a Options,
    fields: Vec<Field>,
    empty_rows: u64,
    repeated_headers: u64,
}

impl<'a> CsvReader<'a> {
    /// Takes the text from which `layout` was detected.
    pub fn new(mut text: TextReader, layout: &'a CsvLayout, options: &'a Options) -> Result<Self> {
        while text.rest().len() < layout.start.0 && !text.is_complete {
            text.extend()?;
        }
        if !text.rest().is_char_boundary(layout.start.0) {
            bail!(Invalid, "it changed while it was being read");
        }
        text.consume(layout.start.0, layout.start.1);
        Ok(Self { text, layout, options, fields: Vec::new(), empty_rows: 0, repeated_headers: 0 })
    }

    /// Reads the next rows. At the end there are none.
    pub fn fill(&mut self, batch: &mut TextBatch, rows_max: usize) -> Result<()> {
        batch.reset(self.layout.names.len());
        while batch.has_room(rows_max) && self.options.last_line.is_none_or(|last| self.text.line <= last) {
            if self.text.rest().is_empty() && self.text.is_complete {
                break;
            }
            match split(self.text.rest(), self.text.is_complete, self.layout.separator, &mut self.fields) {
                Ok((length, lines)) => {
                    self.add_row(batch, length)?;
                    self.text.consume(length, lines);
                }
                Err(SplitError::Incomplete) => self.text.extend()?,
                Err(split_error) => return Err(split_error.at(self.text.line)),
            }
        }
        Ok(())
    }

    fn add_row(&mut self, batch: &mut TextBatch, length: usize) -> Result<()> {
        let (text, line, fields, names) = (self.text.rest(), self.text.line, &self.fields, &self.layout.names);
        if fields.iter().all(|field| field.is_blank(text)) {
            if self.options.keep_empty_rows {
                batch.columns.iter_mut().for_each(|cells| cells.push("", CellKind::Null));
                batch.end_row(line, length);
            } else {
                self.empty_rows += 1;
            }
            return Ok(());
        }
        if fields.len() != names.len() {
            let named = names.iter().rposition(|name| !name.is_empty()).map_or(names.len(), |last| last + 1);
            let has_extra = fields.iter().skip(names.len()).any(|field| !field.of(text).trim().is_empty());
            if has_extra || ![named, self.layout.width].contains(&fields.len()) {
                let (found, wanted) = (counted(fields.len() as u64, "field"), names.len());
                let hint = match fields.len() {
                    1 => format!("if only notes follow, give --last-line {}", line - 1),
                    length if length > wanted => "a value with a separator in it needs quotes".to_owned(),
                    _ => "an empty field needs its separator too".to_owned(),
                };
                bail!(Invalid, "line {line} has {found}, but the header has {wanted}; {hint}");
            }
        }
        // Files that were joined end to end each bring their header.
        let is_name = |(field, name): (&Field, &String)| field.of(text).trim_start_matches('\u{feff}').trim() == name;
        if self.layout.is_distinct && fields.iter().zip(names).all(is_name) {
            self.repeated_headers += 1;
            return Ok(());
        }
        for (cells, field) in batch.columns.iter_mut().zip(fields) {
            let mut value = field.of(text);
            if field.is_quoted {
                while let Some(quote) = value.find('"') {
                    cells.write(&value[..=quote]);
                    value = &value[quote + 2..];
                }
            } else {
                value = if self.layout.is_padded { value.trim() } else { value };
                if value.is_empty() || self.options.nulls.iter().any(|null| null == value) {
                    cells.push("", CellKind::Null);
                    continue;
                }
            }
            cells.push(value, CellKind::Field);
        }
        batch.columns.iter_mut().skip(fields.len()).for_each(|cells| cells.push("", CellKind::Null));
        batch.end_row(line, length);
        Ok(())
    }

    /// What it has passed over so far.
    pub fn skipped(&self) -> impl Iterator<Item = String> {
        let counts = [(self.empty_rows, "empty row"), (self.repeated_headers, "repeated header")];
        counts.into_iter().filter(|(count, _)| *count > 0).map(|(count, what)| counted(count, what) + " skipped")
    }
}

/// The line of a sheet's last row, if its first value calls it a sum.
pub(super) fn totals_line(batch: &TextBatch) -> Option<u64> {
    let mut values = batch.columns.iter().filter_map(|cells| Some(cells.iter().last()?.0.trim()));
    let label = values.find(|value| !value.is_empty())?.trim_end_matches(':');
    batch.lines.last().copied().filter(|_| TOTALS.iter().any(|total| total.eq_ignore_ascii_case(label)))
}
