//! Projections: which columns, and which fields inside structs, a view reads of its input.
//!
//! A view gives the same output whatever the values outside its projection are, so a source need not decode those.

use std::collections::BTreeMap;

use arrow_array::cast::AsArray;
use serde::{Deserialize, Serialize};

use crate::expr::Expr;
use crate::plan::{Op, PlanNode};

/// The parts of a row or of a value that are read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Projection {
    /// All of it.
    Whole,
    /// Of a row or a struct, these fields, and whether it is NULL. Any other value is read whole.
    Fields(BTreeMap<String, Projection>),
}

impl Projection {
    /// No field is read.
    pub const NO_FIELDS: Self = Self::Fields(BTreeMap::new());

    /// What is read of one field, if anything is.
    pub fn field(&self, name: &str) -> Option<&Self> {
        match self {
            Self::Whole => Some(self),
            Self::Fields(fields) => fields.get(name),
        }
    }

    /// Adds to what is read of one field.
    pub fn add_field(&mut self, name: &str, read: &Self) {
        if let Self::Fields(fields) = self {
            fields.entry(name.to_owned()).or_insert(Self::NO_FIELDS).add(read);
        }
    }

    fn add(&mut self, other: &Self) {
        match other {
            Self::Whole => *self = Self::Whole,
            Self::Fields(fields) => fields.iter().for_each(|(name, read)| self.add_field(name, read)),
        }
    }
}

/// What is read of a plan node's output.
#[derive(Clone, Default)]
pub(crate) struct ColumnsRead {
    is_whole: bool,
    by_index: BTreeMap<usize, Projection>,
}

impl ColumnsRead {
    /// What is read of one column, if anything is.
    pub fn column(&self, index: usize) -> Option<&Projection> {
        if self.is_whole { Some(&Projection::Whole) } else { self.by_index.get(&index) }
    }

    fn add_column(&mut self, index: usize, read: &Projection) {
        self.by_index.entry(index).or_insert(Projection::NO_FIELDS).add(read);
    }

    fn add(&mut self, other: &Self) {
        self.is_whole |= other.is_whole;
        other.by_index.iter().for_each(|(&index, read)| self.add_column(index, read));
    }

    /// Adds what `expr` reads, given what is `read` of its value.
    fn add_expr(&mut self, expr: &Expr, read: &Projection) {
        match expr {
            Expr::Column(index) => self.add_column(*index, read),
            Expr::IsNull(value) => self.add_expr(value, &Projection::NO_FIELDS),
            _ => match field_access(expr) {
                Some((value, path)) => {
                    let nest = |inner, name| Projection::Fields([(name, inner)].into());
                    self.add_expr(value, &path.into_iter().rev().fold(read.clone(), nest));
                }
                None => expr.operands().into_iter().for_each(|operand| self.add_expr(operand, &Projection::Whole)),
            },
        }
    }
}

/// The value and the names in `value.name.name`.
fn field_access(expr: &Expr) -> Option<(&Expr, Vec<String>)> {
    let Expr::Call { function, arguments } = expr else { return None };
    let (value, names) = arguments.split_first().filter(|_| function == "get_field")?;
    let text = |name: &Expr| {
        let Expr::Constant(name) = name else { return None };
        Some(name.value().ok()?.as_string_opt::<i32>()?.value(0).to_owned())
    };
    Some((value, names.iter().map(text).collect::<Option<_>>()?))
}

/// For each node of a plan, what the nodes after it read of its output. The last node's is read whole.
pub(crate) fn columns_read(nodes: &[PlanNode]) -> Vec<ColumnsRead> {
    let mut reads = vec![ColumnsRead::default(); nodes.len()];
    for (index, node) in nodes.iter().enumerate().rev() {
        reads[index].is_whole |= index + 1 == nodes.len();
        let output = reads[index].clone();
        for &input in &node.inputs {
            let input = &mut reads[input];
            match &node.op {
                Op::Map(exprs) => {
                    for (column, expr) in exprs.iter().enumerate() {
                        input.add_expr(expr, output.column(column).unwrap_or(&Projection::NO_FIELDS));
                    }
                }
                Op::Filter(condition) => {
                    input.add(&output);
                    input.add_expr(condition, &Projection::Whole);
                }
                Op::Union => input.add(&output),
                _ => input.is_whole = true,
            }
        }
    }
    reads
}
