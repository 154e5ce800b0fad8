//! `approx_distinct`, as a sketch that rows can also leave, so that a view and its query give the same estimate.
//!
//! A value's hash picks one of 4,096 bins and a level, of which each is half as likely as the one before. Such a pair is a
//! *coupon*. The number of distinct coupons grows with the logarithm of the number of distinct values, and gives the estimate, as
//! in Lang's ICON estimator for probabilistic counting. So the aggregate is `count(DISTINCT …)` between two scalar functions.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int32Array, make_array};
use datafusion::arrow::datatypes::{DataType, Int64Type, UInt64Type};
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawAggregateExpr, RawWindowExpr};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, WindowFunctionDefinition,
};
use ticklane_core::codec::{can_encode, encode};
use ticklane_core::key::Key;

use super::nested_zeros::add_zero;
use crate::error::to_datafusion;

const NAME: &str = "approx_distinct";
const BIN_BITS: u32 = 12;
const LEVELS: u32 = u64::BITS - BIN_BITS;

pub(super) fn functions() -> [ScalarUDF; 2] {
    [Step::Coupon, Step::Estimate]
        .map(|step| ScalarUDF::new_from_impl(Sketch(step, Signature::any(1, Volatility::Immutable))))
}

/// Replaces each call, and keeps its name.
#[derive(Debug)]
pub(crate) struct ApproxDistinct;

fn coupons(arguments: &[Expr]) -> Result<Vec<Expr>> {
    let [coupon, _] = functions();
    match arguments {
        [value] => Ok(vec![coupon.call(vec![value.clone()])]),
        _ => plan_err!("{NAME} takes one value"),
    }
}

fn estimate_of(count: Expr, original: &Expr) -> Expr {
    let [_, estimate] = functions();
    estimate.call(vec![count]).alias(original.schema_name().to_string())
}

impl ExprPlanner for ApproxDistinct {
    fn plan_aggregate(&self, call: RawAggregateExpr) -> Result<PlannerResult<RawAggregateExpr>> {
        if call.func.name() != NAME {
            return Ok(PlannerResult::Original(call));
        }
        let RawAggregateExpr { func, args, distinct, filter, order_by, null_treatment } = call;
        let count = AggregateFunction::new_udf(count_udaf(), coupons(&args)?, true, filter.clone(), Vec::new(), None);
        let original = AggregateFunction::new_udf(func, args, distinct, filter, order_by, null_treatment);
        Ok(PlannerResult::Planned(estimate_of(Expr::AggregateFunction(count), &Expr::AggregateFunction(original))))
    }

    fn plan_window(&self, call: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        if call.func_def.name() != NAME {
            return Ok(PlannerResult::Original(call));
        }
        let mut original = WindowFunction::new(call.func_def, call.args);
        let params = &mut original.params;
        (params.partition_by, params.order_by) = (call.partition_by, call.order_by);
        (params.window_frame, params.filter) = (call.window_frame, call.filter);
        let mut count = original.clone();
        count.fun = WindowFunctionDefinition::AggregateUDF(count_udaf());
        (count.params.args, count.params.distinct) = (coupons(&original.params.args)?, true);
        Ok(PlannerResult::Planned(estimate_of(count.into(), &original.into())))
    }
}

fn coupon_of(encoded: &[u8]) -> i32 {
    let hash = Key::String(encoded).hash();
    (hash.leading_zeros().min(LEVELS - 1) << BIN_BITS | hash as u32 & ((1 << BIN_BITS) - 1)) as i32
}

/// The number of distinct values that is expected to give so many coupons, by Newton's method.
fn estimate(coupons: i64) -> u64 {
    let bins = f64::from(1 << BIN_BITS);
    let mut values = coupons as f64;
    // The expectation is concave, so the steps approach from below.
    for _ in 0..4 * LEVELS {
        let (mut expected, mut slope, mut share) = (0.0, 0.0, 1.0);
        for _ in 0..LEVELS {
            share /= 2.0;
            let filled = -(-values * share / bins).exp_m1();
            expected += bins * filled;
            slope += share * (1.0 - filled);
        }
        let step = (coupons as f64 - expected) / slope;
        values += step;
        if step < 0.1_f64.max(values * 1e-9) {
            break;
        }
    }
    values.round() as u64
}

#[derive(Debug, PartialEq, Eq, Hash)]
enum Step {
    Coupon,
    Estimate,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Sketch(Step, Signature);

impl ScalarUDFImpl for Sketch {
    fn name(&self) -> &str {
        match self.0 {
            Step::Coupon => "coupon of",
            Step::Estimate => "estimate from coupons",
        }
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        match self.0 {
            Step::Coupon if arguments.iter().all(can_encode) => Ok(DataType::Int32),
            Step::Coupon => plan_err!("{NAME} cannot count values of this type; cast them"),
            Step::Estimate => Ok(DataType::UInt64),
        }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = call.args[0].to_array(call.number_rows)?;
        let results: ArrayRef = match self.0 {
            Step::Coupon => {
                let encoded =
                    encode(&[make_array(add_zero(values.to_data())?)], values.len()).map_err(to_datafusion)?;
                Arc::new(Int32Array::new(encoded.iter().map(coupon_of).collect(), values.logical_nulls()))
            }
            Step::Estimate => Arc::new(values.as_primitive::<Int64Type>().unary::<_, UInt64Type>(estimate)),
        };
        Ok(ColumnarValue::Array(results))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn the_estimate_is_within_a_few_percent_and_the_sketch_stays_small() {
        let mut coupons = HashSet::new();
        assert_eq!(estimate(0), 0);
        for count in 1..=1_u64 << 20 {
            coupons.insert(coupon_of(&count.to_be_bytes()));
            if count.is_power_of_two() {
                let error = estimate(coupons.len() as i64) as f64 / count as f64 - 1.0;
                assert!(error.abs() < 0.03, "{error} at {count}");
            }
        }
        assert!(coupons.len() < 40_000, "{}", coupons.len());
    }
}
