//! Logged expressions with a type and a name, and the ways in which the view planner inspects them.

use datafusion::arrow::array::new_null_array;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{Expr as DfExpr, ExprSchemable};
use ticklane_core::expr::{Constant, Expr};
use ticklane_core::{Result, bail};

use crate::error::from_datafusion;
use crate::expr::{all_of, binary, call, cast, to_logged};
use crate::function::{markers, nested_zeros};
use crate::walk::rewrite_expr;

#[derive(Clone)]
pub(super) struct Scalar {
    pub expr: Expr,
    pub data_type: DataType,
    /// Its name in notes and dead letters.
    pub name: String,
}

/// The logged form of an expression, which may still contain markers.
pub(super) fn logged(expr: &DfExpr, schema: &DFSchema) -> Result<Expr> {
    let prepared = rewrite_expr(expr.clone(), &mut |part| {
        Ok(Transformed::yes(match part {
            DfExpr::Between(range) => {
                let within = range.expr.clone().gt_eq(*range.low).and(range.expr.lt_eq(*range.high));
                if range.negated { !within } else { within }
            }
            other => markers::make_immutable(other),
        }))
    });
    to_logged(&prepared.map_err(from_datafusion)?.data, schema)
}

impl Scalar {
    pub fn new(expr: Expr, data_type: DataType) -> Self {
        Self { expr, data_type, name: "value".to_owned() }
    }

    pub fn of(expr: &DfExpr, schema: &DFSchema) -> Result<Self> {
        let data_type = expr.get_type(schema).map_err(from_datafusion)?;
        Ok(Self { expr: logged(expr, schema)?, data_type, name: expr.qualified_name().1 })
    }

    pub fn constant(value: impl Into<ScalarValue>) -> Result<Self> {
        let value = value.into();
        Ok(Self::new(Expr::Constant(Constant::new(value.to_array().map_err(from_datafusion)?)?), value.data_type()))
    }

    pub fn null(data_type: &DataType) -> Result<Self> {
        Ok(Self::new(Expr::Constant(Constant::new(new_null_array(data_type, 1))?), data_type.clone()))
    }

    /// A struct with the fields `c0`, `c1` and so on.
    pub fn struct_of(parts: Vec<Self>) -> Self {
        let fields =
            parts.iter().enumerate().map(|(index, part)| Field::new(format!("c{index}"), part.data_type.clone(), true));
        let data_type = DataType::Struct(fields.collect());
        let arguments = parts.into_iter().map(|part| part.expr).collect();
        Self::new(Expr::Call { function: "struct".to_owned(), arguments }, data_type)
    }

    /// The same value where all conditions hold, and elsewhere NULL.
    pub fn only_if(self, conditions: Vec<Expr>) -> Self {
        let Some(condition) = all_of(conditions) else { return self };
        Self { expr: Expr::Case { value: None, branches: vec![(condition, self.expr)], otherwise: None }, ..self }
    }

    pub fn cast(self, data_type: &DataType) -> Result<Self> {
        if self.data_type == *data_type {
            return Ok(self);
        }
        Ok(Self { expr: cast(self.expr, data_type)?, data_type: data_type.clone(), ..self })
    }

    /// The same value in a form in which equal values have equal bytes. Adding zero turns -0.0 into 0.0.
    pub fn comparable(self) -> Result<Self> {
        if nested_zeros::applies_to(&self.data_type) {
            return Ok(Self { expr: call(nested_zeros::NAME, [self.expr]), ..self });
        }
        if !self.data_type.is_floating() {
            return Ok(self);
        }
        let zero = Self::constant(ScalarValue::new_zero(&self.data_type).map_err(from_datafusion)?)?;
        Ok(Self { expr: binary(self.expr, "+", zero.expr), ..self })
    }

    /// Fails for a type whose encoding does not sort as its values do.
    pub fn check_sortable(&self) -> Result<()> {
        if matches!(self.data_type, DataType::Interval(_)) {
            bail!(Invalid, "a view cannot compare intervals, such as {}; use extract(epoch FROM …)", self.name);
        }
        Ok(())
    }
}

/// The position of the scalar with this one's expression. It is appended if there is none.
pub(super) fn find_or_push(scalars: &mut Vec<Scalar>, scalar: Scalar) -> usize {
    if let Some(position) = scalars.iter().position(|known| known.expr == scalar.expr) {
        return position;
    }
    scalars.push(scalar);
    scalars.len() - 1
}

/// Splits a condition at its `AND`s.
pub(super) fn conjuncts(condition: &Expr) -> Vec<Expr> {
    match condition {
        Expr::Binary { left, operator, right } if operator == "AND" => [conjuncts(left), conjuncts(right)].concat(),
        other => vec![other.clone()],
    }
}

/// A comparison, flipped if need be so that its operator is `=`, `<` or `<=`.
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

/// The value of an expression that is a constant.
pub(super) fn value_of(expr: &Expr) -> Option<ScalarValue> {
    let Expr::Constant(constant) = expr else { return None };
    ScalarValue::try_from_array(&constant.value().ok()?, 0).ok()
}

/// A copy of an expression, with the index of each column mapped.
pub(super) fn remap_columns(expr: &Expr, new_index: impl Fn(usize) -> usize) -> Expr {
    let mut copy = expr.clone();
    copy.visit_columns(&mut |index| *index = new_index(*index));
    copy
}

/// Whether `predicate` holds for any part of an expression.
pub(super) fn any_part(expr: &Expr, predicate: impl Fn(&Expr) -> bool) -> bool {
    let mut found = false;
    expr.clone().visit(&mut |part| found |= predicate(part));
    found
}

pub(super) fn reads_clock(expr: &Expr) -> bool {
    any_part(expr, |part| matches!(part, Expr::Call { function, .. } if function == markers::NOW))
}
