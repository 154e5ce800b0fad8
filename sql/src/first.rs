//! The first rows of a scan in some order, found without holding all of them.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::{SortColumn, concat_batches, lexsort_to_indices, take_record_batch};
use futures::TryStreamExt;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, bail};

use crate::Rows;

/// Fewer spare rows than this are not worth a sort.
const SPARE_ROWS_MIN: usize = 8192;

impl Rows {
    /// Its first `count` rows by the columns of `order`. It fails if it has to hold over `bytes_max`.
    pub async fn first(mut self, order: &[usize], count: usize, bytes_max: usize) -> Result<RecordBatch> {
        let cut = |batches: &[RecordBatch]| {
            let rows = concat_batches(&self.schema, batches)?;
            if order.is_empty() || rows.num_rows() < 2 {
                return Ok(rows.slice(0, count.min(rows.num_rows())));
            }
            let by = order.iter().map(|&number| SortColumn { values: rows.column(number).clone(), options: None });
            take_record_batch(&rows, &lexsort_to_indices(&Vec::from_iter(by), Some(count))?)
        };
        let (mut held, mut rows, mut bytes) = (Vec::new(), 0, 0);
        while let Some(batch) = self.batches.try_next().await? {
            (rows, bytes) = (rows + batch.num_rows(), bytes + size_in_bytes(&batch));
            held.push(batch);
            if rows > count.saturating_mul(2).max(SPARE_ROWS_MIN) || (rows > count && bytes > bytes_max) {
                held = vec![cut(&held)?];
                (rows, bytes) = (held[0].num_rows(), size_in_bytes(&held[0]));
            }
            if bytes > bytes_max {
                bail!(Invalid, "the result has over {bytes_max} bytes; ask for fewer rows or columns");
            }
        }
        Ok(cut(&held)?)
    }
}
