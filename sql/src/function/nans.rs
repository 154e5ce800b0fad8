//! Makes all NaNs one value, which is greater than any number.
//!
//! The sign of a NaN that arithmetic makes depends on the CPU, and DataFusion compares floats by their bits. So each operation that can
//! make one is wrapped in a function that gives it the usual bits.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility,
};
use datafusion::optimizer::AnalyzerRule;
use ticklane_core::schema::canonical_nans;

use crate::walk::{rewrite_expr, rewrite_named_exprs, rewrite_plan};

const NAME: &str = "with one NaN";

/// Functions that have no real result for some numbers.
const PARTIAL_FUNCTIONS: [&str; 14] =
    ["acos", "acosh", "asin", "atanh", "cos", "cot", "ln", "log", "log10", "log2", "power", "sin", "sqrt", "tan"];

pub(super) fn function() -> ScalarUDF {
    ScalarUDF::new_from_impl(OneNan(Signature::any(1, Volatility::Immutable)))
}

/// An expression as the user wrote it, if this is the function around one.
pub(crate) fn unwrap(expr: Expr) -> Transformed<Expr> {
    match expr {
        Expr::ScalarFunction(mut call) if call.name() == NAME => Transformed::yes(call.args.remove(0)),
        other => Transformed::no(other),
    }
}

#[derive(Debug)]
pub(crate) struct EqualNans;

impl AnalyzerRule for EqualNans {
    fn name(&self) -> &str {
        "equal_nans"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        rewrite_plan(plan, &mut |node| {
            if matches!(node, LogicalPlan::TableScan(_) | LogicalPlan::SubqueryAlias(_)) {
                return Ok(Transformed::no(node));
            }
            let schema = merge_schema(&node.inputs());
            rewrite_named_exprs(node, &mut |expr| rewrite_expr(expr, &mut |part| Ok(wrap(part, &schema))))
        })
    }
}

fn wrap(expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let can_make_nan = match &expr {
        Expr::Negative(_) => true,
        Expr::ScalarFunction(call) => PARTIAL_FUNCTIONS.contains(&call.name()),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let constant = constant(right).or_else(|| constant(left).filter(|_| *op != Operator::Divide));
            match op {
                Operator::Plus | Operator::Minus => !constant.is_some_and(f64::is_finite),
                Operator::Multiply | Operator::Divide => !constant.is_some_and(f64::is_normal),
                _ => *op == Operator::Modulo,
            }
        }
        _ => false,
    };
    if can_make_nan && expr.get_type(schema).is_ok_and(|data_type| data_type.is_floating()) {
        Transformed::yes(function().call(vec![expr]))
    } else {
        Transformed::no(expr)
    }
}

fn constant(expr: &Expr) -> Option<f64> {
    match expr {
        // An integer beside a float has been cast.
        Expr::Cast(cast) if matches!(*cast.expr, Expr::Literal(ScalarValue::Int64(_), _)) => constant(&cast.expr),
        Expr::Literal(value, _) if let Ok(ScalarValue::Float64(value)) = value.cast_to(&DataType::Float64) => value,
        _ => None,
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct OneNan(Signature);

impl ScalarUDFImpl for OneNan {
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
        Ok(ColumnarValue::Array(canonical_nans(call.args[0].to_array(call.number_rows)?)))
    }
}
