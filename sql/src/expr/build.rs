//! Constructors of logged expressions.

use datafusion::arrow::array::new_null_array;
use datafusion::arrow::datatypes::DataType;
use ticklane_core::Result;
use ticklane_core::expr::{Constant, Expr};

pub(crate) fn binary(left: Expr, operator: &str, right: Expr) -> Expr {
    Expr::Binary { left: Box::new(left), operator: operator.to_owned(), right: Box::new(right) }
}

pub(crate) fn call<const N: usize>(function: &str, arguments: [Expr; N]) -> Expr {
    Expr::Call { function: function.to_owned(), arguments: arguments.into() }
}

/// A cast that fails on a value which does not fit.
pub(crate) fn cast(value: Expr, data_type: &DataType) -> Result<Expr> {
    Ok(Expr::Cast { value: Box::new(value), like: Constant::new(new_null_array(data_type, 1))?, lenient: false })
}

pub(crate) fn not(condition: Expr) -> Expr {
    Expr::Not(Box::new(condition))
}

pub(crate) fn is_null(value: Expr) -> Expr {
    Expr::IsNull(Box::new(value))
}

/// The conjunction of some conditions, if there are any.
pub(crate) fn all_of(conditions: Vec<Expr>) -> Option<Expr> {
    balanced_tree(conditions, "AND")
}

/// The disjunction of some conditions, if there are any.
pub(crate) fn any_of(conditions: Vec<Expr>) -> Option<Expr> {
    balanced_tree(conditions, "OR")
}

/// The tree is balanced because the depth of a logged expression is limited.
fn balanced_tree(mut operands: Vec<Expr>, operator: &str) -> Option<Expr> {
    if operands.len() <= 1 {
        return operands.pop();
    }
    let right = balanced_tree(operands.split_off(operands.len() / 2), operator)?;
    Some(binary(balanced_tree(operands, operator)?, operator, right))
}
