//! Parses dates and times as people write them. One pass reads every spelling, where a list of formats would need one
//! pass each.
//!
//! Arrow's parser knows only ISO 8601, and returns an instant. This one returns the parts, so that `03/04/2026` can
//! stay ambiguous until the rest of its column shows the order.

use chrono::{Datelike, NaiveDate};

use super::time_unit::{MICROS_PER_DAY, MICROS_PER_SECOND};

const DAYS_BEFORE_1970: i32 = 719_163;
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// The order of the numbers in a date such as 03/04/2026.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    /// Day, month, year.
    DayFirst,
    /// Month, day, year.
    MonthFirst,
    /// Year, month, day.
    YearFirst,
}

/// A number, and how many digits it was written with.
#[derive(Clone, Copy)]
struct Component {
    value: u32,
    digits: usize,
}

/// The three numbers of a date, in the order in which they are written.
#[derive(Clone, Copy)]
pub(crate) struct DateParts {
    components: [Component; 3],
    /// The order, if the spelling shows it.
    pub order: Option<DateOrder>,
    pub separator: u8,
}

impl DateParts {
    fn year_month_day(&self, order: DateOrder) -> [Component; 3] {
        let [first, second, third] = self.components;
        match self.order.unwrap_or(order) {
            DateOrder::DayFirst => [third, second, first],
            DateOrder::MonthFirst => [third, first, second],
            DateOrder::YearFirst => [first, second, third],
        }
    }

    pub fn has_short_year(&self) -> bool {
        self.components.iter().all(|component| component.digits < 4)
    }

    /// Days since 1970, if there is such a date.
    pub fn days(&self, order: DateOrder) -> Option<i32> {
        let [year, month, day] = self.year_month_day(order);
        if month.digits > 2 || day.digits > 2 {
            return None;
        }
        let year = match year.digits {
            4 => year.value,
            // As in POSIX, two digits mean 1969 to 2068.
            2 if year.value < 69 => 2000 + year.value,
            2 => 1900 + year.value,
            _ => return None,
        };
        Some(NaiveDate::from_ymd_opt(year as i32, month.value, day.value)?.num_days_from_ce() - DAYS_BEFORE_1970)
    }
}

/// A date, a time of day, or both.
pub(crate) struct DateTimeParts {
    pub date: Option<DateParts>,
    /// Microseconds since midnight.
    pub time: Option<i64>,
    /// Seconds ahead of UTC.
    pub utc_offset: Option<i64>,
}

impl DateTimeParts {
    pub fn parse(text: &str) -> Option<Self> {
        let mut rest = Cursor(text.as_bytes());
        let mut parsed = Self { date: rest.attempt(Cursor::date), time: None, utc_offset: None };
        if parsed.date.is_none() {
            parsed.time = Some(rest.time()?);
        } else if !rest.0.is_empty() {
            let has_separator = rest.byte_of(b"Tt").is_some() || rest.skip(b", ");
            if !has_separator {
                return None;
            }
            parsed.time = Some(rest.time()?);
            parsed.utc_offset = rest.attempt(Cursor::utc_offset);
        }
        rest.0.is_empty().then_some(parsed)
    }

    /// Microseconds since 1970, in UTC if it has an offset.
    pub fn micros(&self, order: DateOrder) -> Option<i64> {
        let midnight = i64::from(self.date?.days(order)?) * MICROS_PER_DAY;
        Some(midnight + self.time.unwrap_or(0) - self.utc_offset.unwrap_or(0) * MICROS_PER_SECOND)
    }
}

/// The text that is not yet parsed. Each method consumes what it returns.
#[derive(Clone, Copy)]
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    /// Runs `read`, and backtracks if it fails.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        let value = read(&mut ahead)?;
        *self = ahead;
        Some(value)
    }

    fn take_while(&mut self, wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(self.0.iter().take_while(|byte| wanted(byte)).count());
        self.0 = rest;
        taken
    }

    fn skip(&mut self, bytes: &[u8]) -> bool {
        !self.take_while(|byte| bytes.contains(byte)).is_empty()
    }

    fn byte_of(&mut self, bytes: &[u8]) -> Option<u8> {
        let (byte, rest) = self.0.split_first().filter(|(byte, _)| bytes.contains(byte))?;
        self.0 = rest;
        Some(*byte)
    }

    fn number(&mut self) -> Option<Component> {
        let digits = self.take_while(u8::is_ascii_digit);
        if !(1..=4).contains(&digits.len()) {
            return None;
        }
        let value = digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0'));
        Some(Component { value, digits: digits.len() })
    }

    /// Which of `words` comes next, in any case.
    fn word(&mut self, words: &[&str]) -> Option<usize> {
        self.attempt(|rest| {
            let found = words.iter().position(|word| {
                rest.0.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
            })?;
            rest.0 = &rest.0[words[found].len()..];
            Some(found)
        })
    }

    /// Which of `names` comes next, whole or cut to three letters or more, counted from 1.
    fn name(&mut self, names: &[&str]) -> Option<Component> {
        self.attempt(|rest| {
            let word = Some(rest.take_while(u8::is_ascii_alphabetic)).filter(|word| word.len() >= 3)?;
            let starts =
                |name: &&str| name.as_bytes().get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
            let number = names.iter().position(starts)?;
            rest.skip(b" ,.-/");
            Some(Component { value: number as u32 + 1, digits: 2 })
        })
    }

    /// A day beside the name of a month, as in `3rd, `.
    fn day(&mut self) -> Option<Component> {
        let day = self.number()?;
        self.word(&["st", "nd", "rd", "th"]);
        self.skip(b" ,.-/");
        Some(day)
    }

    fn date(&mut self) -> Option<DateParts> {
        self.attempt(Self::date_in_digits).or_else(|| self.date_in_words())
    }

    fn date_in_digits(&mut self) -> Option<DateParts> {
        let first = self.number()?;
        let separator = self.byte_of(b"-/.")?;
        let second = self.number()?;
        self.byte_of(&[separator])?;
        let third = self.number()?;
        let components = [first, second, third];
        let is_year_first = first.digits == 4;
        // Versions and codes such as 1.2.10 and 2024.1.2 are not dates.
        let may_be_version = separator != b'/' && components.iter().any(|component| component.digits == 1);
        let is_date = !may_be_version || third.digits == 4 || (is_year_first && separator == b'-');
        is_date.then_some(DateParts { components, order: is_year_first.then_some(DateOrder::YearFirst), separator })
    }

    fn date_in_words(&mut self) -> Option<DateParts> {
        self.name(&WEEKDAYS);
        let (components, order) = match self.name(&MONTHS) {
            Some(month) => ([month, self.day()?, self.number()?], DateOrder::MonthFirst),
            None => match [self.day()?, self.name(&MONTHS)?, self.number()?] {
                components @ [Component { digits: 4, .. }, ..] => (components, DateOrder::YearFirst),
                components => (components, DateOrder::DayFirst),
            },
        };
        Some(DateParts { components, order: Some(order), separator: b' ' })
    }

    /// A colon and a number below 60.
    fn sixtieths(&mut self) -> Option<i64> {
        self.attempt(|rest| {
            rest.byte_of(b":")?;
            let number = rest.number()?;
            (number.digits == 2 && number.value < 60).then_some(number.value.into())
        })
    }

    fn time(&mut self) -> Option<i64> {
        let hour = self.number().filter(|hour| hour.digits <= 2)?.value;
        let minute = self.sixtieths()?;
        let second = self.sixtieths();
        let mut micros = 0;
        if second.is_some() && self.byte_of(b".,").is_some() {
            let digits = Some(self.take_while(u8::is_ascii_digit)).filter(|digits| !digits.is_empty())?;
            micros = digits.iter().chain(b"00000").take(6).fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
        }
        let is_pm = self.attempt(|rest| {
            rest.word(&[" ", "\u{a0}", "\u{202f}"]);
            Some(rest.word(&["am", "a.m.", "pm", "p.m."])? >= 2)
        });
        let hour = match (hour, is_pm) {
            (0..24, None) => hour,
            (1..=12, Some(false)) => hour % 12,
            (1..=12, Some(true)) => hour % 12 + 12,
            _ => return None,
        };
        Some(((i64::from(hour) * 60 + minute) * 60 + second.unwrap_or(0)) * MICROS_PER_SECOND + micros)
    }

    fn utc_offset(&mut self) -> Option<i64> {
        self.skip(b" ");
        let is_named = self.word(&["z", "utc", "gmt"]).is_some();
        let Some(sign) = self.byte_of(b"+-") else { return is_named.then_some(0) };
        let (hours, minutes) = match self.number()? {
            Component { value, digits: 4 } => (value / 100, i64::from(value % 100)),
            Component { value, digits: 1 | 2 } => (value, self.sixtieths().unwrap_or(0)),
            _ => return None,
        };
        let seconds = (hours < 24 && minutes < 60).then_some((i64::from(hours) * 60 + minutes) * 60)?;
        Some(if sign == b'-' { -seconds } else { seconds })
    }
}
