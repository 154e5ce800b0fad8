//! Splits one record into fields, without copying them.
//!
//! CSV libraries hide whether a field was in quotes, which tells NULL from empty text, and they mend a stray quote
//! in silence. Here it is a fault.

use ticklane_core::{Error, err};

use crate::files::cells::COLUMNS_MAX;
use crate::files::text::count_line_ends;

/// Where a field is, less any quotes round it.
#[derive(Clone, Copy)]
pub(super) struct Field {
    start: usize,
    end: usize,
    pub is_quoted: bool,
}

impl Field {
    /// Its text, in which quotes are still doubled.
    pub fn of(self, text: &str) -> &str {
        &text[self.start..self.end]
    }

    pub fn is_blank(self, text: &str) -> bool {
        !self.is_quoted && self.of(text).trim_start().is_empty()
    }
}

/// Why there is no record.
pub(super) enum SplitError {
    /// It may go on beyond the text at hand.
    Incomplete,
    OpenQuote,
    StrayQuote,
    TooWide,
}

impl SplitError {
    pub fn at(self, line: u64) -> Error {
        match self {
            Self::Incomplete => err!(Invalid, "line {line} is too long for a header; is a quote not closed?"),
            Self::OpenQuote => err!(Invalid, "line {line}: a quote is opened and not closed"),
            Self::StrayQuote => {
                err!(Invalid, "line {line}: text follows a closing quote; within quotes, a quote is written as \"\"")
            }
            Self::TooWide => err!(Invalid, "line {line} has over {COLUMNS_MAX} fields"),
        }
    }
}

/// Finds the fields of the record with which `text` starts, and gives its length in bytes and in lines.
pub(super) fn split(
    text: &str,
    is_complete: bool,
    separator: u8,
    fields: &mut Vec<Field>,
) -> Result<(usize, u64), SplitError> {
    let bytes = text.as_bytes();
    let is_end = |byte: u8| byte == separator || byte == b'\n' || byte == b'\r';
    let field_end = |from: usize| bytes[from..].iter().position(|&byte| is_end(byte)).map_or(bytes.len(), |n| from + n);
    let after_spaces = |from: usize| from + bytes[from..].iter().take_while(|&&b| b == b' ' && b != separator).count();
    let (mut start, mut lines) = (0, 1);
    fields.clear();
    loop {
        let open = after_spaces(start);
        let mut field = Field { start, end: field_end(open), is_quoted: false };
        let mut end = field.end;
        if bytes.get(open) == Some(&b'"') {
            let close = closing_quote(text, open + 1);
            let close = close.ok_or(if is_complete { SplitError::OpenQuote } else { SplitError::Incomplete })?;
            let after = after_spaces(close + 1);
            if bytes.get(after).is_none_or(|&byte| is_end(byte)) {
                (field, end) = (Field { start: open + 1, end: close, is_quoted: true }, after);
                lines += count_line_ends(field.of(text));
            } else if separator != b'\t' || close > end || bytes[close - 1] == b'\\' {
                // Only between tabs is it usual to leave a text such as `"Heroes" live` as it is.
                return Err(SplitError::StrayQuote);
            }
        }
        if fields.len() == COLUMNS_MAX {
            return Err(SplitError::TooWide);
        }
        fields.push(field);
        match bytes[end..] {
            [byte, ..] if byte == separator => start = end + 1,
            [] | [b'\r'] if !is_complete => return Err(SplitError::Incomplete),
            [] => return Ok((end, lines)),
            [b'\r', b'\n', ..] => return Ok((end + 2, lines)),
            _ => return Ok((end + 1, lines)),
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
