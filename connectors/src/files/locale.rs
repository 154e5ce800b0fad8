//! Decides the decimal mark and the date order of each column.
//!
//! A column's own values decide first, then a flag, then the file's other columns, then a convention that leaves no
//! real doubt. What is still ambiguous is an error that names the flag.

use ticklane_core::schema::Type;
use ticklane_core::{Result, bail};

use super::inference::TypeInference;
use super::options::ReadOptions;
use crate::format::values::{DateOrder, DecimalMark, Locale};

/// What the flags and the file as a whole say about numbers and dates.
#[derive(Default)]
pub(super) struct FileLocale {
    /// From `--decimal`.
    given_mark: Option<DecimalMark>,
    /// The mark on which all columns agree that prove theirs.
    agreed_mark: Option<DecimalMark>,
    /// From `--date-order`, or else the order on which all columns agree that prove theirs.
    date_order: Option<DateOrder>,
    /// Spreadsheets write semicolons where a decimal comma is usual, and there 1.234 is often an integer.
    has_semicolons: bool,
}

/// The value that all are equal to, if there is one.
fn unanimous<T: PartialEq>(mut values: impl Iterator<Item = T>) -> Option<T> {
    let first = values.next()?;
    values.all(|value| value == first).then_some(first)
}

impl FileLocale {
    pub fn new(columns: &[TypeInference], has_semicolons: bool, options: &ReadOptions) -> Self {
        let numeric = columns.iter().filter(|column| column.is_numeric());
        let temporal = columns.iter().filter(|column| column.is_temporal());
        Self {
            given_mark: options.decimal,
            agreed_mark: unanimous(numeric.filter_map(|column| column.decimal_marks.proven())),
            date_order: options.date_order.or(unanimous(temporal.filter_map(|column| column.date_orders.proven()))),
            has_semicolons,
        }
    }

    /// The type that a new table gives to a column, if it has any values.
    pub fn column_type(&self, column: &TypeInference) -> Option<Type> {
        column.data_type(self.decimal_mark(column).unwrap_or(DecimalMark::Point))
    }

    /// The locale in which a column is converted to `data_type`. Only what that type depends on must be unambiguous.
    pub fn column_locale(&self, column: &TypeInference, data_type: &Type) -> Result<Locale> {
        let mut locale = Locale { decimal_mark: DecimalMark::Point, date_order: DateOrder::YearFirst };
        if data_type.to_arrow().is_numeric() {
            locale.decimal_mark = self.decimal_mark(column)?;
        } else if has_date(data_type) {
            locale.date_order = self.date_order(column)?;
        }
        Ok(locale)
    }

    fn decimal_mark(&self, column: &TypeInference) -> Result<DecimalMark> {
        use DecimalMark::{Comma, Point};
        if let Some(mark) = column.decimal_marks.proven().or(self.given_mark) {
            return Ok(mark);
        }
        let Some(value) = &column.decimal_marks.ambiguous_value else { return Ok(Point) };
        let has_commas = column.has_groups[Point as usize];
        match self.agreed_mark {
            Some(Point) => Ok(Point),
            // A list such as "1,2" in another column is, on its own, too little to make 1500 of 1.500.
            Some(Comma) if has_commas || self.has_semicolons => Ok(Comma),
            None if has_commas && self.has_semicolons => Ok(Comma),
            None if !has_commas && !self.has_semicolons => Ok(Point),
            _ => bail!(
                Invalid,
                "{value} may have a fraction or thousands, and no other value tells which; \
                 give --decimal point or --decimal comma"
            ),
        }
    }

    fn date_order(&self, column: &TypeInference) -> Result<DateOrder> {
        let mut orders = column.date_orders.remaining.clone();
        if let Some(order) = self.date_order.filter(|order| orders.contains(order)) {
            return Ok(order);
        }
        if orders.len() > 1 && column.date_separator != Some(b'-') {
            orders.retain(|&order| order != DateOrder::YearFirst);
        }
        match (&orders[..], &column.date_orders.ambiguous_value) {
            // Nobody who writes 03.04.2026 means March.
            ([DateOrder::DayFirst, ..], _) if column.date_separator == Some(b'.') => Ok(DateOrder::DayFirst),
            ([_, _, ..], Some(value)) => {
                let flags: Vec<_> = orders.into_iter().map(date_order_flag).collect();
                let flags = flags.join(" or ");
                bail!(Invalid, "{value} may be more than one date, and no other value tells which; give {flags}")
            }
            _ => Ok(orders[0]),
        }
    }
}

/// What might surprise the user in how a column is converted to `data_type`.
pub(super) fn conversion_notes(column: &TypeInference, data_type: &Type, locale: Locale) -> Vec<&'static str> {
    let is_numeric = data_type.to_arrow().is_numeric();
    let is_text = *data_type == Type::Text;
    let has_decimal_commas =
        locale.decimal_mark == DecimalMark::Comma && column.decimal_marks.ambiguous_value.is_some();
    let keeps_null_words = matches!(data_type, Type::Text | Type::Json | Type::Bytes);
    let notes = [
        (has_decimal_commas, "decimal commas"),
        (is_numeric && column.has_groups[locale.decimal_mark as usize], "thousands set apart"),
        (*data_type == Type::Float64 && column.has_many_digits, "rounded to the 17 digits of a DOUBLE"),
        (is_text && column.has_codes(), "kept as text, as numbers would lose digits or signs"),
        (is_text && column.has_amounts(), "kept as text, for the units or signs beside the numbers"),
        (has_date(data_type) && column.date_separator.is_some(), date_order_note(locale.date_order)),
        (has_date(data_type) && column.has_short_years, "years of two digits, taken as 1969 to 2068"),
        (column.has_null_words && !keeps_null_words, "words for NULL, such as NA"),
    ];
    notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note).collect()
}

fn has_date(data_type: &Type) -> bool {
    matches!(data_type, Type::Date | Type::Timestamp | Type::TimestampTz)
}

fn date_order_flag(order: DateOrder) -> &'static str {
    match order {
        DateOrder::DayFirst => "--date-order dmy",
        DateOrder::MonthFirst => "--date-order mdy",
        DateOrder::YearFirst => "--date-order ymd",
    }
}

fn date_order_note(order: DateOrder) -> &'static str {
    match order {
        DateOrder::DayFirst => "dates with the day first",
        DateOrder::MonthFirst => "dates with the month first",
        DateOrder::YearFirst => "dates with the year first",
    }
}
