//! Lets the rows that are older than a wide column share their value of it, so that `ADD COLUMN` takes no memory for them.

use arrow_array::{ArrayRef, RecordBatch};
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::schema::array_bytes;

/// A narrower value is not worth sharing: every row gets a copy.
const SHARED_VALUE_BYTES_MIN: usize = 64;
/// The size of all shared arrays together.
const SHARED_BYTES: usize = 1 << 20;

/// For each wide column that has been added to a collection, one array that repeats the value of the older rows.
#[derive(Clone, Debug)]
pub struct AddedColumns {
    /// Each array, with the index of its column.
    arrays: Vec<(usize, ArrayRef)>,
    rows_max: usize,
}

impl Default for AddedColumns {
    fn default() -> Self {
        Self { arrays: Vec::new(), rows_max: usize::MAX }
    }
}

impl AddedColumns {
    /// Builds the arrays of a collection. Most collections need none.
    pub fn new(collection: &Collection) -> Result<Self> {
        let added = collection.original_column_count()..collection.columns.len();
        let mut wide_columns = Vec::new();
        let mut row_bytes = 0;
        for column in added {
            let value_bytes = array_bytes(&collection.added_column(column, 1)?);
            if value_bytes >= SHARED_VALUE_BYTES_MIN {
                wide_columns.push(column);
                row_bytes += value_bytes;
            }
        }
        if wide_columns.is_empty() {
            return Ok(Self::default());
        }
        let rows_max = SHARED_BYTES.div_ceil(row_bytes);
        let arrays = wide_columns.into_iter().map(|column| Ok((column, collection.added_column(column, rows_max)?)));
        Ok(Self { arrays: arrays.collect::<Result<_>>()?, rows_max })
    }

    /// The most rows that a batch may have, if it is to share.
    pub fn rows_max(&self) -> usize {
        self.rows_max
    }

    /// Gives at most [`rows_max`](Self::rows_max) rows the columns that they lack, from the shared arrays if possible.
    pub fn fill(&self, rows: &RecordBatch, collection: &Collection) -> Result<RecordBatch> {
        collection.fill_added_columns_with(rows, |column| match self.arrays.iter().find(|shared| shared.0 == column) {
            Some((_, array)) => Ok(array.slice(0, rows.num_rows())),
            None => collection.added_column(column, rows.num_rows()),
        })
    }

    /// Replaces each column that has only the shared value. Returns the rows, and how many of their bytes are shared.
    pub fn share(&self, rows: RecordBatch) -> Result<(RecordBatch, usize)> {
        if self.arrays.is_empty() || rows.num_rows() > self.rows_max {
            return Ok((rows, 0));
        }
        let (schema, mut columns, row_count) = rows.into_parts();
        let mut shared_bytes = 0;
        for (column, array) in &self.arrays {
            let shared = array.slice(0, row_count);
            let own = &mut columns[*column];
            // Comparing the addresses first spares a look at every value of a column that is shared already.
            if own.to_data().ptr_eq(&shared.to_data()) || **own == *shared {
                shared_bytes += array_bytes(&shared);
                *own = shared;
            }
        }
        Ok((RecordBatch::try_new(schema, columns)?, shared_bytes))
    }
}
