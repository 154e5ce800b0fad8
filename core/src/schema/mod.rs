//! Columns and their types, and the conversion of values to them.
//!
//! Each type has exactly one Arrow form, so rows that passed [`conform`] need no further checks.

mod bisect;
mod column;
mod convert;
mod data_type;
mod text;

use arrow_array::RecordBatch;
pub use bisect::{Bisection, bisect_errors};
pub use column::{Column, Properties, find_column, is_json};
pub use convert::{ConversionError, conform, convert};
pub use data_type::Type;
pub use text::{excerpt, parse_bytea, quote};

/// The bytes that these rows take, not counting what a slice shares with other rows.
pub fn size_in_bytes(rows: &RecordBatch) -> usize {
    let size = |column: &arrow_array::ArrayRef| {
        column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_buffer_memory_size())
    };
    rows.columns().iter().map(size).sum()
}
