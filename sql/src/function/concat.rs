//! The operator `||` as a function, so that it can be bounded like one. It is logged as the operator.

use std::sync::Arc;

use datafusion::arrow::compute::kernels::concat_elements::concat_elements_dyn;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, LogicalPlan, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility, binary_expr,
};

use crate::walk::{rewrite_expr, rewrite_named_exprs, rewrite_plan};

pub(crate) const NAME: &str = "||";

/// Both arguments must have the same type.
pub(crate) fn function() -> Arc<ScalarUDF> {
    Arc::new(ScalarUDF::new_from_impl(Concat(Signature::any(2, Volatility::Immutable))))
}

/// The plan with the operator back in place of the function, as a view's `EXPLAIN` shows it.
pub(crate) fn restore_operator(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut restore = |part: Expr| {
        if let Expr::ScalarFunction(call) = &part
            && let (NAME, [left, right]) = (call.name(), &call.args[..])
        {
            return Ok(Transformed::yes(binary_expr(left.clone(), Operator::StringConcat, right.clone())));
        }
        Ok(Transformed::no(part))
    };
    rewrite_plan(plan, &mut |node| rewrite_named_exprs(node, &mut |expr| rewrite_expr(expr, &mut restore)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Concat(Signature);

impl ScalarUDFImpl for Concat {
    fn name(&self) -> &str {
        NAME
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments.first().cloned().unwrap_or(DataType::Null))
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        let [left, right] = arguments.arg_fields else { return internal_err!("an operator takes two values") };
        Ok(Arc::new(Field::new(NAME, left.data_type().clone(), left.is_nullable() || right.is_nullable())))
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [left, right] = &ColumnarValue::values_to_arrays(&call.args)?[..] else {
            return internal_err!("an operator takes two values");
        };
        let joined = concat_elements_dyn(left, right)?;
        if call.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_))) {
            return ScalarValue::try_from_array(&joined, 0).map(ColumnarValue::Scalar);
        }
        Ok(ColumnarValue::Array(joined))
    }
}
