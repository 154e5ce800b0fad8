//! Which functions can make a value that is much larger than any of their arguments, and how large it will be.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int64Type, IntervalMonthDayNanoType, TimeUnit};
use datafusion::error::Result;
use datafusion::logical_expr::ColumnarValue;

use crate::sizes::{constant_bytes, item_counts, value_bytes};

const MICROS_PER_DAY: f64 = 86_400e6;
const WORD_BYTES: f64 = size_of::<i64>() as f64;
/// The two bytes of `%+` become up to 38.
const FORMAT_GROWTH_MAX: f64 = 19.0;

/// How the size of a result follows from the arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Growth {
    /// The first argument, as many times as the second says.
    Repeat,
    /// The same, as the items of a list.
    RepeatItem,
    /// As many characters as the second argument says.
    Pad,
    /// As many items as the second argument says, each like the third if there is one.
    Resize,
    /// The steps from a start to a stop.
    Series,
    /// One time for each slide in a window's size.
    HoppingWindows,
    /// All arguments together. Calls that are nested can double a value each time.
    Concat,
    /// The same, with the first argument between the others.
    ConcatSeparated,
    /// At most twice the first argument.
    Encode,
    /// A time in the format of the second argument.
    FormatTime,
    /// The items of a list, each followed by the other arguments.
    JoinItems,
    /// A list in which any item may become the third argument.
    ReplaceItems,
    /// A text in which each match becomes the third argument. Only the function can count the matches.
    Replace,
}

impl Growth {
    pub fn of(function: &str) -> Option<Self> {
        Some(match function {
            "repeat" => Self::Repeat,
            "array_repeat" => Self::RepeatItem,
            "lpad" | "rpad" => Self::Pad,
            "array_resize" => Self::Resize,
            "range" | "generate_series" => Self::Series,
            "||" | "concat" | "overlay" | "make_array" | "array_append" | "array_prepend" | "array_concat"
            | "array_union" | "array_replace" | "arrays_zip" => Self::Concat,
            "concat_ws" => Self::ConcatSeparated,
            "encode" => Self::Encode,
            "to_char" => Self::FormatTime,
            "array_to_string" => Self::JoinItems,
            "array_replace_all" | "array_replace_n" => Self::ReplaceItems,
            "replace" | "regexp_replace" => Self::Replace,
            _ => return None,
        })
    }

    /// Roughly the size of each row's result. For [`Self::Replace`] it is the most that the result can take.
    pub fn result_bytes(self, arguments: &[ColumnarValue], rows: usize) -> Result<Vec<f64>> {
        let each_row = |bytes: &dyn Fn(usize) -> f64| (0..rows).map(bytes).collect::<Vec<_>>();
        let product = |a: Numbers, b: Numbers| each_row(&|row| a.get(row) * b.get(row));
        let number = |argument| Numbers::of(argument, magnitudes);
        let items = |argument| Numbers::of(argument, |lists| Ok(floats(item_counts(lists))));
        let steps = |start: Numbers, stop: Numbers, step: Numbers| {
            // A step of zero is the function's own error.
            let count = |row| Some((stop.get(row) - start.get(row)) / step.get(row)).filter(|count| count.is_finite());
            each_row(&|row| count(row).unwrap_or(0.0) * WORD_BYTES)
        };
        let sum = |arguments: &[ColumnarValue]| {
            let mut sums = vec![0.0; rows];
            for sizes in arguments.iter().map(Numbers::sizes) {
                sums.iter_mut().enumerate().for_each(|(row, sum)| *sum += sizes.get(row));
            }
            Numbers(sums)
        };
        let with_copies = |base: Numbers, count: Numbers, copy: Numbers| {
            each_row(&|row| base.get(row) + count.get(row) * copy.get(row))
        };
        Ok(match (self, arguments) {
            (Self::Repeat, [text, count]) => product(Numbers::sizes(text), number(count)?),
            (Self::RepeatItem, [value, count]) | (Self::Resize, [_, count, value]) => {
                // An item takes an index while it is copied, however small it is.
                let (sizes, counts) = (Numbers::sizes(value), number(count)?);
                each_row(&|row| sizes.get(row).max(WORD_BYTES) * counts.get(row))
            }
            (Self::Pad, [_, length, ..]) => product(Numbers::constant(1.0), number(length)?),
            (Self::Resize, [_, count]) => product(Numbers::constant(WORD_BYTES), number(count)?),
            (Self::Series, [stop]) => steps(Numbers::constant(0.0), number(stop)?, Numbers::constant(1.0)),
            (Self::Series, [start, stop]) => steps(number(start)?, number(stop)?, Numbers::constant(1.0)),
            (Self::Series, [start, stop, step]) => steps(number(start)?, number(stop)?, number(step)?),
            (Self::HoppingWindows, [_, slide, size]) => steps(Numbers::constant(0.0), number(size)?, number(slide)?),
            (Self::Concat, _) => sum(arguments).0,
            (Self::ConcatSeparated, [separator, rest @ ..]) => {
                with_copies(sum(rest), Numbers::constant(rest.len() as f64 - 1.0), Numbers::sizes(separator))
            }
            (Self::Encode, [value, ..]) => product(Numbers::constant(2.0), Numbers::sizes(value)),
            (Self::FormatTime, [_, format]) => product(Numbers::constant(FORMAT_GROWTH_MAX), Numbers::sizes(format)),
            (Self::JoinItems, [list, rest @ ..]) => with_copies(Numbers::sizes(list), items(list)?, sum(rest)),
            (Self::ReplaceItems, [list, _, item, ..]) => {
                with_copies(Numbers::sizes(list), items(list)?, Numbers::sizes(item))
            }
            (Self::Replace, [text, _, replacement, ..]) => {
                let (texts, replacements) = (Numbers::sizes(text), Numbers::sizes(replacement));
                each_row(&|row| texts.get(row) + (texts.get(row) + 1.0) * replacements.get(row))
            }
            _ => Vec::new(),
        })
    }
}

/// The size of each result of a replacement, from the results with nothing and with one byte in place of each match.
pub(super) fn replaced_bytes(
    [text, replacement]: [&ColumnarValue; 2],
    [with_nothing, with_one_byte]: &[ColumnarValue; 2],
    has_groups: bool,
    rows: usize,
) -> Result<Vec<f64>> {
    let [texts, replacements, kept, marked] = [text, replacement, with_nothing, with_one_byte].map(Numbers::sizes);
    let references = if has_groups { Numbers::of(replacement, group_references)? } else { Numbers::constant(0.0) };
    let bytes = |row| {
        let matches = marked.get(row) - kept.get(row);
        let matched_bytes = if matches > 0.0 { texts.get(row) - kept.get(row) } else { 0.0 };
        kept.get(row) + matches * replacements.get(row) + references.get(row) * matched_bytes
    };
    Ok((0..rows).map(bytes).collect())
}

/// How many references such as `\1` each replacement has at most. Each is no longer than its match.
fn group_references(replacements: &ArrayRef) -> Result<Vec<f64>> {
    let texts = cast(replacements, &DataType::Utf8)?;
    let count = |text: Option<&str>| text.unwrap_or_default().matches(['\\', '$']).count() as f64;
    Ok(texts.as_string::<i32>().iter().map(count).collect())
}

/// One argument as a number for each row, or as one number for all. NULL is NaN, which is over no bound.
struct Numbers(Vec<f64>);

impl Numbers {
    fn constant(number: f64) -> Self {
        Self(vec![number])
    }

    fn of(argument: &ColumnarValue, numbers: fn(&ArrayRef) -> Result<Vec<f64>>) -> Result<Self> {
        match argument {
            ColumnarValue::Array(values) => numbers(values).map(Self),
            ColumnarValue::Scalar(value) => numbers(&value.to_array()?).map(Self),
        }
    }

    fn sizes(argument: &ColumnarValue) -> Self {
        match argument {
            ColumnarValue::Array(values) => Self(floats(value_bytes(values))),
            ColumnarValue::Scalar(value) => Self::constant(constant_bytes(value) as f64),
        }
    }

    fn get(&self, row: usize) -> f64 {
        self.0[if self.0.len() == 1 { 0 } else { row }]
    }
}

fn floats(numbers: Vec<usize>) -> Vec<f64> {
    numbers.into_iter().map(|number| number as f64).collect()
}

/// Integers as they are, and times and intervals in microseconds.
fn magnitudes(values: &ArrayRef) -> Result<Vec<f64>> {
    if let Some(intervals) = values.as_primitive_opt::<IntervalMonthDayNanoType>() {
        let micros = intervals.iter().map(|interval| {
            interval.map_or(f64::NAN, |it| {
                (f64::from(it.months) * 30.0 + f64::from(it.days)) * MICROS_PER_DAY + it.nanoseconds as f64 / 1000.0
            })
        });
        return Ok(micros.collect());
    }
    let micros_per_unit = match values.data_type() {
        DataType::Date32 => MICROS_PER_DAY,
        DataType::Timestamp(TimeUnit::Second, _) => 1e6,
        DataType::Date64 | DataType::Timestamp(TimeUnit::Millisecond, _) => 1e3,
        DataType::Timestamp(TimeUnit::Nanosecond, _) => 1e-3,
        _ => 1.0,
    };
    let integers = cast(values, &DataType::Int64)?;
    let integers = integers.as_primitive::<Int64Type>().iter();
    Ok(integers.map(|integer| integer.map_or(f64::NAN, |integer| integer as f64 * micros_per_unit)).collect())
}
