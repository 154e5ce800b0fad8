//! What the planner knows about an operator's output.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use ticklane_core::codec::can_encode;
use ticklane_core::expr::Expr;
use ticklane_core::plan::TimeBound;
use ticklane_core::{Result, bail};

use super::scalar::{Scalar, any_part, reads_clock};
use crate::function::windows::{END, START, STARTS};

/// One column of a [`Relation`].
#[derive(Clone)]
pub(super) struct ColumnInfo {
    pub name: String,
    pub data_type: DataType,
    /// Whether it is known never to be NULL.
    pub is_non_null: bool,
    /// For a time, how far behind the watermark its future values can be.
    pub bound: Option<TimeBound>,
    /// Set if it stands for the start or end of a session. Until `GROUP BY`, it holds the row's own time.
    pub session: Option<SessionBoundary>,
}

#[derive(Clone, Copy)]
pub(super) struct SessionBoundary {
    pub gap_micros: i64,
    pub is_end: bool,
}

impl ColumnInfo {
    pub fn new(name: &str, data_type: DataType) -> Self {
        Self { name: name.to_owned(), data_type, is_non_null: false, bound: None, session: None }
    }
}

/// The output of a node of the plan.
#[derive(Clone)]
pub(super) struct Relation {
    pub node: usize,
    pub columns: Vec<ColumnInfo>,
    /// Whether no row is ever retracted.
    pub appends_only: bool,
    /// Columns that together are a unique key, if any are known to be.
    pub unique: Option<Vec<usize>>,
    /// Whether it comes from `lookup`, and so has to be the right side of a join.
    pub is_lookup: bool,
}

impl Relation {
    pub fn column(&self, index: usize) -> Scalar {
        let ColumnInfo { name, data_type, .. } = self.columns[index].clone();
        Scalar { expr: Expr::Column(index), data_type, name }
    }

    pub fn select(&self, indexes: impl IntoIterator<Item = usize>) -> Vec<Scalar> {
        indexes.into_iter().map(|index| self.column(index)).collect()
    }

    pub fn all(&self) -> Vec<Scalar> {
        self.select(0..self.columns.len())
    }

    /// Whether an expression is known never to be NULL.
    pub fn is_non_null(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Column(index) => self.columns[*index].is_non_null,
            Expr::Call { function, arguments } if [START, STARTS, END].contains(&function.as_str()) => {
                self.is_non_null(&arguments[0])
            }
            // This is how a rank becomes a `BIGINT`.
            Expr::Cast { value, lenient: false, .. } => {
                matches!(**value, Expr::Column(index) if self.columns[index].data_type == DataType::UInt64)
                    && self.is_non_null(value)
            }
            _ => false,
        }
    }

    /// Fails if an expression uses `now()`, or the boundary of a session that has not been grouped yet.
    pub fn check_usable(&self, expr: &Expr) -> Result<()> {
        if reads_clock(expr) {
            bail!(
                Invalid,
                "a view can use now() only in WHERE, as in `seen > now() - INTERVAL '1 hour'` and not under OR or NOT, \
                 or alone as the time of a window"
            );
        }
        if any_part(expr, |part| matches!(part, Expr::Column(index) if self.columns[*index].session.is_some())) {
            bail!(
                Invalid,
                "a session's window_start and window_end must first go into GROUP BY; \
                 to filter by them, make a view on this view"
            );
        }
        Ok(())
    }

    pub fn check_not_lookup(&self) -> Result<()> {
        if self.is_lookup {
            bail!(Invalid, "lookup(…) must be the right side of an inner or left join with a stream");
        }
        Ok(())
    }

    /// Fails unless any operator can read it: it is no `lookup`, and has no ungrouped session.
    pub fn check_resolved(&self) -> Result<()> {
        self.check_not_lookup()?;
        for index in 0..self.columns.len() {
            self.check_usable(&Expr::Column(index))?;
        }
        Ok(())
    }
}

/// The schema of some columns. Names are made unique, because expressions are compiled by name.
pub(super) fn schema_of(columns: &[ColumnInfo]) -> SchemaRef {
    let mut taken = BTreeSet::new();
    let field = |column: &ColumnInfo| {
        let mut name = column.name.clone();
        while !taken.insert(name.clone()) {
            name.push('_');
        }
        Field::new(name, column.data_type.clone(), true)
    };
    Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
}

/// Fails if a column has a type that the codec of state cannot encode.
pub(super) fn check_encodable(columns: &[ColumnInfo]) -> Result<()> {
    match columns.iter().find(|column| !can_encode(&column.data_type)) {
        Some(ColumnInfo { name, data_type, .. }) => {
            bail!(Invalid, "a view cannot keep {name}, of type {data_type}; cast it")
        }
        None => Ok(()),
    }
}
