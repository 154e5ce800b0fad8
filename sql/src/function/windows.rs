//! The functions that assign a row to its tumbling or hopping windows.
//!
//! Windows are aligned to the Unix epoch, and include their start but not their end. Lengths are in microseconds.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListArray, TimestampMicrosecondArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field, TimeUnit, TimestampMicrosecondType};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{ScalarValue, exec_err, plan_err};
use datafusion::error::Result as DfResult;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

/// `window_start(time, size)`: the start of a row's tumbling window.
pub(crate) const START: &str = "window_start";
/// `window_starts(time, slide, size)`: the list of the starts of a row's hopping windows.
pub(crate) const STARTS: &str = "window_starts";
/// `window_end(start, size)`.
pub(crate) const END: &str = "window_end";

/// The most windows that one row may be in.
pub(crate) const OVERLAP_MAX: i64 = 10_000;

pub(super) fn functions() -> [ScalarUDF; 3] {
    [START, STARTS, END].map(function)
}

/// The function with one of those three names.
pub(crate) fn function(name: &'static str) -> ScalarUDF {
    let signature = Signature::any(if name == STARTS { 3 } else { 2 }, Volatility::Immutable);
    ScalarUDF::new_from_impl(WindowBoundary { name, signature })
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct WindowBoundary {
    name: &'static str,
    signature: Signature,
}

impl ScalarUDFImpl for WindowBoundary {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> DfResult<DataType> {
        match &arguments[0] {
            time @ DataType::Timestamp(TimeUnit::Microsecond, _) if self.name == STARTS => {
                Ok(DataType::new_list(time.clone(), true))
            }
            time @ DataType::Timestamp(TimeUnit::Microsecond, _) => Ok(time.clone()),
            _ => plan_err!("{} takes a TIMESTAMP", self.name),
        }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let length = |index: usize| match call.args[index] {
            ColumnarValue::Scalar(ScalarValue::Int64(Some(length @ 1..))) => Ok(length),
            _ => exec_err!("the lengths of {} must be constant, and above zero", self.name),
        };
        let slide = length(1)?;
        let size = length(call.args.len() - 1)?;
        let column = call.args[0].to_array(call.number_rows)?;
        let times = column.as_primitive::<TimestampMicrosecondType>();
        let boundaries: TimestampMicrosecondArray = match self.name {
            STARTS => return hopping_starts(times, slide, size).map(ColumnarValue::Array),
            END => times.try_unary(|start| in_range(start.checked_add(size)))?,
            _ => times.try_unary(|time| in_range(time.checked_sub(time.rem_euclid(size))))?,
        };
        Ok(ColumnarValue::Array(Arc::new(boundaries.with_data_type(column.data_type().clone()))))
    }
}

fn hopping_starts(times: &TimestampMicrosecondArray, slide: i64, size: i64) -> DfResult<ArrayRef> {
    if size / slide > OVERLAP_MAX {
        return exec_err!("a row can be in {OVERLAP_MAX} windows at most");
    }
    let mut starts = Vec::new();
    let mut lengths = Vec::with_capacity(times.len());
    for time in times {
        let before = starts.len();
        if let Some(time) = time {
            in_range(time.checked_sub(size))?;
            starts.extend((time.rem_euclid(slide)..size).step_by(slide as usize).map(|age| time - age));
        }
        lengths.push(starts.len() - before);
    }
    let Ok(offsets) = OffsetBuffer::try_from_lengths(lengths) else {
        return exec_err!("the rows are in too many windows");
    };
    let item = Arc::new(Field::new_list_field(times.data_type().clone(), true));
    let starts = Arc::new(TimestampMicrosecondArray::from(starts).with_data_type(times.data_type().clone()));
    Ok(Arc::new(ListArray::try_new(item, offsets, starts, times.nulls().cloned())?))
}

fn in_range(time: Option<i64>) -> Result<i64, ArrowError> {
    time.ok_or_else(|| ArrowError::InvalidArgumentError("the time's window is out of range".to_owned()))
}
