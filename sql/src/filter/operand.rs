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
    Typed(Typed),
}

#[derive(Clone)]
pub(super) struct Typed {
    pub expr: Expr,
    pub kind: Type,
    /// Whether it is from inside JSON or an array. A predicate on an absent value is false, and never NULL.
    pub may_be_absent: bool,
}

fn is_number(kind: &Type) -> bool {
    kind.to_arrow().is_numeric()
}

pub(super) fn is_integer(kind: &Type) -> bool {
    kind.to_arrow().is_integer()
}

/// Whether a constant has the syntax of this type.
fn suits(value: &Value, kind: &Type) -> bool {
    match (value, kind) {
        (_, Type::Json) | (Value::Bool(_), Type::Boolean) | (Value::String(_), Type::Text | Type::Bytes) => true,
        (Value::Array(items), Type::Array(item)) => items.iter().all(|value| suits(value, item)),
        (Value::String(_), _) => kind.to_arrow().is_temporal(),
        (Value::Number(_), _) => is_number(kind),
        _ => false,
    }
}

/// Converts constants to a type, or fails if one does not fit.
pub(super) fn array(values: &[Value], kind: &Type) -> Result<ArrayRef> {
    let text = |value: &Value| match value {
        _ if !suits(value, kind) => Err(err!(Invalid, "{value} does not go with a field of type {kind}")),
        Value::String(text) if *kind != Type::Json => Ok(Some(text.clone())),
        _ => Ok(Some(value.to_string())),
    };
    let texts: ArrayRef = Arc::new(values.iter().map(text).collect::<Result<StringArray>>()?);
    convert(&texts, &Column::new("constant", kind.clone(), false)).map_err(|failed| failed.error)
}

pub(super) fn constant(value: impl Into<Value>, kind: &Type) -> Result<Expr> {
    Constant::new(array(&[value.into()], kind)?).map(Expr::Constant)
}

/// The type in which a value is compared with these constants: its own, or a wider one if they do not fit it.
pub(super) fn meeting(kind: &Type, constants: &[Value]) -> Type {
    match kind {
        Type::Array(item) => {
            let items = constants.iter().filter_map(Value::as_array).flatten().cloned();
            Type::Array(Box::new(meeting(item, &items.collect::<Vec<_>>())))
        }
        _ if !is_integer(kind) || !constants.iter().all(Value::is_number) => kind.clone(),
        _ if !constants.iter().any(Value::is_f64) && array(constants, kind).is_ok() => kind.clone(),
        _ if constants.iter().all(Value::is_i64) => Type::Int64,
        _ => Type::Float64,
    }
}

impl Typed {
    pub fn new(expr: Expr, kind: Type) -> Self {
        Self { may_be_absent: kind == Type::Json, expr, kind }
    }

    pub fn cast(self, kind: &Type) -> Result<Expr> {
        if self.kind == *kind {
            return Ok(self.expr);
        }
        cast(self.expr, &kind.to_arrow())
    }

    /// Reads a JSON value as text, a boolean or a number, to match `kind`. Any other value is unchanged.
    pub fn seen_as(self, kind: &Type) -> Result<Self> {
        let (expr, kind) = match kind {
            _ if self.kind != Type::Json => return Ok(self),
            Type::Text => (call("json_string", [self.expr]), Type::Text),
            Type::Boolean => (call("json_equals", [self.expr, constant(true, &Type::Json)?]), Type::Boolean),
            _ if is_number(kind) => (call("json_number", [self.expr]), Type::Float64),
            _ => return Ok(self),
        };
        Ok(Self { expr, kind, may_be_absent: true })
    }

    /// The member or item that one step of a path selects.
    pub fn step(self, step: &Value) -> Result<Self> {
        let index = step.as_u64().and_then(|index| i32::try_from(index).ok()).map(i64::from);
        let (expr, kind) = match (self.kind, step, index) {
            (Type::Json, Value::String(_), _) => {
                (call("json_get", [self.expr, constant(step.clone(), &Type::Text)?]), Type::Json)
            }
            (Type::Json, _, Some(index)) => (call("json_get", [self.expr, constant(index, &Type::Int64)?]), Type::Json),
            (Type::Array(item), _, Some(index)) => {
                (call("array_element", [self.expr, constant(index + 1, &Type::Int64)?]), *item)
            }
            (kind, ..) => bail!(Invalid, "a field of type {kind} has no [{step}]"),
        };
        Ok(Self { expr, kind, may_be_absent: true })
    }
}

impl Operand {
    pub fn may_be_absent(&self) -> bool {
        matches!(self, Self::Typed(typed) if typed.may_be_absent)
    }

    /// Gives a constant the widest type that its syntax has.
    pub fn typed(self) -> Result<Typed> {
        let value = match self {
            Self::Typed(typed) => return Ok(typed),
            Self::Constant(value) => value,
        };
        let kind = match &value {
            Value::Bool(_) => Type::Boolean,
            Value::Number(_) => meeting(&Type::Int64, std::slice::from_ref(&value)),
            Value::String(_) => Type::Text,
            _ => Type::Json,
        };
        Ok(Typed::new(constant(value, &kind)?, kind))
    }

    /// Converts the operand for arithmetic, which is in 64 bits, or in the 32 of a REAL.
    pub fn for_arithmetic(self) -> Result<Self> {
        let Self::Typed(typed) = self else { return Ok(self) };
        let typed = typed.seen_as(&Type::Float64)?;
        let kind = match &typed.kind {
            kind if is_integer(kind) => Type::Int64,
            kind if is_number(kind) => kind.clone(),
            other => bail!(Invalid, "arithmetic takes numbers, and not {other}"),
        };
        Ok(Self::Typed(Typed { may_be_absent: typed.may_be_absent, expr: typed.cast(&kind)?, kind }))
    }
}

/// Brings two operands to one type.
pub(super) fn unify(left: Operand, right: Operand) -> Result<(Expr, Expr, Type)> {
    match (left, right) {
        (left @ Operand::Constant(_), right @ Operand::Typed(_)) => unify(right, left).map(|(b, a, kind)| (a, b, kind)),
        (left, Operand::Constant(value)) => {
            let left = left.typed()?;
            let kind = meeting(&left.kind, std::slice::from_ref(&value));
            Ok((left.cast(&kind)?, constant(value, &kind)?, kind))
        }
        (Operand::Typed(left), Operand::Typed(right)) => {
            let left = left.seen_as(&right.kind)?;
            let right = right.seen_as(&left.kind)?;
            let kind = match (&left.kind, &right.kind) {
                (a, b) if a == b => a.clone(),
                (a, b) if is_integer(a) && is_integer(b) => Type::Int64,
                (a, b) if is_number(a) && is_number(b) => Type::Float64,
                (a, b) => bail!(Invalid, "a field of type {a} does not go with one of type {b}"),
            };
            Ok((left.cast(&kind)?, right.cast(&kind)?, kind))
        }
    }
}
