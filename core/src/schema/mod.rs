//! Columns and their types, and the conversion of values to them.
//!
//! Each type has exactly one Arrow form, so rows that passed [`conform`] need no further checks.

mod bisect;
mod column;
mod convert;
mod data_type;
mod text;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
pub use bisect::{Bisection, bisect, bisect_errors};
pub use column::{Column, Properties, find_column, is_json};
pub use convert::{ConversionError, conform, convert};
pub use data_type::Type;
pub use text::{excerpt, parse_bytea, quote};

/// The bytes that these rows take, not counting what a slice shares with other rows.
pub fn size_in_bytes(rows: &RecordBatch) -> usize {
    rows.columns().iter().map(array_bytes).sum()
}

/// The same for one column. A slice of lists counts only the items of its own rows.
pub fn array_bytes(column: &ArrayRef) -> usize {
    if let Some(lists) = column.as_list_opt::<i32>() {
        let offsets = lists.value_offsets();
        let [first, end] = [offsets[0], offsets[lists.len()]].map(|offset| offset as usize);
        return size_of_val(offsets) + array_bytes(&lists.values().slice(first, end - first));
    }
    column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_buffer_memory_size())
}
