//! [`ChangeBatch`]: the one form in which columns pass between operators, and on to subscribers and sinks.
//!
//! A change is a row with a difference: how many times the row is gained (positive) or lost (negative). A batch is
//! either ordered or unordered:
//!
//! | batch | where | origins | differences |
//! | --- | --- | --- | --- |
//! | ordered | writes, graphs, and the changes of collections | one for each row, sorted | +1 or -1 |
//! | unordered | between the operators of a view, where only the sum over a tick matters | none | any |

pub mod origin;
pub mod row;

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow_buffer::{BooleanBuffer, BooleanBufferBuilder, ScalarBuffer};
use arrow_schema::SchemaRef;
use arrow_select::filter::{FilterBuilder, FilterPredicate};
use arrow_select::interleave::interleave_record_batch;
use arrow_select::take::take;
use serde::{Deserialize, Serialize};

pub use self::origin::{Origin, Origins};
use self::row::to_columns;
pub use self::row::{Change, Row, RowType};
use crate::catalog::CollectionId;
use crate::message::{Action, Part};
use crate::{Result, Timestamp};

/// The shard that a batch is written to, or the collection that it was read from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Target {
    /// The collection.
    pub collection: CollectionId,
    /// The shard's number within the collection.
    pub shard: usize,
    /// What the shard does with the rows.
    pub action: Action,
    /// The write's timestamp. A mutation may have no rows, and so no origins to carry it.
    pub time: Timestamp,
}

/// Rows as columns, each with a difference. A clone shares the columns.
#[derive(Clone, Debug)]
pub struct ChangeBatch {
    /// The columns.
    pub rows: RecordBatch,
    /// Each row's difference. `None` stands for all +1, so that plain writes allocate nothing.
    diffs: Option<ScalarBuffer<i64>>,
    /// Each row's origin, if the batch is ordered.
    pub origins: Origins,
    /// Where the batch goes, or comes from.
    pub target: Target,
}

impl ChangeBatch {
    /// A batch in which every row has +1.
    pub fn new(rows: RecordBatch, origins: Origins) -> Self {
        Self { rows, diffs: None, origins, target: Target::default() }
    }

    /// An unordered batch with one row for each of `diffs`. It may have no columns.
    pub fn unordered(schema: &SchemaRef, columns: Vec<ArrayRef>, diffs: impl Into<ScalarBuffer<i64>>) -> Result<Self> {
        let diffs = diffs.into();
        Ok(Self::new(record_batch(schema, columns, diffs.len())?, Origins::UNORDERED).with_diffs(diffs))
    }

    /// An ordered batch of Arrow rows that come from no write. Every row has +1.
    pub fn from_arrow(rows: RecordBatch) -> Self {
        let origins = Origins::numbered(rows.num_rows());
        Self::new(rows, origins)
    }

    /// An ordered batch of Rust values that come from no write.
    pub fn from_rows<T: Row>(rows: &[T]) -> Result<Self> {
        Ok(Self::from_arrow(to_columns(rows, &RowType::of::<T>().schema()?)?).with_diffs_of(rows))
    }

    /// The rows of a logged part, addressed to its shard.
    pub fn from_part(part: &Part) -> Self {
        let origins = Origins::of_write(part.shard.into(), part.time, part.row_numbers.values());
        let target = Target {
            collection: part.collection,
            shard: part.shard.into(),
            action: part.action.clone(),
            time: part.time,
        };
        Self::new(part.rows.clone(), origins).with_target(target)
    }

    /// The same rows with these differences.
    #[must_use]
    pub fn with_diffs(self, diffs: impl Into<ScalarBuffer<i64>>) -> Self {
        let diffs = diffs.into();
        debug_assert_eq!(diffs.len(), self.len());
        Self { diffs: Some(diffs), ..self }
    }

    /// The same rows with the differences of the Rust values that they were made from.
    #[must_use]
    pub fn with_diffs_of<T: Row>(self, values: &[T]) -> Self {
        if !T::IS_CHANGE {
            return self;
        }
        let diffs: Vec<i64> = values.iter().map(|value| if value.plain().1 { -1 } else { 1 }).collect();
        self.with_diffs(diffs)
    }

    /// The same rows, each with -1.
    #[must_use]
    pub fn retracted(self) -> Self {
        let diffs = vec![-1; self.len()];
        self.with_diffs(diffs)
    }

    /// The same changes with another target.
    #[must_use]
    pub fn with_target(self, target: Target) -> Self {
        Self { target, ..self }
    }

    /// The same differences and origins with other columns.
    pub fn with_columns(self, schema: &SchemaRef, columns: Vec<ArrayRef>) -> Result<Self> {
        Ok(Self { rows: record_batch(schema, columns, self.len())?, ..self })
    }

    /// The same columns under another schema. Fails unless they fit it.
    pub fn with_schema(self, schema: &SchemaRef) -> Result<Self> {
        let columns = self.columns().to_vec();
        self.with_columns(schema, columns)
    }

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.rows.num_rows()
    }

    /// Whether it has no rows.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The columns.
    #[inline]
    pub fn columns(&self) -> &[ArrayRef] {
        self.rows.columns()
    }

    /// The columns as Arrow, without copying them.
    pub fn to_arrow(&self) -> RecordBatch {
        self.rows.clone()
    }

    /// One row's difference.
    #[inline]
    pub fn diff(&self, row: usize) -> i64 {
        self.diffs.as_ref().map_or(1, |diffs| diffs[row])
    }

    /// Every row's difference. It may allocate, so call it once for a batch.
    pub fn diffs(&self) -> ScalarBuffer<i64> {
        self.diffs.clone().unwrap_or_else(|| vec![1; self.len()].into())
    }

    /// Whether any row has a negative difference.
    pub fn has_retractions(&self) -> bool {
        self.diffs.as_ref().is_some_and(|diffs| diffs.iter().any(|&diff| diff < 0))
    }

    /// Which rows have a negative difference, if any has.
    pub fn retractions(&self) -> Option<BooleanBuffer> {
        let diffs = self.diffs.as_ref().filter(|_| self.has_retractions())?;
        Some(BooleanBuffer::collect_bool(diffs.len(), |row| diffs[row] < 0))
    }

    /// Calls `visit` with each row's number and its Rust value.
    pub fn decode<T: Row>(&self, mut visit: impl FnMut(usize, Result<T>)) {
        row::decode::<T>(&self.rows, |row, plain| {
            visit(row, plain.map(|plain| T::from_plain(plain, self.diff(row) < 0)));
        });
    }

    /// The rows as Rust values. Fails with the error of the first row that is no valid `T`.
    pub fn to_rows<T: Row>(&self) -> Result<Vec<T>> {
        let mut rows = Vec::with_capacity(self.len());
        let mut first_error = None;
        self.decode(|_, row| match row {
            Ok(row) => rows.push(row),
            Err(error) => _ = first_error.get_or_insert(error),
        });
        first_error.map_or(Ok(rows), Err)
    }

    /// A range of the rows. Only the origins are copied.
    #[must_use]
    pub fn slice(&self, rows: Range<usize>) -> Self {
        Self {
            rows: self.rows.slice(rows.start, rows.len()),
            diffs: self.diffs.as_ref().map(|diffs| diffs.slice(rows.start, rows.len())),
            origins: self.origins.slice(rows),
            target: self.target.clone(),
        }
    }

    /// The rows for whose number `keep` is true.
    pub fn filter(&self, mut keep: impl FnMut(usize) -> bool) -> Result<Self> {
        self.select((0..self.len() as u32).filter(|&row| keep(row as usize)).collect())
    }

    /// The rows with these numbers, which must be strictly ascending.
    pub fn select(&self, rows: Vec<u32>) -> Result<Self> {
        if rows.len() == self.len() {
            return Ok(self.clone());
        }
        let count = rows.len();
        let origins = self.origins.take(rows.iter().map(|&row| row as usize));
        let selection = Selection::new(rows, self.len());
        let columns = self.columns().iter().map(|column| selection.apply(column)).collect::<Result<_>>()?;
        let diffs = self.diffs.as_ref().map(|diffs| selection.apply_to_diffs(diffs)).transpose()?;
        let rows = record_batch(self.rows.schema_ref(), columns, count)?;
        Ok(Self { rows, diffs, origins, target: self.target.clone() })
    }

    /// As [`select`](Self::select), but copies nothing if all rows are kept.
    pub fn keep(self, rows: Vec<u32>) -> Result<Self> {
        if rows.len() == self.len() { Ok(self) } else { self.select(rows) }
    }

    /// The rows of ordered batches in origin order. They are copied only if the batches interleave.
    pub fn in_order(batches: Vec<Self>) -> Result<Vec<Self>> {
        let origins: Vec<_> = batches.iter().map(|batch| &batch.origins).collect();
        if let Some(order) = Origins::disjoint_order(&origins) {
            let mut batches: Vec<_> = batches.into_iter().map(Some).collect();
            return Ok(order.into_iter().filter_map(|batch| batches[batch].take()).collect());
        }
        let order = Origins::merge(&origins);
        let rows: Vec<_> = batches.iter().map(|batch| &batch.rows).collect();
        let has_diffs = batches.iter().any(|batch| batch.diffs.is_some());
        Ok(vec![Self {
            rows: interleave_record_batch(&rows, &order)?,
            diffs: has_diffs.then(|| order.iter().map(|&(batch, row)| batches[batch].diff(row)).collect()),
            origins: Origins::gather(&origins, &order),
            target: batches[0].target.clone(),
        }])
    }
}

/// Unlike `RecordBatch::try_new`, this keeps the row count of a batch with no columns.
fn record_batch(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &options)?)
}

/// Some rows of a batch, in the form that Arrow copies fastest.
enum Selection {
    Sparse(UInt32Array),
    /// Most of the rows. They lie in long runs, which a filter copies at once.
    Dense(FilterPredicate),
}

impl Selection {
    fn new(rows: Vec<u32>, total: usize) -> Self {
        if rows.len() < total * 4 / 5 {
            return Self::Sparse(rows.into());
        }
        let mut mask = BooleanBufferBuilder::new(total);
        mask.append_n(total, false);
        for row in rows {
            mask.set_bit(row as usize, true);
        }
        Self::Dense(FilterBuilder::new(&BooleanArray::new(mask.finish(), None)).optimize().build())
    }

    fn apply(&self, column: &dyn arrow_array::Array) -> Result<ArrayRef> {
        Ok(match self {
            Self::Sparse(rows) => take(column, rows, None)?,
            Self::Dense(predicate) => predicate.filter(column)?,
        })
    }

    fn apply_to_diffs(&self, diffs: &ScalarBuffer<i64>) -> Result<ScalarBuffer<i64>> {
        Ok(self.apply(&Int64Array::new(diffs.clone(), None))?.as_primitive::<Int64Type>().values().clone())
    }
}

/// The rows with these strictly ascending numbers, of columns that have no schema.
pub fn select_rows(columns: &[ArrayRef], rows: Vec<u32>) -> Result<Vec<ArrayRef>> {
    match columns.first() {
        Some(first) if rows.len() < first.len() => {
            let selection = Selection::new(rows, first.len());
            columns.iter().map(|column| selection.apply(column)).collect()
        }
        _ => Ok(columns.to_vec()),
    }
}

/// The changes of one tick for one sink that has a connector.
pub struct SinkBatch {
    /// The sink.
    pub sink: CollectionId,
    /// The tick.
    pub tick: Timestamp,
    /// How many partitions the sink's topic has, as of that tick. With no topic, how many lanes the sink has.
    pub partitions: u32,
    /// The changes, in order.
    pub batches: Vec<ChangeBatch>,
}
