//! Objects of JSON, one after another or in arrays. Each is a row, and each key a column.
//!
//! Only one object is parsed at a time, so an array of any length takes no more memory than JSON Lines.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;

use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;
use ticklane_core::{Result, bail, err};

use super::cells::{COLUMNS_MAX, CellKind, TextBatch};
use super::text::{TextReader, count_line_ends};

/// Whether a file that starts so is meant as JSON. A header may start with a bracket too: `[id],[name]`.
pub(super) fn is_json(text: &str) -> bool {
    let is_remark = |line: &&str| ["//", "#", "```"].iter().any(|start| line.starts_with(start));
    let remarks: usize = text.split_inclusive('\n').take_while(is_remark).map(str::len).sum();
    let text = text[remarks..].trim_start();
    let mut signs = text.chars().filter(|sign| !sign.is_whitespace());
    match (signs.next(), signs.next()) {
        (Some('{'), None | Some('"' | '\'' | '}')) | (Some('['), None | Some('{' | '[' | ']')) => true,
        (Some('['), _) => serde_json::from_str::<IgnoredAny>(text).map_or_else(|error| error.is_eof(), |_| true),
        _ => false,
    }
}

/// The keys seen so far, in the order in which they first came.
#[derive(Default)]
struct Keys {
    names: Vec<String>,
    numbers: HashMap<String, usize>,
}

impl Keys {
    /// Keys mostly come in one order, so the likely one is tried first.
    fn number(&mut self, name: &str, likely: usize) -> usize {
        if self.names.get(likely).is_some_and(|known| known == name) {
            return likely;
        }
        self.numbers.get(name).copied().unwrap_or_else(|| {
            self.numbers.insert(name.to_owned(), self.names.len());
            self.names.push(name.to_owned());
            self.names.len() - 1
        })
    }
}

pub(super) struct JsonReader {
    text: TextReader,
    is_in_array: bool,
    keys: Keys,
}

impl JsonReader {
    /// Starts with the columns that an earlier reading has found, if any.
    pub fn new(text: TextReader, names: &[String]) -> Self {
        let mut keys = Keys::default();
        names.iter().for_each(|name| _ = keys.number(name, usize::MAX));
        Self { text, is_in_array: false, keys }
    }

    pub fn into_names(self) -> Vec<String> {
        self.keys.names
    }

    /// Reads the next rows. At the end there are none.
    pub fn fill(&mut self, batch: &mut TextBatch, rows_max: usize) -> Result<()> {
        batch.reset(self.keys.names.len());
        while batch.has_room(rows_max) && self.find_object()? {
            let (rest, line) = (self.text.rest(), self.text.line);
            let mut objects = serde_json::Deserializer::from_str(rest).into_iter::<Members<'_>>();
            match objects.next().transpose() {
                Ok(members) => {
                    let length = objects.byte_offset();
                    let added = add_row(batch, &mut self.keys, members.unwrap_or_default());
                    added.map_err(|error| error.at(format_args!("line {line}")))?;
                    batch.end_row(line, length);
                    self.text.consume(length, count_line_ends(&rest[..length]));
                }
                // A number that is cut at the end of the window is reported as a bad one, so any fault there is retried.
                Err(error) if !self.text.is_complete && is_at_end(rest, &error) => self.text.extend()?,
                Err(error) if error.is_eof() => bail!(Invalid, "line {line}: the file ends within this object"),
                Err(error) => {
                    let cause = error.to_string();
                    let cause = cause.split(" at line ").next().unwrap_or_default();
                    bail!(Invalid, "line {} is not valid JSON: {cause}", line + error.line() as u64 - 1)
                }
            }
        }
        batch.columns.iter_mut().for_each(|cells| cells.pad_to(batch.lines.len()));
        Ok(())
    }

    /// Moves to the start of the next object, and says whether there is one.
    fn find_object(&mut self) -> Result<bool> {
        loop {
            let (rest, line) = (self.text.rest(), self.text.line);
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
                Some(sign @ (' ' | '\t' | '\r' | '\n' | ',' | '\u{feff}')) => sign.len_utf8(),
                Some(bracket @ ('[' | ']')) if self.is_in_array == (bracket == ']') => {
                    self.is_in_array = !self.is_in_array;
                    1
                }
                _ => {
                    let shown: String = rest.chars().take_while(|sign| !sign.is_control()).take(20).collect();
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

fn add_row(batch: &mut TextBatch, keys: &mut Keys, members: Members<'_>) -> Result<()> {
    let (row, mut likely) = (batch.lines.len(), 0);
    for (key, value) in members.0 {
        let name = unquote(key.get())?;
        let number = keys.number(&name, likely);
        if number == COLUMNS_MAX {
            bail!(Invalid, "the objects have over {COLUMNS_MAX} keys between them, and each would be a column");
        }
        if number == batch.columns.len() {
            batch.columns.push(Default::default());
        }
        let (cells, value) = (&mut batch.columns[number], value.get());
        if cells.len() > row {
            bail!(Invalid, "the key {name:?} is in one object twice");
        }
        cells.pad_to(row);
        match value.as_bytes()[0] {
            b'n' => cells.push("", CellKind::Null),
            b'"' => cells.push(&unquote(value)?, CellKind::String),
            b'[' | b'{' => cells.push(value, CellKind::Nested),
            _ => cells.push(value, CellKind::Literal),
        }
        likely = number + 1;
    }
    Ok(())
}

fn unquote(string: &str) -> Result<Cow<'_, str>> {
    if !string.contains('\\') {
        return Ok(string[1..string.len() - 1].into());
    }
    serde_json::from_str(string).map(Cow::Owned).map_err(|_| err!(Invalid, "a string has half of a \\u pair"))
}

/// An object's keys and values, as they are written.
#[derive(Default)]
struct Members<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::with_capacity(32)))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
