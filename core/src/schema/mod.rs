//! Columns and their types, and the conversion of values to them.
//!
//! Each type has exactly one Arrow form, so rows that passed [`conform`] need no further checks.

mod bisect;
mod column;
mod convert;
mod data_type;
mod nan;
mod size;
mod text;
mod uuid;

pub use bisect::{Bisection, bisect, bisect_errors};
pub use column::{Column, Properties, find_column, is_json, is_uuid};
pub use convert::{ConversionError, conform, convert};
pub use data_type::Type;
pub use nan::canonical_nans;
pub use size::{ComputedSize, array_bytes, size_in_bytes, value_sizes};
pub use text::{excerpt, parse_bytea, quote};
pub use uuid::UuidText;
