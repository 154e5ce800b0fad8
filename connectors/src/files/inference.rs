//! Infers a column's type from all its values: the narrowest that changes none of them. It also finds which decimal
//! marks and date orders they allow.

use std::cmp::Reverse;
use std::fmt;

use ticklane_core::Result;
use ticklane_core::schema::Type;

use super::field::{is_null, is_number, trim};
use super::text_batch::{CellKind, TextColumn};
use crate::format::json::split;
use crate::format::values::{
    BOOLEAN_WORDS, BooleanWord, DateOrder, DateParts, DateTimeParts, DecimalMark, NumberParts, is_non_finite,
};

/// After this many words a column is text beyond doubt, and its values need no further look.
const WORDS_MAX: u64 = 100;
const EXAMPLE_CHARS_MAX: usize = 40;

/// A value, and its line.
#[derive(Clone)]
pub(super) struct Example {
    line: u64,
    text: String,
}

impl Example {
    fn new(line: u64, text: &str) -> Self {
        Self { line, text: text.chars().take(EXAMPLE_CHARS_MAX).collect() }
    }
}

impl fmt::Display for Example {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} on line {}", self.text, self.line)
    }
}

/// The decimal marks, or the date orders, that every value so far allows.
pub(super) struct Candidates<T> {
    pub remaining: Vec<T>,
    /// The first value whose meaning depends on the candidate.
    pub ambiguous_value: Option<Example>,
}

impl<T: Copy> Candidates<T> {
    /// Keeps the candidates that can read a value. If none can, it keeps them all and returns `false`.
    fn narrow(&mut self, can_read: impl Fn(T) -> bool) -> bool {
        let is_readable = self.remaining.iter().any(|&candidate| can_read(candidate));
        if is_readable && self.remaining.len() > 1 {
            self.remaining.retain(|&candidate| can_read(candidate));
        }
        is_readable
    }

    /// The only candidate that is left, if there is just one.
    pub fn proven(&self) -> Option<T> {
        if let [only] = self.remaining[..] { Some(only) } else { None }
    }
}

/// Values of different classes can share no type but text.
#[derive(Clone, Copy, PartialEq)]
enum ValueClass {
    Number,
    Boolean,
    LocalDateTime,
    TimestampTz,
    Time,
    Word,
}

const CLASSES: [ValueClass; 6] = [
    ValueClass::Number,
    ValueClass::Boolean,
    ValueClass::LocalDateTime,
    ValueClass::TimestampTz,
    ValueClass::Time,
    ValueClass::Word,
];

/// How many values of a class there are.
#[derive(Default)]
struct ClassCount {
    count: u64,
    first: Option<Example>,
}

/// What at least one value of the column has been.
#[derive(Default)]
struct Seen {
    /// For each decimal mark.
    fraction: [bool; 2],
    finite: bool,
    /// Digits that a number type would change, such as `007`.
    code: bool,
    inexact_integer: bool,
    spaced_digits: bool,
    time_of_day: bool,
    /// For each pair of words, a bit for true and one for false.
    booleans: [u8; BOOLEAN_WORDS.len()],
    string: bool,
    literal: bool,
    nested: bool,
    /// Anything but an array.
    non_array: bool,
}

/// What the values of one column have shown so far.
pub(super) struct TypeInference {
    classes: [ClassCount; CLASSES.len()],
    seen: Seen,
    items: ArrayItems,
    pub decimal_marks: Candidates<DecimalMark>,
    pub date_orders: Candidates<DateOrder>,
    /// What stands between the numbers of those dates that do not show their order.
    pub date_separator: Option<u8>,
    pub has_short_years: bool,
    /// For each decimal mark.
    pub has_groups: [bool; 2],
    pub has_many_digits: bool,
    pub has_null_words: bool,
}

impl Default for TypeInference {
    fn default() -> Self {
        let date_orders = vec![DateOrder::DayFirst, DateOrder::MonthFirst, DateOrder::YearFirst];
        Self {
            classes: Default::default(),
            seen: Seen::default(),
            items: ArrayItems::default(),
            decimal_marks: Candidates {
                remaining: vec![DecimalMark::Point, DecimalMark::Comma],
                ambiguous_value: None,
            },
            date_orders: Candidates { remaining: date_orders, ambiguous_value: None },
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
        for ((text, cell_kind), &line) in cells.iter().zip(lines) {
            match cell_kind {
                CellKind::Null | CellKind::Missing => continue,
                CellKind::Field => {}
                CellKind::String => self.seen.string = true,
                CellKind::Literal => self.seen.literal = true,
                CellKind::Nested => {
                    self.seen.nested = true;
                    if !self.seen.non_array {
                        self.seen.non_array = !text.starts_with('[') || self.items.observe(text).is_err();
                    }
                    continue;
                }
            }
            self.seen.non_array = true;
            if self.classes[ValueClass::Word as usize].count < WORDS_MAX
                && let Some(class) = self.classify(trim(text), cell_kind, line, nulls)
            {
                let ClassCount { count, first } = &mut self.classes[class as usize];
                *count += 1;
                first.get_or_insert_with(|| Example::new(line, text));
            }
        }
    }

    fn classify(&mut self, text: &str, cell_kind: CellKind, line: u64, nulls: &[String]) -> Option<ValueClass> {
        // Most values of most files are short integers.
        if let [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] = text.as_bytes()
            && text.len() <= 15
            && text.bytes().skip(1).all(|byte| byte.is_ascii_digit())
            && nulls.iter().all(|null| null != text)
        {
            self.seen.finite = true;
            return Some(ValueClass::Number);
        }
        if is_null(text, nulls) {
            self.has_null_words |= !text.is_empty();
            return None;
        }
        let is_numeric = self.observe_number(text, cell_kind, line);
        if is_numeric {
            return Some(ValueClass::Number);
        }
        if let Some(BooleanWord { pair, value }) = BooleanWord::parse(text) {
            self.seen.booleans[pair] |= 1 << u8::from(value);
            return Some(ValueClass::Boolean);
        }
        let Some(parts) = DateTimeParts::parse(text) else { return Some(ValueClass::Word) };
        let Some(date) = parts.date else { return Some(ValueClass::Time) };
        let is_date = self.observe_date(date, text, line);
        if !is_date {
            return Some(ValueClass::Word);
        }
        self.seen.time_of_day |= parts.time.is_some();
        Some(if parts.utc_offset.is_some() { ValueClass::TimestampTz } else { ValueClass::LocalDateTime })
    }

    /// Records what a number shows, or returns `false` if `text` is not one.
    fn observe_number(&mut self, text: &str, cell_kind: CellKind, line: u64) -> bool {
        // In a JSON number, a point is always the decimal mark.
        let comma = NumberParts::parse(text, DecimalMark::Comma)
            .filter(|_| cell_kind != CellKind::Literal || !text.contains('.'));
        let readings = [NumberParts::parse(text, DecimalMark::Point), comma];
        let is_finite = self.decimal_marks.narrow(|mark| readings[mark as usize].is_some());
        if !is_finite {
            if !is_non_finite(text) {
                return false;
            }
            self.seen.fraction = [true; 2];
            return true;
        }
        if self.decimal_marks.ambiguous_value.is_none() && text.contains(['.', ',']) {
            self.decimal_marks.ambiguous_value = Some(Example::new(line, text));
        }
        self.seen.finite = true;
        for &mark in &self.decimal_marks.remaining {
            let Some(number) = &readings[mark as usize] else { continue };
            self.seen.fraction[mark as usize] |= !number.is_integer();
            self.seen.code |= number.is_code();
            self.seen.inexact_integer |= number.is_inexact_as_double();
            self.has_many_digits |= number.has_many_digits();
            self.seen.spaced_digits |= number.group_separator == Some(' ');
            self.has_groups[mark as usize] |= number.group_separator.is_some();
        }
        true
    }

    /// Records what a date shows, or returns `false` if there is no such date.
    fn observe_date(&mut self, date: DateParts, text: &str, line: u64) -> bool {
        self.has_short_years |= date.has_short_year();
        if let Some(order) = date.order {
            return date.days(order).is_some();
        }
        let is_date = self.date_orders.narrow(|order| date.days(order).is_some());
        if !is_date {
            return false;
        }
        self.date_separator.get_or_insert(date.separator);
        let differs = |pair: &[DateOrder]| date.days(pair[0]) != date.days(pair[1]);
        if self.date_orders.ambiguous_value.is_none() && self.date_orders.remaining.windows(2).any(differs) {
            self.date_orders.ambiguous_value = Some(Example::new(line, text));
        }
        true
    }

    fn present_classes(&self) -> impl Iterator<Item = ValueClass> {
        CLASSES.into_iter().filter(|&class| self.classes[class as usize].count > 0)
    }

    /// Whether it holds nothing at all, not even a word for NULL.
    pub fn is_empty(&self) -> bool {
        self.present_classes().next().is_none() && !self.seen.nested && !self.has_null_words
    }

    pub fn is_nested(&self) -> bool {
        self.seen.nested
    }

    /// Whether a double would change one of its integers.
    pub fn has_inexact_integers(&self) -> bool {
        self.seen.inexact_integer
    }

    /// Its type, if it has any values.
    pub fn data_type(&self, mark: DecimalMark) -> Option<Type> {
        let seen = &self.seen;
        let mut classes = self.present_classes();
        if seen.nested {
            return Some(match self.items.data_type() {
                Some(item) if !seen.non_array => Type::Array(item.into()),
                _ => Type::Json,
            });
        }
        // JSON can write numbers and booleans, so those that it only has in strings are meant as text.
        let is_meant = seen.literal || !seen.string;
        let has_fraction = seen.fraction[mark as usize];
        Some(match (classes.next()?, classes.next()) {
            (ValueClass::Number, None) if !is_meant || !seen.finite || seen.code => Type::Text,
            (ValueClass::Number, None) if has_fraction && !seen.inexact_integer => Type::Float64,
            // With plain spaces and no fraction, 612 345 678 may as well be a phone number.
            (ValueClass::Number, None) if !has_fraction && !seen.spaced_digits => Type::Int64,
            // A column of nothing but F, or NO, more likely holds codes.
            (ValueClass::Boolean, None) if is_meant && self.has_plain_booleans() => Type::Boolean,
            (ValueClass::LocalDateTime, None) if seen.time_of_day => Type::Timestamp,
            (ValueClass::LocalDateTime, None) => Type::Date,
            (ValueClass::TimestampTz, None) => Type::TimestampTz,
            (ValueClass::Time, None) => Type::Time,
            _ => Type::Text,
        })
    }

    fn has_plain_booleans(&self) -> bool {
        let [true_or_false, yes_or_no, ..] = self.seen.booleans;
        true_or_false != 0 || yes_or_no & 0b10 != 0 || self.seen.booleans.contains(&0b11)
    }

    /// The first value that is unlike most, if those are not words.
    pub fn outlier(&self) -> Option<&Example> {
        let count = |class: ValueClass| self.classes[class as usize].count;
        let usual = self
            .present_classes()
            .min_by_key(|&class| Reverse(count(class)))
            .filter(|&class| class != ValueClass::Word)?;
        let others = self.present_classes().filter(|&class| class != usual);
        others.filter_map(|class| self.classes[class as usize].first.as_ref()).min_by_key(|example| example.line)
    }

    /// Whether it is all digits, which a number type would change.
    pub fn has_codes(&self) -> bool {
        self.present_classes().eq([ValueClass::Number]) && (self.seen.code || self.seen.inexact_integer)
    }

    /// Whether its first word is a number with something beside it, as in `$5`, `5 kg` and `(5)`.
    pub fn has_amounts(&self) -> bool {
        self.classes[ValueClass::Word as usize].first.as_ref().is_some_and(|Example { text, .. }| {
            let bare = text.split_once(' ').filter(|(_, unit)| unit.len() <= 3).map_or(text.as_str(), |(bare, _)| bare);
            let bare = bare.trim_matches(|c| "$€£¥%()- \u{a0}".contains(c));
            bare != text && is_number(bare)
        })
    }

    pub fn is_numeric(&self) -> bool {
        self.present_classes().eq([ValueClass::Number]) && !self.seen.code
    }

    pub fn is_temporal(&self) -> bool {
        self.present_classes().all(|class| matches!(class, ValueClass::LocalDateTime | ValueClass::TimestampTz))
    }
}

/// What the arrays of a column hold.
#[derive(Default)]
struct ArrayItems {
    integer: bool,
    inexact_integer: bool,
    fraction: bool,
    boolean: bool,
    string: bool,
    other: bool,
}

impl ArrayItems {
    fn observe(&mut self, array: &str) -> Result<()> {
        split::items(array, |item| {
            match (item.as_bytes()[0], NumberParts::parse(item, DecimalMark::Point)) {
                (b'n', _) => {}
                (b't' | b'f', _) => self.boolean = true,
                (b'"', _) => self.string = true,
                (_, Some(number)) if !number.is_code() => {
                    self.integer |= number.is_integer();
                    self.fraction |= !number.is_integer();
                    self.inexact_integer |= number.is_inexact_as_double();
                }
                _ => self.other = true,
            }
            Ok(())
        })
    }

    fn data_type(&self) -> Option<Type> {
        match (self.integer || self.fraction, self.boolean, self.string) {
            _ if self.other || (self.fraction && self.inexact_integer) => None,
            (true, false, false) => Some(if self.fraction { Type::Float64 } else { Type::Int64 }),
            (false, true, false) => Some(Type::Boolean),
            (false, false, true) => Some(Type::Text),
            _ => None,
        }
    }
}
