//! Lowers a filter's syntax tree to a logged expression, with every type checked and every cast explicit.

use datafusion::arrow::array::RecordBatch;
use serde_json::Value;
use ticklane_core::catalog::Collection;
use ticklane_core::expr::{Constant, Expr};
use ticklane_core::schema::Type;
use ticklane_core::{Result, bail, err};

use super::dynamic::dynamic_column;
use super::operand::{Operand, Typed, array, constant, is_integer, meeting, unify};
use super::parse::Node;
use crate::expr::{all_of, any_of, binary, call, is_null, not};

pub(super) struct Lowering<'a> {
    pub collection: &'a Collection,
}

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
        let (Node::Field(name, path), &[key]) = (&**field, &self.collection.key[..]) else { return None };
        let key = &self.collection.columns[key];
        // Any other type might round, and so find a row that the comparison would not.
        let is_exact = key.kind == Type::Text || (is_integer(&key.kind) && !values.iter().any(Value::is_f64));
        if key.name != *name || !path.is_empty() || !is_exact {
            return None;
        }
        let values = array(values, &key.kind).ok()?;
        RecordBatch::try_from_iter([(name, values)]).ok()
    }

    pub fn condition(&self, node: &Node) -> Result<Expr> {
        let value = self.typed(node)?.seen_as(&Type::Boolean)?;
        if value.kind != Type::Boolean {
            bail!(Invalid, "it needs a condition where it has a value of type {}", value.kind);
        }
        false_if_absent(value.expr, value.may_be_absent)
    }

    fn typed(&self, node: &Node) -> Result<Typed> {
        self.operand(node)?.typed()
    }

    fn field(&self, name: &str) -> Result<Typed> {
        let Some(index) = self.collection.columns.iter().position(|column| column.name == name) else {
            let dynamic = dynamic_column(self.collection)
                .ok_or_else(|| err!(Invalid, "{} has no field {name}", self.collection))?;
            return Typed::new(Expr::Column(dynamic), Type::Json).step(&name.into());
        };
        let column = Typed::new(Expr::Column(index), self.collection.columns[index].kind.clone());
        Ok(match column.kind {
            Type::Decimal { .. } => Typed::new(column.cast(&Type::Float64)?, Type::Float64),
            _ => column,
        })
    }

    fn function(&self, name: &str, arguments: &[Node]) -> Result<Typed> {
        let suffix = name.strip_prefix("json_contains").or(name.strip_prefix("array_contains"));
        match (name, suffix.filter(|suffix| ["", "_all", "_any"].contains(suffix)), arguments) {
            ("array_length", _, [list]) => array_length(self.typed(list)?),
            (_, Some(suffix), [list, Node::Constant(wanted)]) => {
                Ok(Typed::new(contains(self.typed(list)?, suffix, wanted.clone())?, Type::Boolean))
            }
            ("array_length", ..) => bail!(Invalid, "{name} takes one field"),
            (_, Some(_), _) => bail!(Invalid, "{name} takes a field and a constant"),
            _ => bail!(Invalid, "the function {name} is not supported"),
        }
    }

    fn arithmetic(&self, left: &Node, sign: &str, right: &Node) -> Result<Typed> {
        let left = self.operand(left)?.for_arithmetic()?;
        let right = self.operand(right)?.for_arithmetic()?;
        let may_be_absent = left.may_be_absent() || right.may_be_absent();
        let (left, right, kind) = unify(left, right)?;
        if sign != "**" {
            return Ok(Typed { expr: binary(left, sign, right), kind, may_be_absent });
        }
        let float = |expr| Typed::new(expr, kind.clone()).cast(&Type::Float64);
        Ok(Typed { expr: call("power", [float(left)?, float(right)?]), kind: Type::Float64, may_be_absent })
    }

    fn operand(&self, node: &Node) -> Result<Operand> {
        let combine = |operands: &[Node], join: fn(Vec<Expr>) -> Option<Expr>| {
            let conditions = operands.iter().map(|operand| self.condition(operand)).collect::<Result<_>>()?;
            join(conditions).ok_or_else(|| err!(Internal, "an AND or OR has no operands"))
        };
        let condition = match node {
            Node::Constant(value) => return Ok(Operand::Constant(value.clone())),
            Node::Field(name, path) => return path.iter().try_fold(self.field(name)?, Typed::step).map(Operand::Typed),
            Node::Arithmetic(left, sign, right) => return self.arithmetic(left, sign, right).map(Operand::Typed),
            Node::Call(name, arguments) => return self.function(name, arguments).map(Operand::Typed),
            Node::Compare(left, sign, right) => compare(self.operand(left)?, sign, self.operand(right)?)?,
            Node::In(value, list) => in_list(self.typed(value)?, list)?,
            Node::Like(value, pattern) => {
                let Typed { expr, kind, may_be_absent } = self.typed(value)?.seen_as(&Type::Text)?;
                if kind != Type::Text {
                    bail!(Invalid, "like takes text, and not a field of type {kind}");
                }
                let pattern = Box::new(constant(pattern.as_str(), &kind)?);
                false_if_absent(
                    Expr::Like { value: Box::new(expr), pattern, escape: None, ignore_case: false },
                    may_be_absent,
                )?
            }
            Node::IsNull(value) => is_null(match self.typed(value)? {
                Typed { expr, kind: Type::Json, .. } => call("json_type", [expr]),
                other => other.expr,
            }),
            Node::Not(condition) => not(self.condition(condition)?),
            Node::All(operands) => combine(operands, all_of)?,
            Node::Any(operands) => combine(operands, any_of)?,
        };
        Ok(Operand::Typed(Typed::new(condition, Type::Boolean)))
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
    false_if_absent(condition, may_be_absent)
}

fn in_list(value: Typed, list: &[Value]) -> Result<Expr> {
    let kind = meeting(&value.kind, list);
    let may_be_absent = value.may_be_absent;
    let condition = match kind {
        Type::Json => call("json_contains", [constant(list, &kind)?, value.expr]),
        _ if list.is_empty() => constant(false, &Type::Boolean)?,
        _ => {
            let values = array(list, &kind)?;
            let list = (0..values.len()).map(|row| Constant::new(values.slice(row, 1)).map(Expr::Constant));
            Expr::In { value: Box::new(value.cast(&kind)?), list: list.collect::<Result<_>>()? }
        }
    };
    false_if_absent(condition, may_be_absent)
}

/// `json_contains` and `array_contains`, which mean the same. `suffix` is empty, `_all` or `_any`.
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
    false_if_absent(condition, may_be_absent)
}

fn array_length(list: Typed) -> Result<Typed> {
    let expr = match &list.kind {
        Type::Json => call("json_array_length", [list.expr]),
        Type::Array(_) => Typed::new(call("array_length", [list.expr]), Type::UInt64).cast(&Type::Int64)?,
        other => bail!(Invalid, "array_length takes JSON or an array, and not a field of type {other}"),
    };
    Ok(Typed { expr, kind: Type::Int64, may_be_absent: list.may_be_absent })
}

/// Makes a condition false instead of NULL, if the value that it tests may be absent.
fn false_if_absent(condition: Expr, may_be_absent: bool) -> Result<Expr> {
    Ok(if may_be_absent {
        binary(condition, "IS NOT DISTINCT FROM", constant(true, &Type::Boolean)?)
    } else {
        condition
    })
}
