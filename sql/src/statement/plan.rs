//! A planned statement.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use ticklane_core::catalog::{Collection, DdlRequest, Definition, IfExists};
use ticklane_core::message::Action;

use crate::rows::Rows;

/// What the proxy has to do for a statement.
pub enum Plan {
    /// Returns these rows to the client.
    Query(Rows),
    /// Changes the catalog.
    Define(DdlRequest),
    /// Creates a table, and commits its first rows as one write.
    CreateAs {
        /// The table.
        table: Definition,
        /// What to do if its name is taken.
        if_exists: IfExists,
        /// The rows. Each column has the name of the table's column that it fills.
        rows: Rows,
    },
    /// Restarts a collection's source, at this position or else where its options say.
    Reset(Arc<Collection>, Option<String>),
    /// Commits rows as one write.
    Insert {
        /// The table or stream.
        collection: Arc<Collection>,
        /// The rows. Each column has the name of the collection's column that it fills.
        rows: Rows,
    },
    /// Commits an `UPDATE` or `DELETE` as one write.
    Mutate {
        /// The table.
        collection: Arc<Collection>,
        /// The filter and the assignments.
        action: Action,
        /// The keys of the rows to change. It is empty if the action applies to all rows.
        keys: RecordBatch,
    },
}
