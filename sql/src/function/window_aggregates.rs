//! Counts the results of aggregates over a window as the query's memory.
//!
//! With `GROUP BY`, DataFusion counts them. Over a window each row gets a result of its own, so `string_agg` and `array_agg`
//! can make the square of their input, and `max` many copies of one large value.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::expr::WindowFunctionParams;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ReversedUDAF, Signature, WindowFrameBound, WindowFrameUnits,
};

use crate::memory::operator;
use crate::sizes::constant_bytes;

/// The same aggregate over this window with its results counted, if it needs that.
pub(super) fn counted(function: &Arc<AggregateUDF>, window: &WindowFunctionParams) -> Option<Arc<AggregateUDF>> {
    if !matches!(function.name(), "string_agg" | "array_agg" | "min" | "max") || function.inner().is::<Counted>() {
        return None;
    }
    let frame = &window.window_frame;
    let is_edge_of_partition = |bound: &WindowFrameBound| match bound {
        WindowFrameBound::CurrentRow => frame.units == WindowFrameUnits::Range && window.order_by.is_empty(),
        _ => bound.is_unbounded(),
    };
    let is_whole_partition = is_edge_of_partition(&frame.start_bound) && is_edge_of_partition(&frame.end_bound);
    Some(Arc::new(AggregateUDF::new_from_impl(Counted { inner: function.clone(), is_whole_partition })))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Counted {
    inner: Arc<AggregateUDF>,
    /// Whether one result is computed for a partition, and copied to each of its rows.
    is_whole_partition: bool,
}

impl Counted {
    fn wrap(&self, inner: Box<dyn Accumulator>, result_type: &DataType) -> Box<dyn Accumulator> {
        if result_type.is_primitive() {
            return inner;
        }
        Box::new(CountedAccumulator { inner, rows: self.is_whole_partition.then_some(0) })
    }
}

impl AggregateUDFImpl for Counted {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.inner.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.inner.return_type(arguments)
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        self.inner.return_field(arguments)
    }

    fn supports_null_handling_clause(&self) -> bool {
        self.inner.supports_null_handling_clause()
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        match self.inner.reverse_udf() {
            ReversedUDAF::Identical => ReversedUDAF::Identical,
            _ => ReversedUDAF::NotSupported,
        }
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        let result = call.return_field.clone();
        Ok(self.wrap(self.inner.accumulator(call)?, result.data_type()))
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        let result = call.return_field.clone();
        Ok(self.wrap(self.inner.create_sliding_accumulator(call)?, result.data_type()))
    }
}

#[derive(Debug)]
struct CountedAccumulator {
    inner: Box<dyn Accumulator>,
    /// The rows so far, if each gets a copy of the one result.
    rows: Option<usize>,
}

impl Accumulator for CountedAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        if let (Some(rows), Some(first)) = (&mut self.rows, values.first()) {
            *rows += first.len();
        }
        self.inner.update_batch(values)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.retract_batch(values)
    }

    fn supports_retract_batch(&self) -> bool {
        self.inner.supports_retract_batch()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let result = self.inner.evaluate()?;
        operator::reserve_results(constant_bytes(&result).saturating_mul(self.rows.unwrap_or(1)))?;
        Ok(result)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}
