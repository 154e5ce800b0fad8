//! [`Batch`]: rows as typed columns, which is how a [`Node`](super::Node) sees them.

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, UInt8Type, UInt16Type, UInt32Type, UInt64Type,
};
use arrow_array::{Array, BinaryArray, BooleanArray, FixedSizeListArray, RecordBatch, StringArray};
use arrow_buffer::NullBuffer;
use ticklane_core::batch::{ChangeBatch, Row};
use ticklane_core::message::Part;
use ticklane_core::schema::quote;
use ticklane_core::{Result, Timestamp, err};

/// Rows with typed columns. A clone shares the columns.
///
/// ```
/// # use ticklane_dataflows::node::Batch;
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
    /// Always an ordered batch.
    pub(crate) changes: ChangeBatch,
}

impl Batch {
    /// Turns rows into columns.
    pub fn from_rows<T: Row>(rows: &[T]) -> Result<Self> {
        Ok(Self { changes: ChangeBatch::from_rows(rows)? })
    }

    /// Takes Arrow columns, without copying them. Every row has +1.
    pub fn from_arrow(rows: RecordBatch) -> Self {
        Self { changes: ChangeBatch::from_arrow(rows) }
    }

    /// For `ticklane::Write::batches`, which is in another crate.
    #[doc(hidden)]
    pub fn from_part(part: &Part) -> Self {
        Self { changes: ChangeBatch::from_part(part) }
    }

    /// The columns as Arrow, without copying them.
    pub fn to_arrow(&self) -> RecordBatch {
        self.changes.to_arrow()
    }

    /// Turns the columns into rows. Ask for [`Change`](ticklane_core::batch::Change)s if any may have -1.
    pub fn to_rows<T: Row>(&self) -> Result<Vec<T>> {
        self.changes.to_rows()
    }

    /// The number of rows.
    #[inline]
    pub fn len(&self) -> usize {
        self.changes.len()
    }

    /// Whether it has no rows.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// One column, as values of type `T`.
    pub fn column<'a, T: Value<'a>>(&'a self, name: &str) -> Result<Column<'a, T>> {
        Column::of(&self.changes.rows, name)
    }

    /// The timestamp of the write or timer that a row comes from.
    ///
    /// # Panics
    /// If there is no such row.
    #[inline]
    pub fn time(&self, row: usize) -> Timestamp {
        self.changes.origins.get(row).time()
    }

    /// -1 if the row is one that a table or view has lost, and otherwise +1.
    #[inline]
    pub fn diff(&self, row: usize) -> i64 {
        self.changes.diff(row)
    }

    /// The rows for whose number `keep` is true.
    pub fn filter(&self, keep: impl FnMut(usize) -> bool) -> Result<Self> {
        Ok(Self { changes: self.changes.filter(keep)? })
    }
}

/// One column of a [`Batch`].
pub struct Column<'a, T: Value<'a>> {
    values: T::View,
    nulls: Option<&'a NullBuffer>,
    len: usize,
}

impl<'a, T: Value<'a>> Column<'a, T> {
    pub(crate) fn of(rows: &'a RecordBatch, name: &str) -> Result<Self> {
        let array =
            rows.column_by_name(name).ok_or_else(|| err!(Invalid, "the batch has no column {}", quote(name)))?;
        let values = T::view(array.as_ref()).ok_or_else(|| {
            err!(Invalid, "column {} holds {}, not {}", quote(name), array.data_type(), std::any::type_name::<T>())
        })?;
        Ok(Self { values, nulls: array.nulls(), len: array.len() })
    }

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

/// The numbers of all vectors, and how many each has.
fn floats(vectors: &FixedSizeListArray) -> Option<(&[f32], usize)> {
    Some((vectors.values().as_primitive_opt::<Float32Type>()?.values(), vectors.value_length() as usize))
}
