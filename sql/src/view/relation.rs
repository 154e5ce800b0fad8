//! What the planner knows about an operator's output.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use ticklane_core::codec::can_keep;
use ticklane_core::expr::Expr;
use ticklane_core::plan::Bound;
use ticklane_core::{Result, bail};

use super::scalar::{Scalar, mentions, reads_clock};
use crate::function::windows::{END, START, STARTS};

/// One column of a [`Rel`].
#[derive(Clone)]
pub(super) struct Col {
    pub name: String,
    pub kind: DataType,
    /// Whether it is known never to be NULL.
    pub is_required: bool,
    /// For a time, how far behind the watermark its future values can be.
    pub bound: Option<Bound>,
    /// Set if it stands for the start or end of a session. Until `GROUP BY`, it holds the row's own time.
    pub session: Option<SessionBoundary>,
}

#[derive(Clone, Copy)]
pub(super) struct SessionBoundary {
    pub gap_micros: i64,
    pub is_end: bool,
}

impl Col {
    pub fn new(name: &str, kind: DataType) -> Self {
        Self { name: name.to_owned(), kind, is_required: false, bound: None, session: None }
    }
}

/// The output of a node of the plan.
#[derive(Clone)]
pub(super) struct Rel {
    pub node: usize,
    pub columns: Vec<Col>,
    /// Whether no row is ever retracted.
    pub appends_only: bool,
    /// Columns that together are a unique key, if any are known to be.
    pub unique: Option<Vec<usize>>,
    /// Whether it comes from `lookup`, and so has to be the right side of a join.
    pub is_looked_up: bool,
}

impl Rel {
    pub fn column(&self, number: usize) -> Scalar {
        let Col { name, kind, .. } = self.columns[number].clone();
        Scalar { expr: Expr::Column(number), kind, name }
    }

    pub fn pick(&self, numbers: impl IntoIterator<Item = usize>) -> Vec<Scalar> {
        numbers.into_iter().map(|number| self.column(number)).collect()
    }

    pub fn all(&self) -> Vec<Scalar> {
        self.pick(0..self.columns.len())
    }

    /// Whether an expression is known never to be NULL.
    pub fn is_required(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Column(number) => self.columns[*number].is_required,
            Expr::Call { function, arguments } if [START, STARTS, END].contains(&function.as_str()) => {
                self.is_required(&arguments[0])
            }
            _ => false,
        }
    }

    /// Fails if an expression uses `now()`, or the boundary of a session that has not been grouped yet.
    pub fn check_usable(&self, expr: &Expr) -> Result<()> {
        if reads_clock(expr) {
            bail!(
                Invalid,
                "a view can use now() only in WHERE, as in `seen > now() - INTERVAL '1 hour'`, and not under OR or NOT"
            );
        }
        if mentions(expr, |part| matches!(part, Expr::Column(number) if self.columns[*number].session.is_some())) {
            bail!(
                Invalid,
                "a session's window_start and window_end must first go into GROUP BY; \
                 to filter by them, make a view on this view"
            );
        }
        Ok(())
    }

    pub fn check_not_lookup(&self) -> Result<()> {
        if self.is_looked_up {
            bail!(Invalid, "lookup(…) must be the right side of an inner or left join with a stream");
        }
        Ok(())
    }

    /// Fails unless any operator can read it: it is no `lookup`, and has no ungrouped session.
    pub fn check_plain(&self) -> Result<()> {
        self.check_not_lookup()?;
        for number in 0..self.columns.len() {
            self.check_usable(&Expr::Column(number))?;
        }
        Ok(())
    }
}

/// The schema of some columns. Names are made unique, because expressions are compiled by name.
pub(super) fn schema_of(columns: &[Col]) -> SchemaRef {
    let mut taken = BTreeSet::new();
    let field = |column: &Col| {
        let mut name = column.name.clone();
        while !taken.insert(name.clone()) {
            name.push('_');
        }
        Field::new(name, column.kind.clone(), true)
    };
    Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
}

/// Fails if a column has a type that the codec of state cannot encode.
pub(super) fn check_keeps(columns: &[Col]) -> Result<()> {
    match columns.iter().find(|column| !can_keep(&column.kind)) {
        Some(Col { name, kind, .. }) => bail!(Invalid, "a view cannot keep {name}, of type {kind}; cast it"),
        None => Ok(()),
    }
}
