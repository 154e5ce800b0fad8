//! The buffers of a column builder, and how they become Arrow arrays.

use std::iter::repeat_n;
use std::sync::Arc;

use arrow_array::types::{
    Date32Type, Int8Type, Int16Type, Int32Type, Int64Type, Time64MicrosecondType, TimestampMicrosecondType, UInt8Type,
    UInt16Type, UInt32Type, UInt64Type,
};
use arrow_array::{
    ArrayRef, ArrowPrimitiveType, BinaryArray, BooleanArray, FixedSizeListArray, ListArray, MapArray, PrimitiveArray,
    StringArray, StructArray,
};
use arrow_buffer::{ArrowNativeType, BooleanBuffer, NullBuffer, OffsetBuffer};
use arrow_schema::DataType;
use ticklane_core::{Result, bail};

/// Arrow's offsets of variable-length values: a zero, and then the end of each value.
pub(super) struct Offsets(Vec<i32>);

impl Offsets {
    pub fn new() -> Self {
        Self(vec![0])
    }

    #[inline]
    pub fn last(&self) -> usize {
        self.0[self.0.len() - 1] as usize
    }

    /// Returns `None` if `end` overflows an offset.
    #[inline]
    pub fn push(&mut self, end: usize) -> Option<()> {
        self.0.push(i32::try_from(end).ok()?);
        Some(())
    }

    #[inline]
    pub fn push_empty(&mut self, count: usize) {
        self.0.extend(repeat_n(self.last() as i32, count));
    }

    /// Keeps the first `len` values, and returns where they end.
    pub fn truncate(&mut self, len: usize) -> usize {
        self.0.truncate(len + 1);
        self.last()
    }

    pub fn finish(&mut self) -> OffsetBuffer<i32> {
        let offsets = take_buffer(&mut self.0);
        self.0.push(0);
        OffsetBuffer::new(offsets.into())
    }
}

/// Takes the values, and leaves capacity for a few more: the next batch is likely to be like this one.
pub(super) fn take_buffer<T>(values: &mut Vec<T>) -> Vec<T> {
    std::mem::replace(values, Vec::with_capacity(values.len() + values.len() / 8))
}

pub(super) fn null_buffer(valid: &[bool]) -> Option<NullBuffer> {
    valid.contains(&false).then(|| BooleanBuffer::collect_bool(valid.len(), |row| valid[row]).into())
}

pub(super) fn byte_array(
    offsets: OffsetBuffer<i32>,
    bytes: Vec<u8>,
    nulls: Option<NullBuffer>,
    to: &DataType,
) -> Result<ArrayRef> {
    Ok(match to {
        DataType::Utf8 => Arc::new(StringArray::try_new(offsets, bytes.into(), nulls)?),
        _ => Arc::new(BinaryArray::try_new(offsets, bytes.into(), nulls)?),
    })
}

/// `children` are the items of an array or vector, or the keys and the values of a map.
pub(super) fn list_array(
    offsets: OffsetBuffer<i32>,
    mut children: Vec<ArrayRef>,
    nulls: Option<NullBuffer>,
    to: DataType,
) -> Result<ArrayRef> {
    Ok(match to {
        DataType::List(item) => Arc::new(ListArray::try_new(item, offsets, children.remove(0), nulls)?),
        DataType::FixedSizeList(item, size) => {
            Arc::new(FixedSizeListArray::try_new(item, size, children.remove(0), nulls)?)
        }
        DataType::Map(entry, sorted) => {
            let DataType::Struct(fields) = entry.data_type() else { bail!(Internal, "a map's entry is not a struct") };
            let entries = StructArray::try_new(fields.clone(), children, None)?;
            Arc::new(MapArray::try_new(entry, offsets, entries, nulls, sorted)?)
        }
        _ => bail!(Internal, "{to} is not a list"),
    })
}

/// Narrows integers to the width of their type. They must fit it.
pub(super) fn integer_array(values: Vec<i64>, nulls: Option<NullBuffer>, to: DataType) -> ArrayRef {
    fn to_type<T: ArrowPrimitiveType>(values: Vec<i64>, nulls: Option<NullBuffer>) -> PrimitiveArray<T> {
        PrimitiveArray::new(values.into_iter().map(|value| T::Native::usize_as(value as usize)).collect(), nulls)
    }
    match to {
        DataType::Boolean => {
            Arc::new(BooleanArray::new(BooleanBuffer::collect_bool(values.len(), |row| values[row] != 0), nulls))
        }
        DataType::Int8 => Arc::new(to_type::<Int8Type>(values, nulls)),
        DataType::Int16 => Arc::new(to_type::<Int16Type>(values, nulls)),
        DataType::Int32 => Arc::new(to_type::<Int32Type>(values, nulls)),
        DataType::UInt8 => Arc::new(to_type::<UInt8Type>(values, nulls)),
        DataType::UInt16 => Arc::new(to_type::<UInt16Type>(values, nulls)),
        DataType::UInt32 => Arc::new(to_type::<UInt32Type>(values, nulls)),
        DataType::Date32 => Arc::new(to_type::<Date32Type>(values, nulls)),
        DataType::UInt64 => {
            Arc::new(PrimitiveArray::<UInt64Type>::new(values.into_iter().map(i64::cast_unsigned).collect(), nulls))
        }
        DataType::Time64(_) => Arc::new(PrimitiveArray::<Time64MicrosecondType>::new(values.into(), nulls)),
        DataType::Timestamp(..) => {
            Arc::new(PrimitiveArray::<TimestampMicrosecondType>::new(values.into(), nulls).with_data_type(to))
        }
        _ => Arc::new(PrimitiveArray::<Int64Type>::new(values.into(), nulls)),
    }
}
