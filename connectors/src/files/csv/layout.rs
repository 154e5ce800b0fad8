//! Detects the separator and the header from the start of a file.
//!
//! Lines are skipped as a title only if what follows them is clearly a header. Any doubt is an error that names a flag,
//! as a wrong guess would drop rows.

use std::collections::BTreeMap;

use ticklane_core::{Error, Result, bail, err};

use super::error::split_error_at;
use crate::files::field::{FieldClass, classify_field};
use crate::files::options::ReadOptions;
use crate::format::csv::split::{Quoting, SplitError, TextLength, count_line_ends, split_row};

/// Of two that fit equally well the later is taken, as it is rarer within values.
const SEPARATORS: [u8; 4] = *b",|;\t";
const SAMPLE_ROWS_MAX: usize = 200;
/// How many rows a block of metadata above the header may have, if it is as wide as the table.
const METADATA_ROWS_MAX: usize = 10;

/// How a file is laid out.
pub(in crate::files) struct CsvLayout {
    pub separator: u8,
    /// The header's fields, trimmed. Without a header, all are empty.
    pub names: Vec<String>,
    /// The fields of a usual row. It differs from the header's where only one of them ends in separators.
    pub width: usize,
    /// Whether the header has spaces around its names, so that those around values are not data either.
    pub is_padded: bool,
    /// Whether the header cannot be mistaken for a row, so that it is skipped where it is repeated.
    pub is_header_distinct: bool,
    /// The line of the header, if there is text above it.
    pub header_line_after_title: Option<u64>,
    /// The length of all that precedes the first row.
    pub before_rows: TextLength,
}

/// A row of the sample that is not blank. It may be a title, the header or data.
struct SampleRow {
    line: u64,
    /// The length of the file up to its end.
    end: TextLength,
    fields: Vec<String>,
    is_padded: bool,
    follows_blank_line: bool,
    split_error: Option<SplitError>,
}

impl SampleRow {
    fn filled_fields(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_empty()).count()
    }

    fn is_all_words(&self) -> bool {
        self.fields.iter().all(|field| field.is_empty() || classify_field(field) == FieldClass::Word)
    }

    /// Its width without the empty fields at its end.
    fn used_width(&self) -> usize {
        self.fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1)
    }
}

/// The start of a file, as one separator splits it.
struct Sample {
    separator: u8,
    rows: Vec<SampleRow>,
}

/// How well a separator splits the sample. The better fit compares as greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TableFit {
    /// The rows of the usual width, less the others, from the first of that width on.
    score: isize,
    width: usize,
}

impl CsvLayout {
    pub fn detect(text: &str, is_complete: bool, options: &ReadOptions) -> Result<Self> {
        let hint = separator_line(text);
        let skipped = options.header_line.map_or(u64::from(hint.is_some()), |line| line.saturating_sub(1));
        let mut start = TextLength { bytes: 0, lines: skipped };
        for _ in 0..skipped {
            start.bytes += first_line(&text[start.bytes..]).1;
        }
        let split_by = |separator| Sample::new(text, is_complete, separator, start);
        let is_header_given = options.header_line.is_some() || options.no_header;
        let mut sample = match options.separator.or(hint) {
            Some(separator) => split_by(separator),
            None if split_by(b';').is_column_of_numbers() => split_by(b';'),
            None => {
                let samples = SEPARATORS.into_iter().map(split_by);
                let fits = samples.filter_map(|sample| Some((sample.fit(is_header_given)?, sample)));
                match fits.max_by_key(|(fit, _)| *fit) {
                    Some((_, sample)) => sample,
                    None => split_by(b','),
                }
            }
        };
        if sample.rows.is_empty() {
            match options.header_line {
                Some(line) => bail!(Invalid, "there is no header on line {line}"),
                None if is_complete => bail!(Invalid, "it is empty"),
                None => return Err(split_error_at(SplitError::Incomplete, 1)),
            }
        }
        let width = sample.fit(is_header_given).map_or(1, |fit| fit.width);
        let index = if is_header_given { 0 } else { sample.header(width)? };
        let is_header_distinct = !options.no_header && sample.is_clearly_header(index);
        let header = sample.rows.swap_remove(index);
        if let Some(error) = header.split_error {
            return Err(split_error_at(error, header.line));
        }
        let mut layout = Self {
            separator: sample.separator,
            width: if width >= header.used_width() { width } else { header.fields.len() },
            is_padded: header.is_padded,
            is_header_distinct,
            header_line_after_title: (index > 0).then_some(header.line),
            before_rows: header.end,
            names: header.fields,
        };
        if options.no_header {
            layout.names.fill(String::new());
            layout.before_rows = start;
            layout.is_padded = false;
        }
        Ok(layout)
    }
}

/// The first line without its end, and its length with its end.
fn first_line(text: &str) -> (&str, usize) {
    let Some(end) = text.find(['\n', '\r']) else { return (text, text.len()) };
    (&text[..end], end + if text[end..].starts_with("\r\n") { 2 } else { 1 })
}

/// The separator that a first line such as `sep=;` gives to Excel.
fn separator_line(text: &str) -> Option<u8> {
    let (key, rest) = first_line(text).0.trim_start_matches('"').split_once('=')?;
    let (&separator, rest) = rest.as_bytes().split_first()?;
    let is_all = rest.iter().all(|byte| [separator, b'"', b' ', b','].contains(byte));
    (key.eq_ignore_ascii_case("sep") && separator.is_ascii() && is_all).then_some(separator)
}

impl Sample {
    fn new(text: &str, is_complete: bool, separator: u8, start: TextLength) -> Self {
        let mut rows = Vec::new();
        let mut spans = Vec::new();
        let mut end = start;
        let mut follows_blank_line = false;
        while end.bytes < text.len() && rows.len() < SAMPLE_ROWS_MAX {
            let rest = &text[end.bytes..];
            let line = end.lines + 1;
            let split = split_row(rest, is_complete, separator, Quoting::Lenient, &mut spans);
            let (fields, length) = match split {
                Ok(length) => {
                    (spans.iter().map(|span| span.raw(rest).trim().replace("\"\"", "\"")).collect(), length.bytes)
                }
                Err(SplitError::Incomplete) if !rows.is_empty() => break,
                // It may be a title, or this may be the wrong separator.
                Err(_) => {
                    let (whole_line, length) = first_line(rest);
                    (vec![whole_line.to_owned()], length)
                }
            };
            let has_spaces = |text: &str| !text.trim().is_empty() && text.trim() != text;
            let is_padded = spans.iter().any(|span| !span.is_quoted && has_spaces(span.raw(rest)));
            end.bytes += length;
            end.lines += count_line_ends(&rest[..length]);
            let row = SampleRow { line, end, fields, is_padded, follows_blank_line, split_error: split.err() };
            follows_blank_line = row.filled_fields() == 0;
            if !follows_blank_line {
                rows.push(row);
            }
        }
        Self { separator, rows }
    }

    /// Whether it is one column whose commas, if it has any, are within numbers.
    fn is_column_of_numbers(&self) -> bool {
        let [header, rows @ ..] = &self.rows[..] else { return false };
        let is_number = |row: &SampleRow| {
            matches!(classify_field(&row.fields[0]), FieldClass::Number | FieldClass::Year | FieldClass::Null)
        };
        self.rows.iter().all(|row| row.fields.len() == 1)
            && !header.fields[0].contains([',', '\t', '|'])
            && rows.iter().all(is_number)
    }

    /// How well it forms a table of several columns, if it does at all.
    fn fit(&self, is_header_first: bool) -> Option<TableFit> {
        let mut counts = BTreeMap::new();
        for row in self.rows.iter().filter(|row| row.fields.len() > 1) {
            *counts.entry(row.fields.len()).or_insert(0) += 1;
        }
        let (width, count) = counts.into_iter().max_by_key(|&(_, count)| count)?;
        let first = self.rows.iter().position(|row| row.fields.len() == width)?;
        let score = 2 * count - (self.rows.len() - first) as isize;
        let stands_out = score > 0 && (count > 1 || self.rows[first].follows_blank_line);
        (self.rows[0].fields.len() > 1 || (stands_out && !is_header_first)).then_some(TableFit { score, width })
    }

    /// The classes of the values under a field, apart from NULLs.
    fn classes_below(&self, index: usize, column: usize) -> impl Iterator<Item = FieldClass> {
        let fields = self.rows[index + 1..].iter().filter_map(move |row| row.fields.get(column));
        fields.map(|field| classify_field(field)).filter(|class| *class != FieldClass::Null)
    }

    /// A field that shows a row to be a row. Years and dates can head columns, but not of years and dates.
    fn value_in(&self, index: usize) -> Option<&String> {
        let is_value = |&(column, field): &(usize, &String)| match classify_field(field) {
            FieldClass::Number => true,
            FieldClass::Word | FieldClass::Null => false,
            own_class => {
                self.classes_below(index, column).next().is_some()
                    && self.classes_below(index, column).all(|class| class == own_class)
            }
        };
        self.rows[index].fields.iter().enumerate().find(is_value).map(|(_, field)| field)
    }

    /// Whether a row is names, one of which stands over values that are mostly not words.
    fn is_clearly_header(&self, index: usize) -> bool {
        let Some(row) = self.rows.get(index) else { return false };
        let stands_out = |(column, field): (usize, &String)| {
            let lead: isize =
                self.classes_below(index, column).map(|class| if class == FieldClass::Word { -1 } else { 1 }).sum();
            lead > 0 && matches!(classify_field(field), FieldClass::Word | FieldClass::Year)
        };
        self.value_in(index).is_none() && row.fields.iter().enumerate().any(stands_out)
    }

    /// The index of the row that names the columns.
    fn header(&self, width: usize) -> Result<usize> {
        let index = if width == 1 { self.header_of_one_column()? } else { self.header_of_table(width)? };
        match self.value_in(index) {
            None => Ok(index),
            Some(value) => {
                let line = self.rows[index].line;
                bail!(
                    Invalid,
                    "line {line} holds {value:?}, and so looks like a row and not a header; \
                     give --no-header, or --header-line {line} if it does name the columns"
                )
            }
        }
    }

    /// With one column no width tells a title from the header, or the header from a row.
    fn header_of_one_column(&self) -> Result<usize> {
        let after_gap = self.rows.iter().take(METADATA_ROWS_MAX).skip(1).position(|row| row.follows_blank_line);
        let index = after_gap.map_or(1, |index| index + 1);
        let is_word = |row: &SampleRow| classify_field(&row.fields[0]) == FieldClass::Word;
        if !self.rows.get(..=index).is_some_and(|rows| rows.iter().all(is_word)) {
            return Ok(0);
        }
        let stands_alone = after_gap == Some(0);
        let is_phrase = self.rows[0].fields[0].contains(' ');
        let is_clear = self.is_clearly_header(index);
        if is_clear && (stands_alone || (is_phrase && after_gap.is_some())) {
            Ok(index)
        } else if stands_alone || (is_clear && is_phrase) {
            Err(self.ambiguous_header(0, index))
        } else {
            Ok(0)
        }
    }

    fn header_of_table(&self, width: usize) -> Result<usize> {
        let rows = &self.rows;
        let used_width = rows.iter().filter(|row| row.fields.len() == width).map(SampleRow::used_width).max();
        // Where only the rows end in separators, the header is narrower than they are.
        let is_wide = |row: &SampleRow| {
            (used_width.unwrap_or(0)..=width).contains(&row.used_width())
                && (row.filled_fields() > 1 || row.fields.len() == width)
        };
        let may_be_header = |index: usize| {
            let has_nulls = |row: &SampleRow| {
                row.fields.iter().any(|name| !name.is_empty() && classify_field(name) == FieldClass::Null)
            };
            self.is_clearly_header(index) && is_wide(&rows[index]) && !has_nulls(&rows[index])
        };
        let mut index = rows.iter().position(is_wide).unwrap_or(0);
        while may_be_header(index + 1) {
            let upper = &rows[index];
            let lower = &rows[index + 1];
            let is_comment = upper.fields[0].starts_with("# ");
            let names_groups = upper.filled_fields() + 1 < lower.filled_fields();
            let is_prose = upper.is_padded && !lower.is_padded && self.separator == b',';
            let is_dated = upper
                .fields
                .iter()
                .any(|field| matches!(classify_field(field), FieldClass::Year | FieldClass::DateTime));
            if is_comment
                || names_groups
                || (lower.is_all_words() && (lower.follows_blank_line || (is_prose && is_dated)))
            {
                index += 1;
            } else if lower.is_all_words() && (is_prose || is_dated) {
                return Err(self.ambiguous_header(index, index + 1));
            } else {
                break;
            }
        }
        // Metadata such as `Exported,2026-01-31`, which is as wide as a table of two columns.
        let follows_metadata =
            |&later: &usize| rows[later].follows_blank_line && rows[later].is_all_words() && may_be_header(later);
        if let Some(later) = (index + 1..rows.len().min(index + METADATA_ROWS_MAX)).find(follows_metadata) {
            let fits_table = |row: &SampleRow| {
                let mut classes = row.fields.iter().map(|field| classify_field(field)).enumerate();
                classes.any(|(column, own_class)| {
                    own_class != FieldClass::Word && self.classes_below(later, column).next() == Some(own_class)
                })
            };
            if rows[index + 1..later].iter().any(fits_table) {
                return Err(self.ambiguous_header(index, later));
            }
            return Ok(later);
        }

        let above = &rows[..index];
        let header = &rows[index];
        let Some(last) = above.last() else { return Ok(0) };
        if self.value_in(index).is_some() {
            // The header is one of those above, and reading on names the row that does not fit it.
            return Ok(above.iter().position(|row| row.filled_fields() > 1).unwrap_or(index));
        }
        // A comma in a value would be in quotes, but one column of text may well hold other separators.
        let is_title = |row: &SampleRow| {
            row.filled_fields() == 1 && (row.fields.len() > 1 || row.fields[0].contains(' ') || self.separator == b',')
        };
        let is_sure = header.follows_blank_line
            || self.is_clearly_header(index)
            || (above.iter().all(is_title) && (!header.is_padded || last.fields.len() > 1));
        if is_sure { Ok(index) } else { Err(self.ambiguous_header(0, index)) }
    }

    fn ambiguous_header(&self, first: usize, second: usize) -> Error {
        let first = self.rows[first].line;
        let second = self.rows[second].line;
        err!(
            Invalid,
            "the header may be line {first} or line {second}; give --header-line {first} or --header-line {second}"
        )
    }
}
