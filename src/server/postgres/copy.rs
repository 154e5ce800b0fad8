//! The three layouts of `COPY`'s rows: text, CSV and binary. Rows may arrive cut at any byte.

use std::borrow::Cow;

use arrow_array::RecordBatch;
use arrow_array::builder::StringBuilder;
use ticklane_core::Error;
use ticklane_core::schema::{Column, ConversionError};
use ticklane_sql::PgType;

use super::decode::{self, binary_to_text, to_column};
use super::encode::put_quoted;
use super::failure::{Answer, refuse};
use super::lexer::unescape;
use super::wire::{Fields, utf8};

/// A signature, no flags, and no extension.
pub const BINARY_HEADER: &[u8; 19] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
pub const BINARY_TRAILER: [u8; 2] = [0xff; 2];
const END_MARKER: &[u8] = b"\\.";
const NULL_BYTES_MAX: usize = 64;
/// About how much input becomes one batch.
const BATCH_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Layout {
    #[default]
    Text,
    Csv,
    Binary,
}

impl Layout {
    pub fn named(name: &str) -> Answer<Self> {
        match name.to_ascii_lowercase().as_str() {
            "text" => Ok(Self::Text),
            "csv" => Ok(Self::Csv),
            "binary" => Ok(Self::Binary),
            _ => Err(refuse!(BAD_SETTING, "the FORMAT of COPY is text, csv or binary")),
        }
    }
}

/// The options of a `COPY`, as far as it gives them.
#[derive(Clone, Default)]
pub struct CopyFormat {
    pub layout: Layout,
    pub has_header: bool,
    pub delimiter: Option<u8>,
    pub quote: Option<u8>,
    pub escape: Option<u8>,
    pub null: Option<String>,
}

impl CopyFormat {
    pub fn check(&self) -> Answer<()> {
        let delimiter = self.delimiter();
        let problem = match self.layout {
            Layout::Binary if self.has_header || self.delimiter.is_some() || self.null.is_some() => {
                "the binary format has no HEADER, DELIMITER or NULL"
            }
            Layout::Text | Layout::Binary if self.quote.or(self.escape).is_some() => {
                "only CSV has a QUOTE or an ESCAPE"
            }
            Layout::Text if delimiter.is_ascii_alphanumeric() || END_MARKER.contains(&delimiter) => {
                "the DELIMITER of the text format cannot be a letter, a digit, a period or a backslash"
            }
            Layout::Csv if delimiter == self.quote() || self.null().contains(&self.quote()) => {
                "the QUOTE cannot be the DELIMITER, or a part of NULL"
            }
            _ if self.null().len() > NULL_BYTES_MAX
                || self.null().iter().any(|it| [delimiter, b'\r', b'\n'].contains(it)) =>
            {
                "NULL must be short, with no DELIMITER or line break"
            }
            _ => return Ok(()),
        };
        Err(refuse!(BAD_SETTING, "{problem}"))
    }

    pub fn delimiter(&self) -> u8 {
        self.delimiter.unwrap_or(if self.layout == Layout::Csv { b',' } else { b'\t' })
    }

    fn quote(&self) -> u8 {
        self.quote.unwrap_or(b'"')
    }

    fn escape(&self) -> u8 {
        self.escape.unwrap_or(self.quote())
    }

    pub fn null(&self) -> &[u8] {
        self.null.as_deref().unwrap_or(if self.layout == Layout::Csv { "" } else { "\\N" }).as_bytes()
    }

    /// Writes a value of text or CSV that is not NULL.
    pub fn put_value(&self, text: &[u8], out: &mut Vec<u8>) {
        let delimiter = self.delimiter();
        if self.layout == Layout::Csv {
            let is_special = |byte: &u8| [delimiter, self.quote(), b'\n', b'\r'].contains(byte);
            if text == self.null() || text == END_MARKER || text.iter().any(is_special) {
                put_quoted(text, self.quote(), self.escape(), out);
            } else {
                out.extend_from_slice(text);
            }
            return;
        }
        for &byte in text {
            match byte {
                8..=13 => out.extend([b'\\', b"btnvfr"[usize::from(byte - 8)]]),
                _ if byte == b'\\' || byte == delimiter => out.extend([b'\\', byte]),
                _ => out.push(byte),
            }
        }
    }

    /// The index of the first `end` that is not quoted or escaped. `scan` says how far an earlier search of `text` came.
    fn find(&self, end: u8, text: &[u8], scan: &mut Scan) -> Option<usize> {
        let (is_csv, quote, escape) = (self.layout == Layout::Csv, self.quote(), self.escape());
        while let Some(&byte) = text.get(scan.index) {
            scan.index += 1;
            if std::mem::take(&mut scan.is_escaped) {
                continue;
            }
            if is_csv && byte == quote {
                scan.is_quoted = !scan.is_quoted;
            } else if byte == end && !scan.is_quoted {
                return Some(std::mem::take(scan).index - 1);
            } else {
                scan.is_escaped = if is_csv { scan.is_quoted && byte == escape } else { byte == b'\\' };
            }
        }
        None
    }

    /// The value that a field of text or CSV stands for.
    fn value<'a>(&self, field: &'a [u8]) -> Option<Cow<'a, [u8]>> {
        let (quote, escape) = (self.quote(), self.escape());
        Some(match self.layout {
            _ if field == self.null() => return None,
            Layout::Text if field.contains(&b'\\') => unescape(field).into(),
            Layout::Csv if field.contains(&quote) => {
                let (mut value, mut is_quoted) = (Vec::new(), false);
                let mut bytes = field.iter().copied().peekable();
                while let Some(byte) = bytes.next() {
                    match bytes.next_if(|&next| is_quoted && byte == escape && (next == quote || next == escape)) {
                        Some(escaped) => value.push(escaped),
                        None if byte == quote => is_quoted = !is_quoted,
                        None => value.push(byte),
                    }
                }
                value.into()
            }
            _ => field.into(),
        })
    }
}

#[derive(Default)]
struct Scan {
    index: usize,
    is_quoted: bool,
    is_escaped: bool,
}

/// Turns the data of a `COPY … FROM STDIN` into batches.
pub struct CopyReader {
    format: CopyFormat,
    columns: Vec<Column>,
    /// The input, of which the part before `start` has been read.
    input: Vec<u8>,
    start: usize,
    scan: Scan,
    awaits_header: bool,
    has_ended: bool,
    /// How many rows are in the batches that have been returned.
    pub rows: usize,
}

impl CopyReader {
    pub fn new(format: CopyFormat, columns: Vec<Column>) -> Self {
        let awaits_header = format.has_header || format.layout == Layout::Binary;
        Self {
            format,
            columns,
            input: Vec::new(),
            start: 0,
            scan: Scan::default(),
            awaits_header,
            has_ended: false,
            rows: 0,
        }
    }

    pub fn push(&mut self, data: &[u8]) {
        self.input.drain(..std::mem::take(&mut self.start));
        self.input.extend_from_slice(data);
    }

    pub fn unread_bytes(&self) -> usize {
        self.input.len() - self.start
    }

    /// The most memory that reading what has arrived can take.
    pub fn bytes_needed(&self) -> usize {
        let has_arrays = self.columns.iter().any(|column| PgType::of(&column.data_type).is_array);
        let parsed = if has_arrays { decode::ARRAY_COPIES } else { decode::COPIES };
        2 * self.input.len() + parsed * self.unread_bytes()
    }

    /// The next rows, unless too few have arrived. With `is_last`, no more will.
    pub fn next_batch(&mut self, is_last: bool) -> Answer<Option<RecordBatch>> {
        if !is_last && self.unread_bytes() < BATCH_BYTES {
            return Ok(None);
        }
        let mut texts: Vec<_> = self.columns.iter().map(|_| StringBuilder::with_capacity(0, 0)).collect();
        // A short row can stand for a large one, if its vectors are NULL.
        let row_bytes: usize = self.columns.iter().map(crate::proxy::filled_bytes).sum();
        let (start, mut rows) = (self.start, 0);
        while !self.has_ended && self.start - start + rows * row_bytes < BATCH_BYTES {
            let read = match self.format.layout {
                Layout::Binary => self.read_binary_row(&mut texts),
                _ => self.read_line(&mut texts, is_last),
            };
            if !read.map_err(|failure| failure.at(format_args!("row {}", self.rows + rows + 1)))? {
                break;
            }
            rows += 1;
        }
        if rows == 0 {
            return match (self.unread_bytes(), self.has_ended) {
                (1.., true) => {
                    Err(refuse!(BAD_COPY, "there is data after the end marker, which follows row {}", self.rows))
                }
                (1.., false) if is_last => Err(refuse!(BAD_COPY, "the data ends inside row {}", self.rows + 1)),
                _ => Ok(None),
            };
        }
        let mut columns = Vec::new();
        for (column, texts) in self.columns.iter().zip(&mut texts) {
            let renumber =
                |failed: ConversionError| ConversionError { row: failed.row.map(|row| self.rows + row), ..failed };
            columns.push((
                &column.name,
                to_column(&texts.finish(), column).map_err(renumber).map_err(Error::from)?,
                true,
            ));
        }
        self.rows += rows;
        Ok(Some(RecordBatch::try_from_iter_with_nullable(columns)?))
    }

    /// Returns whether there was a whole row.
    fn read_line(&mut self, texts: &mut [StringBuilder], is_last: bool) -> Answer<bool> {
        let rest = &self.input[self.start..];
        let length = match self.format.find(b'\n', rest, &mut self.scan) {
            Some(length) => length,
            None if is_last && !rest.is_empty() && !self.scan.is_quoted => std::mem::take(&mut self.scan).index,
            None => return Ok(false),
        };
        self.start += rest.len().min(length + 1);
        let mut line = Some(rest[..length].strip_suffix(b"\r").unwrap_or(&rest[..length]));
        self.has_ended = line == Some(END_MARKER);
        if self.has_ended {
            return Ok(false);
        }
        if std::mem::take(&mut self.awaits_header) {
            return self.read_line(texts, is_last);
        }
        let count = texts.len();
        for (index, texts) in texts.iter_mut().enumerate() {
            let rest = line.ok_or_else(|| refuse!(BAD_COPY, "it has {index} values for {count} columns"))?;
            let end = self.format.find(self.format.delimiter(), rest, &mut Scan::default());
            line = end.map(|end| &rest[end + 1..]);
            texts
                .append_option(self.format.value(&rest[..end.unwrap_or(rest.len())]).as_deref().map(utf8).transpose()?);
        }
        line.map_or(Ok(true), |_| Err(refuse!(BAD_COPY, "it has more values than the {count} columns")))
    }

    /// Returns whether there was a whole row.
    fn read_binary_row(&mut self, texts: &mut [StringBuilder]) -> Answer<bool> {
        let mut fields = Fields(&self.input[self.start..]);
        if self.awaits_header {
            let Ok(header) = fields.take(BINARY_HEADER.len()) else { return Ok(false) };
            if header != BINARY_HEADER {
                return Err(refuse!(BAD_COPY, "the data does not start with the header of the binary format"));
            }
            self.awaits_header = false;
            self.start += header.len();
        }
        let Ok(count) = fields.u16() else { return Ok(false) };
        self.has_ended = count.to_be_bytes() == BINARY_TRAILER;
        if !self.has_ended {
            if usize::from(count) != texts.len() {
                return Err(refuse!(BAD_COPY, "it has {count} values for {} columns", texts.len()));
            }
            let Ok(values) = (0..count).map(|_| fields.value()).collect::<Answer<Vec<_>>>() else { return Ok(false) };
            for ((value, column), texts) in values.into_iter().zip(&self.columns).zip(texts) {
                texts.append_option(value.map(|it| binary_to_text(it, PgType::of(&column.data_type))).transpose()?);
            }
        }
        self.start = self.input.len() - fields.0.len();
        Ok(!self.has_ended)
    }
}
