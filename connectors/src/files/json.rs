//! Reads a file of JSON objects, one after another or in arrays. Each is a row, and each key a column.
//!
//! Only one object is parsed at a time, so an array of any length takes no more memory than JSON Lines.

use std::collections::HashMap;

use serde::de::IgnoredAny;
use ticklane_core::{Result, bail};

use super::text_batch::{CellKind, TextBatch};
use super::text_reader::TextReader;
use crate::format::csv::split::{FIELDS_MAX, count_line_ends};
use crate::format::json::split::{self, Members};

/// Whether a file that starts with `text` is meant as JSON. A CSV header may start with a bracket too: `[id],[name]`.
pub(super) fn is_json(text: &str) -> bool {
    let is_comment = |line: &&str| ["//", "#", "```"].iter().any(|start| line.starts_with(start));
    let comment_bytes: usize = text.split_inclusive('\n').take_while(is_comment).map(str::len).sum();
    let text = text[comment_bytes..].trim_start();
    let mut chars = text.chars().filter(|c| !c.is_whitespace());
    match (chars.next(), chars.next()) {
        (Some('{'), None | Some('"' | '\'' | '}')) | (Some('['), None | Some('{' | '[' | ']')) => true,
        (Some('['), _) => serde_json::from_str::<IgnoredAny>(text).map_or_else(|error| error.is_eof(), |_| true),
        _ => false,
    }
}

/// The keys seen so far, in the order in which they first came.
#[derive(Default)]
struct KeyIndex {
    names: Vec<String>,
    indexes: HashMap<String, usize>,
}

impl KeyIndex {
    /// Keys mostly come in one order, so the likely one is tried first.
    fn index_of(&mut self, name: &str, likely: usize) -> usize {
        if self.names.get(likely).is_some_and(|known| known == name) {
            return likely;
        }
        match self.indexes.get(name) {
            Some(index) => *index,
            None => self.add(name),
        }
    }

    fn add(&mut self, name: &str) -> usize {
        let index = self.names.len();
        self.indexes.insert(name.to_owned(), index);
        self.names.push(name.to_owned());
        index
    }
}

pub(super) struct JsonReader {
    text: TextReader,
    is_in_array: bool,
    keys: KeyIndex,
}

impl JsonReader {
    /// Starts with the columns that an earlier pass has found, if any.
    pub fn new(text: TextReader, names: &[String]) -> Self {
        let mut keys = KeyIndex::default();
        for name in names {
            keys.add(name);
        }
        Self { text, is_in_array: false, keys }
    }

    pub fn into_names(self) -> Vec<String> {
        self.keys.names
    }

    /// Fills `batch` with the next rows, and returns their number. At the end it is 0.
    pub fn read_batch(&mut self, batch: &mut TextBatch, rows_max: usize) -> Result<usize> {
        batch.reset(self.keys.names.len());
        while batch.has_room(rows_max) && self.find_object()? {
            let rest = self.text.rest();
            let line = self.text.line;
            match split::leading_object(rest) {
                Ok((members, length)) => {
                    add_row(batch, &mut self.keys, members).map_err(|error| error.at(format_args!("line {line}")))?;
                    batch.end_row(line, length);
                    self.text.consume(length, count_line_ends(&rest[..length]));
                }
                // A number that is cut at the end of the window is reported as invalid, so any error there is retried.
                Err(error) if !self.text.is_complete && is_at_end(rest, &error) => self.text.extend()?,
                Err(error) if error.is_eof() => bail!(Invalid, "line {line}: the file ends within this object"),
                Err(error) => {
                    let cause = error.to_string();
                    let cause = cause.split(" at line ").next().unwrap_or_default();
                    bail!(Invalid, "line {} is not valid JSON: {cause}", line + error.line() as u64 - 1)
                }
            }
        }
        for cells in &mut batch.columns {
            cells.pad_to(batch.lines.len());
        }
        Ok(batch.lines.len())
    }

    /// Moves to the start of the next object, and says whether there is one.
    fn find_object(&mut self) -> Result<bool> {
        loop {
            let rest = self.text.rest();
            let line = self.text.line;
            let length = match rest.chars().next() {
                None | Some('\r') if rest.len() < 2 && !self.text.is_complete => {
                    self.text.extend()?;
                    continue;
                }
                None if self.is_in_array => bail!(Invalid, "line {line}: the file ends before its array is closed"),
                None => return Ok(false),
                Some('{') => return Ok(true),
                Some('\r') if rest.starts_with("\r\n") => 2,
                // A comma too many or too few between objects leaves no doubt about the rows.
                Some(c @ (' ' | '\t' | '\r' | '\n' | ',' | '\u{feff}')) => c.len_utf8(),
                Some(bracket @ ('[' | ']')) if self.is_in_array == (bracket == ']') => {
                    self.is_in_array = !self.is_in_array;
                    1
                }
                _ => {
                    let shown: String = rest.chars().take_while(|c| !c.is_control()).take(20).collect();
                    bail!(Invalid, "line {line}: a row of JSON must be an object, but this starts with {shown:?}")
                }
            };
            self.text.consume(length, count_line_ends(&rest[..length]));
        }
    }
}

fn is_at_end(text: &str, error: &serde_json::Error) -> bool {
    let line_start: usize = text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    error.is_eof() || line_start + error.column() >= text.len()
}

fn add_row(batch: &mut TextBatch, keys: &mut KeyIndex, members: Members<'_>) -> Result<()> {
    let row = batch.lines.len();
    let mut likely = 0;
    for (name, value) in members.0 {
        let index = keys.index_of(&name, likely);
        if index == FIELDS_MAX {
            bail!(Invalid, "the objects have over {FIELDS_MAX} keys between them, and each would be a column");
        }
        if index == batch.columns.len() {
            batch.columns.push(Default::default());
        }
        let cells = &mut batch.columns[index];
        if cells.len() > row {
            bail!(Invalid, "the key {name:?} is in one object twice");
        }
        cells.pad_to(row);
        match value.as_bytes()[0] {
            b'n' => cells.push("", CellKind::Null),
            b'"' => cells.push(&split::string(value)?, CellKind::String),
            b'[' | b'{' => cells.push(value, CellKind::Nested),
            _ => cells.push(value, CellKind::Literal),
        }
        likely = index + 1;
    }
    Ok(())
}
