//! What a single field of a file looks like, before its column has a type.

use crate::format::values::{BooleanWord, DateTimeParts, DecimalMark, NumberParts};

const NULL_WORDS: [&str; 5] = ["NA", "N/A", "NULL", "\\N", "#N/A"];

/// Like [`str::trim`], but faster for the usual field, which has nothing to trim.
#[inline]
pub(super) fn trim(text: &str) -> &str {
    match text.as_bytes() {
        [b'!'..=b'~'] | [b'!'..=b'~', .., b'!'..=b'~'] => text,
        _ => text.trim(),
    }
}

/// Whether `text` means NULL in a column that is not text. `user_nulls` are the spellings from `--null`.
#[inline]
pub(super) fn is_null(text: &str, user_nulls: &[String]) -> bool {
    let is_usual = match text.as_bytes().first() {
        None => true,
        Some(b'N' | b'n' | b'\\' | b'#') => NULL_WORDS.iter().any(|null| null.eq_ignore_ascii_case(text)),
        Some(_) => false,
    };
    is_usual || user_nulls.iter().any(|null| null == text)
}

/// Whether `text` is a number with either decimal mark.
pub(super) fn is_number(text: &str) -> bool {
    [DecimalMark::Point, DecimalMark::Comma].into_iter().any(|mark| NumberParts::parse(text, mark).is_some())
}

/// What one field looks like, for telling a header from a row.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FieldClass {
    Null,
    Year,
    Number,
    DateTime,
    Boolean,
    Word,
}

pub(super) fn classify_field(text: &str) -> FieldClass {
    match text.parse() {
        _ if is_null(text, &[]) => FieldClass::Null,
        Ok(1800..2200) => FieldClass::Year,
        _ if is_number(text) => FieldClass::Number,
        _ if DateTimeParts::parse(text).is_some() => FieldClass::DateTime,
        // The other words, such as `on` and `y`, may well name a column.
        _ if BooleanWord::parse(text).is_some_and(|word| word.pair == 0) => FieldClass::Boolean,
        _ => FieldClass::Word,
    }
}
