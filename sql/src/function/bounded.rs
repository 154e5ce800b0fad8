//! Bounds the functions that can make a value of any size from small arguments. Each is refused before it allocates.
//!
//! The bound on a value is no setting, as every replay of a view or an `UPDATE` must fail on the same rows.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, FieldRef, Int64Type, IntervalMonthDayNanoType, TimeUnit};
use datafusion::common::{exec_err, resources_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};
use ticklane_core::schema::array_bytes;

use super::windows;

const VALUE_BYTES_MAX: usize = 64 << 20;
/// The most that the lists of hopping windows of one batch may take. One row's list is always far smaller.
const WINDOW_LISTS_BYTES_MAX: usize = 1 << 20;
const MICROS_PER_DAY: f64 = 86_400e6;

/// How the size of a result follows from the arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Growth {
    /// The first argument, as many times as the second says.
    Repeat,
    /// As many characters as the second argument says.
    Pad,
    /// As many items as the second argument says, each like the third if there is one.
    Resize,
    /// The steps from a start to a stop.
    Series,
    /// One time for each slide in a window's size.
    HoppingWindows,
}

/// `function`, within bounds if it needs them. One call of it may make `call_bytes_max` for all rows together.
pub(crate) fn bounded(function: Arc<ScalarUDF>, call_bytes_max: usize) -> Arc<ScalarUDF> {
    let growth = match function.name() {
        "repeat" | "array_repeat" => Growth::Repeat,
        "lpad" | "rpad" => Growth::Pad,
        "array_resize" => Growth::Resize,
        "range" | "generate_series" => Growth::Series,
        _ => return function,
    };
    Arc::new(ScalarUDF::new_from_impl(Bounded { function, growth, call_bytes_max }))
}

/// The same function for a caller that halves its batch on an error, and so can be held to small batches.
pub(crate) fn for_bisection(function: &Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    match function.inner().downcast_ref::<Bounded>() {
        Some(wrapper) => bounded(wrapper.function.clone(), VALUE_BYTES_MAX),
        None if function.name() == windows::STARTS => Arc::new(ScalarUDF::new_from_impl(Bounded {
            function: function.clone(),
            growth: Growth::HoppingWindows,
            call_bytes_max: WINDOW_LISTS_BYTES_MAX,
        })),
        None => function.clone(),
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Bounded {
    function: Arc<ScalarUDF>,
    growth: Growth,
    call_bytes_max: usize,
}

impl ScalarUDFImpl for Bounded {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn aliases(&self) -> &[String] {
        self.function.aliases()
    }

    fn signature(&self) -> &Signature {
        self.function.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.function.return_type(arguments)
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        self.function.return_field_from_args(arguments)
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.function.coerce_types(arguments)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let mut total = 0.0;
        for bytes in result_bytes(self.growth, &call.args, call.number_rows)? {
            if bytes > VALUE_BYTES_MAX as f64 {
                return exec_err!("{} would make a value of over {} MiB", self.name(), VALUE_BYTES_MAX >> 20);
            }
            total += bytes.max(0.0);
        }
        if total > self.call_bytes_max as f64 {
            return resources_err!("{} would make too much at once", self.name());
        }
        self.function.invoke_with_args(call)
    }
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

    fn get(&self, row: usize) -> f64 {
        self.0[if self.0.len() == 1 { 0 } else { row }]
    }
}

/// Roughly the size of each row's result.
fn result_bytes(growth: Growth, arguments: &[ColumnarValue], rows: usize) -> Result<Vec<f64>> {
    let word_bytes = size_of::<i64>() as f64;
    let product = |a: Numbers, b: Numbers| (0..rows).map(|row| a.get(row) * b.get(row)).collect();
    let number = |argument| Numbers::of(argument, magnitudes);
    let steps = |start: Numbers, stop: Numbers, step: Numbers| {
        // A step of zero is the function's own error.
        let count = |row| Some((stop.get(row) - start.get(row)) / step.get(row)).filter(|count| count.is_finite());
        (0..rows).map(|row| count(row).unwrap_or(0.0) * word_bytes).collect()
    };
    Ok(match (growth, arguments) {
        (Growth::Repeat, [value, count]) | (Growth::Resize, [_, count, value]) => {
            product(Numbers::of(value, sizes)?, number(count)?)
        }
        (Growth::Pad, [_, length, ..]) => product(Numbers::constant(1.0), number(length)?),
        (Growth::Resize, [_, count]) => product(Numbers::constant(word_bytes), number(count)?),
        (Growth::Series, [stop]) => steps(Numbers::constant(0.0), number(stop)?, Numbers::constant(1.0)),
        (Growth::Series, [start, stop]) => steps(number(start)?, number(stop)?, Numbers::constant(1.0)),
        (Growth::Series, [start, stop, step]) => steps(number(start)?, number(stop)?, number(step)?),
        (Growth::HoppingWindows, [_, slide, size]) => steps(Numbers::constant(0.0), number(size)?, number(slide)?),
        _ => Vec::new(),
    })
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

/// The size of each value. It is that of the value alone, so that a row fails or not in whatever batch it comes.
fn sizes(values: &ArrayRef) -> Result<Vec<f64>> {
    let size = |row: usize| match (values.as_string_opt::<i32>(), values.data_type().primitive_width()) {
        (_, Some(width)) => width,
        _ if values.is_null(row) => 1,
        (Some(texts), _) => texts.value(row).len().max(1),
        _ => array_bytes(&values.slice(row, 1)).max(1),
    };
    Ok((0..values.len()).map(|row| size(row) as f64).collect())
}
