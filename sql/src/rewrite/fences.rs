//! Keeps a subquery's column that can fail from being computed before the subquery's joins have dropped their rows.
//!
//! The optimizer would move a filter on that column below the joins. It moves none past a volatile function, so the column is
//! wrapped in one, a *fence*, for as long as the optimizer runs.

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility,
};
use datafusion::optimizer::AnalyzerRule;

use super::guards::can_fail;
use crate::walk::{for_each_part, rewrite_expr, rewrite_named_exprs, rewrite_plan};

#[derive(Debug)]
pub(crate) struct AddFences;

impl AnalyzerRule for AddFences {
    fn name(&self) -> &str {
        "add_fences"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_plan(plan, &mut |node| {
            let LogicalPlan::Projection(projection) = &node else { return Ok(Transformed::no(node)) };
            let schema = projection.input.schema().clone();
            let is_needed =
                projection.expr.iter().any(|value| can_fail(value, &schema)) && reads_join(&projection.input);
            // A correlated subquery with a volatile function would not become a join.
            if !is_needed || !node.all_out_ref_exprs().is_empty() {
                return Ok(Transformed::no(node));
            }
            rewrite_named_exprs(node, &mut |value| {
                if !can_fail(&value, &schema) {
                    return Ok(Transformed::no(value));
                }
                let fence = ScalarUDF::new_from_impl(Fence(Signature::any(1, Volatility::Volatile)));
                Ok(Transformed::yes(fence.call(vec![value.unalias()])))
            })
        })
    }
}

/// Whether a plan's rows come straight from a join, or from a subquery that will become one.
fn reads_join(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Join(_) => true,
        LogicalPlan::Filter(filter) => {
            let mut has_subquery = false;
            for_each_part(&filter.predicate, &mut |part| {
                has_subquery |= matches!(part, Expr::Exists(_) | Expr::InSubquery(_) | Expr::ScalarSubquery(_));
            });
            has_subquery || reads_join(&filter.input)
        }
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => reads_join(plan.inputs()[0]),
        _ => false,
    }
}

pub(crate) fn remove(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut unwrap = |part| match part {
        Expr::ScalarFunction(mut call) if call.func.inner().is::<Fence>() => {
            Ok(Transformed::yes(call.args.swap_remove(0)))
        }
        other => Ok(Transformed::no(other)),
    };
    rewrite_plan(plan, &mut |node| rewrite_named_exprs(node, &mut |value| rewrite_expr(value, &mut unwrap)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Fence(Signature);

impl ScalarUDFImpl for Fence {
    fn name(&self) -> &str {
        "fence"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(arguments.arg_fields[0].clone())
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(call.args.swap_remove(0))
    }
}
