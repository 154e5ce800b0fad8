//! Turns each -0.0 inside a list, struct, map or vector into 0.0, so that equal values have equal bytes.

use datafusion::arrow::array::{Array, ArrayData, AsArray, make_array};
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

pub(crate) const NAME: &str = "with equal zeros";

pub(crate) fn function() -> ScalarUDF {
    ScalarUDF::new_from_impl(NestedZeros(Signature::any(1, Volatility::Immutable)))
}

/// Whether a type has floats inside it.
pub(crate) fn applies_to(data_type: &DataType) -> bool {
    let has_floats = |inner: &DataType| inner.is_floating() || applies_to(inner);
    match data_type {
        DataType::List(item) | DataType::FixedSizeList(item, _) | DataType::Map(item, _) => {
            has_floats(item.data_type())
        }
        DataType::Struct(fields) => fields.iter().any(|field| has_floats(field.data_type())),
        _ => false,
    }
}

pub(super) fn add_zero(values: ArrayData) -> Result<ArrayData> {
    Ok(match values.data_type() {
        DataType::Float32 => {
            make_array(values).as_primitive::<Float32Type>().unary::<_, Float32Type>(|it| it + 0.0).into()
        }
        DataType::Float64 => {
            make_array(values).as_primitive::<Float64Type>().unary::<_, Float64Type>(|it| it + 0.0).into()
        }
        nested if applies_to(nested) => {
            let children = values.child_data().iter().cloned().map(add_zero).collect::<Result<_>>()?;
            values.into_builder().child_data(children).build()?
        }
        _ => values,
    })
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct NestedZeros(Signature);

impl ScalarUDFImpl for NestedZeros {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments.first().cloned().unwrap_or(DataType::Null))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(ColumnarValue::Array(make_array(add_zero(call.args[0].to_array(call.number_rows)?.to_data())?)))
    }
}
