//! Logged expressions as the planner handles them: typed, named, taken apart and put together.

use datafusion::arrow::array::new_null_array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr as Df, ExprSchemable};
use ticklane_core::Result;
use ticklane_core::expr::{Constant, Expr};

use super::marks;
use crate::expr::to_logged;
use crate::failure;

#[derive(Clone)]
pub(super) struct Scalar {
    pub expr: Expr,
    pub kind: DataType,
    /// What a dead letter calls it.
    pub name: String,
}

/// The logged form of an expression, which may still hold marks.
pub(super) fn logged(expr: &Df, schema: &DFSchema) -> Result<Expr> {
    to_logged(&marks::settled(expr).map_err(failure)?, schema)
}

impl Scalar {
    pub fn new(expr: Expr, kind: DataType) -> Self {
        Self { expr, kind, name: "value".to_owned() }
    }

    pub fn of(expr: &Df, schema: &DFSchema) -> Result<Self> {
        let kind = expr.get_type(schema).map_err(failure)?;
        Ok(Self { expr: logged(expr, schema)?, kind, name: expr.qualified_name().1 })
    }

    pub fn constant(value: impl Into<ScalarValue>) -> Result<Self> {
        let value = value.into();
        Ok(Self::new(Expr::Constant(Constant::new(value.to_array().map_err(failure)?)?), value.data_type()))
    }

    pub fn null(kind: &DataType) -> Result<Self> {
        Ok(Self::new(Expr::Constant(Constant::new(new_null_array(kind, 1))?), kind.clone()))
    }

    pub fn cast(self, kind: &DataType) -> Result<Self> {
        if self.kind == *kind {
            return Ok(self);
        }
        let like = Constant::new(new_null_array(kind, 1))?;
        Ok(Self { expr: Expr::Cast { value: Box::new(self.expr), like, lenient: false }, kind: kind.clone(), ..self })
    }

    /// The same value in a form in which equal values have equal bytes. Adding zero turns -0.0 into 0.0.
    pub fn comparable(self) -> Result<Self> {
        if !self.kind.is_floating() {
            return Ok(self);
        }
        let zero = Self::constant(ScalarValue::new_zero(&self.kind).map_err(failure)?)?;
        Ok(Self { expr: binary(self.expr, "+", zero.expr), ..self })
    }
}

pub(super) fn binary(left: Expr, operator: &str, right: Expr) -> Expr {
    Expr::Binary { left: Box::new(left), operator: operator.to_owned(), right: Box::new(right) }
}

pub(super) fn not(condition: Expr) -> Expr {
    Expr::Not(Box::new(condition))
}

pub(super) fn is_null(value: Expr) -> Expr {
    Expr::IsNull(Box::new(value))
}

/// All of some conditions, if there are any. The tree is balanced, as a logged one has a bounded depth.
pub(super) fn all_of(conditions: &[Expr]) -> Option<Expr> {
    let (first, second) = conditions.split_at(conditions.len() / 2);
    if first.is_empty() { second.first().cloned() } else { Some(binary(all_of(first)?, "AND", all_of(second)?)) }
}

/// The conditions that must all hold for this one to.
pub(super) fn conjuncts(condition: &Expr) -> Vec<Expr> {
    match condition {
        Expr::Binary { left, operator, right } if operator == "AND" => [conjuncts(left), conjuncts(right)].concat(),
        other => vec![other.clone()],
    }
}

/// A comparison, turned if need be so that its operator is `=`, `<` or `<=`.
pub(super) fn comparison(condition: &Expr) -> Option<(&Expr, &'static str, &Expr)> {
    let Expr::Binary { left, operator, right } = condition else { return None };
    Some(match operator.as_str() {
        "=" => (left, "=", right),
        "<" => (left, "<", right),
        "<=" => (left, "<=", right),
        ">" => (right, "<", left),
        ">=" => (right, "<=", left),
        _ => return None,
    })
}

pub(super) fn value_of(expr: &Expr) -> Option<ScalarValue> {
    let Expr::Constant(constant) = expr else { return None };
    ScalarValue::try_from_array(&constant.value().ok()?, 0).ok()
}

/// The same expression over columns that have moved.
pub(super) fn moved(expr: &Expr, place_of: impl Fn(usize) -> usize) -> Expr {
    let mut moved = expr.clone();
    moved.visit_columns(&mut |number| *number = place_of(*number));
    moved
}

/// Whether `test` holds for any part of an expression.
pub(super) fn mentions(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    let mut found = false;
    expr.clone().visit(&mut |part| found |= test(part));
    found
}

pub(super) fn reads_clock(expr: &Expr) -> bool {
    mentions(expr, |part| matches!(part, Expr::Call { function, .. } if function == marks::NOW))
}
