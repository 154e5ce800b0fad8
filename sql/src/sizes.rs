//! The size of each value in a column.
//!
//! It depends on the value alone, so a row is over a bound or not in whatever batch it comes.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{ArrowNativeType, DataType};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;

use crate::walk::for_each_part;

/// What an item of variable size takes in a list, beside its own bytes.
const OFFSET_BYTES: usize = size_of::<i32>();

/// The bytes of each value.
pub(crate) fn value_bytes(values: &dyn Array) -> Vec<usize> {
    if let Some(width) = values.data_type().primitive_width() {
        return vec![width; values.len()];
    }
    let mut sizes = match values.data_type() {
        DataType::Utf8 => values.as_string::<i32>().offsets().lengths().collect(),
        DataType::LargeUtf8 => values.as_string::<i64>().offsets().lengths().collect(),
        DataType::Utf8View => values.as_string_view().lengths().map(|length| length as usize).collect(),
        DataType::Binary => values.as_binary::<i32>().offsets().lengths().collect(),
        DataType::LargeBinary => values.as_binary::<i64>().offsets().lengths().collect(),
        DataType::BinaryView => values.as_binary_view().lengths().map(|length| length as usize).collect(),
        DataType::Struct(_) => row_bytes(values.as_struct().columns().iter().map(AsRef::as_ref), values.len()),
        _ => sum_items(values, &item_bytes).unwrap_or_else(|| vec![1; values.len()]),
    };
    clear_nulls(values, &mut sizes);
    sizes
}

/// The bytes of each row of some columns.
pub(crate) fn row_bytes<'a>(columns: impl Iterator<Item = &'a dyn Array>, rows: usize) -> Vec<usize> {
    let mut sums = vec![0; rows];
    for column in columns {
        for (sum, bytes) in sums.iter_mut().zip(value_bytes(column)) {
            *sum += bytes;
        }
    }
    sums
}

/// The bytes of a constant.
pub(crate) fn constant_bytes(value: &ScalarValue) -> usize {
    if let Some(width) = value.data_type().primitive_width() {
        return width;
    }
    match value.try_as_str() {
        Some(text) => text.map_or(0, str::len),
        None => value.to_array().map_or(0, |value| value_bytes(&value).iter().sum()),
    }
}

/// The bytes of the largest constant in an expression.
pub(crate) fn largest_constant(expr: &Expr) -> usize {
    let mut largest = 0;
    for_each_part(expr, &mut |part| {
        if let Expr::Literal(value, _) = part {
            largest = largest.max(constant_bytes(value));
        }
    });
    largest
}

/// How many items each list has, at the innermost level of nested ones. Any other value counts as one.
pub(crate) fn item_counts(values: &dyn Array) -> Vec<usize> {
    let counts =
        |items: &dyn Array| if items.data_type().is_nested() { Items::Each(item_counts(items)) } else { Items::All(1) };
    let Some(mut sums) = sum_items(values, &counts) else { return vec![1; values.len()] };
    clear_nulls(values, &mut sums);
    sums
}

/// A number for each item of some lists.
enum Items {
    All(usize),
    Each(Vec<usize>),
}

fn item_bytes(items: &dyn Array) -> Items {
    match items.data_type().primitive_width() {
        Some(width) => Items::All(width),
        None => Items::Each(value_bytes(items).into_iter().map(|bytes| bytes + OFFSET_BYTES).collect()),
    }
}

/// The sum of `measure` over the items of each list or map, if the values are such.
fn sum_items(values: &dyn Array, measure: &dyn Fn(&dyn Array) -> Items) -> Option<Vec<usize>> {
    fn ranges<O: ArrowNativeType>(offsets: &OffsetBuffer<O>) -> Vec<usize> {
        offsets.iter().map(|offset| offset.as_usize()).collect()
    }
    let (items, offsets): (&dyn Array, _) = match values.data_type() {
        DataType::List(_) => (values.as_list::<i32>().values(), ranges(values.as_list::<i32>().offsets())),
        DataType::LargeList(_) => (values.as_list::<i64>().values(), ranges(values.as_list::<i64>().offsets())),
        DataType::Map(..) => (values.as_map().entries(), ranges(values.as_map().offsets())),
        DataType::FixedSizeList(_, length) => {
            (values.as_fixed_size_list().values(), (0..=values.len()).map(|row| row * *length as usize).collect())
        }
        _ => return None,
    };
    let first = offsets[0];
    let measured = measure(&items.slice(first, offsets[values.len()] - first));
    let sum = |list: &[usize]| match &measured {
        Items::All(each) => (list[1] - list[0]) * each,
        Items::Each(each) => each[list[0] - first..list[1] - first].iter().sum(),
    };
    Some(offsets.windows(2).map(sum).collect())
}

/// A NULL may have leftover bytes under it.
fn clear_nulls(values: &dyn Array, numbers: &mut [usize]) {
    for (number, is_valid) in numbers.iter_mut().zip(values.nulls().into_iter().flatten()) {
        if !is_valid {
            *number = 0;
        }
    }
}
