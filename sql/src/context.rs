//! What a statement is planned against.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use ticklane_core::catalog::Catalog;

use crate::snapshot::Snapshot;

/// The catalog, rows, time and parameters that one statement sees.
#[derive(Clone)]
pub struct Context {
    /// The collections that exist.
    pub catalog: Arc<Catalog>,
    /// The rows as of the catalog's tick. Only a statement that [reads](crate::Statement::reads) needs them.
    pub snapshot: Option<Arc<dyn Snapshot>>,
    /// The value of `now()`, in Unix milliseconds.
    pub now_ms: u64,
    /// The default number of shards of a new collection.
    pub shards: u16,
    /// One row with the values of `$1`, `$2` and so on.
    pub parameters: Option<RecordBatch>,
}

impl Context {
    /// A context with no collections.
    pub(crate) fn empty(now_ms: u64) -> Self {
        Self { catalog: Arc::default(), snapshot: None, now_ms, shards: 1, parameters: None }
    }

    /// The one-row column that holds the value of a placeholder such as `$1`.
    pub(crate) fn parameter(&self, placeholder: &str) -> Option<&ArrayRef> {
        let index = placeholder.get(1..)?.parse::<usize>().ok()?.checked_sub(1)?;
        self.parameters.as_ref()?.columns().get(index)
    }
}
