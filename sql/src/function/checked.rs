//! Makes `+`, `-` and `*` on integers fail on overflow, where DataFusion would wrap.

use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_expr_common::datum::apply;

use crate::walk::{rewrite_expr, rewrite_named_exprs, rewrite_plan};

/// Replaces the operators with functions. It runs after type coercion, so both sides of an operator have one type.
#[derive(Debug)]
pub(crate) struct CheckIntegers;

impl AnalyzerRule for CheckIntegers {
    fn name(&self) -> &str {
        "check_integers"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_plan(plan, &mut |node| {
            let schema = merge_schema(&node.inputs());
            rewrite_named_exprs(node, &mut |expr| rewrite_expr(expr, &mut |part| Ok(check(part, &schema))))
        })
    }
}

fn check(expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right })
            if matches!(op, Operator::Plus | Operator::Minus | Operator::Multiply)
                && are_integers(&left, &right, schema) =>
        {
            let checked = Checked { operator: op, signature: Signature::any(2, Volatility::Immutable) };
            Transformed::yes(ScalarUDF::new_from_impl(checked).call(vec![*left, *right]))
        }
        other => Transformed::no(other),
    }
}

/// Whether two operands have the same integer type.
fn are_integers(left: &Expr, right: &Expr, schema: &DFSchema) -> bool {
    right.get_type(schema).is_ok_and(|right| right.is_integer() && left.get_type(schema).ok() == Some(right))
}

/// The operator that a function stands for, if [`CheckIntegers`] put it there.
pub(crate) fn operator_of(function: &ScalarUDF) -> Option<Operator> {
    function.inner().downcast_ref::<Checked>().map(|checked| checked.operator)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Checked {
    operator: Operator,
    signature: Signature,
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.operator {
            Operator::Plus => "checked_add",
            Operator::Minus => "checked_subtract",
            _ => "checked_multiply",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments.first().cloned().unwrap_or(DataType::Null))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [left, right] = &call.args[..] else { return internal_err!("an operator takes two values") };
        match self.operator {
            Operator::Plus => apply(left, right, numeric::add),
            Operator::Minus => apply(left, right, numeric::sub),
            _ => apply(left, right, numeric::mul),
        }
    }
}
