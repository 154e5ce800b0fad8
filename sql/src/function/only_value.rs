//! The value of a scalar subquery that may give several rows, which is an error.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::compute::{is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{exec_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

/// It takes a struct of the count of rows and a value.
pub(crate) fn function() -> ScalarUDF {
    ScalarUDF::new_from_impl(OnlyValue(Signature::any(1, Volatility::Immutable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct OnlyValue(Signature);

impl ScalarUDFImpl for OnlyValue {
    fn name(&self) -> &str {
        "only value"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        match arguments {
            [DataType::Struct(fields)] if fields.len() == 2 && *fields[0].data_type() == DataType::Int64 => {
                Ok(fields[1].data_type().clone())
            }
            _ => plan_err!("{} takes a count and a value", self.name()),
        }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let pairs = call.args[0].to_array(call.number_rows)?;
        let (counts, values) = (pairs.as_struct().column(0), pairs.as_struct().column(1));
        let mut counts = counts.as_primitive::<Int64Type>().iter().enumerate();
        if counts.any(|(row, count)| pairs.is_valid(row) && count > Some(1)) {
            return exec_err!("a subquery that stands for a value gives more than one row");
        }
        Ok(ColumnarValue::Array(nullif(values, &is_null(&pairs)?)?))
    }
}
