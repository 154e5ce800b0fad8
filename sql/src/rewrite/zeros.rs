//! Makes `0.0` and `-0.0` one value where DataFusion tells them apart by their bits. Adding zero turns -0.0 into 0.0.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};
use datafusion::optimizer::AnalyzerRule;

use super::faults::Fault;
use crate::function::nested_zeros;
use crate::walk::{rewrite_expr, rewrite_named_exprs, rewrite_plan};

/// Applies to the order of aggregates and their `DISTINCT` arguments, and to the partitions and order of window functions.
#[derive(Debug)]
pub(crate) struct EqualZeros;

impl AnalyzerRule for EqualZeros {
    fn name(&self) -> &str {
        "equal_zeros"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_plan(plan, &mut |node| {
            if !matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)) {
                return Ok(Transformed::no(node));
            }
            let schema = merge_schema(&node.inputs());
            rewrite_named_exprs(node, &mut |expr| rewrite_expr(expr, &mut |part| add_zeros(part, &schema)))
        })
    }
}

fn add_zeros(mut expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let compared: Vec<_> = match &mut expr {
        Expr::AggregateFunction(call) if call.params.distinct => {
            call.params.args.iter_mut().chain(call.params.order_by.iter_mut().map(|sort| &mut sort.expr)).collect()
        }
        Expr::AggregateFunction(call) => match call.func.name() {
            "arg_min" | "arg_max" => call.params.args.iter_mut().skip(1).collect(),
            "array_agg" | "string_agg" | "first_value" | "last_value" | "nth_value" => {
                call.params.order_by.iter_mut().map(|sort| &mut sort.expr).collect()
            }
            _ => Vec::new(),
        },
        // Only these told the zeros apart in a view.
        Expr::WindowFunction(call) if Fault::SignedZeros.is_restored() && call.fun.name().ends_with("rank") => {
            call.params.partition_by.iter_mut().collect()
        }
        Expr::WindowFunction(call) => {
            let params = &mut call.params;
            let arguments = params.args.iter_mut().filter(|_| params.distinct);
            let order = params.order_by.iter_mut().map(|sort| &mut sort.expr);
            arguments.chain(&mut params.partition_by).chain(order).collect()
        }
        _ => Vec::new(),
    };
    let mut is_changed = false;
    for value in compared {
        is_changed |= equate_zeros(value, schema)?;
    }
    Ok(Transformed::new_transformed(expr, is_changed))
}

/// Makes a value's zeros equal, and returns whether its type has any.
pub(crate) fn equate_zeros(value: &mut Expr, schema: &DFSchema) -> Result<bool> {
    let data_type = value.get_type(schema)?;
    if data_type.is_floating() {
        *value = std::mem::take(value) + lit(ScalarValue::new_zero(&data_type)?);
    } else if nested_zeros::applies_to(&data_type) {
        *value = nested_zeros::function().call(vec![std::mem::take(value)]);
    } else {
        return Ok(false);
    }
    Ok(true)
}
