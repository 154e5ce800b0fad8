//! The type rules of filters: how constants, columns and JSON values are brought to one type.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringArray};
use serde_json::Value;
use ticklane_core::expr::{Constant, Expr};
use ticklane_core::schema::{Column, Type, convert};
use ticklane_core::{Result, bail, err};

use crate::expr::{call, cast};

/// One side of an operator. A constant takes its type from the other side.
pub(super) enum Operand {
    Constant(Value),
    Typed(TypedExpr),
}

#[derive(Clone)]
pub(super) struct TypedExpr {
    pub expr: Expr,
    pub value_type: Type,
    /// Whether it is from inside JSON or an array. A predicate on an absent value is false, and never NULL.
    pub may_be_absent: bool,
}

fn is_number(value_type: &Type) -> bool {
    value_type.to_arrow().is_numeric()
}

pub(super) fn is_integer(value_type: &Type) -> bool {
    value_type.to_arrow().is_integer()
}

/// Whether a constant has the syntax of this type.
fn has_syntax_of(value: &Value, value_type: &Type) -> bool {
    match (value, value_type) {
        (_, Type::Json) | (Value::Bool(_), Type::Boolean) | (Value::String(_), Type::Text | Type::Bytes) => true,
        (Value::Array(items), Type::Array(item)) => items.iter().all(|value| has_syntax_of(value, item)),
        (Value::String(_), _) => value_type.to_arrow().is_temporal(),
        (Value::Number(_), _) => is_number(value_type),
        _ => false,
    }
}

/// Converts constants to a type, or fails if one does not fit.
pub(super) fn to_array(values: &[Value], value_type: &Type) -> Result<ArrayRef> {
    let text = |value: &Value| match value {
        _ if !has_syntax_of(value, value_type) => {
            Err(err!(Invalid, "{value} does not go with a field of type {value_type}"))
        }
        Value::String(text) if *value_type != Type::Json => Ok(Some(text.clone())),
        _ => Ok(Some(value.to_string())),
    };
    let texts: ArrayRef = Arc::new(values.iter().map(text).collect::<Result<StringArray>>()?);
    convert(&texts, &Column::new("constant", value_type.clone(), false)).map_err(|failed| failed.error)
}

pub(super) fn constant(value: impl Into<Value>, value_type: &Type) -> Result<Expr> {
    Constant::new(to_array(&[value.into()], value_type)?).map(Expr::Constant)
}

/// The type in which a value is compared with these constants: its own, or a wider one if they do not fit it.
pub(super) fn common_type(value_type: &Type, constants: &[Value]) -> Type {
    match value_type {
        Type::Array(item) => {
            let items = constants.iter().filter_map(Value::as_array).flatten().cloned();
            Type::Array(Box::new(common_type(item, &items.collect::<Vec<_>>())))
        }
        _ if !is_integer(value_type) || !constants.iter().all(Value::is_number) => value_type.clone(),
        _ if !constants.iter().any(Value::is_f64) && to_array(constants, value_type).is_ok() => value_type.clone(),
        _ if constants.iter().all(Value::is_i64) => Type::Int64,
        _ => Type::Float64,
    }
}

impl TypedExpr {
    pub fn new(expr: Expr, value_type: Type) -> Self {
        Self { may_be_absent: value_type == Type::Json, expr, value_type }
    }

    pub fn cast(self, value_type: &Type) -> Result<Expr> {
        if self.value_type == *value_type {
            return Ok(self.expr);
        }
        cast(self.expr, &value_type.to_arrow())
    }

    /// Reads a JSON value as text, a boolean or a number, to match `value_type`. Any other value is unchanged.
    pub fn coerce_json(self, value_type: &Type) -> Result<Self> {
        let (expr, value_type) = match value_type {
            _ if self.value_type != Type::Json => return Ok(self),
            Type::Text => (call("json_string", [self.expr]), Type::Text),
            Type::Boolean => (call("json_equals", [self.expr, constant(true, &Type::Json)?]), Type::Boolean),
            _ if is_number(value_type) => (call("json_number", [self.expr]), Type::Float64),
            _ => return Ok(self),
        };
        Ok(Self { expr, value_type, may_be_absent: true })
    }

    /// The member or item that one step of a path selects.
    pub fn step(self, step: &Value) -> Result<Self> {
        let index = step.as_u64().and_then(|index| i32::try_from(index).ok()).map(i64::from);
        let (expr, value_type) = match (self.value_type, step, index) {
            (Type::Json, Value::String(_), _) => {
                (call("json_get", [self.expr, constant(step.clone(), &Type::Text)?]), Type::Json)
            }
            (Type::Json, _, Some(index)) => (call("json_get", [self.expr, constant(index, &Type::Int64)?]), Type::Json),
            (Type::Array(item), _, Some(index)) => {
                (call("array_element", [self.expr, constant(index + 1, &Type::Int64)?]), *item)
            }
            (value_type, ..) => bail!(Invalid, "a field of type {value_type} has no [{step}]"),
        };
        Ok(Self { expr, value_type, may_be_absent: true })
    }
}

impl Operand {
    pub fn may_be_absent(&self) -> bool {
        matches!(self, Self::Typed(typed) if typed.may_be_absent)
    }

    /// Gives a constant the widest type that its syntax has.
    pub fn typed(self) -> Result<TypedExpr> {
        let value = match self {
            Self::Typed(typed) => return Ok(typed),
            Self::Constant(value) => value,
        };
        let value_type = match &value {
            Value::Bool(_) => Type::Boolean,
            Value::Number(_) => common_type(&Type::Int64, std::slice::from_ref(&value)),
            Value::String(_) => Type::Text,
            _ => Type::Json,
        };
        Ok(TypedExpr::new(constant(value, &value_type)?, value_type))
    }

    /// Converts the operand for arithmetic, which is in 64 bits, or in the 32 of a REAL.
    pub fn for_arithmetic(self) -> Result<Self> {
        let Self::Typed(typed) = self else { return Ok(self) };
        let typed = typed.coerce_json(&Type::Float64)?;
        let value_type = match &typed.value_type {
            value_type if is_integer(value_type) => Type::Int64,
            value_type if is_number(value_type) => value_type.clone(),
            other => bail!(Invalid, "arithmetic takes numbers, and not {other}"),
        };
        Ok(Self::Typed(TypedExpr { may_be_absent: typed.may_be_absent, expr: typed.cast(&value_type)?, value_type }))
    }
}

/// Brings two operands to one type.
pub(super) fn unify(left: Operand, right: Operand) -> Result<(Expr, Expr, Type)> {
    match (left, right) {
        (left @ Operand::Constant(_), right @ Operand::Typed(_)) => {
            unify(right, left).map(|(b, a, value_type)| (a, b, value_type))
        }
        (left, Operand::Constant(value)) => {
            let left = left.typed()?;
            let value_type = common_type(&left.value_type, std::slice::from_ref(&value));
            Ok((left.cast(&value_type)?, constant(value, &value_type)?, value_type))
        }
        (Operand::Typed(left), Operand::Typed(right)) => {
            let left = left.coerce_json(&right.value_type)?;
            let right = right.coerce_json(&left.value_type)?;
            let value_type = match (&left.value_type, &right.value_type) {
                (a, b) if a == b => a.clone(),
                (a, b) if is_integer(a) && is_integer(b) => Type::Int64,
                (a, b) if is_number(a) && is_number(b) => Type::Float64,
                (a, b) => bail!(Invalid, "a field of type {a} does not go with one of type {b}"),
            };
            Ok((left.cast(&value_type)?, right.cast(&value_type)?, value_type))
        }
    }
}
