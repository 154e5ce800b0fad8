//! Marker functions, which carry through DataFusion's planner what it cannot express in a view's query: a `now()`
//! that advances, a row's tick, and the start and end of a session. The view planner removes them, so none is ever evaluated.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::internal_err;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use ticklane_core::schema::Type;

pub(crate) const NOW: &str = "now";
pub(crate) const TICK_TIME: &str = "tick time";
pub(crate) const SESSION_START: &str = "session_start";
pub(crate) const SESSION_END: &str = "session_end";

/// Whether a user-defined function with this name would be taken for a marker.
pub(crate) fn is_reserved(name: &str) -> bool {
    [SESSION_START, SESSION_END].contains(&name)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Marker {
    name: String,
    /// If `None`, it returns the type of its first argument.
    return_type: Option<DataType>,
    signature: Signature,
}

impl ScalarUDFImpl for Marker {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(self.return_type.as_ref().or(arguments.first()).cloned().unwrap_or(DataType::Null))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("{} has no value of its own", self.name)
    }
}

/// A marker is volatile while DataFusion plans, so that it is neither folded nor moved.
fn marker(name: &str, return_type: Option<DataType>, volatility: Volatility) -> ScalarUDF {
    let signature = if return_type.is_some() { Signature::nullary(volatility) } else { Signature::any(2, volatility) };
    ScalarUDF::new_from_impl(Marker { name: name.to_owned(), return_type, signature })
}

/// The function to use in a view. One that reads the clock becomes a marker, or it would be folded at `CREATE`.
pub(crate) fn in_view(function: &Arc<ScalarUDF>) -> Arc<ScalarUDF> {
    let return_type = match function.name() {
        NOW => Type::TimestampTz,
        "current_date" => Type::Date,
        "current_time" => Type::Time,
        _ => return function.clone(),
    };
    Arc::new(marker(function.name(), Some(return_type.to_arrow()), Volatility::Volatile))
}

/// Makes the `now()` of a view stand for the time at which a row arrives. Any other time stays as it is.
pub(crate) fn at_arrival(time: Expr) -> Expr {
    match &time {
        Expr::ScalarFunction(call) if call.func.inner().downcast_ref::<Marker>().is_some_and(|it| it.name == NOW) => {
            marker(TICK_TIME, Some(Type::TimestampTz.to_arrow()), Volatility::Volatile).call(Vec::new())
        }
        _ => time,
    }
}

/// Markers for the start and the end of the session that a row with this time is in.
pub(crate) fn session(time: &Expr, gap: i64) -> [Expr; 2] {
    [SESSION_START, SESSION_END].map(|name| marker(name, None, Volatility::Volatile).call(vec![time.clone(), lit(gap)]))
}

/// Makes a marker immutable, so that it can be converted to a logged expression.
pub(crate) fn make_immutable(expr: Expr) -> Expr {
    if let Expr::ScalarFunction(call) = &expr
        && let name @ (NOW | TICK_TIME | SESSION_START | SESSION_END) = call.name()
    {
        return marker(name, None, Volatility::Immutable).call(call.args.clone());
    }
    expr
}
