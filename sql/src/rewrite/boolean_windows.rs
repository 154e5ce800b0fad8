//! Plans `bool_and` and `bool_or` over a window as `min` and `max`, which DataFusion can also evaluate on a sliding frame.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::{Expr, ExprSchemable, WindowFunctionDefinition};

pub(super) fn as_min_or_max(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    if let Expr::WindowFunction(call) = &mut expr
        && let name @ ("bool_and" | "bool_or") = call.fun.name()
        && let [value] = &call.params.args[..]
        && value.get_type(schema)? == DataType::Boolean
    {
        call.fun = WindowFunctionDefinition::AggregateUDF(if name == "bool_and" { min_udaf() } else { max_udaf() });
        return Ok(Transformed::yes(expr));
    }
    Ok(Transformed::no(expr))
}
