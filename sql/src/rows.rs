//! A query's result as a stream of batches, and its top rows in bounded memory.

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::{SortColumn, cast, concat_batches, lexsort_to_indices, take_record_batch};
use datafusion::arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, bail};

/// Sorting to discard rows is not worth it until this many are buffered.
const SORT_ROWS_MIN: usize = 8192;

/// The result of a query, which is computed as it is read.
pub struct Rows {
    /// The schema of every batch.
    pub schema: SchemaRef,
    /// The rows.
    pub batches: BoxStream<'static, Result<RecordBatch>>,
}

/// The same rows with exactly this schema.
pub(crate) fn conform(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let (_, columns, rows) = batch.into_parts();
    let columns = columns.iter().zip(schema.fields()).map(|(column, field)| cast(column, field.data_type()));
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns.collect::<Result<_, _>>()?, &options)?)
}

impl From<RecordBatch> for Rows {
    fn from(batch: RecordBatch) -> Self {
        Self { schema: batch.schema(), batches: stream::iter([Ok(batch)]).boxed() }
    }
}

impl Rows {
    /// The first `count` rows, sorted by the columns in `order`. Fails if it must buffer over `bytes_max`.
    pub fn top_k(mut self, order: &[usize], count: usize, bytes_max: usize) -> BoxFuture<'_, Result<RecordBatch>> {
        Box::pin(async move {
            let mut buffered = Vec::new();
            let mut rows = 0;
            let mut bytes = 0;
            while let Some(batch) = self.batches.try_next().await? {
                rows += batch.num_rows();
                bytes += size_in_bytes(&batch);
                buffered.push(batch);
                if rows > count.saturating_mul(2).max(SORT_ROWS_MIN) || (rows > count && bytes > bytes_max) {
                    let kept = sort_and_truncate(&self.schema, &buffered, order, count)?;
                    rows = kept.num_rows();
                    bytes = size_in_bytes(&kept);
                    buffered = vec![kept];
                }
                if bytes > bytes_max {
                    bail!(Invalid, "the result has over {bytes_max} bytes; ask for fewer rows or columns");
                }
            }
            sort_and_truncate(&self.schema, &buffered, order, count)
        })
    }
}

fn sort_and_truncate(
    schema: &SchemaRef,
    batches: &[RecordBatch],
    order: &[usize],
    count: usize,
) -> Result<RecordBatch> {
    let rows = concat_batches(schema, batches)?;
    if order.is_empty() || rows.num_rows() < 2 {
        return Ok(rows.slice(0, count.min(rows.num_rows())));
    }
    let by: Vec<_> =
        order.iter().map(|&index| SortColumn { values: rows.column(index).clone(), options: None }).collect();
    Ok(take_record_batch(&rows, &lexsort_to_indices(&by, Some(count))?)?)
}
