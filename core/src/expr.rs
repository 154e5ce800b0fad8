//! Expressions as they are logged.
//!
//! The form is our own and fully typed, with every cast spelled out, so that an upgrade of the SQL
//! planner cannot change what an old `UPDATE` does when it is replayed.

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::SchemaRef;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::accumulator::MakeAccumulator;
use crate::{Result, bail, ipc};

/// A deterministic function of one row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Expr {
    /// The column with this index.
    Column(usize),
    /// A literal.
    Constant(Constant),
    /// A type conversion.
    Cast {
        /// The value to convert.
        value: Box<Expr>,
        /// A constant of the target type.
        like: Constant,
        /// Whether a value that cannot be converted becomes NULL, as in `TRY_CAST`.
        lenient: bool,
    },
    /// A binary operator.
    Binary {
        /// The left operand.
        left: Box<Expr>,
        /// The operator, as SQL spells it.
        operator: String,
        /// The right operand.
        right: Box<Expr>,
    },
    /// `NOT value`.
    Not(Box<Expr>),
    /// `-value`.
    Negative(Box<Expr>),
    /// `value IS NULL`.
    IsNull(Box<Expr>),
    /// `LIKE` or `ILIKE`.
    Like {
        /// The text to match.
        value: Box<Expr>,
        /// The pattern.
        pattern: Box<Expr>,
        /// The character of the `ESCAPE` clause.
        escape: Option<char>,
        /// Whether it is `ILIKE`.
        ignore_case: bool,
    },
    /// `value IN (list)`.
    In {
        /// The value to look for.
        value: Box<Expr>,
        /// The values to compare it with.
        list: Vec<Expr>,
    },
    /// `CASE`.
    Case {
        /// The value that each `WHEN` is compared with. Without one, each `WHEN` is a condition.
        value: Option<Box<Expr>>,
        /// The `WHEN` and `THEN` of each branch.
        branches: Vec<(Expr, Expr)>,
        /// The `ELSE` branch.
        otherwise: Option<Box<Expr>>,
    },
    /// A call of a scalar function.
    Call {
        /// The function's SQL name.
        function: String,
        /// Its arguments.
        arguments: Vec<Expr>,
    },
}

impl Expr {
    /// Calls `visit` with the index of each column that the expression reads. `visit` may change the index.
    pub fn visit_columns(&mut self, visit: &mut impl FnMut(&mut usize)) {
        self.visit(&mut |expr| {
            if let Self::Column(index) = expr {
                visit(index);
            }
        });
    }

    /// Renumbers the columns of some expressions, so that only those which they use need to be read. Returns those.
    pub fn keep_used_columns<'a>(expressions: impl IntoIterator<Item = &'a mut Self>) -> Vec<usize> {
        let mut used = Vec::new();
        for expr in expressions {
            expr.visit_columns(&mut |column| {
                let index = used.iter().position(|other| other == column).unwrap_or(used.len());
                if index == used.len() {
                    used.push(*column);
                }
                *column = index;
            });
        }
        used
    }

    /// Its direct subexpressions.
    pub fn operands(&self) -> Vec<&Self> {
        match self {
            Self::Column(_) | Self::Constant(_) => Vec::new(),
            Self::Cast { value, .. } | Self::Not(value) | Self::Negative(value) | Self::IsNull(value) => vec![value],
            Self::Binary { left, right, .. } | Self::Like { value: left, pattern: right, .. } => vec![left, right],
            Self::In { value, list } => list.iter().chain([&**value]).collect(),
            Self::Call { arguments, .. } => arguments.iter().collect(),
            Self::Case { value, branches, otherwise } => {
                let branches = branches.iter().flat_map(|(when, then)| [when, then]);
                branches.chain(value.as_deref()).chain(otherwise.as_deref()).collect()
            }
        }
    }

    /// Calls `visit` with this expression and then with all its subexpressions, in pre-order.
    pub fn visit(&mut self, visit: &mut impl FnMut(&mut Self)) {
        visit(self);
        let operands: Vec<&mut Self> = match self {
            Self::Column(_) | Self::Constant(_) => return,
            Self::Cast { value, .. } | Self::Not(value) | Self::Negative(value) | Self::IsNull(value) => vec![value],
            Self::Binary { left, right, .. } | Self::Like { value: left, pattern: right, .. } => vec![left, right],
            Self::In { value, list } => list.iter_mut().chain([&mut **value]).collect(),
            Self::Call { arguments, .. } => arguments.iter_mut().collect(),
            Self::Case { value, branches, otherwise } => {
                let branches = branches.iter_mut().flat_map(|(when, then)| [when, then]);
                branches.chain(value.as_deref_mut()).chain(otherwise.as_deref_mut()).collect()
            }
        };
        for operand in operands {
            operand.visit(visit);
        }
    }
}

/// One typed value, as a one-row Arrow IPC stream.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Constant(Bytes);

impl Constant {
    /// Encodes an array of one value.
    pub fn new(value: ArrayRef) -> Result<Self> {
        let mut bytes = Vec::new();
        ipc::write(&RecordBatch::try_from_iter([("", value)])?, &mut bytes)?;
        Ok(Self(bytes.into()))
    }

    /// The size of its encoding.
    pub fn size_in_bytes(&self) -> usize {
        self.0.len()
    }

    /// Decodes the value, as an array of length one.
    pub fn value(&self) -> Result<ArrayRef> {
        match ipc::read(self.0.clone())?.columns() {
            [value] if value.len() == 1 => Ok(value.clone()),
            _ => bail!(Damaged, "a logged constant is not a single value"),
        }
    }
}

/// An expression that is ready to run. It returns one value for each row.
pub type CompiledExpr = Box<dyn Fn(&RecordBatch) -> Result<ArrayRef> + Send + Sync>;

/// Compiles logged expressions. The SQL crate implements it.
pub trait Compiler: Send + Sync {
    /// Prepares `expr` for batches of `schema`.
    fn compile(&self, expr: &Expr, schema: &SchemaRef) -> Result<CompiledExpr>;
    /// The accumulators of the program's own aggregate with this name.
    fn user_aggregate(&self, name: &str) -> Result<MakeAccumulator>;
}
