//! `tumble`, `hop` and `session` in `FROM`: a collection's rows, each with a `window_start` and a `window_end`.
//!
//! Windows count from the Unix epoch, and hold their start but not their end. The first two are plain functions
//! of a row, and so work in any query. A session depends on other rows, and only a view's `GROUP BY` finds it.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, ListArray, TimestampMicrosecondArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::kernels::cast_utils::parse_interval_month_day_nano;
use datafusion::arrow::datatypes::{DataType, Field, TimeUnit, TimestampMicrosecondType};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{NullHandling, ScalarValue, UnnestOptions, exec_err, plan_err};
use datafusion::error::Result as DfResult;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility, ident, lit,
};
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, TableFactor};
use ticklane_core::event_time::as_micros;
use ticklane_core::{Result, err};

use crate::view::marks;
use crate::{external, parse};

/// The names of the functions are part of the log's format.
pub(crate) const START: &str = "window_start";
pub(crate) const STARTS: &str = "window_starts";
pub(crate) const END: &str = "window_end";

/// The most windows that one row may be in.
const OVERLAP_MAX: i64 = 10_000;

/// A length of time in microseconds, if it is the same wherever it starts.
pub(crate) fn micros(length: &ScalarValue) -> Option<i64> {
    let nanos = match *length {
        ScalarValue::IntervalMonthDayNano(Some(length)) if length.months == 0 => {
            i128::from(length.days) * 86_400_000_000_000 + i128::from(length.nanoseconds)
        }
        _ => return None,
    };
    (nanos % 1000 == 0).then(|| (nanos / 1000).try_into().ok())?
}

/// A length of time, written as `'10 seconds'` with or without `INTERVAL`.
pub(crate) fn duration(written: &ast::Expr) -> Result<Duration> {
    let text = written.to_string().replace('\'', "");
    let text = text.strip_prefix("INTERVAL ").unwrap_or(&text);
    let length = parse_interval_month_day_nano(text).ok().filter(|_| text.contains(char::is_alphabetic));
    let micros = micros(&ScalarValue::IntervalMonthDayNano(length)).and_then(|micros| micros.try_into().ok());
    micros.map(Duration::from_micros).ok_or_else(|| {
        err!(Invalid, "{written} is not a fixed length of time; write one such as '10 seconds' or '30 days'")
    })
}

pub(crate) fn functions() -> [ScalarUDF; 3] {
    [START, STARTS, END].map(function)
}

fn function(name: &'static str) -> ScalarUDF {
    ScalarUDF::new_from_impl(Edge(name, Signature::any(if name == STARTS { 3 } else { 2 }, Volatility::Immutable)))
}

/// `window_start(time, size)`, `window_starts(time, slide, size)` or `window_end(start, size)`.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Edge(&'static str, Signature);

impl ScalarUDFImpl for Edge {
    fn name(&self) -> &str {
        self.0
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, arguments: &[DataType]) -> DfResult<DataType> {
        match &arguments[0] {
            time @ DataType::Timestamp(TimeUnit::Microsecond, _) if self.0 == STARTS => {
                Ok(DataType::new_list(time.clone(), true))
            }
            time @ DataType::Timestamp(TimeUnit::Microsecond, _) => Ok(time.clone()),
            _ => plan_err!("{} takes a TIMESTAMP", self.0),
        }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let length = |at: usize| match call.args[at] {
            ColumnarValue::Scalar(ScalarValue::Int64(Some(length @ 1..))) => Ok(length),
            _ => exec_err!("the lengths of {} must be constant, and above zero", self.0),
        };
        let (slide, size) = (length(1)?, length(call.args.len() - 1)?);
        let column = call.args[0].to_array(call.number_rows)?;
        let (times, kind) = (column.as_primitive::<TimestampMicrosecondType>(), column.data_type().clone());
        let in_range = |time: Option<i64>| {
            time.ok_or_else(|| ArrowError::InvalidArgumentError("the time's window is out of range".to_owned()))
        };
        let values: ArrayRef = match self.0 {
            STARTS if size / slide > OVERLAP_MAX => return exec_err!("a row can be in {OVERLAP_MAX} windows at most"),
            STARTS => {
                let (mut starts, mut lengths) = (Vec::new(), Vec::with_capacity(times.len()));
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
                let item = Arc::new(Field::new_list_field(kind.clone(), true));
                let starts = Arc::new(TimestampMicrosecondArray::from(starts).with_data_type(kind));
                Arc::new(ListArray::try_new(item, offsets, starts, times.nulls().cloned())?)
            }
            name => {
                let is_end = name == END;
                let edge =
                    |time: i64| if is_end { time.checked_add(size) } else { time.checked_sub(time.rem_euclid(size)) };
                let edges: TimestampMicrosecondArray = times.try_unary(|time| in_range(edge(time)))?;
                Arc::new(edges.with_data_type(kind))
            }
        };
        Ok(ColumnarValue::Array(values))
    }
}

/// Plans the three functions, and `lookup`.
#[derive(Debug)]
pub(crate) struct Windows {
    pub is_view: bool,
}

impl RelationPlanner for Windows {
    fn plan_relation(&self, relation: TableFactor, cx: &mut dyn RelationPlannerContext) -> DfResult<RelationPlanning> {
        let original = |relation| Ok(RelationPlanning::Original(Box::new(relation)));
        let TableFactor::Table { name, alias, args: Some(written), .. } = &relation else { return original(relation) };
        let name = name.to_string().to_lowercase();
        let (count, usage) = match name.as_str() {
            "tumble" => (3, "tumble(collection, time_column, size)"),
            "hop" => (4, "hop(collection, time_column, slide, size)"),
            "session" => (3, "session(stream, time_column, gap)"),
            "lookup" => (1, "lookup(table)"),
            _ => return original(relation),
        };
        let plain = |argument: &FunctionArg| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr.clone()),
            _ => None,
        };
        let arguments = written.args.iter().map(plain).collect::<Option<Vec<_>>>().filter(|all| all.len() == count);
        let Some([ast::Expr::Identifier(collection), rest @ ..]) = arguments.as_deref() else {
            return plan_err!("{name} is written as {usage}");
        };
        let mut named = relation.clone();
        if let TableFactor::Table { name, alias, args, .. } = &mut named {
            (*name, *alias, *args) = (vec![collection.clone()].into(), None, None);
        }
        let input = cx.plan(named)?;
        let plan = match rest {
            [] if self.is_view => marks::look_up(input)?,
            [] => input,
            [_, _] if name == "session" && !self.is_view => {
                return plan_err!("only a materialized view can find sessions; create one, and query that");
            }
            [time, lengths @ ..] => {
                let time = cx.sql_to_expr(time.clone(), input.schema())?;
                let lengths = lengths.iter().map(|length| duration(length).map(as_micros).map_err(external));
                windowed(&name, input, time, &lengths.collect::<DfResult<Vec<_>>>()?)?
            }
        };
        let own_name = format!("\"{}\"", parse::name(collection).replace('"', "\"\""));
        let plan = if alias.is_none() { LogicalPlanBuilder::from(plan).alias(own_name)?.build()? } else { plan };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.clone()))))
    }
}

fn windowed(name: &str, input: LogicalPlan, time: Expr, lengths: &[i64]) -> DfResult<LogicalPlan> {
    let DataType::Timestamp(_, zone) = time.get_type(input.schema())? else {
        return plan_err!("{name} needs a TIMESTAMP or TIMESTAMPTZ, but {time} is neither");
    };
    let (slide, size) = (lengths[0], lengths[lengths.len() - 1]);
    if slide == 0 || slide > size || size / slide > OVERLAP_MAX {
        return plan_err!("{name} needs lengths above zero, and a size of 1 to {OVERLAP_MAX} slides");
    }
    if [START, END].iter().any(|edge| input.schema().has_column_with_unqualified_name(edge)) {
        return plan_err!("the input of {name} has a column {START} or {END} already; rename it in a WITH clause");
    }
    let time = time.cast_to(&DataType::Timestamp(TimeUnit::Microsecond, zone), input.schema())?;
    let with = |plan: LogicalPlanBuilder, value: Expr, name: &str| {
        let columns = plan.schema().columns().into_iter().map(Expr::Column);
        plan.project(columns.chain([value.alias(name)]))
    };
    let (plan, end) = (LogicalPlanBuilder::from(input), function(END).call(vec![ident(START), lit(size)]));
    let (plan, end) = match name {
        "tumble" => (with(plan, function(START).call(vec![time, lit(size)]), START)?, end),
        "hop" => {
            let plan = with(plan, function(STARTS).call(vec![time, lit(slide), lit(size)]), START)?;
            (plan.unnest_column_with_options(START, UnnestOptions::new().with_null_handling(NullHandling::Drop))?, end)
        }
        _ => {
            let [start, end] = marks::session(&time, size);
            (with(plan, start, START)?, end)
        }
    };
    with(plan, end, END)?.build()
}
