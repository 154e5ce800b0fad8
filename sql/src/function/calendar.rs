//! `now`, `date_trunc` and `date_bin` for all the years that a timestamp can have.
//!
//! DataFusion's work in nanoseconds, and so fail outside the years 1677 to 2262. Expressions that were logged with them must go
//! on failing on the same rows, so ours are logged under names of their own.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, TimestampMicrosecondArray};
use datafusion::arrow::compute::try_binary;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, TimeUnit, TimestampMicrosecondType};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::functions::datetime::{date_bin, date_trunc};
use datafusion::logical_expr::preimage::PreimageResult;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use ticklane_core::schema::Type;

/// The names in logged expressions.
pub(crate) const DATE_TRUNC: &str = "date_trunc of any year";
pub(crate) const DATE_BIN: &str = "date_bin of any year";

const DAY_MICROS: i64 = 86_400_000_000;
/// The calendar repeats every 400 years, with its weekdays.
const CYCLE_MICROS: i64 = 146_097 * DAY_MICROS;
const CYCLE_MONTHS: i32 = 4800;

pub(super) fn functions() -> [ScalarUDF; 3] {
    let now = Now { signature: Signature::nullary(Volatility::Stable), aliases: ["current_timestamp".to_owned()] };
    [
        ScalarUDF::new_from_impl(now),
        ScalarUDF::new_from_impl(AnyYear { name: DATE_TRUNC, inner: date_trunc() }),
        ScalarUDF::new_from_impl(AnyYear { name: DATE_BIN, inner: date_bin() }),
    ]
}

/// The function that a new statement gets for one of DataFusion's.
pub(crate) fn for_any_year(function: &Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    let Some(name) = ["date_trunc", "date_bin"].into_iter().find(|name| *name == function.name()) else {
        return function.clone();
    };
    Arc::new(ScalarUDF::new_from_impl(AnyYear { name, inner: function.clone() }))
}

/// The name under which a call of a function is logged.
pub(crate) fn logged_name(function: &ScalarUDF) -> &str {
    match function.inner().downcast_ref::<AnyYear>() {
        Some(AnyYear { inner, .. }) if inner.name() == "date_trunc" => DATE_TRUNC,
        Some(_) => DATE_BIN,
        None => function.name(),
    }
}

/// Moves times by whole periods to near 1970, calls `inner`, and moves its results back.
#[derive(Debug, PartialEq, Eq, Hash)]
struct AnyYear {
    name: &'static str,
    inner: Arc<ScalarUDF>,
}

/// The time after which results repeat, given the unit or stride and the time's zone.
fn period_micros(step: &ColumnarValue, zone: Option<&str>) -> Option<i64> {
    match step {
        ColumnarValue::Scalar(ScalarValue::IntervalMonthDayNano(Some(stride))) if stride.months == 0 => {
            let micros = i64::from(stride.days).checked_mul(DAY_MICROS)?.checked_add(stride.nanoseconds / 1000)?;
            (stride.nanoseconds % 1000 == 0 && micros > 0).then_some(micros)
        }
        ColumnarValue::Scalar(ScalarValue::IntervalMonthDayNano(Some(stride))) => {
            (CYCLE_MONTHS % stride.months == 0).then_some(CYCLE_MICROS)
        }
        // The rules of a named zone do not repeat.
        _ => (step.data_type().is_string() && zone.is_none_or(|zone| zone == "UTC" || zone.starts_with(['+', '-'])))
            .then_some(CYCLE_MICROS),
    }
}

impl ScalarUDFImpl for AnyYear {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.inner.return_type(arguments)
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        self.inner.return_field_from_args(arguments)
    }

    fn preimage(&self, arguments: &[Expr], result: &Expr, context: &SimplifyContext) -> Result<PreimageResult> {
        self.inner.preimage(arguments, result, context)
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [step, time, ..] = &call.args[..] else { return self.inner.invoke_with_args(call) };
        let DataType::Timestamp(TimeUnit::Microsecond, zone) = time.data_type() else {
            return self.inner.invoke_with_args(call);
        };
        let times = time.to_array(call.number_rows)?;
        let times = times.as_primitive::<TimestampMicrosecondType>();
        let is_far = |time: i64| time.unsigned_abs() > CYCLE_MICROS as u64 / 2;
        let has_far_times = times.values().iter().any(|&time| is_far(time));
        let Some(period) = period_micros(step, zone.as_deref()).filter(|_| has_far_times) else {
            return self.inner.invoke_with_args(call);
        };
        let near = |time: i64| match time.rem_euclid(period) {
            _ if !is_far(time) => time,
            rest if rest > period / 2 => rest - period,
            rest => rest,
        };
        let moved: TimestampMicrosecondArray = times.unary(near);
        call.args[1] = ColumnarValue::Array(Arc::new(moved.with_timezone_opt(zone.clone())));
        let results = self.inner.invoke_with_args(call)?.into_array(times.len())?;
        let Some(results) = results.as_primitive_opt::<TimestampMicrosecondType>() else {
            return internal_err!("{} has changed the unit of a time", self.name);
        };
        let move_back = |time: i64, result: i64| {
            let out_of_range = || ArrowError::ComputeError("the time is out of range".to_owned());
            time.checked_add(result - near(time)).ok_or_else(out_of_range)
        };
        let results: TimestampMicrosecondArray = try_binary(times, results, move_back)?;
        Ok(ColumnarValue::Array(Arc::new(results.with_timezone_opt(zone))))
    }
}

/// The statement's time, as a `TIMESTAMPTZ`. Planning replaces it with its value.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Now {
    signature: Signature,
    aliases: [String; 1],
}

impl ScalarUDFImpl for Now {
    fn name(&self) -> &str {
        "now"
    }

    fn aliases(&self) -> &[String] {
        &self.aliases
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(Type::TimestampTz.to_arrow())
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Arc::new(Field::new(self.name(), Type::TimestampTz.to_arrow(), false)))
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let Some(now) = context.query_execution_start_time() else {
            return Ok(ExprSimplifyResult::Original(arguments));
        };
        let now = ScalarValue::Int64(Some(now.timestamp_micros())).cast_to(&Type::TimestampTz.to_arrow())?;
        Ok(ExprSimplifyResult::Simplified(lit(now)))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("now() has no value of its own")
    }
}
