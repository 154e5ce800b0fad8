//! Expressions as they are logged.
//!
//! The form is our own and fully typed, with every cast spelled out, so that an upgrade of the SQL
//! planner cannot change what an old `UPDATE` does when it is replayed.

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::SchemaRef;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::message::ipc;
use crate::{Result, bail};

/// A deterministic function of one row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Expr {
    /// The column with this number.
    Column(usize),
    Constant(Constant),
    /// A conversion to the type of the constant `like`. A `lenient` one gives NULL for a misfit.
    Cast {
        value: Box<Expr>,
        like: Constant,
        lenient: bool,
    },
    /// An operator, as SQL spells it.
    Binary {
        left: Box<Expr>,
        operator: String,
        right: Box<Expr>,
    },
    Not(Box<Expr>),
    Negative(Box<Expr>),
    IsNull(Box<Expr>),
    Like {
        value: Box<Expr>,
        pattern: Box<Expr>,
        escape: Option<char>,
        ignore_case: bool,
    },
    In {
        value: Box<Expr>,
        list: Vec<Expr>,
    },
    Case {
        value: Option<Box<Expr>>,
        branches: Vec<(Expr, Expr)>,
        otherwise: Option<Box<Expr>>,
    },
    /// A scalar function, by its SQL name.
    Call {
        function: String,
        arguments: Vec<Expr>,
    },
}

impl Expr {
    /// Calls `visit` with the number of each column that it uses, to read or to change.
    pub fn visit_columns(&mut self, visit: &mut impl FnMut(&mut usize)) {
        self.visit(&mut |part| {
            if let Self::Column(number) = part {
                visit(number);
            }
        });
    }

    /// Calls `visit` with itself and then with all its parts.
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
        operands.into_iter().for_each(|operand| operand.visit(visit));
    }
}

/// One typed value, as a one-row Arrow IPC stream.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Constant(Bytes);

impl Constant {
    /// Takes an array of one value.
    pub fn new(value: ArrayRef) -> Result<Self> {
        let mut bytes = Vec::new();
        ipc::write(&RecordBatch::try_from_iter([("", value)])?, &mut bytes)?;
        Ok(Self(bytes.into()))
    }

    /// The array of one value.
    pub fn value(&self) -> Result<ArrayRef> {
        match ipc::read(self.0.clone())?.columns() {
            [value] if value.len() == 1 => Ok(value.clone()),
            _ => bail!(Damaged, "a logged constant is not a single value"),
        }
    }
}

/// An expression that is ready to run: it gives one value for each row.
pub type Program = Box<dyn Fn(&RecordBatch) -> Result<ArrayRef> + Send + Sync>;

/// Makes expressions runnable. The SQL crate implements it.
pub trait Compiler: Send + Sync {
    /// Prepares `expr` for batches of `schema`.
    fn compile(&self, expr: &Expr, schema: &SchemaRef) -> Result<Program>;
}
