//! Wraps a user-defined function as one of DataFusion's.

use std::hash::{Hash, Hasher};

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result as DfResult;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use ticklane_core::schema::Type;
use ticklane_dataflows::function::Function;

use crate::error::to_datafusion;

pub(super) fn wrap(function: &Function) -> ScalarUDF {
    let signature = Signature::exact(function.arguments.iter().map(Type::to_arrow).collect(), Volatility::Immutable);
    ScalarUDF::new_from_impl(UserDefined { function: function.clone(), signature })
}

#[derive(Debug)]
struct UserDefined {
    function: Function,
    signature: Signature,
}

/// Names are unique, so they stand for the functions.
impl PartialEq for UserDefined {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for UserDefined {}

impl Hash for UserDefined {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name().hash(state);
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
