//! Splits one row of CSV into fields without copying them, for Kafka records and for files.
//!
//! CSV libraries hide whether a field was quoted, which tells NULL from empty text, and they silently accept a stray
//! quote. Here that is an error.

use std::borrow::Cow;

/// The most fields that a row may have.
pub(crate) const FIELDS_MAX: usize = 10_000;

/// Where quotes may stand.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Quoting {
    /// As in RFC 4180: a quoted field starts and ends with its quotes.
    Strict,
    /// Spaces may surround a quoted field. Between tabs, text such as `"Heroes" live` is also taken as it is.
    Lenient,
}

/// The position of a field in its row, without any quotes around it.
#[derive(Clone, Copy)]
pub(crate) struct FieldSpan {
    start: usize,
    end: usize,
    pub is_quoted: bool,
}

impl FieldSpan {
    /// Its text in `row`, in which quotes are still doubled.
    pub fn raw(self, row: &str) -> &str {
        &row[self.start..self.end]
    }

    /// Its value in `row`.
    #[inline]
    pub fn unescaped(self, row: &str) -> Cow<'_, str> {
        let raw = self.raw(row);
        if self.is_quoted && raw.contains('"') { raw.replace("\"\"", "\"").into() } else { raw.into() }
    }

    pub fn is_blank(self, row: &str) -> bool {
        !self.is_quoted && self.raw(row).trim_start().is_empty()
    }
}

/// A length of text.
#[derive(Clone, Copy, Default)]
pub(crate) struct TextLength {
    pub bytes: usize,
    pub lines: u64,
}

#[derive(Clone, Copy)]
pub(crate) enum SplitError {
    /// The row may continue beyond the text at hand.
    Incomplete,
    UnclosedQuote,
    /// Text follows a closing quote.
    StrayQuote,
    TooManyFields,
}

/// Fills `fields` with those of the row that `text` starts with, and returns the row's length with its line end.
///
/// `is_complete` says that no more text follows.
pub(crate) fn split_row(
    text: &str,
    is_complete: bool,
    separator: u8,
    quoting: Quoting,
    fields: &mut Vec<FieldSpan>,
) -> Result<TextLength, SplitError> {
    let bytes = text.as_bytes();
    let ends_field = |byte: u8| byte == separator || byte == b'\n' || byte == b'\r';
    let field_end = |from: usize| bytes[from..].iter().position(|&b| ends_field(b)).map_or(bytes.len(), |n| from + n);
    let allows_padding = quoting == Quoting::Lenient && separator != b' ';
    let skip_padding = |from: usize| from + bytes[from..].iter().take_while(|&&b| allows_padding && b == b' ').count();
    let allows_bare_quotes = quoting == Quoting::Lenient && separator == b'\t';
    let mut start = 0;
    let mut lines = 1;
    fields.clear();
    loop {
        let open = skip_padding(start);
        let mut end = field_end(open);
        let mut field = FieldSpan { start, end, is_quoted: false };
        if bytes.get(open) == Some(&b'"') {
            let Some(close) = closing_quote(text, open + 1) else {
                return Err(if is_complete { SplitError::UnclosedQuote } else { SplitError::Incomplete });
            };
            let after = skip_padding(close + 1);
            if bytes.get(after).is_none_or(|&byte| ends_field(byte)) {
                field = FieldSpan { start: open + 1, end: close, is_quoted: true };
                end = after;
                lines += count_line_ends(field.raw(text));
            } else if !allows_bare_quotes || close > end || bytes[close - 1] == b'\\' {
                return Err(SplitError::StrayQuote);
            }
        }
        if fields.len() == FIELDS_MAX {
            return Err(SplitError::TooManyFields);
        }
        fields.push(field);
        match bytes[end..] {
            [byte, ..] if byte == separator => start = end + 1,
            [] | [b'\r'] if !is_complete => return Err(SplitError::Incomplete),
            [] => return Ok(TextLength { bytes: end, lines }),
            [b'\r', b'\n', ..] => return Ok(TextLength { bytes: end + 2, lines }),
            _ => return Ok(TextLength { bytes: end + 1, lines }),
        }
    }
}

fn closing_quote(text: &str, mut from: usize) -> Option<usize> {
    loop {
        let quote = from + text[from..].find('"')?;
        if text.as_bytes().get(quote + 1) != Some(&b'"') {
            return Some(quote);
        }
        from = quote + 2;
    }
}

/// How many lines end in `text`, with LF, CRLF or CR.
pub(crate) fn count_line_ends(text: &str) -> u64 {
    let count = |end: u8| text.bytes().filter(|&byte| byte == end).count();
    let returns = count(b'\r');
    let bare_returns = if returns == 0 { 0 } else { returns - text.matches("\r\n").count() };
    (count(b'\n') + bare_returns) as u64
}
