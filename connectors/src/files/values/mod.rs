//! Turns cells of text into typed values, in the spellings that people and spreadsheets use.
//!
//! A cell is read the same way whether the table was made from the file or was there before, so a load that resumes
//! gives what it would have given in one go.

mod guess;
mod notation;
mod number;
mod time;

use std::borrow::Cow;
use std::sync::Arc;

use arrow_array::builder::{PrimitiveBuilder, StringBuilder};
use arrow_array::types::{
    Date32Type, Float32Type, Float64Type, Int64Type, Time64MicrosecondType, TimestampMicrosecondType,
};
use arrow_array::{ArrayRef, ArrowPrimitiveType, BooleanArray};
use arrow_cast::parse::Parser;
use ticklane_core::err;
use ticklane_core::schema::{Column, Misfit, Type, convert, quote};

pub(super) use self::guess::TypeInference;
pub(super) use self::notation::{FileLocale, Locale};
pub use self::number::Decimal;
use self::number::{Number, special};
pub use self::time::DateOrder;
use self::time::DateTimeParts;
use super::cells::{CellKind, TextColumn};

const NULLS: [&str; 5] = ["NA", "N/A", "NULL", "\\N", "#N/A"];
const BOOLEANS: [(&str, &str); 7] =
    [("true", "false"), ("yes", "no"), ("t", "f"), ("y", "n"), ("on", "off"), ("wahr", "falsch"), ("vrai", "faux")];
const SHOWN_CHARS_MAX: usize = 60;

#[inline]
fn trim(text: &str) -> &str {
    match text.as_bytes() {
        [b'!'..=b'~'] | [b'!'..=b'~', .., b'!'..=b'~'] => text,
        _ => text.trim(),
    }
}

/// Whether this means NULL in a column that is not text.
#[inline]
fn is_null(text: &str, own: &[String]) -> bool {
    let is_usual = match text.as_bytes().first() {
        None => true,
        Some(b'N' | b'n' | b'\\' | b'#') => NULLS.iter().any(|null| null.eq_ignore_ascii_case(text)),
        Some(_) => false,
    };
    is_usual || own.iter().any(|null| null == text)
}

/// The number of the pair that a word is from, and its truth.
fn boolean(text: &str) -> Option<(usize, bool)> {
    BOOLEANS.iter().enumerate().find_map(|(pair, (yes, no))| {
        let truth = yes.eq_ignore_ascii_case(text);
        (truth || no.eq_ignore_ascii_case(text)).then_some((pair, truth))
    })
}

/// What one field looks like, for telling a header from a row.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FieldClass {
    Null,
    Year,
    Number,
    DateTimeParts,
    Boolean,
    Word,
}

pub(super) fn classify_field(text: &str) -> FieldClass {
    match text.parse() {
        _ if is_null(text, &[]) => FieldClass::Null,
        Ok(1800..2200) => FieldClass::Year,
        _ if Number::parse(text, Decimal::Point).or(Number::parse(text, Decimal::Comma)).is_some() => {
            FieldClass::Number
        }
        _ if DateTimeParts::parse(text).is_some() => FieldClass::DateTimeParts,
        _ if matches!(boolean(text), Some((0, _))) => FieldClass::Boolean,
        _ => FieldClass::Word,
    }
}

/// Reads the cells of one column.
pub(super) struct Reader<'a> {
    pub cells: &'a TextColumn,
    pub column: &'a Column,
    pub notation: Locale,
    pub nulls: &'a [String],
}

impl Reader<'_> {
    /// The values, in the column's type. They may be NULL even if it may not.
    pub fn read(&self) -> Result<ArrayRef, Misfit> {
        let (Locale { decimal, order }, kind, mut plain) = (self.notation, &self.column.kind, String::new());
        let values = match kind {
            Type::Int8 | Type::Int16 | Type::Int32 | Type::Int64 | Type::UInt8 | Type::UInt16 | Type::UInt32 => {
                self.primitives::<Int64Type>(|text| {
                    text.parse().ok().or_else(|| Number::parse(text, decimal)?.spell(&mut plain).parse().ok())
                })?
            }
            Type::Float32 => self.primitives::<Float32Type>(|text| match Number::parse(text, decimal) {
                Some(number) => number.spell(&mut plain).parse().ok().filter(|float: &f32| float.is_finite()),
                None => special(text).map(|float| float as f32),
            })?,
            Type::Float64 => self.primitives::<Float64Type>(|text| match Number::parse(text, decimal) {
                Some(number) => number.spell(&mut plain).parse().ok().filter(|float: &f64| float.is_finite()),
                None => special(text),
            })?,
            Type::UInt64 | Type::Decimal { .. } => {
                let mut texts = StringBuilder::new();
                for (row, text) in self.values().enumerate() {
                    let number = text.map(|text| Number::parse(text, decimal).ok_or_else(|| self.misfit(row, text)));
                    texts.append_option(number.transpose()?.map(|number| number.spell(&mut plain)));
                }
                Arc::new(texts.finish())
            }
            Type::Boolean => {
                let truth = |(row, text): (usize, Option<&str>)| match text {
                    None => Ok(None),
                    Some(digit @ ("0" | "1")) => Ok(Some(digit == "1")),
                    Some(word) => boolean(word).map(|(_, truth)| Some(truth)).ok_or_else(|| self.misfit(row, word)),
                };
                Arc::new(self.values().enumerate().map(truth).collect::<Result<BooleanArray, _>>()?)
            }
            // Arrow knows a few more spellings, such as 20260131, that only a column's type shows to be dates.
            Type::Date => self.primitives::<Date32Type>(|text| match DateTimeParts::parse(text) {
                Some(moment) => moment.date.filter(|_| moment.time.unwrap_or(0) == 0)?.days(order),
                None => Date32Type::parse(text).filter(|_| !text.contains(':')),
            })?,
            Type::Time => self.primitives::<Time64MicrosecondType>(|text| {
                DateTimeParts::parse(text).filter(|moment| moment.date.is_none())?.time
            })?,
            Type::Timestamp | Type::TimestampTz => {
                self.primitives::<TimestampMicrosecondType>(|text| match DateTimeParts::parse(text) {
                    Some(moment) => moment.micros(order),
                    None => TimestampMicrosecondType::parse(text),
                })?
            }
            _ => self.texts(),
        };
        convert(&values, &Column::new(&self.column.name, kind.clone(), true))
    }

    /// Each value without the spaces round it, or `None` for any spelling of NULL.
    fn values(&self) -> impl Iterator<Item = Option<&str>> {
        self.cells.iter().map(|(text, _)| Some(trim(text)).filter(|text| !is_null(text, self.nulls)))
    }

    fn primitives<T: ArrowPrimitiveType>(
        &self,
        mut parse: impl FnMut(&str) -> Option<T::Native>,
    ) -> Result<ArrayRef, Misfit> {
        let mut values = PrimitiveBuilder::<T>::with_capacity(self.cells.len());
        if self.column.kind == Type::TimestampTz {
            values = values.with_data_type(self.column.kind.to_arrow());
        }
        for (row, text) in self.values().enumerate() {
            match text {
                Some(text) => values.append_value(parse(text).ok_or_else(|| self.misfit(row, text))?),
                None => values.append_null(),
            }
        }
        Ok(Arc::new(values.finish()))
    }

    /// Text as it stands, from which JSON, bytes and nested values are converted.
    fn texts(&self) -> ArrayRef {
        let (kind, is_nested) = (&self.column.kind, self.column.kind.to_arrow().is_nested());
        let mut texts = StringBuilder::with_capacity(self.cells.len(), self.cells.text_bytes());
        for (text, mark) in self.cells.iter() {
            texts.append_option(match (mark, kind) {
                (CellKind::Null | CellKind::Missing, _) => None,
                _ if is_nested && is_null(trim(text), self.nulls) => None,
                (CellKind::String, Type::Json) => Some(Cow::Owned(serde_json::Value::from(text).to_string())),
                // In JSON, bytes are hex.
                (CellKind::String, Type::Bytes) if !text.starts_with("\\x") => Some(Cow::Owned(format!("\\x{text}"))),
                _ => Some(Cow::Borrowed(text)),
            });
        }
        Arc::new(texts.finish())
    }

    fn misfit(&self, row: usize, text: &str) -> Misfit {
        let shown: String = text.chars().take(SHOWN_CHARS_MAX).collect();
        let cut = if shown.len() < text.len() { "…" } else { "" };
        let (name, kind) = (quote(&self.column.name), &self.column.kind);
        Misfit { row: Some(row), error: err!(Invalid, "column {name}: {shown:?}{cut} is not a valid {kind}") }
    }
}
