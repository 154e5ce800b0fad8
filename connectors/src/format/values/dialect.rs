//! Parses text as a boolean, number, date or time. Every function returns `None` for text that is not one.
//!
//! | | [`Dialect::Record`] | [`Dialect::File`] also takes |
//! | --- | --- | --- |
//! | booleans | `true`, `yes`, `t`, `1` | `y`, `on`, `wahr`, `vrai` |
//! | numbers | `1234.5`, `1.2e3`, `NaN` | `1,234.5` or `1.234,5`, as its [`Locale`] says |
//! | dates and times | ISO 8601, by Arrow's parser | `25/12/2026 3:04 PM`, `25 Dec 2026`, by [`DateTimeParts`] |

use std::borrow::Cow;
use std::str::FromStr;

use arrow_array::types::{Date32Type, Decimal128Type, TimestampMicrosecondType};
use arrow_cast::parse::{Parser, parse_decimal, string_to_datetime, string_to_time_nanoseconds};
use chrono::{NaiveDate, Utc};

use super::datetime::{DateOrder, DateTimeParts};
use super::number::{DecimalMark, NumberParts, is_non_finite};
use super::time_unit::MICROS_PER_SECOND;

/// The words for true and for false.
pub(crate) const BOOLEAN_WORDS: [(&str, &str); 7] =
    [("true", "false"), ("yes", "no"), ("t", "f"), ("y", "n"), ("on", "off"), ("wahr", "falsch"), ("vrai", "faux")];
/// Records may use only the first few pairs of [`BOOLEAN_WORDS`].
const RECORD_BOOLEAN_PAIRS: usize = 3;

/// A word of [`BOOLEAN_WORDS`].
pub(crate) struct BooleanWord {
    /// The index of its pair.
    pub pair: usize,
    pub value: bool,
}

impl BooleanWord {
    /// Ignores case.
    pub fn parse(text: &str) -> Option<Self> {
        BOOLEAN_WORDS.iter().enumerate().find_map(|(pair, (yes, no))| {
            let value = yes.eq_ignore_ascii_case(text);
            (value || no.eq_ignore_ascii_case(text)).then_some(Self { pair, value })
        })
    }
}

/// How one column of a file writes its numbers and dates.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Locale {
    pub decimal_mark: DecimalMark,
    pub date_order: DateOrder,
}

/// Which spellings of a value are accepted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) enum Dialect {
    /// Those that programs write.
    #[default]
    Record,
    /// Those that people and spreadsheets write. The text must be trimmed.
    File(Locale),
}

impl Dialect {
    pub fn boolean(self, text: &str) -> Option<bool> {
        match text.trim_ascii() {
            "1" => Some(true),
            "0" => Some(false),
            text => {
                let word = BooleanWord::parse(text)?;
                let is_accepted = word.pair < RECORD_BOOLEAN_PAIRS || matches!(self, Self::File(_));
                is_accepted.then_some(word.value)
            }
        }
    }

    /// Takes any spelling of a number that is exactly an integer, such as `1.50e2`.
    #[inline]
    pub fn integer(self, text: &str) -> Option<i128> {
        match text.parse::<i64>() {
            Ok(integer) => Some(integer.into()),
            Err(_) => exact_integer(&self.plain_number(text)?),
        }
    }

    /// Infinity may be spelled out, but a number that overflows is rejected.
    pub fn float<T: FromStr + Copy + Into<f64>>(self, text: &str) -> Option<T> {
        let text = self.plain_number(text)?;
        let value: T = text.trim_ascii().parse().ok()?;
        let has_overflowed = !value.into().is_finite() && text.contains(|c: char| c.is_ascii_digit());
        (!has_overflowed).then_some(value)
    }

    /// The unscaled digits, rounded to `scale`.
    pub fn decimal(self, text: &str, precision: u8, scale: i8) -> Option<i128> {
        parse_decimal::<Decimal128Type>(&self.plain_number(text)?, precision, scale).ok()
    }

    /// Respells a number with a decimal point and no group separators.
    #[inline]
    fn plain_number(self, text: &str) -> Option<Cow<'_, str>> {
        let Self::File(locale) = self else { return Some(text.into()) };
        match NumberParts::parse(text, locale.decimal_mark) {
            Some(number) => Some(number.plain()),
            None => is_non_finite(text).then_some(text.into()),
        }
    }

    /// Days since 1970. A record's timestamp gives its date, but a file's must be at midnight.
    pub fn date(self, text: &str) -> Option<i32> {
        let Self::File(locale) = self else { return Date32Type::parse(text) };
        match DateTimeParts::parse(text) {
            Some(DateTimeParts { date, time: None | Some(0), .. }) => date?.days(locale.date_order),
            // Arrow knows a few more spellings, such as 20260131, that only a column's type shows to be dates.
            None if !text.contains(':') => Date32Type::parse(text),
            _ => None,
        }
    }

    /// Microseconds since midnight.
    pub fn time(self, text: &str) -> Option<i64> {
        match self {
            Self::Record => Some(string_to_time_nanoseconds(text.trim_ascii()).ok()? / 1000),
            Self::File(_) => DateTimeParts::parse(text).filter(|parts| parts.date.is_none())?.time,
        }
    }

    /// Microseconds since 1970. Text with no time zone is in UTC.
    #[inline]
    pub fn timestamp(self, text: &str) -> Option<i64> {
        match self {
            Self::Record => timestamp_fast_path(text)
                .or_else(|| Some(string_to_datetime(&Utc, text.trim_ascii_end()).ok()?.timestamp_micros())),
            Self::File(locale) => match DateTimeParts::parse(text) {
                Some(parts) => parts.micros(locale.date_order),
                None => TimestampMicrosecondType::parse(text),
            },
        }
    }
}

/// Parses `2026-01-02T03:04:05.678Z` and the like, with up to six decimal places, to the same value as Arrow does.
///
/// It exists only for speed: most JSON records hold such a timestamp, and Arrow's general parser is far slower.
#[inline]
fn timestamp_fast_path(text: &str) -> Option<i64> {
    let number = |digits: &[u8]| {
        digits.iter().try_fold(0, |number, digit| digit.is_ascii_digit().then(|| number * 10 + u32::from(digit - b'0')))
    };
    let (whole, fraction) = text.strip_suffix('Z').unwrap_or(text).as_bytes().split_first_chunk::<19>()?;
    let [year @ .., b'-', m0, m1, b'-', d0, d1, b'T' | b' ', h0, h1, b':', n0, n1, b':', s0, s1] = *whole else {
        return None;
    };
    let micros = match fraction {
        [] => 0,
        [b'.', digits @ ..] if (1..=6).contains(&digits.len()) => number(digits)? * 10_u32.pow(6 - digits.len() as u32),
        _ => return None,
    };
    let date = NaiveDate::from_ymd_opt(number(&year)? as i32, number(&[m0, m1])?, number(&[d0, d1])?)?;
    let (hour @ ..24, minute @ ..60, second @ ..60) = (number(&[h0, h1])?, number(&[n0, n1])?, number(&[s0, s1])?)
    else {
        return None;
    };
    let seconds = i64::from(date.to_epoch_days()) * 86_400 + i64::from(hour * 3600 + minute * 60 + second);
    Some(seconds * MICROS_PER_SECOND + i64::from(micros))
}

/// Parses a plain number, unless it has a fraction that is not zero.
fn exact_integer(text: &str) -> Option<i128> {
    let text = text.trim_ascii();
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let fraction_digits = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let trailing_zeros = mantissa.bytes().rev().filter(|byte| *byte != b'.').take_while(|byte| *byte == b'0').count();
    let is_zero = !mantissa.contains(|c| matches!(c, '1'..='9'));
    let is_whole =
        is_zero || i64::from(exponent.parse::<i32>().ok()?) + trailing_zeros as i64 >= fraction_digits as i64;
    parse_decimal::<Decimal128Type>(text, 38, 0).ok().filter(|_| is_whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timestamp_fast_path_agrees_with_arrow() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut accepted = 0;
        for _ in 0..20_000 {
            let usual = ["2024-02-29T23:59:59.678Z", "0000-12-31 00:00:00", "1969-01-30 19:50:50.000001"];
            let mut text = random.choice(usual).unwrap().to_owned();
            let index = random.usize(..text.len());
            text.replace_range(index..=index, random.choice(["", "0", "3", "6", "9", "12", "Z", "+", " "]).unwrap());
            if let Some(micros) = timestamp_fast_path(&text) {
                assert_eq!(string_to_datetime(&Utc, &text).expect(&text).timestamp_micros(), micros, "{text}");
                accepted += 1;
            }
        }
        assert!(accepted > 4000, "{accepted}");
    }

    #[test]
    fn only_files_take_local_spellings() {
        let file = Dialect::File(Locale { decimal_mark: DecimalMark::Comma, date_order: DateOrder::DayFirst });
        let dialects = [Dialect::Record, file];
        assert_eq!(dialects.map(|dialect| dialect.boolean("Yes")), [Some(true), Some(true)]);
        assert_eq!(dialects.map(|dialect| dialect.boolean("off")), [None, Some(false)]);
        assert_eq!(dialects.map(|dialect| dialect.integer("1.000")), [Some(1), Some(1000)]);
        assert_eq!(dialects.map(|dialect| dialect.float::<f64>("1,5")), [None, Some(1.5)]);
        assert_eq!(dialects.map(|dialect| dialect.float::<f64>("1e999")), [None, None]);
        assert_eq!(dialects.map(|dialect| dialect.date("02.01.1970")), [None, Some(1)]);
        assert_eq!(dialects.map(|dialect| dialect.date("1970-01-02 10:00")), [Some(1), None]);
    }
}
