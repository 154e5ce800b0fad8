//! Plans each call of a window function.
//!
//! One that lists its frame's values, skips NULLs or counts from the end is an aggregate of entries that sort as the rows do.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment, WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::{AggregateUDF, Expr as DfExpr, SortExpr, WindowFunctionDefinition};
use ticklane_core::plan::{Aggregate, AggregateKind, EncodedSchema, Frame, FrameUnit, Ranking, WindowCall};
use ticklane_core::{Result, bail, err};

use super::aggregate::AggregateCall;
use super::frames::{as_integer, frame};
use super::ordered_aggregates::OrderedAggregate;
use super::relation::{ColumnInfo, schema_of};
use super::scalar::Scalar;
use crate::expr::cast;
use crate::function::user_defined::is_user_defined;

pub(super) fn ranking(name: &str) -> Option<Ranking> {
    match name {
        "row_number" => Some(Ranking::RowNumber),
        "rank" => Some(Ranking::Rank),
        "dense_rank" => Some(Ranking::DenseRank),
        _ => None,
    }
}

/// Plans calls that share their order, and collects the columns of the operator's input that they need.
pub(super) struct WindowCalls<'a> {
    pub schema: &'a DFSchema,
    pub sorts: &'a [Scalar],
    pub keys: usize,
    pub columns: Vec<Scalar>,
    /// For each call so far, the column that stands in for a result that is NULL, if one does.
    pub defaults: Vec<Option<usize>>,
}

impl WindowCalls<'_> {
    /// The position of a value among the columns that follow the key.
    fn add(&mut self, value: Scalar) -> usize {
        let known = self.columns[self.keys..].iter().position(|column| column.expr == value.expr);
        known.map(|index| self.keys + index).unwrap_or_else(|| {
            self.columns.push(value);
            self.columns.len() - 1
        })
    }

    /// The position of a call's argument, if it has one with this index, in the type of its result.
    fn argument(&mut self, params: &WindowFunctionParams, index: usize, result: &ColumnInfo) -> Result<Option<usize>> {
        let Some(argument) = params.args.get(index) else { return Ok(None) };
        Ok(Some(self.add(Scalar::of(argument, self.schema)?.cast(&result.data_type)?)))
    }

    fn frame(&mut self, params: &WindowFunctionParams) -> Result<Frame> {
        frame(params, self.sorts, &mut |edge| self.add(edge))
    }

    /// The order of a partition's rows, with its ties broken.
    fn row_order(&self, params: &WindowFunctionParams) -> Vec<SortExpr> {
        let columns = self.schema.columns().into_iter().zip(self.schema.fields());
        let columns =
            columns.filter(|(_, it)| !it.data_type().is_nested() && !matches!(it.data_type(), DataType::Interval(_)));
        params
            .order_by
            .iter()
            .cloned()
            .chain(columns.map(|(column, _)| DfExpr::Column(column).sort(true, false)))
            .collect()
    }

    fn derived(
        &mut self,
        ordered: OrderedAggregate,
        distinct: bool,
        frame: Frame,
        result: &ColumnInfo,
    ) -> Result<WindowCall> {
        let OrderedAggregate { function, entry, result: expr, function_type } = ordered;
        let schema =
            EncodedSchema::new(&RecordBatch::new_empty(schema_of(&[ColumnInfo::new("value", function_type)])))?;
        let aggregate = Aggregate { function, column: Some(self.add(entry)), distinct, name: None };
        Ok(WindowCall::Derived { aggregate, frame, schema, result: cast(expr, &result.data_type)? })
    }

    fn aggregate(
        &mut self,
        function: &Arc<AggregateUDF>,
        params: &WindowFunctionParams,
        result: &ColumnInfo,
    ) -> Result<WindowCall> {
        let WindowFunctionParams { args, distinct, filter, null_treatment, .. } = params;
        let name = function.name();
        if !is_user_defined(function) {
            let is_ordered = matches!(name, "array_agg" | "string_agg") && !distinct;
            let order = if is_ordered { self.row_order(params) } else { Vec::new() };
            let call = AggregateFunction::new_udf(
                function.clone(),
                args.clone(),
                *distinct,
                filter.clone(),
                order,
                *null_treatment,
            );
            if let Some(ordered) = OrderedAggregate::of(&call, self.schema)? {
                let (distinct, frame) = (*distinct && ordered.function == AggregateKind::List, self.frame(params)?);
                return self.derived(ordered, distinct, frame, result);
            }
        }
        let call = AggregateCall::new(function, args, *distinct, filter.as_deref(), self.schema, result.clone())?;
        let (mut aggregate, argument) = call.into_parts();
        aggregate.column = Some(self.add(argument.map_or_else(|| Scalar::constant(true), Ok)?));
        Ok(WindowCall::Aggregate(aggregate, self.frame(params)?))
    }

    /// The value with this number in a frame. A negative one counts from its end.
    fn nth(
        &mut self,
        params: &WindowFunctionParams,
        number: i64,
        frame: Frame,
        result: &ColumnInfo,
    ) -> Result<WindowCall> {
        let skips_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls);
        let missing = || err!(Invalid, "a window function lacks its value");
        if skips_nulls || number < -1 {
            let value = params.args.first().ok_or_else(missing)?;
            let ordered = OrderedAggregate::nth(value, number, &self.row_order(params), skips_nulls, self.schema)?;
            return self.derived(ordered, false, frame, result);
        }
        let column = self.argument(params, 0, result)?.ok_or_else(missing)?;
        Ok(match u64::try_from(number) {
            Ok(number) => WindowCall::First { column, number, frame },
            Err(_) => WindowCall::Last { column, frame },
        })
    }

    /// The value so many rows later.
    fn shift(
        &mut self,
        params: &WindowFunctionParams,
        offset: i64,
        result: &ColumnInfo,
    ) -> Result<(WindowCall, Option<usize>)> {
        if offset != 0 && params.null_treatment == Some(NullTreatment::IgnoreNulls) {
            let (start, end) = if offset < 0 { (None, Some(-1)) } else { (Some(1), None) };
            let call = self.nth(params, offset, Frame { unit: FrameUnit::Rows, start, end }, result)?;
            return Ok((call, self.argument(params, 2, result)?));
        }
        let column = self.argument(params, 0, result)?.ok_or_else(|| err!(Invalid, "lag and lead need a value"))?;
        Ok((WindowCall::Shift { column, offset, default: self.argument(params, 2, result)? }, None))
    }

    pub fn call(&mut self, call: &WindowFunction, result: &ColumnInfo) -> Result<WindowCall> {
        let (name, params) = (call.fun.name(), &call.params);
        let constant = |index: usize| {
            let Some(argument) = params.args.get(index) else { return Ok(1) };
            let value = argument.as_literal().and_then(as_integer);
            value.ok_or_else(|| err!(Invalid, "in a view, the number in {name} must be a constant"))
        };
        let mut default = None;
        let planned = match (&call.fun, name) {
            (WindowFunctionDefinition::AggregateUDF(function), _) => self.aggregate(function, params, result)?,
            (_, "percent_rank") => WindowCall::PercentRank,
            (_, "cume_dist") => WindowCall::CumulativeDistribution,
            (_, "ntile") => match constant(0)? {
                tiles @ 1.. => WindowCall::Tile(tiles as u64),
                _ => bail!(Invalid, "the number in {name} must be above zero"),
            },
            (_, "lag" | "lead") => {
                let offset = if name == "lag" { constant(1)?.saturating_neg() } else { constant(1)? };
                let (planned, column) = self.shift(params, offset, result)?;
                default = column;
                planned
            }
            (_, "first_value" | "last_value" | "nth_value") => {
                let number = if name == "last_value" { -1 } else { constant(1)? };
                if number == 0 {
                    bail!(Invalid, "the number in {name} cannot be zero");
                }
                let frame = self.frame(params)?;
                self.nth(params, number, frame, result)?
            }
            _ => WindowCall::Rank(ranking(name).ok_or_else(|| err!(Invalid, "a view cannot keep {name}() OVER (…)"))?),
        };
        self.defaults.push(default);
        Ok(planned)
    }
}
