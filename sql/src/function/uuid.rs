//! The cast to `UUID`, which checks its text and gives it the one spelling that is stored.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{exec_err, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use ticklane_core::schema::{Column, Type, UuidText, excerpt};

use crate::error::type_name;

/// No user's function can have these names, as they would need quotes.
pub(crate) const CAST: &str = "cast UUID";
const TRY_CAST: &str = "try_cast UUID";
/// PostgreSQL's name for `uuid()`.
pub(super) const RANDOM: &str = "gen_random_uuid";

pub(super) fn functions() -> [ScalarUDF; 2] {
    [CAST, TRY_CAST].map(function)
}

pub(super) fn random() -> ScalarUDF {
    ScalarUDF::clone(&datafusion::functions::string::uuid()).with_aliases([RANDOM])
}

fn function(name: &'static str) -> ScalarUDF {
    ScalarUDF::new_from_impl(ToUuid { name, signature: Signature::any(1, Volatility::Immutable) })
}

/// The field of a value that is known to be a UUID.
pub(crate) fn field() -> FieldRef {
    Column::to_arrow(&[Column::new("", Type::Uuid, true)]).fields()[0].clone()
}

/// Casts text or bytes. If it `is_lenient`, what is no UUID gives NULL.
pub(crate) fn cast(value: Expr, is_lenient: bool) -> Expr {
    function(if is_lenient { TRY_CAST } else { CAST }).call(vec![value])
}

pub(crate) fn is_cast(function: &ScalarUDF) -> bool {
    function.inner().is::<ToUuid>()
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ToUuid {
    name: &'static str,
    signature: Signature,
}

impl ScalarUDFImpl for ToUuid {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        let given = &arguments.arg_fields[0];
        if !Type::Uuid.accepts(given.data_type()) {
            return plan_err!("a UUID is made from TEXT or BYTEA, and not from {}", type_name(given.data_type()));
        }
        Ok(Arc::new(Field::clone(&field()).with_nullable(given.is_nullable() || self.name == TRY_CAST)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let is_text = call.args[0].data_type().is_string();
        let values = call.args[0].cast_to(&DataType::Binary, None)?.to_array(call.number_rows)?;
        let read = |bytes: &[u8]| {
            let text = String::from_utf8_lossy(bytes);
            match if is_text { UuidText::parse(&text) } else { UuidText::from_bytes(bytes) } {
                None if self.name == CAST => {
                    let (start, ellipsis) = excerpt(&text);
                    exec_err!("{start:?}{ellipsis} is not a valid UUID")
                }
                uuid => Ok(uuid),
            }
        };
        let uuids = values.as_binary::<i32>().iter().map(|bytes| bytes.map_or(Ok(None), read));
        Ok(ColumnarValue::Array(Arc::new(uuids.collect::<Result<StringArray>>()?)))
    }
}
