//! Splits a CSV file into batches of text columns.
//!
//! An empty field is NULL, `""` is empty text, and quotes always make a field text.

use std::io::BufRead;
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_array::builder::StringBuilder;
use csv_core::ReadFieldResult;
use ticklane_dataflows::{Result, bail, err};

const BATCH_ROWS_MAX: usize = 32 << 10;
const BATCH_BYTES_MAX: usize = 8 << 20;
const RECORD_BYTES_MAX: usize = 64 << 20;
const COLUMNS_MAX: usize = 10_000;

/// Some records, as one text column for each field.
pub(super) struct Texts {
    pub columns: Vec<ArrayRef>,
    /// The line on which each record starts.
    pub lines: Vec<u64>,
}

/// One record's fields.
#[derive(Default)]
struct Record {
    line: u64,
    bytes: Vec<u8>,
    /// Where each field ends, and whether it was in quotes.
    ends: Vec<(usize, bool)>,
}

impl Record {
    fn fields(&self) -> Result<impl Iterator<Item = (&str, bool)>> {
        let text = str::from_utf8(&self.bytes[..self.ends.last().map_or(0, |end| end.0)]).ok();
        let text = text.filter(|text| self.ends.iter().all(|end| text.is_char_boundary(end.0)));
        let text =
            text.ok_or_else(|| err!(Invalid, "line {} is not UTF-8; save the file in that encoding", self.line))?;
        let mut start = 0;
        Ok(self.ends.iter().map(move |&(end, quoted)| (&text[std::mem::replace(&mut start, end)..end], quoted)))
    }
}

pub(super) struct Records<R> {
    input: R,
    parser: csv_core::Reader,
    record: Record,
    /// The line ends that were skipped without the parser seeing them.
    skipped_lines: u64,
    /// Whether the last record ended in a carriage return, whose line feed may be yet to come.
    after_return: bool,
    pub names: Vec<String>,
}

fn unreadable(error: std::io::Error) -> ticklane_dataflows::Error {
    err!(Io, "cannot be read: {error}")
}

impl<R: BufRead> Records<R> {
    /// Reads the header.
    pub fn new(mut input: R) -> Result<Self> {
        if input.fill_buf().map_err(unreadable)?.starts_with("\u{feff}".as_bytes()) {
            input.consume(3);
        }
        let (parser, record) = (csv_core::Reader::new(), Record::default());
        let mut records = Self { input, parser, record, skipped_lines: 0, after_return: false, names: Vec::new() };
        if !records.read(false)? {
            bail!(Invalid, "it is empty; the first line must name the columns");
        }
        records.names = records.record.fields()?.map(|(name, _)| name.trim().to_owned()).collect();
        if let Some(number) = records.names.iter().position(String::is_empty) {
            bail!(Invalid, "line {}: column {} has no name", records.record.line, number + 1);
        }
        if let [only] = &records.names[..]
            && only.contains([';', '\t'])
        {
            bail!(
                Invalid,
                "line {}: the fields must be separated by commas, but the header is {only:?}",
                records.record.line
            );
        }
        Ok(records)
    }

    /// Reads the next record, and says whether there was one. With `blank_is_null`, so is an empty line.
    fn read(&mut self, blank_is_null: bool) -> Result<bool> {
        self.record.ends.clear();
        while let Some(&byte @ (b'\r' | b'\n')) = self.input.fill_buf().map_err(unreadable)?.first() {
            self.input.consume(1);
            self.record.line = self.parser.line() + self.skipped_lines;
            self.skipped_lines += u64::from(byte == b'\n');
            let ends_last_record = std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n';
            if blank_is_null && !ends_last_record {
                self.record.ends.push((0, false));
                return Ok(true);
            }
        }
        let record = &mut self.record;
        record.line = self.parser.line() + self.skipped_lines;
        let (mut length, mut quoted, mut quotes) = (0, None, 0);
        loop {
            let input = self.input.fill_buf().map_err(unreadable)?;
            let is_quoted = *quoted.get_or_insert(input.first() == Some(&b'"'));
            let (result, read, written) = self.parser.read_field(input, &mut record.bytes[length..]);
            if is_quoted {
                quotes += input[..read].iter().filter(|&&byte| byte == b'"').count();
            }
            self.after_return = input[..read].ends_with(b"\r");
            self.input.consume(read);
            length += written;
            match result {
                ReadFieldResult::End => return Ok(false),
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::OutputFull if length < RECORD_BYTES_MAX => record.bytes.resize(2 * length + 1024, 0),
                ReadFieldResult::OutputFull => bail!(
                    Invalid,
                    "line {} starts a row of over {RECORD_BYTES_MAX} bytes; is a quote not closed?",
                    record.line
                ),
                ReadFieldResult::Field { .. } if quotes % 2 == 1 => {
                    bail!(Invalid, "line {}: a quote is opened and not closed", record.line)
                }
                ReadFieldResult::Field { .. } if record.ends.len() == COLUMNS_MAX => {
                    bail!(Invalid, "line {} has over {COLUMNS_MAX} fields", record.line)
                }
                ReadFieldResult::Field { record_end } => {
                    record.ends.push((length, is_quoted));
                    (quoted, quotes) = (None, 0);
                    if record_end {
                        return Ok(true);
                    }
                }
            }
        }
    }

    /// Passes over some records.
    pub fn skip(&mut self, records: u64) -> Result<()> {
        (0..records).try_for_each(|_| self.read(self.names.len() == 1).map(drop))
    }

    /// The next records, if any are left. A field that is `null` without quotes is NULL.
    pub fn next(&mut self, null: &str) -> Result<Option<Texts>> {
        let mut columns: Vec<_> = self.names.iter().map(|_| StringBuilder::new()).collect();
        let (mut lines, mut bytes) = (Vec::new(), 0);
        while lines.len() < BATCH_ROWS_MAX && bytes < BATCH_BYTES_MAX && self.read(columns.len() == 1)? {
            let record = &self.record;
            if record.ends.len() != columns.len() {
                bail!(
                    Invalid,
                    "line {} has {} fields, but the header has {}",
                    record.line,
                    record.ends.len(),
                    columns.len()
                );
            }
            for (column, (field, quoted)) in columns.iter_mut().zip(record.fields()?) {
                column.append_option((quoted || !(field.is_empty() || field == null)).then_some(field));
                bytes += field.len() + 8;
            }
            lines.push(record.line);
        }
        Ok((!lines.is_empty()).then(|| Texts {
            columns: columns.iter_mut().map(|column| Arc::new(column.finish()) as ArrayRef).collect(),
            lines,
        }))
    }
}
