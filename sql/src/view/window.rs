//! Plans window functions. A lone rank whose values are filtered is left to `top_k`, which keeps less.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::{NullTreatment, WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::{
    Expr as DfExpr, Window as DfWindow, WindowFrameBound, WindowFrameUnits, WindowFunctionDefinition,
};
use ticklane_core::plan::{Frame, FrameUnit, Op, Ranking, SortOrder, TemporalFilter, TimeBound, Window, WindowCall};
use ticklane_core::{Result, bail, err};

use super::aggregate::AggregateCall;
use super::bounds::is_stored_time;
use super::builder::{PlanBuilder, keyed_columns};
use super::notes::{comma_separated, sql_text};
use super::relation::{ColumnInfo, Relation, check_encodable};
use super::scalar::Scalar;
use super::top_k::RankRange;
use crate::parse::interval_micros;

const DAY_MICROS: i64 = 86_400_000_000;

fn ranking(name: &str) -> Option<Ranking> {
    match name {
        "row_number" => Some(Ranking::RowNumber),
        "rank" => Some(Ranking::Rank),
        "dense_rank" => Some(Ranking::DenseRank),
        _ => None,
    }
}

fn as_integer(value: &ScalarValue) -> Option<i64> {
    if let Ok(ScalarValue::Int64(integer)) = value.cast_to(&DataType::Int64) { integer } else { None }
}

/// The offset of a `RANGE` frame, in the units in which the sort column is stored.
fn distance(offset: &ScalarValue, sort_type: &DataType) -> Option<i64> {
    match (offset, sort_type) {
        (ScalarValue::Decimal128(Some(units), _, scale), DataType::Decimal128(_, own)) if scale == own => {
            (*units).try_into().ok()
        }
        (ScalarValue::IntervalMonthDayNano(Some(interval)), _) => {
            let micros = interval_micros(*interval)?;
            match sort_type {
                DataType::Timestamp(TimeUnit::Microsecond, zone)
                    if zone.as_deref().is_none_or(|zone| zone == "+00:00" || zone == "UTC") =>
                {
                    Some(micros)
                }
                DataType::Date32 if micros % DAY_MICROS == 0 => Some(micros / DAY_MICROS),
                _ => None,
            }
        }
        _ => as_integer(offset).filter(|_| sort_type.is_integer()),
    }
}

fn frame(params: &WindowFunctionParams, sorts: &[Scalar]) -> Result<Frame> {
    let given = &params.window_frame;
    let unit = match given.units {
        WindowFrameUnits::Rows => FrameUnit::Rows,
        WindowFrameUnits::Range if !given.free_range() => FrameUnit::Range,
        // With no offset, `RANGE` only includes peers.
        _ => FrameUnit::Groups,
    };
    let offset = |bound: &WindowFrameBound| {
        let (value, sign) = match bound {
            _ if bound.is_unbounded() => return Ok(None),
            WindowFrameBound::CurrentRow => return Ok(Some(0)),
            WindowFrameBound::Preceding(value) => (value, -1),
            WindowFrameBound::Following(value) => (value, 1),
        };
        let length = match (unit, sorts) {
            (FrameUnit::Range, [sort]) => distance(value, &sort.data_type),
            (FrameUnit::Range, _) => None,
            _ => Some(as_integer(value).unwrap_or(i64::MAX)),
        };
        length.filter(|&length| length >= 0).map(|length| Some(sign * length)).ok_or_else(|| {
            err!(
                Invalid,
                "in a view, RANGE with an offset must sort by one integer, decimal, date or timestamp, and its offset must \
                 have a fixed length"
            )
        })
    };
    Ok(Frame { unit, start: offset(&given.start_bound)?, end: offset(&given.end_bound)? })
}

/// Whether a function can do without the rows that are far behind the watermark.
fn can_drop_rows(call: &WindowCall) -> bool {
    let frame = call.frame();
    let needs_all_values =
        frame.start.is_none() && matches!(call, WindowCall::Aggregate(aggregate, _) if aggregate.distinct);
    frame.end.is_some() && !needs_all_values
}

/// The columns of the operator's input that a call can add its arguments to.
struct Arguments<'a> {
    schema: &'a DFSchema,
    keys: usize,
    columns: Vec<Scalar>,
}

impl Arguments<'_> {
    /// The position of a value among the columns that follow the key.
    fn add(&mut self, value: Scalar) -> usize {
        let known = self.columns[self.keys..].iter().position(|column| column.expr == value.expr);
        known.map(|index| self.keys + index).unwrap_or_else(|| {
            self.columns.push(value);
            self.columns.len() - 1
        })
    }

    fn call(&mut self, call: &WindowFunction, sorts: &[Scalar], result: &ColumnInfo) -> Result<WindowCall> {
        let (name, params) = (call.fun.name(), &call.params);
        if let WindowFunctionDefinition::AggregateUDF(function) = &call.fun {
            let call = AggregateCall::new(
                function,
                &params.args,
                params.distinct,
                params.filter.as_deref(),
                self.schema,
                result.clone(),
            )?;
            let (mut aggregate, argument) = call.into_parts();
            aggregate.column = Some(self.add(argument.map_or_else(|| Scalar::constant(true), Ok)?));
            return Ok(WindowCall::Aggregate(aggregate, frame(params, sorts)?));
        }
        if params.null_treatment == Some(NullTreatment::IgnoreNulls) {
            bail!(Invalid, "a view cannot keep {name} with IGNORE NULLS; filter the NULLs out first");
        }
        let constant = |index: usize| {
            let Some(argument) = params.args.get(index) else { return Ok(1) };
            let value = argument.as_literal().and_then(as_integer);
            value.ok_or_else(|| err!(Invalid, "in a view, the number in {name} must be a constant"))
        };
        let positive = |index: usize| match constant(index)? {
            number @ 1.. => Ok(number as u64),
            _ => Err(err!(Invalid, "the number in {name} must be above zero")),
        };
        let mut value = |index: usize| -> Result<Option<usize>> {
            let Some(argument) = params.args.get(index) else { return Ok(None) };
            Ok(Some(self.add(Scalar::of(argument, self.schema)?.cast(&result.data_type)?)))
        };
        let missing = || err!(Invalid, "{name} needs a value");
        Ok(match name {
            "percent_rank" => WindowCall::PercentRank,
            "cume_dist" => WindowCall::CumulativeDistribution,
            "ntile" => WindowCall::Tile(positive(0)?),
            "lag" | "lead" => {
                let offset = if name == "lag" { constant(1)?.saturating_neg() } else { constant(1)? };
                WindowCall::Shift { column: value(0)?.ok_or_else(missing)?, offset, default: value(2)? }
            }
            "first_value" | "nth_value" => WindowCall::First {
                column: value(0)?.ok_or_else(missing)?,
                number: positive(1)?,
                frame: frame(params, sorts)?,
            },
            "last_value" => WindowCall::Last { column: value(0)?.ok_or_else(missing)?, frame: frame(params, sorts)? },
            _ => WindowCall::Rank(ranking(name).ok_or_else(|| err!(Invalid, "a view cannot keep {name}() OVER (…)"))?),
        })
    }
}

impl PlanBuilder {
    /// Plans functions that share their partition and their order. The query keeps the first one's values only up to `last`.
    pub fn window(&mut self, input: &Relation, plan: &DfWindow, last: Option<u64>) -> Result<Relation> {
        let call = |expr: &DfExpr| match expr.clone().unalias_nested().data {
            DfExpr::WindowFunction(call) => Ok(call),
            other => Err(err!(Invalid, "a view cannot keep {other}")),
        };
        let calls = plan.window_expr.iter().map(call).collect::<Result<Vec<_>>>()?;
        let Some(first) = calls.first() else { return Ok(input.clone()) };
        let (schema, partition, order) = (plan.input.schema(), &first.params.partition_by, &first.params.order_by);
        if let (Some(last), Some(ranking), 1) = (last, ranking(first.fun.name()), calls.len()) {
            let column = Some(first.fun.name());
            return self.top_k(input, schema, &RankRange { partition, order, ranking, skip: 0, last, column });
        }

        let keys = partition.iter().map(|key| Scalar::of(key, schema)).collect::<Result<_>>()?;
        let sorts = order.iter().map(|sort| Scalar::of(&sort.expr, schema)).collect::<Result<Vec<_>>>()?;
        sorts.iter().try_for_each(Scalar::check_sortable)?;
        let (columns, mut positions) = keyed_columns(input, keys)?;
        let mut arguments = Arguments { schema, keys: partition.len(), columns };
        let fields = plan.schema.fields().iter().skip(input.columns.len());
        let results: Vec<_> = fields.map(|field| ColumnInfo::new(field.name(), field.data_type().clone())).collect();
        let planned = calls.iter().zip(&results).map(|(call, result)| arguments.call(call, &sorts, result));
        let planned = planned.collect::<Result<Vec<_>>>()?;
        let Arguments { keys, columns, .. } = arguments;
        let width = columns.len();
        let scalars = [columns, sorts].concat();
        let mut keyed = self.map(input, scalars.clone())?;
        check_encodable(&keyed.columns)?;
        check_encodable(&results)?;

        let mut columns = keyed.columns[..width].to_vec();
        let cleanup = self.state_cleanup(&mut columns[..keys]);
        let waits_for_close = cleanup.as_ref().is_some_and(|cleanup| cleanup.emits_on_close);
        let time =
            keyed.columns.get(width).filter(|time| time.is_non_null && is_stored_time(&time.data_type) && order[0].asc);
        let time_bound = time.and_then(|time| time.bound.clone()).filter(|_| !waits_for_close);
        let looks_only_back = planned.iter().map(WindowCall::frame).all(|frame| frame.end.is_some_and(|end| end <= 0));
        for (column, value) in columns.iter_mut().zip(&scalars).skip(keys) {
            // A change then reaches no earlier row.
            let is_time = time_bound.is_some() && looks_only_back && value.expr == scalars[width].expr;
            column.bound = column.bound.take().filter(|_| is_time);
        }
        let mut appends_only = waits_for_close;
        if let Some(TimeBound { streams, lag }) = time_bound.clone()
            && self.emits_on_close
            && looks_only_back
            && keyed.appends_only
        {
            // Rows that wait for the watermark arrive in order, so that no result changes.
            let note = format!("Admit when the watermark has passed {}", keyed.columns[width].name);
            keyed = self.temporal_filter(
                &keyed,
                keyed.column(width),
                TemporalFilter { streams, lag, appears_when_due: true },
                note,
            )?;
            appends_only = true;
        }
        let time_bound = time_bound.filter(|_| planned.iter().all(can_drop_rows));
        positions.extend(width..width + results.len());
        columns.extend(results);
        let order =
            order.iter().map(|sort| SortOrder { descending: !sort.asc, nulls_first: sort.nulls_first }).collect();
        let note = format!("Window {}", comma_separated(plan.window_expr.iter().map(sql_text)));
        let result = self.add(
            Op::Window(Window { keys, order, calls: planned, cleanup, time_bound }),
            &[&keyed],
            columns,
            note,
        )?;
        let result = Relation { appends_only, unique: keyed.unique, ..result };
        self.map(&result, result.select(positions))
    }
}
