//! What views and queries need for aggregates that depend on the order of values, and `arg_min` and `arg_max`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BinaryArray, new_empty_array};
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{ScalarValue, internal_err, plan_err};
use datafusion::error::Result;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::functions_aggregate::percentile_cont::percentile_cont_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::function::{AccumulatorArgs, AggregateFunctionSimplification, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_expr::{PhysicalSortExpr, expressions};
use ticklane_core::codec::encode_sorted;
use ticklane_core::plan::SortOrder;

use super::percentiles::precise;
use crate::error::to_datafusion;

/// Of a value, whether it sorts descending and whether NULL comes first: bytes that sort ascending in that order.
pub(crate) const SORT_KEY: &str = "sort key";
/// Of a list, a fraction and whether it counts from the top: what `percentile_cont` gives for the list's items.
pub(crate) const PERCENTILE: &str = "percentile of list";
pub(super) const AGGREGATE_NAMES: [&str; 2] = ["arg_min", "arg_max"];

pub(super) fn functions() -> [ScalarUDF; 2] {
    let signature = || Signature::any(3, Volatility::Immutable);
    [SORT_KEY, PERCENTILE].map(|name| ScalarUDF::new_from_impl(Ordered { name, signature: signature() }))
}

pub(crate) fn aggregates() -> [AggregateUDF; 2] {
    let signature = || Signature::any(2, Volatility::Immutable);
    AGGREGATE_NAMES.map(|name| AggregateUDF::new_from_impl(ArgBest { name, signature: signature() }))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Ordered {
    name: &'static str,
    signature: Signature,
}

impl ScalarUDFImpl for Ordered {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        match (self.name, arguments) {
            (SORT_KEY, _) => Ok(DataType::Binary),
            (_, [DataType::List(item), ..]) => Ok(item.data_type().clone()),
            _ => plan_err!("{} takes a list", self.name),
        }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        use ColumnarValue::Scalar;
        use ScalarValue::Boolean;
        let values = call.args[0].to_array(call.number_rows)?;
        Ok(ColumnarValue::Array(match (self.name, &call.args[1..]) {
            (SORT_KEY, &[Scalar(Boolean(Some(descending))), Scalar(Boolean(Some(nulls_first)))]) => {
                let keys = encode_sorted(&[values], &[SortOrder { descending, nulls_first }], call.number_rows);
                Arc::new(BinaryArray::from_iter_values(keys.map_err(to_datafusion)?.iter()))
            }
            (PERCENTILE, [Scalar(fraction), Scalar(Boolean(Some(descending)))]) => {
                percentiles(&values, call.return_type(), fraction, *descending)?
            }
            _ => return internal_err!("{} takes two constants", self.name),
        }))
    }
}

/// Runs the accumulator that a query uses, so that the two round alike.
fn percentiles(lists: &ArrayRef, item: &DataType, fraction: &ScalarValue, descending: bool) -> Result<ArrayRef> {
    if lists.is_empty() {
        return Ok(new_empty_array(item));
    }
    let schema = Arc::new(Schema::new(vec![Field::new("item", item.clone(), true)]));
    let column = expressions::col("item", &schema)?;
    let order = PhysicalSortExpr::new(column.clone(), SortOptions { descending, nulls_first: false });
    let aggregate =
        AggregateExprBuilder::new(precise(percentile_cont_udaf()), vec![column, expressions::lit(fraction.clone())]);
    let aggregate = aggregate.order_by(vec![order]).schema(schema).alias(PERCENTILE).build()?;
    let percentile = |items: Option<ArrayRef>| {
        let Some(items) = items else { return ScalarValue::try_new_null(item) };
        let mut accumulator = aggregate.create_accumulator()?;
        let fractions = fraction.to_array_of_size(items.len())?;
        accumulator.update_batch(&[items, fractions])?;
        accumulator.evaluate()
    };
    ScalarValue::iter_to_array(lists.as_list::<i32>().iter().map(percentile).collect::<Result<Vec<_>>>()?)
}

/// Whether this is the built-in `arg_min` or `arg_max`.
pub(crate) fn is_arg_best(function: &AggregateUDF) -> bool {
    function.inner().is::<ArgBest>()
}

/// The value of the row with the least or the greatest key, of the rows that have both. It becomes a `first_value`.
#[derive(Debug, PartialEq, Eq, Hash)]
struct ArgBest {
    name: &'static str,
    signature: Signature,
}

impl AggregateUDFImpl for ArgBest {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments.first().cloned().unwrap_or(DataType::Null))
    }

    fn accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        plan_err!("{} cannot have OVER; use first_value", self.name)
    }

    fn simplify(&self) -> Option<AggregateFunctionSimplification> {
        let is_ascending = self.name == "arg_min";
        Some(Box::new(move |call, _| {
            let [value, key] = &call.params.args[..] else { return internal_err!("it takes a value and a key") };
            let has_both = value.clone().is_not_null().and(key.clone().is_not_null());
            let filter = call.params.filter.iter().fold(has_both, |both, own| Expr::clone(own).and(both));
            let order = vec![key.clone().sort(is_ascending, false)];
            let first = AggregateFunction::new_udf(
                first_value_udaf(),
                vec![value.clone()],
                false,
                Some(filter.into()),
                order,
                None,
            );
            Ok(Expr::AggregateFunction(first))
        }))
    }
}

/// `string_agg`, which sorts its own values, without its demand for sorted input. Two calls can then differ in their order.
pub(crate) fn sorting_itself(function: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    Arc::new(AggregateUDF::new_from_impl(SortsItself(function)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct SortsItself(Arc<AggregateUDF>);

impl AggregateUDFImpl for SortsItself {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        self.0.state_fields(call)
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(call)
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::SoftRequirement
    }

    fn with_beneficial_ordering(self: Arc<Self>, _: bool) -> Result<Option<Arc<dyn AggregateUDFImpl>>> {
        Ok(Some(self))
    }
}
