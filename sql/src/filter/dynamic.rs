//! Milvus's dynamic fields, which are members of one JSON column.

use ticklane_core::catalog::Collection;
use ticklane_core::schema::Type;

/// The JSON column that holds the fields which a Milvus collection does not declare.
pub const DYNAMIC_COLUMN: &str = "$meta";

/// The index of a collection's column for dynamic fields, if it has one.
pub fn dynamic_column(collection: &Collection) -> Option<usize> {
    collection.columns.iter().position(|column| column.name == DYNAMIC_COLUMN && column.data_type == Type::Json)
}
