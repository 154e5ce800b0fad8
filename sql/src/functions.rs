//! Users' functions as DataFusion's.

use std::hash::{Hash, Hasher};

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result as DfResult;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use ticklane_core::schema::{Type, quote};
use ticklane_core::{Result, bail};
use ticklane_dataflows::function::Function;

use crate::view::marks;
use crate::{external, planner};

/// Fails if the name of one of a program's functions is taken, or would need quotes.
pub fn check_functions(functions: &[Function]) -> Result<()> {
    let built_in = std::cell::LazyCell::new(|| planner::session(&[], None));
    for (place, Function { name, .. }) in functions.iter().enumerate() {
        let is_taken = built_in.scalar_functions().contains_key(name)
            || built_in.aggregate_functions().contains_key(name)
            || built_in.window_functions().contains_key(name)
            || built_in.higher_order_functions().contains_key(name)
            || marks::is_reserved(name);
        if is_taken || functions[..place].iter().any(|other| other.name == *name) {
            bail!(Invalid, "SQL has a function {name} already; give yours another name");
        }
        if quote(name) != *name {
            bail!(Invalid, "the function {name:?} needs a name of lower-case letters, digits and underscores");
        }
    }
    Ok(())
}

pub(crate) fn of_user(function: &Function) -> ScalarUDF {
    let signature = Signature::exact(function.arguments.iter().map(Type::to_arrow).collect(), Volatility::Immutable);
    ScalarUDF::new_from_impl(OfUser { function: function.clone(), signature })
}

#[derive(Debug)]
struct OfUser {
    function: Function,
    signature: Signature,
}

/// No two have one name.
impl PartialEq for OfUser {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl Eq for OfUser {}

impl Hash for OfUser {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name().hash(state);
    }
}

impl ScalarUDFImpl for OfUser {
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
        self.function.call(&columns, call.number_rows).map(ColumnarValue::Array).map_err(external)
    }
}
