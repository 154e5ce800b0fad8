//! Rows as Rust values: any serde type, or a [`Change`] of one.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{FieldRef, Schema, SchemaRef};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_arrow::schema::{SchemaLike, TracingOptions};

use crate::schema::{Column, Type};
use crate::{Error, Result, err};

/// A value that can travel along a graph's edges.
///
/// Every type that is `Clone + Serialize + Deserialize` is one, and so is a [`Change`] of such a type.
/// A row that is read from or written to a collection must be a struct, whose fields are the columns.
pub trait Row: Clone + Send + 'static + sealed::Sealed {
    #[doc(hidden)]
    type Plain: Serialize + DeserializeOwned;
    #[doc(hidden)]
    const IS_CHANGE: bool;
    /// The columns' values, and whether they are retracted.
    #[doc(hidden)]
    fn plain(&self) -> (&Self::Plain, bool);
    #[doc(hidden)]
    fn from_plain(plain: Self::Plain, retracted: bool) -> Self;
}

mod sealed {
    pub trait Sealed {}
    impl<T: serde::Serialize> Sealed for T {}
    impl<T> Sealed for super::Change<T> {}
}

impl<T: Clone + Serialize + DeserializeOwned + Send + 'static> Row for T {
    type Plain = T;
    const IS_CHANGE: bool = false;

    fn plain(&self) -> (&T, bool) {
        (self, false)
    }

    fn from_plain(plain: T, _: bool) -> T {
        plain
    }
}

/// A row that a table or view gains or loses. Replacing a row is `Remove` of the old, then `Add` of the new.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<T> {
    /// The row with +1.
    Add(T),
    /// The row with -1.
    Remove(T),
}

impl<T> Change<T> {
    /// The row.
    pub fn row(&self) -> &T {
        let (Self::Add(row) | Self::Remove(row)) = self;
        row
    }

    /// +1 or -1.
    pub fn diff(&self) -> i64 {
        if matches!(self, Self::Add(_)) { 1 } else { -1 }
    }
}

impl<T: Clone + Serialize + DeserializeOwned + Send + 'static> Row for Change<T> {
    type Plain = T;
    const IS_CHANGE: bool = true;

    fn plain(&self) -> (&T, bool) {
        (self.row(), self.diff() < 0)
    }

    fn from_plain(plain: T, retracted: bool) -> Self {
        if retracted { Self::Remove(plain) } else { Self::Add(plain) }
    }
}

/// What a graph knows of a row type once the type itself is erased.
#[derive(Clone, Debug)]
pub struct RowType {
    /// The Rust name of the type, without any [`Change`] around it.
    pub name: &'static str,
    /// Whether it is a [`Change`].
    pub is_change: bool,
    /// Its columns, unless it is no struct or its shape depends on its values.
    pub columns: Result<Vec<Column>>,
}

impl RowType {
    /// Describes `T`.
    pub fn of<T: Row>() -> Self {
        let name = std::any::type_name::<T::Plain>();
        let options =
            TracingOptions::default().map_as_struct(false).enums_without_data_as_strings(true).from_type_budget(10_000);
        let columns = Vec::<FieldRef>::from_type::<T::Plain>(options)
            .map_err(serde_error)
            .and_then(|fields| Column::from_arrow(&Schema::new(fields)))
            .map(|columns| columns.into_iter().map(as_bytes).collect())
            .map_err(|error| error.at(format_args!("{name} must be a struct whose fields are columns")));
        Self { name, is_change: T::IS_CHANGE, columns }
    }

    /// Its columns, or why it has none.
    pub fn columns(&self) -> Result<&[Column]> {
        self.columns.as_deref().map_err(Error::clone)
    }

    /// Its columns as an Arrow schema.
    pub fn schema(&self) -> Result<SchemaRef> {
        self.columns().map(Column::to_arrow)
    }
}

/// To serde a `Vec<u8>` is a list of numbers, but its author means bytes.
fn as_bytes(column: Column) -> Column {
    if matches!(&column.data_type, Type::Array(item) if **item == Type::UInt8) {
        Column { data_type: Type::Bytes, ..column }
    } else {
        column
    }
}

pub(super) fn serde_error(error: serde_arrow::Error) -> Error {
    err!(Invalid, "{}", error.to_string().lines().next().unwrap_or_default().trim_start_matches("Error: "))
}

/// The plain values of `rows` as columns.
pub fn to_columns<T: Row>(rows: &[T], schema: &SchemaRef) -> Result<RecordBatch> {
    let mut builder = serde_arrow::ArrayBuilder::from_arrow(schema.fields()).map_err(serde_error)?;
    builder.reserve(rows.len());
    for row in rows {
        builder.push(row.plain().0).map_err(serde_error)?;
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), builder.into_arrow().map_err(serde_error)?)?)
}

/// A row as JSON, for a dead letter.
pub fn to_json<T: Row>(row: &T) -> String {
    serde_json::to_string(row.plain().0)
        .unwrap_or_else(|error| serde_json::Value::from(format!("unprintable: {error}")).to_string())
}
