//! A node's state as the rows of `node_state('graph.node')`: each key with its state and its timers, as JSON.

use std::sync::{Arc, LazyLock};

use arrow_array::{ArrayRef, RecordBatch, StringArray};
use arrow_schema::SchemaRef;
use serde::{Deserialize, Serialize};
use ticklane_core::Result;
use ticklane_core::schema::{Column, Type};

/// The columns. A key that is a string is shown as it is, and any other as JSON.
pub static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    let columns = [("key", Type::Text), ("state", Type::Json), ("timers", Type::Json)];
    Column::to_arrow(&columns.map(|(name, data_type)| Column::new(name, data_type, false)))
});

/// The most entries that are shown of a key's map.
pub(crate) const ENTRIES_MAX: usize = 10_000;
/// A batch ends with the row that takes it to this size.
const BATCH_BYTES: usize = 1 << 20;

/// A read of one node's state.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StateScan {
    /// The node's name, after its graph's.
    pub node: String,
    /// If set, other keys may be left out.
    pub keys: Option<Vec<String>>,
}

/// The texts of one row, in the order of the columns.
pub(crate) type StateRow = [String; 3];

type VisitRow<'a> = &'a mut dyn FnMut(StateRow) -> Result<()>;
type ReadRows = dyn Fn(Option<&[String]>, VisitRow<'_>) -> Result<()> + Send + Sync;

/// What one worker had of a node's state at one tick. It can be read on any thread, while later ticks go on.
#[derive(Clone)]
pub struct StateSnapshot(Arc<ReadRows>);

impl StateSnapshot {
    pub(crate) fn new(read: impl Fn(Option<&[String]>, VisitRow<'_>) -> Result<()> + Send + Sync + 'static) -> Self {
        Self(Arc::new(read))
    }

    /// Calls `visit` with the rows that have these keys, or with all, a batch at a time. It blocks while it reads files.
    pub fn read(&self, keys: Option<&[String]>, mut visit: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let mut rows = Vec::new();
        let mut bytes = 0;
        self.0(keys, &mut |row| {
            bytes += row.iter().map(String::len).sum::<usize>();
            rows.push(row);
            if bytes < BATCH_BYTES {
                return Ok(());
            }
            bytes = 0;
            visit(to_batch(&std::mem::take(&mut rows))?)
        })?;
        visit(to_batch(&rows)?)
    }
}

fn to_batch(rows: &[StateRow]) -> Result<RecordBatch> {
    let column = |index: usize| Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row[index]))) as ArrayRef;
    Ok(RecordBatch::try_new(SCHEMA.clone(), (0..SCHEMA.fields().len()).map(column).collect())?)
}
