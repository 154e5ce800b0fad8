//! Settles how each column writes its numbers and dates.
//!
//! A column's own values decide first, then a flag, then the file's other columns, then a custom that leaves no real
//! doubt. What is still open is an error that names the flag.

use ticklane_core::schema::Type;
use ticklane_core::{Result, bail};

use super::{DateOrder, Decimal, TypeInference};
use crate::files::Options;

/// How one column is written.
#[derive(Clone, Copy)]
pub(in crate::files) struct Locale {
    pub decimal: Decimal,
    pub order: DateOrder,
}

/// What a file as a whole says.
#[derive(Default)]
pub(in crate::files) struct FileLocale {
    told_decimal: Option<Decimal>,
    /// The mark on which those columns agree that show theirs.
    usual_decimal: Option<Decimal>,
    order: Option<DateOrder>,
    /// Spreadsheets write semicolons where a decimal comma is usual, and there 1.234 is often an integer.
    has_semicolons: bool,
}

fn agreed<T: PartialEq>(mut ways: impl Iterator<Item = T>) -> Option<T> {
    ways.next().filter(|first| ways.all(|way| way == *first))
}

impl FileLocale {
    pub fn new(inferences: &[TypeInference], has_semicolons: bool, options: &Options) -> Self {
        let decimals = inferences
            .iter()
            .filter(|inference| inference.is_numeric())
            .filter_map(|inference| inference.decimals.proven());
        let orders = inferences
            .iter()
            .filter(|inference| inference.is_temporal())
            .filter_map(|inference| inference.orders.proven());
        let order = options.date_order.or(agreed(orders));
        Self { told_decimal: options.decimal, usual_decimal: agreed(decimals), order, has_semicolons }
    }

    fn decimal(&self, inference: &TypeInference) -> Result<Decimal> {
        let known = inference.decimals.proven().or(self.told_decimal);
        let (None, Some(value)) = (known, &inference.decimals.ambiguous_value) else {
            return Ok(known.unwrap_or(Decimal::Point));
        };
        let has_commas = inference.has_groups[Decimal::Point as usize];
        match (self.usual_decimal, has_commas, self.has_semicolons) {
            (Some(Decimal::Point), ..) | (None, false, false) => Ok(Decimal::Point),
            (Some(Decimal::Comma), true, _) | (Some(Decimal::Comma), _, true) | (None, true, true) => {
                Ok(Decimal::Comma)
            }
            // A list such as "1,2" in another column is too little to make 1500 of 1.500.
            (Some(Decimal::Comma), false, false) | (None, ..) => bail!(
                Invalid,
                "{value} may have a fraction or thousands, and no other value tells which; \
                 give --decimal point or --decimal comma"
            ),
        }
    }

    fn order(&self, inference: &TypeInference) -> Result<DateOrder> {
        let mut open = inference.orders.open.clone();
        if let Some(order) = self.order.filter(|order| open.contains(order)) {
            return Ok(order);
        }
        if open.len() > 1 && inference.date_separator != Some(b'-') {
            open.retain(|&order| order != DateOrder::YearFirst);
        }
        match (&open[..], &inference.orders.ambiguous_value) {
            // Nobody who writes 03.04.2026 means March.
            ([DateOrder::DayFirst, ..], _) if inference.date_separator == Some(b'.') => Ok(DateOrder::DayFirst),
            ([_, _, ..], Some(value)) => {
                let flags: Vec<_> = open.iter().map(|order| format!("--date-order {}", order.words().0)).collect();
                bail!(
                    Invalid,
                    "{value} may be more than one date, and no other value tells which; give {}",
                    flags.join(" or ")
                )
            }
            _ => Ok(open[0]),
        }
    }

    /// The type that a new table gives to a column, if it has any values.
    pub fn kind(&self, inference: &TypeInference) -> Option<Type> {
        inference.kind(self.decimal(inference).unwrap_or(Decimal::Point))
    }

    /// How a column is read as `kind`, and what of that is worth telling.
    pub fn notation(&self, inference: &TypeInference, kind: &Type) -> Result<(Locale, Vec<&'static str>)> {
        let (mut notation, mut notes) = (Locale { decimal: Decimal::Point, order: DateOrder::YearFirst }, Vec::new());
        if kind.to_arrow().is_numeric() {
            notation.decimal = self.decimal(inference)?;
            let is_marked = inference.decimals.ambiguous_value.is_some();
            notes.extend((is_marked && notation.decimal == Decimal::Comma).then_some("decimal commas"));
            notes.extend(inference.has_groups[notation.decimal as usize].then_some("thousands set apart"));
            notes.extend(
                (inference.has_many_digits && *kind == Type::Float64).then_some("rounded to the 17 digits of a DOUBLE"),
            );
        } else if *kind == Type::Text {
            notes.extend(inference.has_codes().then_some("kept as text, as numbers would lose digits or signs"));
            notes.extend(inference.has_amounts().then_some("kept as text, for the units or signs beside the numbers"));
        } else if matches!(kind, Type::Date | Type::Timestamp | Type::TimestampTz) {
            notation.order = self.order(inference)?;
            notes.extend(inference.date_separator.map(|_| notation.order.words().1));
            notes.extend(inference.has_short_years.then_some("years of two digits, taken as 1969 to 2068"));
        }
        let has_nulls = inference.has_null_words && !matches!(kind, Type::Text | Type::Json | Type::Bytes);
        notes.extend(has_nulls.then_some("words for NULL, such as NA"));
        Ok((notation, notes))
    }
}

impl DateOrder {
    /// As a flag, and in a note.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::DayFirst => ("dmy", "dates with the day first"),
            Self::MonthFirst => ("mdy", "dates with the month first"),
            Self::YearFirst => ("ymd", "dates with the year first"),
        }
    }
}
