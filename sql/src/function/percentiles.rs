//! `percentile_cont` and `median` of floats, in full precision.
//!
//! DataFusion cuts the weight of its interpolation to six digits, and gives NaN beside an infinity. Other types are left to it.
//! Its approximate percentiles depend on the order of rows, so those are computed in this way too.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, FieldRef, Float64Type};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::functions_aggregate::percentile_cont::percentile_cont_udaf;
use datafusion::logical_expr::function::{AccumulatorArgs, AggregateFunctionSimplification, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature};
use datafusion::physical_expr::expressions::Literal;

/// The precise replacement for one of DataFusion's aggregates, or else the function itself.
pub(crate) fn precise(inner: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    match inner.name() {
        "percentile_cont" | "median" | "approx_percentile_cont" | "approx_median" => {
            Arc::new(AggregateUDF::new_from_impl(Precise(inner)))
        }
        _ => inner,
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Precise(Arc<AggregateUDF>);

impl AggregateUDFImpl for Precise {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn aliases(&self) -> &[String] {
        self.0.aliases()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        percentile_cont_udaf().state_fields(call)
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        let fraction = match call.exprs.get(1).map(|fraction| fraction.downcast_ref().map(Literal::value)) {
            None => 0.5,
            Some(Some(&ScalarValue::Float64(Some(fraction @ 0.0..=1.0)))) => fraction,
            Some(_) if self.name().starts_with("approx") => {
                return plan_err!("the fraction of {} must be a constant from 0 to 1", self.name());
            }
            Some(_) => return self.0.accumulator(call),
        };
        let data_type = call.return_field.data_type().clone();
        if !data_type.is_floating() {
            return self.0.accumulator(call);
        }
        let is_descending = call.order_bys.first().is_some_and(|sort| sort.options.descending) && call.exprs.len() > 1;
        Ok(Box::new(Percentile {
            values: Vec::new(),
            fraction,
            is_descending,
            is_distinct: call.is_distinct,
            data_type,
        }))
    }

    fn simplify(&self) -> Option<AggregateFunctionSimplification> {
        self.0.simplify()
    }

    fn supports_within_group_clause(&self) -> bool {
        self.0.supports_within_group_clause()
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        percentile_cont_udaf().order_sensitivity()
    }
}

#[derive(Debug)]
struct Percentile {
    values: Vec<f64>,
    fraction: f64,
    is_descending: bool,
    is_distinct: bool,
    data_type: DataType,
}

fn floats(values: &ArrayRef) -> Result<Vec<f64>> {
    Ok(cast(values, &DataType::Float64)?.as_primitive::<Float64Type>().iter().flatten().collect())
}

fn interpolate(from: f64, to: f64, weight: f64) -> f64 {
    if weight == 0.0 || from == to {
        return from;
    }
    let value = if (to - from).is_finite() { from + weight * (to - from) } else { from * (1.0 - weight) + to * weight };
    if value.is_nan() { f64::NAN } else { value }
}

impl Accumulator for Percentile {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.values.extend(floats(&values[0])?);
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in floats(&values[0])? {
            if let Some(index) = self.values.iter().position(|kept| kept.to_bits() == value.to_bits()) {
                self.values.swap_remove(index);
            }
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.update_batch(&[values]))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let values = cast(&Float64Array::from(std::mem::take(&mut self.values)), &self.data_type)?;
        Ok(vec![SingleRowListArrayBuilder::new(values).build_list_scalar(), self.fraction.into()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.values.sort_by(|one, other| if self.is_descending { other.total_cmp(one) } else { one.total_cmp(other) });
        let mut distinct = Vec::new();
        let sorted = if self.is_distinct {
            distinct.extend(self.values.chunk_by(|one, other| one.total_cmp(other).is_eq()).map(|equal| equal[0]));
            &distinct
        } else {
            &self.values
        };
        let value = sorted.len().checked_sub(1).map(|last| {
            let position = self.fraction * last as f64;
            interpolate(sorted[position as usize], sorted[position.ceil() as usize], position.fract())
        });
        ScalarValue::Float64(value).cast_to(&self.data_type)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.values.capacity() * size_of::<f64>()
    }
}
