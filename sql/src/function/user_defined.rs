//! Wraps a user-defined function or aggregate as one of DataFusion's.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result as DfResult;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, GroupsAccumulator, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility,
};
use ticklane_core::schema::Type;
use ticklane_dataflows::function::Function;

use super::aggregates::{Groups, Phase, SingleGroup};
use crate::error::to_datafusion;

pub(super) fn scalar(function: &Function) -> Option<ScalarUDF> {
    function.accumulators().is_none().then(|| ScalarUDF::new_from_impl(UserDefined::new(function)))
}

pub(crate) fn aggregate(function: &Function) -> Option<AggregateUDF> {
    function.accumulators().is_some().then(|| AggregateUDF::new_from_impl(UserDefined::new(function)))
}

/// Whether an aggregate is one of the program's own.
pub(crate) fn is_user_defined(function: &AggregateUDF) -> bool {
    (function.inner().as_ref() as &dyn std::any::Any).is::<UserDefined>()
}

#[derive(Debug)]
struct UserDefined {
    function: Function,
    signature: Signature,
}

impl UserDefined {
    fn new(function: &Function) -> Self {
        let arguments = function.arguments.iter().map(Type::to_arrow).collect();
        Self { function: function.clone(), signature: Signature::exact(arguments, Volatility::Immutable) }
    }

    fn groups(&self) -> DfResult<Groups> {
        let Function { name, arguments, .. } = &self.function;
        let make = self.function.accumulators().ok_or_else(|| internal_datafusion_err!("{name} is no aggregate"))?;
        Ok(Groups::of(make.clone(), arguments[0].to_arrow(), Phase::Whole))
    }
}

/// Names are unique, so they stand for the functions.
impl PartialEq for UserDefined {
    fn eq(&self, other: &Self) -> bool {
        self.function.name == other.function.name
    }
}

impl Eq for UserDefined {}

impl Hash for UserDefined {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.function.name.hash(state);
    }
}

impl ScalarUDFImpl for UserDefined {
    fn name(&self) -> &str {
        &self.function.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(self.function.result.to_arrow())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let columns = call.args.iter().map(|values| values.to_array(call.number_rows)).collect::<DfResult<Vec<_>>>()?;
        self.function.call(&columns, call.number_rows).map(ColumnarValue::Array).map_err(to_datafusion)
    }
}

impl AggregateUDFImpl for UserDefined {
    fn name(&self) -> &str {
        &self.function.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> DfResult<DataType> {
        ScalarUDFImpl::return_type(self, arguments)
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> DfResult<Box<dyn Accumulator>> {
        Ok(Box::new(SingleGroup { group: self.groups()?, seen: call.is_distinct.then(HashMap::new) }))
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> DfResult<Vec<FieldRef>> {
        Ok(self.groups()?.state_fields(&call))
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs<'_>) -> bool {
        !call.is_distinct
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs<'_>) -> DfResult<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(self.groups()?))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}
