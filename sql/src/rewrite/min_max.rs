//! Plans some aggregates as `min` and `max`: `bool_and` and `bool_or` over a window, which DataFusion can then evaluate on a
//! sliding frame, and `any_value`, which then has one outcome.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::{Expr, ExprSchemable, WindowFunctionDefinition};

/// Whether `min` of these arguments is one of them, with its type. JSON and UUID are told from text only by metadata.
fn has_least_value(arguments: &[Expr], schema: &DFSchema) -> Result<bool> {
    let [value] = arguments else { return Ok(false) };
    let (_, field) = value.to_field(schema)?;
    Ok(!field.data_type().is_nested() && field.metadata().is_empty())
}

pub(super) fn as_min_or_max(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    match &mut expr {
        Expr::WindowFunction(call) => {
            let function = match (call.fun.name(), &call.params.args[..]) {
                ("bool_and", [value]) if value.get_type(schema)? == DataType::Boolean => min_udaf(),
                ("bool_or", [value]) if value.get_type(schema)? == DataType::Boolean => max_udaf(),
                ("any_value", arguments) if has_least_value(arguments, schema)? => min_udaf(),
                _ => return Ok(Transformed::no(expr)),
            };
            call.fun = WindowFunctionDefinition::AggregateUDF(function);
        }
        Expr::AggregateFunction(call)
            if call.func.name() == "any_value"
                && call.params.order_by.is_empty()
                && has_least_value(&call.params.args, schema)? =>
        {
            call.func = min_udaf();
        }
        _ => return Ok(Transformed::no(expr)),
    }
    Ok(Transformed::yes(expr))
}
