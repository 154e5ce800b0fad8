//! Refuses arithmetic on the wrong types while the expression is still at hand, so that the error can quote it.

use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::binary::BinaryTypeCoercer;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator};
use datafusion::sql::sqlparser::ast::BinaryOperator;
use datafusion::sql::unparser::expr_to_sql;
use ticklane_core::schema::excerpt;

use crate::error::type_name;

#[derive(Debug)]
pub(crate) struct CheckOperands;

impl ExprPlanner for CheckOperands {
    fn plan_binary_op(&self, expr: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let operator = match expr.op {
            BinaryOperator::Plus => Operator::Plus,
            BinaryOperator::Minus => Operator::Minus,
            BinaryOperator::Multiply => Operator::Multiply,
            BinaryOperator::Divide => Operator::Divide,
            BinaryOperator::Modulo => Operator::Modulo,
            _ => return Ok(PlannerResult::Original(expr)),
        };
        // A parameter has no type yet.
        let known_type = |operand: &Expr| operand.get_type(schema).ok().filter(|data_type| !data_type.is_null());
        if let (Some(left), Some(right)) = (known_type(&expr.left), known_type(&expr.right))
            && BinaryTypeCoercer::new(&left, &operator, &right).get_input_types().is_err()
        {
            let text = |operand: &Expr| {
                let text = expr_to_sql(operand).map_or_else(|_| operand.to_string(), |sql| sql.to_string());
                let (start, ellipsis) = excerpt(&text);
                format!("{start}{ellipsis}")
            };
            let (left, right) = (type_name(&left), type_name(&right));
            let place = format!("{} {operator} {}", text(&expr.left), text(&expr.right));
            return plan_err!("{place}: {operator} cannot take {left} and {right}; cast one of them");
        }
        Ok(PlannerResult::Original(expr))
    }
}
