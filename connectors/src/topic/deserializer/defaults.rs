//! The values of a collection's defaults for one batch of records, and what a replay needs to give the same ones.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef};
use arrow_select::interleave::interleave;
use parking_lot::Mutex;
use ticklane_core::Result;
use ticklane_core::expr::Constant;
use ticklane_core::schema::{Column, convert};

type Evaluate = dyn Fn(&Column, usize) -> Result<Option<ArrayRef>> + Send + Sync;

/// Clones share what they have evaluated.
#[derive(Clone)]
pub struct Defaults {
    logged: Arc<BTreeMap<String, Constant>>,
    evaluate: Arc<Evaluate>,
    first_values: Arc<Mutex<BTreeMap<String, Constant>>>,
}

impl Defaults {
    /// `evaluate` gives a column's default for a number of rows, for the columns that have no `logged` value.
    pub fn new(
        logged: BTreeMap<String, Constant>,
        evaluate: impl Fn(&Column, usize) -> Result<Option<ArrayRef>> + Send + Sync + 'static,
    ) -> Self {
        Self { logged: Arc::new(logged), evaluate: Arc::new(evaluate), first_values: Arc::default() }
    }

    /// Replaces each NULL with the column's default, if it has one.
    pub(super) fn fill(&self, column: &Column, values: ArrayRef) -> Result<ArrayRef> {
        if values.null_count() == 0 {
            return Ok(values);
        }
        let Some(defaults) = self.values(column, values.null_count())? else { return Ok(values) };
        let defaults = convert(&defaults, column)?;
        let mut next_default = (0..defaults.len()).cycle();
        let choose = |row| if values.is_valid(row) { (0, row) } else { (1, next_default.next().unwrap_or(0)) };
        let order: Vec<_> = (0..values.len()).map(choose).collect();
        Ok(interleave(&[&values, &defaults], &order)?)
    }

    /// A value for each of `rows` rows, or one logged value for all.
    fn values(&self, column: &Column, rows: usize) -> Result<Option<ArrayRef>> {
        if let Some(value) = self.logged.get(&column.name) {
            return value.value().map(Some);
        }
        let Some(values) = (self.evaluate)(column, rows)? else { return Ok(None) };
        let first = Constant::new(interleave(&[&values], &[(0, 0)])?)?;
        self.first_values.lock().insert(column.name.clone(), first);
        Ok(Some(values))
    }

    /// One value of each default that has been evaluated, by its column's name. Unless a default is volatile, every row
    /// got this value.
    pub fn to_log(&self) -> BTreeMap<String, Constant> {
        self.first_values.lock().clone()
    }
}
