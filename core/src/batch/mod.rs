//! [`Batch`]: rows as typed columns, which is how they travel and how a [`Node`](super::Node) sees them.

pub mod origin;
pub mod row;

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, UInt8Type, UInt16Type, UInt32Type, UInt64Type,
};
use arrow_array::{Array, BinaryArray, BooleanArray, FixedSizeListArray, RecordBatch, StringArray, UInt32Array};
use arrow_buffer::{BooleanBuffer, NullBuffer};
use arrow_select::interleave::interleave_record_batch;
use arrow_select::take::take_record_batch;
use serde::{Deserialize, Serialize};

pub use self::origin::{Origin, Origins};
pub use self::row::{Change, Row, RowType};
use self::row::{serde_error, to_columns};
use crate::catalog::CollectionId;
use crate::message::{Action, Part};
use crate::schema::quote;
use crate::{Result, Timestamp, err};

/// Where a batch is bound, or which collection it comes from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Target {
    pub collection: CollectionId,
    pub shard: usize,
    pub action: Action,
    /// The timestamp of a mutation, which may have no rows to carry it.
    pub time: Timestamp,
}

/// Rows with typed columns. A clone shares the columns.
///
/// ```
/// # use ticklane_core::batch::Batch;
/// #[derive(Clone, serde::Serialize, serde::Deserialize)]
/// struct Purchase { customer: String, cents: u64 }
///
/// let batch = Batch::from_rows(&[Purchase { customer: "ada".into(), cents: 250 }])?;
/// assert_eq!(batch.column::<u64>("cents")?.values(), [250]);
/// assert_eq!(batch.column::<&str>("customer")?.get(0), Some("ada"));
/// # Ok::<(), ticklane_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Batch {
    pub rows: RecordBatch,
    pub origins: Origins,
    /// Which rows have -1, if any do.
    pub retracted: Option<BooleanBuffer>,
    pub target: Target,
}

impl Batch {
    pub fn new(rows: RecordBatch, origins: Origins) -> Self {
        Self { rows, origins, retracted: None, target: Target::default() }
    }

    /// Turns rows into columns.
    pub fn from_rows<T: Row>(rows: &[T]) -> Result<Self> {
        let batch = Self::from_arrow(to_columns(rows, &RowType::of::<T>().schema()?)?);
        Ok(batch.retracting(T::IS_CHANGE.then(|| rows.iter().map(|row| row.plain().1).collect())))
    }

    /// Takes Arrow columns, without copying them. Every row has +1.
    pub fn from_arrow(rows: RecordBatch) -> Self {
        let origins = Origins::new(0, Timestamp::MIN, (0..rows.num_rows() as u32).map(|row| [row]));
        Self::new(rows, origins)
    }

    #[doc(hidden)]
    pub fn from_part(part: &Part) -> Self {
        let origins = Origins::new(part.shard.into(), part.time, part.numbers.values().iter().map(|&number| [number]));
        let target = Target {
            collection: part.collection,
            shard: part.shard.into(),
            action: part.action.clone(),
            time: part.time,
        };
        Self { target, ..Self::new(part.rows.clone(), origins) }
    }

    /// The columns as Arrow, without copying them.
    pub fn to_arrow(&self) -> RecordBatch {
        self.rows.clone()
    }

    /// Turns the columns into rows. Ask for [`Change`](super::Change)s if any may have -1.
    pub fn to_rows<T: Row>(&self) -> Result<Vec<T>> {
        let mut rows = Vec::with_capacity(self.len());
        let mut failure = None;
        self.decode(|_, row| row.map_or_else(|error| _ = failure.get_or_insert(error), |row| rows.push(row)));
        failure.map_or(Ok(rows), Err)
    }

    /// Calls `visit` with each row's number and value.
    pub fn decode<T: Row>(&self, mut visit: impl FnMut(usize, Result<T>)) {
        match serde_arrow::Deserializer::from_record_batch(&self.rows).map_err(serde_error) {
            Err(error) => (0..self.len()).for_each(|row| visit(row, Err(error.clone()))),
            Ok(items) => {
                for (row, item) in items.iter().enumerate() {
                    let plain = T::Plain::deserialize(item).map_err(serde_error);
                    visit(row, plain.map(|plain| T::from_plain(plain, self.diff(row) < 0)));
                }
            }
        }
    }

    /// How many rows it has.
    pub fn len(&self) -> usize {
        self.rows.num_rows()
    }

    /// Whether it has no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// One column, as values of type `T`.
    pub fn column<'a, T: Value<'a>>(&'a self, name: &str) -> Result<Column<'a, T>> {
        let array =
            self.rows.column_by_name(name).ok_or_else(|| err!(Invalid, "the batch has no column {}", quote(name)))?;
        let values = T::view(array.as_ref()).ok_or_else(|| {
            err!(Invalid, "column {} holds {}, not {}", quote(name), array.data_type(), std::any::type_name::<T>())
        })?;
        Ok(Column { values, nulls: array.nulls(), len: array.len() })
    }

    /// The timestamp of the write or timer that a row comes from.
    ///
    /// # Panics
    /// If there is no such row.
    pub fn time(&self, row: usize) -> Timestamp {
        self.origins.get(row).time()
    }

    /// -1 if the row is one that a table or view has lost, and else +1.
    #[inline]
    pub fn diff(&self, row: usize) -> i64 {
        if self.retracted.as_ref().is_some_and(|retracted| retracted.value(row)) { -1 } else { 1 }
    }

    /// The rows for whose number `keep` is true.
    pub fn filter(&self, mut keep: impl FnMut(usize) -> bool) -> Result<Self> {
        self.take((0..self.len() as u32).filter(|&row| keep(row as usize)).collect())
    }

    /// The rows with these rising numbers.
    pub fn take(&self, rows: Vec<u32>) -> Result<Self> {
        if rows.len() == self.len() {
            return Ok(self.clone());
        }
        let numbers = || rows.iter().map(|&row| row as usize);
        let origins = self.origins.take(numbers());
        let retracted = self.retracted.as_ref().map(|retracted| numbers().map(|row| retracted.value(row)).collect());
        let rows = take_record_batch(&self.rows, &UInt32Array::from(rows))?;
        Ok(Self { rows, origins, retracted, target: self.target.clone() })
    }

    pub fn slice(&self, rows: std::ops::Range<usize>) -> Self {
        Self {
            rows: self.rows.slice(rows.start, rows.len()),
            retracted: self.retracted.as_ref().map(|retracted| retracted.slice(rows.start, rows.len())),
            origins: self.origins.take(rows),
            target: self.target.clone(),
        }
    }

    pub fn retracting(self, retracted: Option<BooleanBuffer>) -> Self {
        Self { retracted: retracted.filter(|retracted| retracted.count_set_bits() > 0), ..self }
    }

    /// The same rows in origin order. They are copied only if the batches interleave.
    #[doc(hidden)]
    pub fn in_order(batches: Vec<Self>) -> Result<Vec<Self>> {
        let origins: Vec<_> = batches.iter().map(|batch| &batch.origins).collect();
        if let Some(order) = Origins::apart(&origins) {
            let mut batches: Vec<_> = batches.into_iter().map(Some).collect();
            return Ok(order.into_iter().filter_map(|batch| batches[batch].take()).collect());
        }
        let places = Origins::merge(&origins);
        let rows = interleave_record_batch(&Vec::from_iter(batches.iter().map(|batch| &batch.rows)), &places)?;
        let any_retracted = batches.iter().any(|batch| batch.retracted.is_some());
        let retracted =
            any_retracted.then(|| places.iter().map(|&(batch, row)| batches[batch].diff(row) < 0).collect());
        Ok(vec![Self {
            rows,
            origins: Origins::gather(&origins, &places),
            retracted,
            target: batches[0].target.clone(),
        }])
    }
}

/// The changes of one tick for one sink.
pub struct Shipment {
    /// The sink.
    pub sink: CollectionId,
    /// The tick.
    pub tick: Timestamp,
    /// How many partitions its topic has, as of that tick.
    pub partitions: u32,
    /// The changes, in order.
    pub batches: Vec<Batch>,
}

/// One column of a [`Batch`].
pub struct Column<'a, T: Value<'a>> {
    values: T::View,
    nulls: Option<&'a NullBuffer>,
    len: usize,
}

impl<'a, T: Value<'a>> Column<'a, T> {
    /// The value in a row, or `None` if it is NULL or there is no such row.
    #[inline]
    pub fn get(&self, row: usize) -> Option<T> {
        (row < self.len && self.nulls.is_none_or(|nulls| nulls.is_valid(row))).then(|| T::get(&self.values, row))
    }

    /// The values in row order, with `None` for NULL.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<T>> {
        (0..self.len).map(|row| self.get(row))
    }
}

impl<'a, T: Value<'a, View = &'a [T]> + 'a> Column<'a, T> {
    /// All numbers at once. What stands in place of a NULL is unspecified.
    pub fn values(&self) -> &'a [T] {
        self.values
    }
}

/// A type that a [`Column`] can be read as: a number, `bool`, `&str`, `&[u8]`, or `&[f32]` for a vector.
pub trait Value<'a>: Sized + sealed::Sealed {
    #[doc(hidden)]
    type View;
    #[doc(hidden)]
    fn view(array: &'a dyn Array) -> Option<Self::View>;
    #[doc(hidden)]
    fn get(view: &Self::View, row: usize) -> Self;
}

mod sealed {
    pub trait Sealed {}
}

macro_rules! value {
    ($rust:ty, $view:ty, |$array:ident| $cast:expr, |$values:ident, $row:ident| $get:expr) => {
        #[allow(clippy::extra_unused_lifetimes, clippy::needless_lifetimes)]
        impl<'a> sealed::Sealed for $rust {}
        impl<'a> Value<'a> for $rust {
            type View = $view;
            fn view($array: &'a dyn Array) -> Option<Self::View> {
                $cast
            }
            #[inline]
            fn get($values: &Self::View, $row: usize) -> Self {
                $get
            }
        }
    };
    ($($rust:ty: $arrow:ty),+) => {
        $(value!($rust, &'a [$rust], |array| Some(array.as_primitive_opt::<$arrow>()?.values()), |values, row| values[row]);)+
    };
}

value!(i8: Int8Type, i16: Int16Type, i32: Int32Type, i64: Int64Type, f32: Float32Type, f64: Float64Type);
value!(u8: UInt8Type, u16: UInt16Type, u32: UInt32Type, u64: UInt64Type);
value!(bool, &'a BooleanArray, |array| array.as_boolean_opt(), |values, row| values.value(row));
value!(&'a str, &'a StringArray, |array| array.as_string_opt(), |values, row| values.value(row));
value!(&'a [u8], &'a BinaryArray, |array| array.as_binary_opt(), |values, row| values.value(row));
value!(&'a [f32], (&'a [f32], usize), |array| array.as_fixed_size_list_opt().and_then(floats), |values, row| &values.0
    [row * values.1..][..values.1]);

fn floats(vectors: &FixedSizeListArray) -> Option<(&[f32], usize)> {
    Some((vectors.values().as_primitive_opt::<Float32Type>()?.values(), vectors.value_length() as usize))
}
