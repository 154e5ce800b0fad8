//! Converts single values, from Kafka records and from data files, to the types of their columns.
//!
//! A format hands each value to a [`ColumnBuilder`] as a [`Scalar`]. Text is parsed in a [`Dialect`], which holds all
//! that differs between the spellings of records and those of files.
//!
//! SQL has no parser here or elsewhere: `INSERT` converts text with Arrow's cast kernel, in
//! [`ticklane_core::schema::convert`], because it must agree with `CAST`, which runs that kernel. The kernel cannot
//! serve records, as it fails a whole column at once and needs every value copied into an array first. The dialects
//! call the kernel's own parsers for decimals and ISO 8601 times, so all three agree on those.

mod arrays;
mod builder;
mod datetime;
mod dialect;
mod display;
mod field_names;
mod infinity;
mod logical_type;
mod number;
pub(super) mod placeholder;
mod scalar;
mod time_unit;

pub(crate) use builder::{ColumnBuilder, ConversionOptions, FieldSlot, StructBuilder};
pub use datetime::DateOrder;
pub(crate) use datetime::{DateParts, DateTimeParts};
pub(crate) use dialect::{BOOLEAN_WORDS, BooleanWord, Dialect, Locale};
pub(super) use display::{ValueWriter, unescaped_prefix_length, write_json_string};
pub(super) use logical_type::LogicalType;
pub use number::DecimalMark;
pub(crate) use number::{NumberParts, is_non_finite};
pub(crate) use scalar::Scalar;
pub(super) use time_unit::TimeUnit;
