//! From a filter's tree to a logged expression, with every type checked and every cast spelled out.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
use serde_json::Value;
use ticklane_core::catalog::Collection;
use ticklane_core::expr::{Constant, Expr};
use ticklane_core::schema::{Column, Type, convert};
use ticklane_core::{Result, bail, err};

use super::dynamic_column;
use super::parse::Node;

/// A constant has no type until it meets something that has.
enum Operand {
    Constant(Value),
    Typed(Typed),
}

#[derive(Clone)]
struct Typed {
    expr: Expr,
    kind: Type,
    /// Whether it is from inside JSON or an array. A test of such a value is false where there is none, and never NULL.
    may_be_absent: bool,
}

fn binary(left: Expr, operator: &str, right: Expr) -> Expr {
    Expr::Binary { left: Box::new(left), operator: operator.to_owned(), right: Box::new(right) }
}

fn call<const N: usize>(function: &str, arguments: [Expr; N]) -> Expr {
    Expr::Call { function: function.to_owned(), arguments: arguments.into() }
}

fn not(condition: Expr) -> Expr {
    Expr::Not(Box::new(condition))
}

/// Joins conditions as a balanced tree, so that many make no deep one.
pub(super) fn joined(mut conditions: Vec<Expr>, operator: &str) -> Option<Expr> {
    if conditions.len() <= 1 {
        return conditions.pop();
    }
    let right = joined(conditions.split_off(conditions.len() / 2), operator)?;
    Some(binary(joined(conditions, operator)?, operator, right))
}

fn is_number(kind: &Type) -> bool {
    kind.to_arrow().is_numeric()
}

fn is_integer(kind: &Type) -> bool {
    kind.to_arrow().is_integer()
}

/// Whether a constant is written as values of this type are.
fn suits(value: &Value, kind: &Type) -> bool {
    match (value, kind) {
        (_, Type::Json) | (Value::Bool(_), Type::Boolean) | (Value::String(_), Type::Text | Type::Bytes) => true,
        (Value::Array(items), Type::Array(item)) => items.iter().all(|value| suits(value, item)),
        (Value::String(_), _) => kind.to_arrow().is_temporal(),
        (Value::Number(_), _) => is_number(kind),
        _ => false,
    }
}

fn array(values: &[Value], kind: &Type) -> Result<ArrayRef> {
    let text = |value: &Value| match value {
        _ if !suits(value, kind) => Err(err!(Invalid, "{value} does not go with a field of type {kind}")),
        Value::String(text) if *kind != Type::Json => Ok(Some(text.clone())),
        _ => Ok(Some(value.to_string())),
    };
    let texts: ArrayRef = Arc::new(values.iter().map(text).collect::<Result<StringArray>>()?);
    convert(&texts, &Column::new("constant", kind.clone(), false)).map_err(|misfit| misfit.error)
}

fn constant(value: impl Into<Value>, kind: &Type) -> Result<Expr> {
    Constant::new(array(&[value.into()], kind)?).map(Expr::Constant)
}

/// The type in which values of `kind` meet these constants: their own, unless the constants do not fit it.
fn meeting(kind: &Type, constants: &[Value]) -> Type {
    match kind {
        Type::Array(item) => {
            let items = constants.iter().filter_map(Value::as_array).flatten().cloned();
            Type::Array(Box::new(meeting(item, &Vec::from_iter(items))))
        }
        _ if !is_integer(kind) || !constants.iter().all(Value::is_number) => kind.clone(),
        _ if !constants.iter().any(Value::is_f64) && array(constants, kind).is_ok() => kind.clone(),
        _ if constants.iter().all(Value::is_i64) => Type::Int64,
        _ => Type::Float64,
    }
}

impl Typed {
    fn new(expr: Expr, kind: Type) -> Self {
        Self { may_be_absent: kind == Type::Json, expr, kind }
    }

    fn cast(self, kind: &Type) -> Result<Expr> {
        if self.kind == *kind {
            return Ok(self.expr);
        }
        let like = Constant::new(new_null_array(&kind.to_arrow(), 1))?;
        Ok(Expr::Cast { value: Box::new(self.expr), like, lenient: false })
    }

    /// A JSON value as one that goes with `kind`, where it is one. Anything else stays as it is.
    fn seen_as(self, kind: &Type) -> Result<Self> {
        let (expr, kind) = match kind {
            _ if self.kind != Type::Json => return Ok(self),
            Type::Text => (call("json_string", [self.expr]), Type::Text),
            Type::Boolean => (call("json_equals", [self.expr, constant(true, &Type::Json)?]), Type::Boolean),
            _ if is_number(kind) => (call("json_number", [self.expr]), Type::Float64),
            _ => return Ok(self),
        };
        Ok(Self { expr, kind, may_be_absent: true })
    }

    fn step(self, step: &Value) -> Result<Self> {
        let place = step.as_u64().and_then(|place| i32::try_from(place).ok()).map(i64::from);
        let (expr, kind) = match (self.kind, step, place) {
            (Type::Json, Value::String(_), _) => {
                (call("json_get", [self.expr, constant(step.clone(), &Type::Text)?]), Type::Json)
            }
            (Type::Json, _, Some(place)) => (call("json_get", [self.expr, constant(place, &Type::Int64)?]), Type::Json),
            (Type::Array(item), _, Some(place)) => {
                (call("array_element", [self.expr, constant(place + 1, &Type::Int64)?]), *item)
            }
            (kind, ..) => bail!(Invalid, "a field of type {kind} has no [{step}]"),
        };
        Ok(Self { expr, kind, may_be_absent: true })
    }
}

/// A condition as it is, or false in place of NULL if what it tests may be absent.
fn settled(condition: Expr, may_be_absent: bool) -> Result<Expr> {
    Ok(if may_be_absent {
        binary(condition, "IS NOT DISTINCT FROM", constant(true, &Type::Boolean)?)
    } else {
        condition
    })
}

impl Operand {
    fn may_be_absent(&self) -> bool {
        matches!(self, Self::Typed(typed) if typed.may_be_absent)
    }

    /// A constant with nothing to meet has the widest type of its sort.
    fn typed(self) -> Result<Typed> {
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

    /// The same for arithmetic, which is in 64 bits, or in the 32 of a REAL.
    fn number(self) -> Result<Self> {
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
fn unify(left: Operand, right: Operand) -> Result<(Expr, Expr, Type)> {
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

fn compare(left: Operand, sign: &str, right: Operand) -> Result<Expr> {
    let may_be_absent = left.may_be_absent() || right.may_be_absent();
    let (left, right, kind) = unify(left, right)?;
    let condition = match (&kind, sign) {
        (Type::Json, "==") => call("json_equals", [left, right]),
        (Type::Json, "!=") => not(call("json_equals", [left, right])),
        (Type::Json, "<") => call("json_less", [left, right]),
        (Type::Json, ">") => call("json_less", [right, left]),
        (Type::Json, "<=") => call("json_less_or_equal", [left, right]),
        (Type::Json, _) => call("json_less_or_equal", [right, left]),
        (_, "==") => binary(left, "=", right),
        (_, "!=") => binary(left, "<>", right),
        (Type::Array(_), _) => bail!(Invalid, "arrays can only be compared with == and !="),
        _ => binary(left, sign, right),
    };
    settled(condition, may_be_absent)
}

fn member(value: Typed, list: &[Value]) -> Result<Expr> {
    let (kind, may_be_absent) = (meeting(&value.kind, list), value.may_be_absent);
    let condition = match kind {
        Type::Json => call("json_contains", [constant(list, &kind)?, value.expr]),
        _ if list.is_empty() => constant(false, &Type::Boolean)?,
        _ => {
            let values = array(list, &kind)?;
            let list = (0..values.len()).map(|row| Constant::new(values.slice(row, 1)).map(Expr::Constant));
            Expr::In { value: Box::new(value.cast(&kind)?), list: list.collect::<Result<_>>()? }
        }
    };
    settled(condition, may_be_absent)
}

/// `json_contains` and `array_contains`, which mean the same. `suffix` is nothing, `_all` or `_any`.
fn contains(list: Typed, suffix: &str, wanted: Value) -> Result<Expr> {
    if !suffix.is_empty() && !wanted.is_array() {
        bail!(Invalid, "contains{suffix} takes a list, and not {wanted}");
    }
    let may_be_absent = list.may_be_absent;
    let condition = match &list.kind {
        Type::Json => call(&format!("json_contains{suffix}"), [list.expr, constant(wanted, &Type::Json)?]),
        Type::Array(_) => {
            let wanted = if suffix.is_empty() { vec![wanted].into() } else { wanted };
            let (list, wanted, _) = unify(Operand::Typed(list), Operand::Constant(wanted))?;
            call(if suffix == "_all" { "array_has_all" } else { "array_has_any" }, [list, wanted])
        }
        other => bail!(Invalid, "only JSON and arrays contain anything, and not a field of type {other}"),
    };
    settled(condition, may_be_absent)
}

fn length(list: Typed) -> Result<Typed> {
    let expr = match &list.kind {
        Type::Json => call("json_array_length", [list.expr]),
        Type::Array(_) => Typed::new(call("array_length", [list.expr]), Type::UInt64).cast(&Type::Int64)?,
        other => bail!(Invalid, "array_length takes JSON or an array, and not a field of type {other}"),
    };
    Ok(Typed { expr, kind: Type::Int64, may_be_absent: list.may_be_absent })
}

pub(super) struct Lowering<'a>(pub &'a Collection);

impl Lowering<'_> {
    /// The keys for which a condition is true, if it is no more than a list of them.
    pub fn keys(&self, condition: &Node) -> Option<RecordBatch> {
        let (field, values) = match condition {
            Node::In(value, list) => (value, list.as_slice()),
            Node::Compare(left, "==", right) => match (&**left, &**right) {
                (_, Node::Constant(value)) => (left, std::slice::from_ref(value)),
                (Node::Constant(value), _) => (right, std::slice::from_ref(value)),
                _ => return None,
            },
            _ => return None,
        };
        let (Node::Field(name, path), &[key]) = (&**field, &self.0.key[..]) else { return None };
        let key = &self.0.columns[key];
        // Any other type might round, and so find a row that the comparison would not.
        let is_exact = key.kind == Type::Text || (is_integer(&key.kind) && !values.iter().any(Value::is_f64));
        let values = (key.name == *name && path.is_empty() && is_exact).then(|| array(values, &key.kind).ok())??;
        RecordBatch::try_from_iter([(name, values)]).ok()
    }

    pub fn condition(&self, node: &Node) -> Result<Expr> {
        let value = self.typed(node)?.seen_as(&Type::Boolean)?;
        if value.kind != Type::Boolean {
            bail!(Invalid, "it needs a condition where it has a value of type {}", value.kind);
        }
        settled(value.expr, value.may_be_absent)
    }

    fn typed(&self, node: &Node) -> Result<Typed> {
        self.operand(node)?.typed()
    }

    fn field(&self, name: &str) -> Result<Typed> {
        let Some(number) = self.0.columns.iter().position(|column| column.name == name) else {
            let dynamic = dynamic_column(self.0).ok_or_else(|| err!(Invalid, "{} has no field {name}", self.0))?;
            return Typed::new(Expr::Column(dynamic), Type::Json).step(&name.into());
        };
        let column = Typed::new(Expr::Column(number), self.0.columns[number].kind.clone());
        Ok(match column.kind {
            Type::Decimal { .. } => Typed::new(column.cast(&Type::Float64)?, Type::Float64),
            _ => column,
        })
    }

    fn function(&self, name: &str, arguments: &[Node]) -> Result<Typed> {
        let suffix = name.strip_prefix("json_contains").or(name.strip_prefix("array_contains"));
        match (name, suffix.filter(|suffix| ["", "_all", "_any"].contains(suffix)), arguments) {
            ("array_length", _, [list]) => length(self.typed(list)?),
            (_, Some(suffix), [list, Node::Constant(wanted)]) => {
                Ok(Typed::new(contains(self.typed(list)?, suffix, wanted.clone())?, Type::Boolean))
            }
            ("array_length", ..) => bail!(Invalid, "{name} takes one field"),
            (_, Some(_), _) => bail!(Invalid, "{name} takes a field and a constant"),
            _ => bail!(Invalid, "the function {name} is not supported"),
        }
    }

    fn arithmetic(&self, left: &Node, sign: &str, right: &Node) -> Result<Typed> {
        let (left, right) = (self.operand(left)?.number()?, self.operand(right)?.number()?);
        let may_be_absent = left.may_be_absent() || right.may_be_absent();
        let (left, right, kind) = unify(left, right)?;
        if sign != "**" {
            return Ok(Typed { expr: binary(left, sign, right), kind, may_be_absent });
        }
        let float = |expr| Typed::new(expr, kind.clone()).cast(&Type::Float64);
        Ok(Typed { expr: call("power", [float(left)?, float(right)?]), kind: Type::Float64, may_be_absent })
    }

    fn operand(&self, node: &Node) -> Result<Operand> {
        let all = |parts: &[Node], operator| {
            let parts = parts.iter().map(|part| self.condition(part)).collect::<Result<_>>()?;
            joined(parts, operator).ok_or_else(|| err!(Internal, "{operator} has no operands"))
        };
        let condition = match node {
            Node::Constant(value) => return Ok(Operand::Constant(value.clone())),
            Node::Field(name, path) => return path.iter().try_fold(self.field(name)?, Typed::step).map(Operand::Typed),
            Node::Arithmetic(left, sign, right) => return self.arithmetic(left, sign, right).map(Operand::Typed),
            Node::Call(name, arguments) => return self.function(name, arguments).map(Operand::Typed),
            Node::Compare(left, sign, right) => compare(self.operand(left)?, sign, self.operand(right)?)?,
            Node::In(value, list) => member(self.typed(value)?, list)?,
            Node::Like(value, pattern) => {
                let Typed { expr, kind, may_be_absent } = self.typed(value)?.seen_as(&Type::Text)?;
                if kind != Type::Text {
                    bail!(Invalid, "like takes text, and not a field of type {kind}");
                }
                let (value, pattern) = (Box::new(expr), Box::new(constant(pattern.as_str(), &kind)?));
                settled(Expr::Like { value, pattern, escape: None, ignore_case: false }, may_be_absent)?
            }
            Node::IsNull(value) => Expr::IsNull(Box::new(match self.typed(value)? {
                Typed { expr, kind: Type::Json, .. } => call("json_type", [expr]),
                other => other.expr,
            })),
            Node::Not(condition) => not(self.condition(condition)?),
            Node::All(parts) => all(parts, "AND")?,
            Node::Any(parts) => all(parts, "OR")?,
        };
        Ok(Operand::Typed(Typed::new(condition, Type::Boolean)))
    }
}
