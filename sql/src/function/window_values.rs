//! Counts the results of `first_value`, `last_value` and `nth_value` as the query's memory.
//!
//! Each can copy one large value to every row of a partition.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::compute::concat;
use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::window_state::WindowAggState;
use datafusion::logical_expr::{LimitEffect, PartitionEvaluator, ReversedUDWF, Signature, WindowUDF, WindowUDFImpl};
use datafusion::physical_expr::PhysicalExpr;
use ticklane_core::schema::array_bytes;

use crate::memory::operator;
use crate::sizes::{constant_bytes, value_bytes};

/// The most that is made before it is counted.
const CHUNK_BYTES_MAX: usize = 16 << 20;

/// The same function with its results counted, if it needs that.
pub(super) fn counted(function: &Arc<WindowUDF>) -> Option<Arc<WindowUDF>> {
    let copies_values = matches!(function.name(), "first_value" | "last_value" | "nth_value");
    let is_counted = function.inner().downcast_ref::<Counted>().is_some();
    (copies_values && !is_counted).then(|| Arc::new(WindowUDF::new_from_impl(Counted(function.clone()))))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Counted(Arc<WindowUDF>);

impl WindowUDFImpl for Counted {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn field(&self, arguments: WindowUDFFieldArgs) -> Result<FieldRef> {
        self.0.field(arguments)
    }

    fn reverse_expr(&self) -> ReversedUDWF {
        match self.0.reverse_expr() {
            ReversedUDWF::Reversed(reversed) => ReversedUDWF::Reversed(counted(&reversed).unwrap_or(reversed)),
            other => other,
        }
    }

    fn limit_effect(&self, arguments: &[Arc<dyn PhysicalExpr>]) -> LimitEffect {
        self.0.inner().limit_effect(arguments)
    }

    fn partition_evaluator(&self, arguments: PartitionEvaluatorArgs) -> Result<Box<dyn PartitionEvaluator>> {
        let is_small = arguments.input_fields().first().is_none_or(|value| value.data_type().is_primitive());
        let inner = self.0.inner().partition_evaluator(arguments)?;
        Ok(if is_small { inner } else { Box::new(CountedEvaluator(inner)) })
    }
}

#[derive(Debug)]
struct CountedEvaluator(Box<dyn PartitionEvaluator>);

impl PartitionEvaluator for CountedEvaluator {
    fn memoize(&mut self, state: &mut WindowAggState) -> Result<()> {
        self.0.memoize(state)
    }

    fn evaluate(&mut self, values: &[ArrayRef], range: &Range<usize>) -> Result<ScalarValue> {
        let result = self.0.evaluate(values, range)?;
        operator::reserve_results(constant_bytes(&result))?;
        Ok(result)
    }

    fn evaluate_ranges(&mut self, values: &[ArrayRef], ranges: &[Range<usize>]) -> Result<ArrayRef> {
        // The result may also be one that was memoized, and is no longer among the values.
        let memoized = ranges.first().map(|range| self.0.evaluate(values, range)).transpose()?;
        let widest =
            values.iter().flat_map(|column| value_bytes(column)).chain(memoized.iter().map(constant_bytes)).max();
        let mut chunks = Vec::new();
        for ranges in ranges.chunks((CHUNK_BYTES_MAX / widest.unwrap_or(0).max(1)).max(1)) {
            let results = self.0.evaluate_ranges(values, ranges)?;
            operator::reserve_results(array_bytes(&results))?;
            chunks.push(results);
        }
        if chunks.is_empty() {
            return self.0.evaluate_ranges(values, ranges);
        }
        Ok(concat(&chunks.iter().map(|chunk| chunk as &dyn Array).collect::<Vec<_>>())?)
    }

    fn supports_bounded_execution(&self) -> bool {
        self.0.supports_bounded_execution()
    }

    fn uses_window_frame(&self) -> bool {
        self.0.uses_window_frame()
    }
}
