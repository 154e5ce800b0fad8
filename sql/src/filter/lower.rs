//! Lowers a filter's syntax tree to a logged expression, with every type checked and every cast explicit.

use datafusion::arrow::array::RecordBatch;
use serde_json::Value;
use ticklane_core::catalog::Collection;
use ticklane_core::expr::{Constant, Expr};
use ticklane_core::schema::Type;
use ticklane_core::{Result, bail, err};

use super::dynamic::dynamic_column;
use super::operand::{Operand, TypedExpr, common_type, constant, is_integer, to_array, unify};
use super::parse::Ast;
use crate::expr::{all_of, any_of, binary, call, is_null, not};

pub(super) struct Lowering<'a> {
    pub collection: &'a Collection,
}

impl Lowering<'_> {
    /// The keys for which a condition is true, if it is no more than a list of them.
    pub fn keys(&self, condition: &Ast) -> Option<RecordBatch> {
        let (field, values) = match condition {
            Ast::In(value, list) => (value, list.as_slice()),
            Ast::Compare(left, "==", right) => match (&**left, &**right) {
                (_, Ast::Constant(value)) => (left, std::slice::from_ref(value)),
                (Ast::Constant(value), _) => (right, std::slice::from_ref(value)),
                _ => return None,
            },
            _ => return None,
        };
        let (Ast::Field(name, path), &[key]) = (&**field, &self.collection.key[..]) else { return None };
        let key = &self.collection.columns[key];
        // Any other type might round, and so find a row that the comparison would not.
        let is_exact = key.data_type == Type::Text || (is_integer(&key.data_type) && !values.iter().any(Value::is_f64));
        if key.name != *name || !path.is_empty() || !is_exact {
            return None;
        }
        let values = to_array(values, &key.data_type).ok()?;
        RecordBatch::try_from_iter([(name, values)]).ok()
    }

    pub fn condition(&self, node: &Ast) -> Result<Expr> {
        let value = self.typed(node)?.coerce_json(&Type::Boolean)?;
        if value.value_type != Type::Boolean {
            bail!(Invalid, "it needs a condition where it has a value of type {}", value.value_type);
        }
        false_if_absent(value.expr, value.may_be_absent)
    }

    fn typed(&self, node: &Ast) -> Result<TypedExpr> {
        self.operand(node)?.typed()
    }

    fn field(&self, name: &str) -> Result<TypedExpr> {
        let Some(index) = self.collection.columns.iter().position(|column| column.name == name) else {
            let dynamic = dynamic_column(self.collection)
                .ok_or_else(|| err!(Invalid, "{} has no field {name}", self.collection))?;
            return TypedExpr::new(Expr::Column(dynamic), Type::Json).step(&name.into());
        };
        let column = TypedExpr::new(Expr::Column(index), self.collection.columns[index].data_type.clone());
        Ok(match column.value_type {
            Type::Decimal { .. } => TypedExpr::new(column.cast(&Type::Float64)?, Type::Float64),
            _ => column,
        })
    }

    fn function(&self, name: &str, arguments: &[Ast]) -> Result<TypedExpr> {
        let suffix = name.strip_prefix("json_contains").or(name.strip_prefix("array_contains"));
        match (name, suffix.filter(|suffix| ["", "_all", "_any"].contains(suffix)), arguments) {
            ("array_length", _, [list]) => array_length(self.typed(list)?),
            (_, Some(suffix), [list, Ast::Constant(wanted)]) => {
                Ok(TypedExpr::new(contains(self.typed(list)?, suffix, wanted.clone())?, Type::Boolean))
            }
            ("array_length", ..) => bail!(Invalid, "{name} takes one field"),
            (_, Some(_), _) => bail!(Invalid, "{name} takes a field and a constant"),
            _ => bail!(Invalid, "the function {name} is not supported"),
        }
    }

    fn arithmetic(&self, left: &Ast, symbol: &str, right: &Ast) -> Result<TypedExpr> {
        let left = self.operand(left)?.for_arithmetic()?;
        let right = self.operand(right)?.for_arithmetic()?;
        let may_be_absent = left.may_be_absent() || right.may_be_absent();
        let (left, right, value_type) = unify(left, right)?;
        if symbol != "**" {
            return Ok(TypedExpr { expr: binary(left, symbol, right), value_type, may_be_absent });
        }
        let float = |expr| TypedExpr::new(expr, value_type.clone()).cast(&Type::Float64);
        Ok(TypedExpr { expr: call("power", [float(left)?, float(right)?]), value_type: Type::Float64, may_be_absent })
    }

    fn operand(&self, node: &Ast) -> Result<Operand> {
        let combine = |operands: &[Ast], join: fn(Vec<Expr>) -> Option<Expr>| {
            let conditions = operands.iter().map(|operand| self.condition(operand)).collect::<Result<_>>()?;
            join(conditions).ok_or_else(|| err!(Internal, "an AND or OR has no operands"))
        };
        let condition = match node {
            Ast::Constant(value) => return Ok(Operand::Constant(value.clone())),
            Ast::Field(name, path) => {
                return path.iter().try_fold(self.field(name)?, TypedExpr::step).map(Operand::Typed);
            }
            Ast::Arithmetic(left, symbol, right) => return self.arithmetic(left, symbol, right).map(Operand::Typed),
            Ast::Call(name, arguments) => return self.function(name, arguments).map(Operand::Typed),
            Ast::Compare(left, symbol, right) => compare(self.operand(left)?, symbol, self.operand(right)?)?,
            Ast::In(value, list) => in_list(self.typed(value)?, list)?,
            Ast::Like(value, pattern) => {
                let TypedExpr { expr, value_type, may_be_absent } = self.typed(value)?.coerce_json(&Type::Text)?;
                if value_type != Type::Text {
                    bail!(Invalid, "like takes text, and not a field of type {value_type}");
                }
                let pattern = Box::new(constant(pattern.as_str(), &value_type)?);
                false_if_absent(
                    Expr::Like { value: Box::new(expr), pattern, escape: None, ignore_case: false },
                    may_be_absent,
                )?
            }
            Ast::IsNull(value) => is_null(match self.typed(value)? {
                TypedExpr { expr, value_type: Type::Json, .. } => call("json_type", [expr]),
                other => other.expr,
            }),
            Ast::Not(condition) => not(self.condition(condition)?),
            Ast::All(operands) => combine(operands, all_of)?,
            Ast::Any(operands) => combine(operands, any_of)?,
        };
        Ok(Operand::Typed(TypedExpr::new(condition, Type::Boolean)))
    }
}

fn compare(left: Operand, symbol: &str, right: Operand) -> Result<Expr> {
    let may_be_absent = left.may_be_absent() || right.may_be_absent();
    let (left, right, value_type) = unify(left, right)?;
    let condition = match (&value_type, symbol) {
        (Type::Json, "==") => call("json_equals", [left, right]),
        (Type::Json, "!=") => not(call("json_equals", [left, right])),
        (Type::Json, "<") => call("json_less", [left, right]),
        (Type::Json, ">") => call("json_less", [right, left]),
        (Type::Json, "<=") => call("json_less_or_equal", [left, right]),
        (Type::Json, _) => call("json_less_or_equal", [right, left]),
        (_, "==") => binary(left, "=", right),
        (_, "!=") => binary(left, "<>", right),
        (Type::Array(_), _) => bail!(Invalid, "arrays can only be compared with == and !="),
        _ => binary(left, symbol, right),
    };
    false_if_absent(condition, may_be_absent)
}

fn in_list(value: TypedExpr, list: &[Value]) -> Result<Expr> {
    let value_type = common_type(&value.value_type, list);
    let may_be_absent = value.may_be_absent;
    let condition = match value_type {
        Type::Json => call("json_contains", [constant(list, &value_type)?, value.expr]),
        _ if list.is_empty() => constant(false, &Type::Boolean)?,
        _ => {
            let values = to_array(list, &value_type)?;
            let list = (0..values.len()).map(|row| Constant::new(values.slice(row, 1)).map(Expr::Constant));
            Expr::In { value: Box::new(value.cast(&value_type)?), list: list.collect::<Result<_>>()? }
        }
    };
    false_if_absent(condition, may_be_absent)
}

/// `json_contains` and `array_contains`, which mean the same. `suffix` is empty, `_all` or `_any`.
fn contains(list: TypedExpr, suffix: &str, wanted: Value) -> Result<Expr> {
    if !suffix.is_empty() && !wanted.is_array() {
        bail!(Invalid, "contains{suffix} takes a list, and not {wanted}");
    }
    let may_be_absent = list.may_be_absent;
    let condition = match &list.value_type {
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

fn array_length(list: TypedExpr) -> Result<TypedExpr> {
    let expr = match &list.value_type {
        Type::Json => call("json_array_length", [list.expr]),
        Type::Array(_) => TypedExpr::new(call("array_length", [list.expr]), Type::UInt64).cast(&Type::Int64)?,
        other => bail!(Invalid, "array_length takes JSON or an array, and not a field of type {other}"),
    };
    Ok(TypedExpr { expr, value_type: Type::Int64, may_be_absent: list.may_be_absent })
}

/// Makes a condition false instead of NULL, if the value that it tests may be absent.
fn false_if_absent(condition: Expr, may_be_absent: bool) -> Result<Expr> {
    Ok(if may_be_absent {
        binary(condition, "IS NOT DISTINCT FROM", constant(true, &Type::Boolean)?)
    } else {
        condition
    })
}
