//! The values of a collection's defaults for one batch of records. Each is evaluated once, when a record first needs it.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::ArrayRef;
use parking_lot::Mutex;
use ticklane_core::Result;
use ticklane_core::expr::Constant;
use ticklane_core::schema::Column;

type Evaluate = dyn Fn(&Column) -> Result<Option<ArrayRef>> + Send + Sync;

/// Clones share their values.
#[derive(Clone)]
pub struct Defaults {
    evaluate: Arc<Evaluate>,
    values: Arc<Mutex<BTreeMap<String, Constant>>>,
}

impl Defaults {
    /// `evaluate` gives a column's default as one row, for the columns that are not among the `known`.
    pub fn new(
        known: BTreeMap<String, Constant>,
        evaluate: impl Fn(&Column) -> Result<Option<ArrayRef>> + Send + Sync + 'static,
    ) -> Self {
        Self { evaluate: Arc::new(evaluate), values: Arc::new(Mutex::new(known)) }
    }

    pub(super) fn of(&self, column: &Column) -> Result<Option<ArrayRef>> {
        let mut values = self.values.lock();
        if let Some(value) = values.get(&column.name) {
            return value.value().map(Some);
        }
        let Some(value) = (self.evaluate)(column)? else { return Ok(None) };
        values.insert(column.name.clone(), Constant::new(value.clone())?);
        Ok(Some(value))
    }

    /// The values that are known by now, by the names of their columns.
    pub fn known(&self) -> BTreeMap<String, Constant> {
        self.values.lock().clone()
    }
}
