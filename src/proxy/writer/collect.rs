//! Collects the rows of one write, and reserves the memory that they take until it has committed.

use arrow_array::RecordBatch;
use arrow_schema::DataType;
use arrow_select::concat::concat_batches;
use futures::TryStreamExt;
use ticklane_connectors::blocking;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::schema::{Column, Type, find_column, size_in_bytes};
use ticklane_sql::{RequestMemory, Reservation, Rows};

use super::Writer;
use super::split::INLINE_BYTES_MAX;

/// Rows are held twice: as batches and joined, and then joined and as the parts that are logged.
const COPIES: usize = 2;

/// Roughly how many bytes a value takes once it has been filled in with NULL or the column's default.
pub fn filled_bytes(column: &Column) -> usize {
    match column.data_type {
        Type::Vector(size) => usize::from(size) * size_of::<f32>(),
        _ => column.default.as_ref().map_or(0, String::len),
    }
}

/// The rows of one write, and the reservation of their memory.
pub struct CollectedRows {
    pub rows: RecordBatch,
    reservation: Reservation,
}

impl CollectedRows {
    /// Also reserves the columns that a write to `collection` fills in. Keep the reservation until the write has ended.
    pub async fn for_write(mut self, collection: &Collection) -> Result<(RecordBatch, Reservation)> {
        let mut row_bytes: Vec<_> = collection.columns.iter().map(filled_bytes).collect();
        for field in self.rows.schema_ref().fields().iter().filter(|field| *field.data_type() != DataType::Null) {
            if let Ok(given) = find_column(&collection.columns, field.name()) {
                row_bytes[given] = 0;
            }
        }
        self.reservation.grow(self.rows.num_rows().saturating_mul(COPIES * row_bytes.iter().sum::<usize>())).await?;
        self.reservation.settle();
        Ok((self.rows, self.reservation))
    }
}

impl Writer {
    /// Collects a stream into the rows of one write, up to the limit on a write's size.
    pub async fn collect_rows(&self, mut rows: Rows, memory: &RequestMemory) -> Result<CollectedRows> {
        let mut reservation = memory.reservation(self.settings.write_timeout);
        let mut batches = Vec::new();
        let mut bytes = 0;
        while let Some(batch) = rows.batches.try_next().await? {
            bytes += size_in_bytes(&batch);
            self.check_size(bytes)?;
            reservation.resize(COPIES * bytes).await?;
            batches.push(batch);
        }
        let schema = rows.schema;
        let join = move || match &batches[..] {
            [only] => Ok(only.clone()),
            _ => Ok(concat_batches(&schema, &batches)?),
        };
        let rows = if bytes <= INLINE_BYTES_MAX { join() } else { blocking(join).await }?;
        Ok(CollectedRows { rows, reservation })
    }
}
