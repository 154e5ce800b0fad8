//! Checks a write's rows against the schema, fills in defaults, and splits the rows into parts by shard.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use ticklane_connectors::blocking;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::expr::Compiler;
use ticklane_core::message::{Action, PositionAdvance, SourceProgress, UnstampedPart, split_rows};
use ticklane_core::schema::find_column;
use tokio::time::Instant;

use super::{WriteRequest, Writer};

/// Larger writes are encoded off the async threads.
pub(super) const INLINE_BYTES_MAX: usize = 8 << 20;
/// Encoding one column of one part has a fixed cost, like that of so many bytes of rows.
const COLUMN_OVERHEAD_BYTES: usize = 4 << 10;

/// A write that lacks only its timestamp.
pub(super) struct PreparedWrite {
    /// The revision that the write was checked against.
    pub collection: Arc<Collection>,
    pub parts: Vec<UnstampedPart>,
    /// The rows' event times. Which of them are too far ahead depends on the timestamp.
    pub event_times: Option<ArrayRef>,
    pub advance: Option<PositionAdvance>,
    pub progress: Option<SourceProgress>,
    pub in_place_bytes: usize,
}

impl Writer {
    /// `first_row` is the number that the request's first row has in its write. The rows' computed columns are kept as they
    /// are unless there is a `compiler`.
    pub(super) async fn prepare(
        &self,
        request: &WriteRequest,
        first_row: u32,
        compiler: Option<&dyn Compiler>,
        bytes: usize,
        deadline: Instant,
    ) -> Result<PreparedWrite> {
        let collection = request.collection.clone();
        let action = request.action.clone();
        let advance = request.advance.clone();
        let mut rows = request.rows.clone();
        let mut event_times = None;
        if action == Action::Put {
            rows = self.conform_rows(&collection, &rows, compiler, deadline).await?;
            event_times = collection.event_time.as_ref().map(|event_time| rows.column(event_time.column).clone());
        }

        let round_robin = self.round_robin.fetch_add(1, Relaxed);
        let part_bytes_max = self.message_bytes_max();
        let part_count = rows.num_rows().min(collection.shards.into());
        let cost_bytes = bytes + part_count * collection.columns.len() * COLUMN_OVERHEAD_BYTES;
        let split = move || {
            let parts = split_rows(&collection, &action, &rows, first_row, round_robin, part_bytes_max)?;
            Ok(PreparedWrite { collection, parts, event_times, advance, progress: None, in_place_bytes: 0 })
        };
        if cost_bytes <= INLINE_BYTES_MAX { split() } else { blocking(split).await }
    }

    /// The rows in the collection's schema, with generated keys and defaults for the columns that they lack.
    async fn conform_rows(
        &self,
        collection: &Collection,
        rows: &RecordBatch,
        compiler: Option<&dyn Compiler>,
        deadline: Instant,
    ) -> Result<RecordBatch> {
        let has_column = |column| {
            rows.schema_ref().fields().iter().any(|field| find_column(&collection.columns, field.name()) == Ok(column))
        };
        let mut generated_keys: Option<ArrayRef> = None;
        if collection.automatic_key && !has_column(collection.key[0]) {
            let ids = self.allocate_ids(rows.num_rows() as u64, deadline).await?;
            generated_keys = Some(Arc::new(Int64Array::from_iter_values(ids.map(|id| id as i64))));
        }
        let now_ms = self.now_ms();
        let fill_missing = |column: usize| match &generated_keys {
            Some(keys) if column == collection.key[0] => Ok(Some(keys.clone())),
            _ => self.default_values_at(&collection.columns[column], rows.num_rows(), now_ms),
        };
        let rows = collection.conform(rows, compiler, fill_missing)?;
        if collection.partition_column().is_some() {
            self.metadata.catalog().await?.check_partitions(collection, &rows)?;
        }
        Ok(rows)
    }
}
