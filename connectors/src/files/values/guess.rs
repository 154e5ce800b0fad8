//! Gathers what all the values of a column allow: the narrowest type that changes none of them, and the ways in
//! which its numbers and dates may be read.

use std::cmp::Reverse;
use std::fmt;

use serde::de::{Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;
use ticklane_core::schema::Type;

use super::number::{Number, special};
use super::time::{Date, DateTimeParts};
use super::{BOOLEANS, DateOrder, Decimal, boolean, is_null, trim};
use crate::files::cells::{CellKind, TextColumn};

/// After this many words a column is text beyond doubt, and its values need no further look.
const WORDS_MAX: u64 = 100;
const SHOWN_CHARS_MAX: usize = 40;

/// A value, and its line.
#[derive(Clone)]
pub(in crate::files) struct Example(u64, String);

impl Example {
    fn new(line: u64, text: &str) -> Self {
        Self(line, text.chars().take(SHOWN_CHARS_MAX).collect())
    }
}

impl fmt::Display for Example {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} on line {}", self.1, self.0)
    }
}

/// The ways of reading that every value so far allows.
pub(super) struct Candidates<T> {
    pub open: Vec<T>,
    /// The first value whose meaning depends on the way.
    pub ambiguous_value: Option<Example>,
}

impl<T: Copy> Candidates<T> {
    /// Keeps the ways that can read a value, unless none can.
    fn narrow(&mut self, can_read: impl Fn(T) -> bool) -> bool {
        let is_readable = self.open.iter().any(|&way| can_read(way));
        if is_readable && self.open.len() > 1 {
            self.open.retain(|&way| can_read(way));
        }
        is_readable
    }

    /// The way that the values prove.
    pub fn proven(&self) -> Option<T> {
        if let [only] = self.open[..] { Some(only) } else { None }
    }
}

/// Values of different classes can share no type but text.
#[derive(Clone, Copy, PartialEq)]
enum Class {
    Number,
    Boolean,
    Local,
    Zoned,
    Time,
    Word,
}

const CLASSES: [Class; 6] = [Class::Number, Class::Boolean, Class::Local, Class::Zoned, Class::Time, Class::Word];

#[derive(Default)]
struct Seen {
    /// For each decimal mark.
    fraction: [bool; 2],
    finite: bool,
    code: bool,
    long: bool,
    spaced_digits: bool,
    time_of_day: bool,
    /// For each pair of words, a bit for true and one for false.
    booleans: [u8; BOOLEANS.len()],
    string: bool,
    literal: bool,
    nested: bool,
    /// Anything but an array.
    single: bool,
}

pub(in crate::files) struct TypeInference {
    classes: [(u64, Option<Example>); CLASSES.len()],
    seen: Seen,
    items: Items,
    pub(super) decimals: Candidates<Decimal>,
    pub(super) orders: Candidates<DateOrder>,
    /// What stands between the numbers of those dates that do not show their order.
    pub(super) date_separator: Option<u8>,
    pub(super) has_short_years: bool,
    /// For each decimal mark.
    pub(super) has_groups: [bool; 2],
    pub(super) has_many_digits: bool,
    pub(super) has_null_words: bool,
}

impl Default for TypeInference {
    fn default() -> Self {
        let orders = vec![DateOrder::DayFirst, DateOrder::MonthFirst, DateOrder::YearFirst];
        Self {
            classes: Default::default(),
            seen: Seen::default(),
            items: Items::default(),
            decimals: Candidates { open: vec![Decimal::Point, Decimal::Comma], ambiguous_value: None },
            orders: Candidates { open: orders, ambiguous_value: None },
            date_separator: None,
            has_short_years: false,
            has_groups: [false; 2],
            has_many_digits: false,
            has_null_words: false,
        }
    }
}

impl TypeInference {
    pub fn observe(&mut self, cells: &TextColumn, lines: &[u64], nulls: &[String]) {
        for ((text, mark), &line) in cells.iter().zip(lines) {
            match mark {
                CellKind::Null | CellKind::Missing => continue,
                CellKind::Field => {}
                CellKind::String => self.seen.string = true,
                CellKind::Literal => self.seen.literal = true,
                CellKind::Nested => {
                    self.seen.nested = true;
                    let items = &mut self.items;
                    self.seen.single |=
                        self.seen.single || serde_json::Deserializer::from_str(text).deserialize_seq(items).is_err();
                    continue;
                }
            }
            self.seen.single = true;
            if self.classes[Class::Word as usize].0 < WORDS_MAX
                && let Some(class) = self.classify(trim(text), mark, line, nulls)
            {
                let (count, first) = &mut self.classes[class as usize];
                *count += 1;
                first.get_or_insert_with(|| Example::new(line, text));
            }
        }
    }

    fn classify(&mut self, text: &str, mark: CellKind, line: u64, nulls: &[String]) -> Option<Class> {
        // Most values of most files are short integers.
        if let [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] = text.as_bytes()
            && text.len() <= 15
            && text.bytes().skip(1).all(|byte| byte.is_ascii_digit())
            && nulls.iter().all(|null| null != text)
        {
            self.seen.finite = true;
            return Some(Class::Number);
        }
        if is_null(text, nulls) {
            self.has_null_words |= !text.is_empty();
            return None;
        }
        if self.number(text, mark, line) {
            return Some(Class::Number);
        }
        if let Some((pair, truth)) = boolean(text) {
            self.seen.booleans[pair] |= 1 << u8::from(truth);
            return Some(Class::Boolean);
        }
        Some(match DateTimeParts::parse(text) {
            Some(DateTimeParts { date: None, .. }) => Class::Time,
            Some(DateTimeParts { date: Some(date), time, offset }) if self.date(date, text, line) => {
                self.seen.time_of_day |= time.is_some();
                if offset.is_some() { Class::Zoned } else { Class::Local }
            }
            _ => Class::Word,
        })
    }

    fn number(&mut self, text: &str, mark: CellKind, line: u64) -> bool {
        let comma = Number::parse(text, Decimal::Comma).filter(|_| mark != CellKind::Literal || !text.contains('.'));
        let readings = [Number::parse(text, Decimal::Point), comma];
        if !self.decimals.narrow(|decimal| readings[decimal as usize].is_some()) {
            let is_special = special(text).is_some();
            self.seen.fraction = self.seen.fraction.map(|fraction| fraction || is_special);
            return is_special;
        }
        if self.decimals.ambiguous_value.is_none() && text.contains(['.', ',']) {
            self.decimals.ambiguous_value = Some(Example::new(line, text));
        }
        self.seen.finite = true;
        for &decimal in &self.decimals.open {
            let Some(number) = &readings[decimal as usize] else { continue };
            self.seen.fraction[decimal as usize] |= !number.is_integer();
            self.seen.code |= number.is_code();
            self.seen.long |= number.is_long();
            self.has_many_digits |= number.has_many_digits();
            self.seen.spaced_digits |= number.group == Some(' ');
            self.has_groups[decimal as usize] |= number.group.is_some();
        }
        true
    }

    fn date(&mut self, date: Date, text: &str, line: u64) -> bool {
        self.has_short_years |= date.has_short_year();
        if let Some(order) = date.order {
            return date.days(order).is_some();
        }
        if !self.orders.narrow(|order| date.days(order).is_some()) {
            return false;
        }
        self.date_separator.get_or_insert(date.separator);
        let differs = |pair: &[DateOrder]| date.days(pair[0]) != date.days(pair[1]);
        if self.orders.ambiguous_value.is_none() && self.orders.open.windows(2).any(differs) {
            self.orders.ambiguous_value = Some(Example::new(line, text));
        }
        true
    }

    fn present(&self) -> impl Iterator<Item = Class> {
        CLASSES.into_iter().filter(|&class| self.classes[class as usize].0 > 0)
    }

    /// Whether it holds nothing at all, not even a word for NULL.
    pub fn is_empty(&self) -> bool {
        self.present().next().is_none() && !self.seen.nested && !self.has_null_words
    }

    pub fn is_nested(&self) -> bool {
        self.seen.nested
    }

    /// Whether a double would change one of its integers.
    pub fn has_long_integers(&self) -> bool {
        self.seen.long
    }

    /// Its type, if it has any values.
    pub(super) fn kind(&self, decimal: Decimal) -> Option<Type> {
        let (seen, mut classes) = (&self.seen, self.present());
        if seen.nested {
            return Some(
                self.items.kind().filter(|_| !seen.single).map_or(Type::Json, |item| Type::Array(item.into())),
            );
        }
        // JSON can write numbers and booleans, so those that it only has in strings are meant as text.
        let is_meant = seen.literal || !seen.string;
        let has_fraction = seen.fraction[decimal as usize];
        Some(match (classes.next()?, classes.next()) {
            (Class::Number, None) if is_meant && seen.finite && !seen.code => match has_fraction {
                true if !seen.long => Type::Float64,
                // With plain spaces and no fraction, 612 345 678 may as well be a phone number.
                false if !seen.spaced_digits => Type::Int64,
                _ => Type::Text,
            },
            // A column of nothing but F, or NO, more likely holds codes.
            (Class::Boolean, None) if is_meant && self.has_plain_booleans() => Type::Boolean,
            (Class::Local, None) if seen.time_of_day => Type::Timestamp,
            (Class::Local, None) => Type::Date,
            (Class::Zoned, None) => Type::TimestampTz,
            (Class::Time, None) => Type::Time,
            _ => Type::Text,
        })
    }

    fn has_plain_booleans(&self) -> bool {
        let [true_or_false, yes_or_no, ..] = self.seen.booleans;
        true_or_false != 0 || yes_or_no & 0b10 != 0 || self.seen.booleans.contains(&0b11)
    }

    /// The first value that is unlike most, if those are no words.
    pub fn odd_value(&self) -> Option<&Example> {
        let count = |class: Class| self.classes[class as usize].0;
        let usual = self.present().min_by_key(|&class| Reverse(count(class))).filter(|&class| class != Class::Word)?;
        let others = self.present().filter(|&class| class != usual);
        others.filter_map(|class| self.classes[class as usize].1.as_ref()).min_by_key(|example| example.0)
    }

    /// Whether it is all digits, of which some are no numbers.
    pub(super) fn has_codes(&self) -> bool {
        self.present().eq([Class::Number]) && (self.seen.code || self.seen.long)
    }

    /// Whether its first word is a number with something beside it, as in `$5`, `5 kg` and `(5)`.
    pub(super) fn has_amounts(&self) -> bool {
        self.classes[Class::Word as usize].1.as_ref().is_some_and(|Example(_, text)| {
            let bare = text.split_once(' ').filter(|(_, unit)| unit.len() <= 3).map_or(text.as_str(), |(bare, _)| bare);
            let bare = bare.trim_matches(|sign| "$€£¥%()- \u{a0}".contains(sign));
            bare != text && Number::parse(bare, Decimal::Point).or(Number::parse(bare, Decimal::Comma)).is_some()
        })
    }

    pub(super) fn is_numeric(&self) -> bool {
        self.present().eq([Class::Number]) && !self.seen.code
    }

    pub(super) fn is_temporal(&self) -> bool {
        self.present().all(|class| matches!(class, Class::Local | Class::Zoned))
    }
}

/// What the arrays of a column hold.
#[derive(Default)]
struct Items {
    integer: bool,
    long: bool,
    fraction: bool,
    boolean: bool,
    string: bool,
    other: bool,
}

impl Items {
    fn kind(&self) -> Option<Type> {
        match (self.integer || self.fraction, self.boolean, self.string) {
            _ if self.other || (self.fraction && self.long) => None,
            (true, false, false) => Some(if self.fraction { Type::Float64 } else { Type::Int64 }),
            (false, true, false) => Some(Type::Boolean),
            (false, false, true) => Some(Type::Text),
            _ => None,
        }
    }
}

impl<'a> Visitor<'a> for &mut Items {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            match (item.get().as_bytes()[0], Number::parse(item.get(), Decimal::Point)) {
                (b'n', _) => {}
                (b't' | b'f', _) => self.boolean = true,
                (b'"', _) => self.string = true,
                (_, Some(number)) if !number.is_code() => {
                    *(if number.is_integer() { &mut self.integer } else { &mut self.fraction }) = true;
                    self.long |= number.is_long();
                }
                _ => self.other = true,
            }
        }
        Ok(())
    }
}
