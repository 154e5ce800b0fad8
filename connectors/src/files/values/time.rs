//! Dates and times as people write them. One pass reads every spelling, where a list of formats would need one each.

use chrono::{Datelike, NaiveDate};

const MICROS_PER_SECOND: i64 = 1_000_000;
const MICROS_PER_DAY: i64 = 86_400 * MICROS_PER_SECOND;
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
#[allow(missing_docs)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
    YearFirst,
}

/// A number, and how many digits it was written with.
type Part = (u32, usize);

#[derive(Clone, Copy)]
pub(super) struct Date {
    parts: [Part; 3],
    /// The order, if the spelling shows it.
    pub order: Option<DateOrder>,
    pub separator: u8,
}

impl Date {
    fn arranged(&self, order: DateOrder) -> [Part; 3] {
        let [first, second, third] = self.parts;
        match self.order.unwrap_or(order) {
            DateOrder::DayFirst => [third, second, first],
            DateOrder::MonthFirst => [third, first, second],
            DateOrder::YearFirst => [first, second, third],
        }
    }

    pub fn has_short_year(&self) -> bool {
        self.parts.iter().all(|part| part.1 < 4)
    }

    /// Days since 1970, if there is such a date.
    pub fn days(&self, order: DateOrder) -> Option<i32> {
        let (year, month, day) = match self.arranged(order) {
            [(year, 4), (month, 1 | 2), (day, 1 | 2)] => (year, month, day),
            // As POSIX has it.
            [(year, 2), (month, 1 | 2), (day, 1 | 2)] => (year + if year < 69 { 2000 } else { 1900 }, month, day),
            _ => return None,
        };
        Some(NaiveDate::from_ymd_opt(year as i32, month, day)?.num_days_from_ce() - DAYS_BEFORE_1970)
    }
}

/// A date, a time of day, or both.
pub(super) struct DateTimeParts {
    pub date: Option<Date>,
    /// Microseconds since midnight.
    pub time: Option<i64>,
    /// Seconds ahead of UTC.
    pub offset: Option<i64>,
}

impl DateTimeParts {
    pub fn parse(text: &str) -> Option<Self> {
        let mut rest = Cursor(text.as_bytes());
        let mut moment = Self { date: rest.attempt(Cursor::date), time: None, offset: None };
        if moment.date.is_none() {
            moment.time = Some(rest.time()?);
        } else if !rest.0.is_empty() {
            (rest.sign(b"Tt").is_some() || rest.skip(b", ")).then_some(())?;
            moment.time = Some(rest.time()?);
            moment.offset = rest.attempt(Cursor::offset);
        }
        rest.0.is_empty().then_some(moment)
    }

    /// Microseconds since 1970, in UTC if it has an offset.
    pub fn micros(&self, order: DateOrder) -> Option<i64> {
        let midnight = i64::from(self.date?.days(order)?) * MICROS_PER_DAY;
        Some(midnight + self.time.unwrap_or(0) - self.offset.unwrap_or(0) * MICROS_PER_SECOND)
    }
}

#[derive(Clone, Copy)]
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    /// Moves on only if `read` finds what it looks for.
    fn attempt<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        read(&mut ahead).inspect(|_| *self = ahead)
    }

    fn take(&mut self, wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(self.0.iter().take_while(|byte| wanted(byte)).count());
        self.0 = rest;
        taken
    }

    fn skip(&mut self, signs: &[u8]) -> bool {
        !self.take(|byte| signs.contains(byte)).is_empty()
    }

    fn sign(&mut self, signs: &[u8]) -> Option<u8> {
        let (sign, rest) = self.0.split_first().filter(|(sign, _)| signs.contains(sign))?;
        self.0 = rest;
        Some(*sign)
    }

    fn number(&mut self) -> Option<Part> {
        let digits = Some(self.take(u8::is_ascii_digit)).filter(|digits| (1..=4).contains(&digits.len()))?;
        Some((digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')), digits.len()))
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
    fn name(&mut self, names: &[&str]) -> Option<Part> {
        self.attempt(|rest| {
            let word = Some(rest.take(u8::is_ascii_alphabetic)).filter(|word| word.len() >= 3)?;
            let starts =
                |name: &&str| name.as_bytes().get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
            let number = names.iter().position(starts)?;
            rest.skip(b" ,.-/");
            Some((number as u32 + 1, 2))
        })
    }

    /// A day beside the name of a month, as in `3rd, `.
    fn day(&mut self) -> Option<Part> {
        let day = self.number()?;
        self.word(&["st", "nd", "rd", "th"]);
        self.skip(b" ,.-/");
        Some(day)
    }

    fn date(&mut self) -> Option<Date> {
        self.attempt(Self::date_in_digits).or_else(|| self.date_in_words())
    }

    fn date_in_digits(&mut self) -> Option<Date> {
        let (first, separator, second) = (self.number()?, self.sign(b"-/.")?, self.number()?);
        let parts = [first, second, self.sign(&[separator]).and_then(|_| self.number())?];
        // Versions and codes such as 1.2.10 and 2024.1.2 are no dates.
        let is_bare = separator != b'/' && parts.iter().any(|part| part.1 == 1);
        let is_date = !is_bare || parts[2].1 == 4 || (first.1 == 4 && separator == b'-');
        is_date.then_some(Date { parts, order: (first.1 == 4).then_some(DateOrder::YearFirst), separator })
    }

    fn date_in_words(&mut self) -> Option<Date> {
        self.name(&WEEKDAYS);
        let (parts, order) = match self.name(&MONTHS) {
            Some(month) => ([month, self.day()?, self.number()?], DateOrder::MonthFirst),
            None => match [self.day()?, self.name(&MONTHS)?, self.number()?] {
                parts @ [(_, 4), ..] => (parts, DateOrder::YearFirst),
                parts => (parts, DateOrder::DayFirst),
            },
        };
        Some(Date { parts, order: Some(order), separator: b' ' })
    }

    /// A colon and a number below 60.
    fn sixtieths(&mut self) -> Option<i64> {
        self.attempt(|rest| match (rest.sign(b":")?, rest.number()?) {
            (_, (number @ 0..60, 2)) => Some(i64::from(number)),
            _ => None,
        })
    }

    fn time(&mut self) -> Option<i64> {
        let (hour, _) = self.number().filter(|hour| hour.1 <= 2)?;
        let (minute, second) = (self.sixtieths()?, self.sixtieths());
        let mut micros = 0;
        if second.is_some() && self.sign(b".,").is_some() {
            let digits = Some(self.take(u8::is_ascii_digit)).filter(|digits| !digits.is_empty())?;
            micros = digits.iter().chain(b"00000").take(6).fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
        }
        let half = self.attempt(|rest| {
            rest.word(&[" ", "\u{a0}", "\u{202f}"]);
            rest.word(&["am", "pm", "a.m.", "p.m."])
        });
        let hour = match (hour, half) {
            (0..24, None) => hour,
            (1..=12, Some(half)) => hour % 12 + half as u32 % 2 * 12,
            _ => return None,
        };
        Some(((i64::from(hour) * 60 + minute) * 60 + second.unwrap_or(0)) * MICROS_PER_SECOND + micros)
    }

    fn offset(&mut self) -> Option<i64> {
        self.skip(b" ");
        let is_named = self.word(&["z", "utc", "gmt"]).is_some();
        let Some(sign) = self.sign(b"+-") else { return is_named.then_some(0) };
        let (hours, minutes) = match self.number()? {
            (both, 4) => (both / 100, i64::from(both % 100)),
            (hours, 1 | 2) => (hours, self.sixtieths().unwrap_or(0)),
            _ => return None,
        };
        let seconds = (hours < 24 && minutes < 60).then_some((i64::from(hours) * 60 + minutes) * 60)?;
        Some(if sign == b'-' { -seconds } else { seconds })
    }
}
