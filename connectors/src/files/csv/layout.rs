//! Finds the separator and the header from the start of a file.
//!
//! Lines are passed over as a title only if what follows them is plainly a header. In doubt it asks for a flag,
//! as a wrong guess would drop rows.

use std::collections::BTreeMap;

use ticklane_core::{Error, Result, bail, err};

use super::record::{SplitError, split};
use crate::files::Options;
use crate::files::text::count_line_ends;
use crate::files::values::{FieldClass, classify_field};

/// Of two that fit alike the later is taken, as it is rarer within values.
const SEPARATORS: [u8; 4] = *b",|;\t";
const RECORDS_MAX: usize = 200;
/// How many records a block of details above the header may have, if it is as wide as the table.
const DETAILS_MAX: usize = 10;

/// How a file is laid out.
pub(in crate::files) struct CsvLayout {
    pub separator: u8,
    /// The header's fields, trimmed. Without a header, all are empty.
    pub names: Vec<String>,
    /// The fields of a usual row. It differs from the header's where only one of them ends in separators.
    pub width: usize,
    /// Whether the header has spaces round its names, so that those round values are no data either.
    pub is_padded: bool,
    /// Whether the header cannot be mistaken for a row, so that it is no row where it comes again.
    pub is_distinct: bool,
    /// The line of the header, if there is text above it.
    pub title_until: Option<u64>,
    /// The bytes and the lines before the first row.
    pub start: (usize, u64),
}

/// A record that is not blank.
struct Record {
    line: u64,
    /// The bytes and the lines up to its end.
    end: (usize, u64),
    fields: Vec<String>,
    is_padded: bool,
    follows_gap: bool,
    split_error: Option<SplitError>,
}

impl Record {
    fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_empty()).count()
    }

    fn is_all_words(&self) -> bool {
        self.fields.iter().all(|field| field.is_empty() || classify_field(field) == FieldClass::Word)
    }

    /// Its width without the empty fields at its end.
    fn extent(&self) -> usize {
        self.fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1)
    }
}

/// The start of a file, as one separator splits it.
struct Sample {
    separator: u8,
    records: Vec<Record>,
}

impl CsvLayout {
    pub fn detect(text: &str, is_complete: bool, options: &Options) -> Result<Self> {
        let hint = separator_line(text);
        let skipped = options.header_line.map_or(u64::from(hint.is_some()), |line| line.saturating_sub(1));
        let start = ((0..skipped).fold(0, |at, _| at + line_length(&text[at..]).1).min(text.len()), skipped);
        let split_by = |separator| Sample::new(text, is_complete, separator, start);
        let is_header_given = options.header_line.is_some() || options.no_header;
        let mut sample = match options.separator.or(hint) {
            Some(separator) => split_by(separator),
            None if split_by(b';').is_column_of_numbers() => split_by(b';'),
            None => {
                let samples = SEPARATORS.into_iter().map(split_by);
                let fits = samples.filter_map(|sample| Some((sample.fit(is_header_given)?, sample)));
                fits.max_by_key(|(fit, _)| *fit).map_or_else(|| split_by(b','), |(_, sample)| sample)
            }
        };
        if sample.records.is_empty() {
            match options.header_line {
                Some(line) => bail!(Invalid, "there is no header on line {line}"),
                None if is_complete => bail!(Invalid, "it is empty"),
                None => return Err(SplitError::Incomplete.at(1)),
            }
        }
        let width = sample.fit(is_header_given).map_or(1, |(_, width)| width);
        let number = if is_header_given { 0 } else { sample.header(width)? };
        let is_distinct = !options.no_header && sample.is_plainly_header(number);
        let header = sample.records.swap_remove(number);
        if let Some(split_error) = header.split_error {
            return Err(split_error.at(header.line));
        }
        let mut layout = Self {
            separator: sample.separator,
            width: if width >= header.extent() { width } else { header.fields.len() },
            is_padded: header.is_padded,
            is_distinct,
            title_until: (number > 0).then_some(header.line),
            start: header.end,
            names: header.fields,
        };
        if options.no_header {
            layout.names.fill(String::new());
            (layout.start, layout.is_padded) = (start, false);
        }
        Ok(layout)
    }
}

/// The length of the first line, without its end and with it.
fn line_length(text: &str) -> (usize, usize) {
    let end = text.find(['\n', '\r']).unwrap_or(text.len());
    (end, text.len().min(end + 1 + usize::from(text[end..].starts_with("\r\n"))))
}

/// The separator that a first line such as `sep=;` gives to Excel.
fn separator_line(text: &str) -> Option<u8> {
    let (key, rest) = text[..line_length(text).0].trim_start_matches('"').split_once('=')?;
    let (&separator, rest) = rest.as_bytes().split_first()?;
    let is_all = rest.iter().all(|byte| [separator, b'"', b' ', b','].contains(byte));
    (key.eq_ignore_ascii_case("sep") && separator.is_ascii() && is_all).then_some(separator)
}

impl Sample {
    fn new(text: &str, is_complete: bool, separator: u8, (mut at, mut lines): (usize, u64)) -> Self {
        let (mut records, mut spans, mut follows_gap) = (Vec::new(), Vec::new(), false);
        while at < text.len() && records.len() < RECORDS_MAX {
            let (rest, line) = (&text[at..], lines + 1);
            let (length, fields, split_error) = match split(rest, is_complete, separator, &mut spans) {
                Ok((length, _)) => {
                    (length, spans.iter().map(|span| span.of(rest).trim().replace("\"\"", "\"")).collect(), None)
                }
                Err(SplitError::Incomplete) if !records.is_empty() => break,
                // It may be a title, or this may be the wrong separator.
                Err(split_error) => {
                    (line_length(rest).1, vec![rest[..line_length(rest).0].to_owned()], Some(split_error))
                }
            };
            let has_spaces = |text: &str| !text.trim().is_empty() && text.trim() != text;
            let is_padded = spans.iter().any(|span| !span.is_quoted && has_spaces(span.of(rest)));
            (at, lines) = (at + length, lines + count_line_ends(&rest[..length]));
            let record = Record { line, end: (at, lines), fields, is_padded, follows_gap, split_error };
            follows_gap = record.filled() == 0;
            records.extend((!follows_gap).then_some(record));
        }
        Self { separator, records }
    }

    /// Whether it is one column whose commas, if it has any, are within numbers.
    fn is_column_of_numbers(&self) -> bool {
        let [header, rows @ ..] = &self.records[..] else { return false };
        let is_number = |row: &Record| {
            matches!(classify_field(&row.fields[0]), FieldClass::Number | FieldClass::Year | FieldClass::Null)
        };
        self.records.iter().all(|record| record.fields.len() == 1)
            && !header.fields[0].contains([',', '\t', '|'])
            && rows.iter().all(is_number)
    }

    /// How well it is a table of several columns, and their number.
    fn fit(&self, is_header_first: bool) -> Option<(isize, usize)> {
        let mut counts = BTreeMap::new();
        for record in self.records.iter().filter(|record| record.fields.len() > 1) {
            *counts.entry(record.fields.len()).or_insert(0) += 1;
        }
        let (width, count) = counts.into_iter().max_by_key(|&(_, count)| count)?;
        let first = self.records.iter().position(|record| record.fields.len() == width)?;
        let score = 2 * count - (self.records.len() - first) as isize;
        let stands_out = score > 0 && (count > 1 || self.records[first].follows_gap);
        (self.records[0].fields.len() > 1 || (stands_out && !is_header_first)).then_some((score, width))
    }

    /// How the values under a field look, apart from NULLs.
    fn below(&self, number: usize, column: usize) -> impl Iterator<Item = FieldClass> {
        let fields = self.records[number + 1..].iter().filter_map(move |record| record.fields.get(column));
        fields.map(|field| classify_field(field)).filter(|classify_field| *classify_field != FieldClass::Null)
    }

    /// A field that shows a record to be a row. Years and dates can head columns, but not of years and dates.
    fn value_in(&self, number: usize) -> Option<&String> {
        let is_value = |&(column, field): &(usize, &String)| match classify_field(field) {
            FieldClass::Number => true,
            FieldClass::Word | FieldClass::Null => false,
            own => {
                self.below(number, column).next().is_some()
                    && self.below(number, column).all(|classify_field| classify_field == own)
            }
        };
        self.records[number].fields.iter().enumerate().find(is_value).map(|(_, field)| field)
    }

    /// Whether a record is names, one of which stands over values that are mostly no words.
    fn is_plainly_header(&self, number: usize) -> bool {
        let Some(record) = self.records.get(number) else { return false };
        let stands_out = |(column, field): (usize, &String)| {
            let lead: isize = self
                .below(number, column)
                .map(|classify_field| if classify_field == FieldClass::Word { -1 } else { 1 })
                .sum();
            lead > 0 && matches!(classify_field(field), FieldClass::Word | FieldClass::Year)
        };
        self.value_in(number).is_none() && record.fields.iter().enumerate().any(stands_out)
    }

    /// The number of the record that names the columns.
    fn header(&self, width: usize) -> Result<usize> {
        let number = if width == 1 { self.header_of_one_column()? } else { self.header_of_table(width)? };
        match self.value_in(number) {
            None => Ok(number),
            Some(value) => {
                let line = self.records[number].line;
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
        let after_gap = self.records.iter().take(DETAILS_MAX).skip(1).position(|record| record.follows_gap);
        let number = after_gap.map_or(1, |number| number + 1);
        let is_word = |record: &Record| classify_field(&record.fields[0]) == FieldClass::Word;
        if !self.records.get(..=number).is_some_and(|records| records.iter().all(is_word)) {
            return Ok(0);
        }
        let (stands_alone, has_words) = (after_gap == Some(0), self.records[0].fields[0].contains(' '));
        match self.is_plainly_header(number) {
            true if stands_alone || (has_words && after_gap.is_some()) => Ok(number),
            true if has_words => Err(self.doubt(0, number)),
            false if stands_alone => Err(self.doubt(0, number)),
            _ => Ok(0),
        }
    }

    fn header_of_table(&self, width: usize) -> Result<usize> {
        let records = &self.records;
        let extent = records.iter().filter(|record| record.fields.len() == width).map(Record::extent).max();
        // Where only the rows end in separators, the header is narrower than they are.
        let is_wide = |record: &Record| {
            (extent.unwrap_or(0)..=width).contains(&record.extent())
                && (record.filled() > 1 || record.fields.len() == width)
        };
        let may_be_header = |number: usize| {
            let has_nulls = |record: &Record| {
                record.fields.iter().any(|name| !name.is_empty() && classify_field(name) == FieldClass::Null)
            };
            self.is_plainly_header(number) && is_wide(&records[number]) && !has_nulls(&records[number])
        };
        let mut number = records.iter().position(is_wide).unwrap_or(0);
        while may_be_header(number + 1) {
            let (upper, lower) = (&records[number], &records[number + 1]);
            let is_comment = upper.fields[0].starts_with("# ");
            let names_groups = upper.filled() + 1 < lower.filled();
            let is_prose = upper.is_padded && !lower.is_padded && self.separator == b',';
            let is_dated = upper
                .fields
                .iter()
                .any(|field| matches!(classify_field(field), FieldClass::Year | FieldClass::DateTimeParts));
            if is_comment || names_groups || (lower.is_all_words() && (lower.follows_gap || (is_prose && is_dated))) {
                number += 1;
            } else if lower.is_all_words() && (is_prose || is_dated) {
                return Err(self.doubt(number, number + 1));
            } else {
                break;
            }
        }
        // Details such as `Exported,2026-01-31`, which are as wide as a table of two columns.
        let is_after_details =
            |&later: &usize| records[later].follows_gap && records[later].is_all_words() && may_be_header(later);
        if let Some(later) = (number + 1..records.len().min(number + DETAILS_MAX)).find(is_after_details) {
            let fits_table = |row: &Record| {
                let mut looks = row.fields.iter().map(|field| classify_field(field)).enumerate();
                looks.any(|(column, own)| own != FieldClass::Word && self.below(later, column).next() == Some(own))
            };
            return match records[number + 1..later].iter().any(fits_table) {
                true => Err(self.doubt(number, later)),
                false => Ok(later),
            };
        }

        let (above, header) = (&records[..number], &records[number]);
        let Some(last) = above.last() else { return Ok(0) };
        if self.value_in(number).is_some() {
            // The header is one of those above, and reading on names the row that does not fit it.
            return Ok(above.iter().position(|record| record.filled() > 1).unwrap_or(number));
        }
        // A comma in a value would be in quotes, but one column of text may well hold other separators.
        let is_title = |record: &Record| {
            record.filled() == 1
                && (record.fields.len() > 1 || record.fields[0].contains(' ') || self.separator == b',')
        };
        let is_sure = header.follows_gap
            || self.is_plainly_header(number)
            || (above.iter().all(is_title) && (!header.is_padded || last.fields.len() > 1));
        if is_sure { Ok(number) } else { Err(self.doubt(0, number)) }
    }

    fn doubt(&self, first: usize, second: usize) -> Error {
        let (first, second) = (self.records[first].line, self.records[second].line);
        err!(
            Invalid,
            "the header may be line {first} or line {second}; give --header-line {first} or --header-line {second}"
        )
    }
}
