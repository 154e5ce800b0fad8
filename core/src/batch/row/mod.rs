//! Rows as Rust values: any serde type, or a [`Change`] of one.
//!
//! `infer` and `flattened` find a type's columns, by way of `probe`. `encode` and `decode` convert rows.

mod decode;
mod encode;
mod flattened;
mod infer;
mod integer_times;
mod probe;

use std::any::TypeId;
use std::collections::BTreeMap;
use std::sync::{PoisonError, RwLock};

use arrow_array::ArrayRef;
use arrow_schema::{SchemaRef, TimeUnit};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(super) use self::decode::decode;
pub use self::encode::to_columns;
use self::infer::{Inferred, infer};
use self::probe::Prober;
use crate::schema::{Column, Type, find_column};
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
#[derive(Debug)]
pub struct RowType {
    /// The Rust name of the type, without any [`Change`] around it.
    pub name: &'static str,
    /// Whether it is a [`Change`].
    pub is_change: bool,
    inferred: Result<Inferred>,
    prober: Prober,
}

impl RowType {
    /// Describes `T`. That is worked out once for each type.
    pub fn of<T: Row>() -> &'static Self {
        static KNOWN: RwLock<BTreeMap<TypeId, &RowType>> = RwLock::new(BTreeMap::new());
        if let Some(known) = KNOWN.read().unwrap_or_else(PoisonError::into_inner).get(&TypeId::of::<T>()) {
            return known;
        }
        let name = std::any::type_name::<T::Plain>();
        let prober = Prober::of::<T::Plain>();
        let inferred = infer(prober).map_err(|error| error.at(name));
        let new = || &*Box::leak(Box::new(Self { name, is_change: T::IS_CHANGE, inferred, prober }));
        KNOWN.write().unwrap_or_else(PoisonError::into_inner).entry(TypeId::of::<T>()).or_insert_with(new)
    }

    /// Its columns, or why they cannot be told from the type.
    pub fn columns(&self) -> Result<&[Column]> {
        self.inferred.as_ref().map(|inferred| &inferred.columns[..]).map_err(Error::clone)
    }

    /// Its columns, if its fields have only numbers, strings, bytes, enums without data, and containers of those.
    pub fn plain_columns(&self) -> Option<&[Column]> {
        self.inferred.as_ref().ok().filter(|inferred| inferred.is_plain).map(|inferred| &inferred.columns[..])
    }

    /// Its columns as an Arrow schema.
    pub fn schema(&self) -> Result<SchemaRef> {
        self.columns().map(Column::to_arrow)
    }

    /// Whether every row has just the fields that [`columns`](Self::columns) lists.
    pub fn has_fixed_fields(&self) -> bool {
        self.inferred.as_ref().is_ok_and(|inferred| !inferred.is_flattened)
    }

    fn field_type(&self, name: &str) -> Option<&Type> {
        let columns = &self.inferred.as_ref().ok()?.columns;
        columns.iter().find(|column| column.name == name).map(|column| &column.data_type)
    }

    /// The unit in which a field counts time, if it is an integer that stands for a time, and not in microseconds.
    fn time_unit(&self, name: &str) -> Option<TimeUnit> {
        let units = &self.inferred.as_ref().ok()?.time_units;
        units.iter().find(|(field, _)| field == name).map(|(_, unit)| *unit)
    }

    /// A timestamp column as integers in the unit of the field with this name, if that is not microseconds.
    pub fn time_as_integer(&self, name: &str, values: &ArrayRef) -> Option<ArrayRef> {
        integer_times::to_field(values, self.time_unit(name)?)
    }

    /// A field that no row can do without, and that has none of these columns.
    pub fn missing_field(&self, columns: &[Column]) -> Option<String> {
        let mut example = self.inferred.as_ref().ok()?.example.clone();
        example.retain(|name, _| find_column(columns, name).is_ok());
        self.prober.read(&example.into()).err()?.missing_field().map(str::to_owned)
    }

    /// The schema in which a client or a source sends these rows to a collection that has these columns.
    pub fn schema_for(&self, target: &[Column]) -> SchemaRef {
        let Ok(fields) = self.columns() else {
            let optional = target.iter().map(|column| Column { nullable: true, ..column.clone() });
            return Column::to_arrow(&optional.collect::<Vec<_>>());
        };
        let sent_as = |field: &Column| {
            let column = find_column(target, &field.name).map(|index| &target[index].data_type);
            match (&field.data_type, column) {
                (Type::Decimal { .. }, Ok(own))
                | (_, Ok(own @ Type::Json))
                | (Type::Int64, Ok(own @ (Type::Timestamp | Type::TimestampTz))) => {
                    Column { data_type: own.clone(), ..field.clone() }
                }
                _ => field.clone(),
            }
        };
        Column::to_arrow(&fields.iter().map(sent_as).collect::<Vec<_>>())
    }
}

/// The same type with text in place of each decimal, which is how serde passes one on without losing digits.
fn with_decimals_as_text(data_type: &Type) -> Type {
    let boxed = |inner| Box::new(with_decimals_as_text(inner));
    match data_type {
        Type::Decimal { .. } => Type::Text,
        Type::Array(item) => Type::Array(boxed(item)),
        Type::Map(key, value) => Type::Map(boxed(key), boxed(value)),
        Type::Struct(fields) => {
            Type::Struct(fields.iter().map(|(name, field)| (name.clone(), with_decimals_as_text(field))).collect())
        }
        other => other.clone(),
    }
}

fn serde_error(error: serde_arrow::Error) -> Error {
    err!(Invalid, "{}", error.to_string().lines().next().unwrap_or_default().trim_start_matches("Error: "))
}

/// A row as JSON, for a dead letter.
pub fn to_json<T: Row>(row: &T) -> String {
    value_to_json(row.plain().0)
}

/// A value as JSON, or as a JSON string that says why it has none.
pub fn value_to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value)
        .unwrap_or_else(|error| serde_json::Value::from(format!("unprintable: {error}")).to_string())
}
