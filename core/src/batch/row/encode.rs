//! Turns rows into columns.
//!
//! serde_arrow builds the columns. Decimals and JSON pass through it as text. What is not in its column's type then is
//! converted as in an `INSERT`.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use serde::ser::{Error as _, Impossible, SerializeMap, SerializeStruct, SerializeTuple, SerializeTupleStruct};
use serde::{Serialize, Serializer};

use super::{Row, RowType, integer_times, serde_error, with_decimals_as_text};
use crate::Result;
use crate::schema::{Column, Type, convert, quote};

/// The plain values of `rows` as columns. A nullable column that they have no field for is NULL.
pub fn to_columns<T: Row>(rows: &[T], schema: &SchemaRef) -> Result<RecordBatch> {
    let encoding = Encoding::new(RowType::of::<T>(), schema)?;
    let mut builder = serde_arrow::ArrayBuilder::from_arrow(encoding.built_schema.fields()).map_err(serde_error)?;
    builder.reserve(rows.len());
    for row in rows {
        let row = row.plain().0;
        let pushed = if encoding.is_direct { builder.push(row) } else { builder.push(EncodedRow(row, &encoding)) };
        pushed.map_err(serde_error)?;
    }
    let mut arrays = builder.into_arrow().map_err(serde_error)?;
    for (values, (column, built)) in arrays.iter_mut().zip(encoding.columns.iter().zip(&encoding.built)) {
        if let Some(unit) = RowType::of::<T>().time_unit(&column.name) {
            *values = integer_times::to_column(values, unit)?;
        }
        if built.data_type != column.data_type || matches!(column.data_type, Type::Vector(_)) {
            *values = convert(values, column).map_err(|failure| failure.error)?;
        }
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), arrays)?)
}

/// How a row type's fields get into some columns.
struct Encoding {
    columns: Vec<Column>,
    /// The columns as serde_arrow builds them. One that is JSON here gets its field's JSON.
    built: Vec<Column>,
    built_schema: SchemaRef,
    /// Whether serde_arrow can take the rows as they are.
    is_direct: bool,
}

impl Encoding {
    fn new(row_type: &RowType, schema: &SchemaRef) -> Result<Self> {
        let columns = Column::from_arrow(schema)?;
        let as_built = |column: &Column| {
            let data_type = match (row_type.field_type(&column.name), &column.data_type) {
                (Some(Type::Text), _) => Type::Text,
                (None, own)
                | (_, own @ Type::Json)
                | (Some(Type::Int64), own @ (Type::Timestamp | Type::TimestampTz)) => with_decimals_as_text(own),
                (Some(field), _) => with_decimals_as_text(field),
            };
            Column { data_type, ..column.clone() }
        };
        let built: Vec<_> = columns.iter().map(as_built).collect();
        let is_direct = row_type.has_fixed_fields() && built.iter().all(|column| column.data_type != Type::Json);
        let built_schema = if built == columns { schema.clone() } else { Column::to_arrow(&built) };
        Ok(Self { columns, built, built_schema, is_direct })
    }
}

struct EncodedRow<'a, T>(&'a T, &'a Encoding);

impl<T: Serialize> Serialize for EncodedRow<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let map = serializer.serialize_map(None)?;
        self.0.serialize(Fields { map, columns: &self.1.built, key: String::new(), index: 0 })
    }
}

/// Passes on the fields of one row, as a map.
struct Fields<'a, M> {
    map: M,
    columns: &'a [Column],
    /// The name of the next field of a map.
    key: String,
    /// The number of the next field of a tuple.
    index: usize,
}

impl<M: SerializeMap> Fields<'_, M> {
    fn add(&mut self, name: &str, value: &(impl Serialize + ?Sized)) -> Result<(), M::Error> {
        let Some(column) = self.columns.iter().find(|column| column.name == name) else {
            return Err(M::Error::custom(format_args!("field {} has no column; declare one", quote(name))));
        };
        if column.data_type != Type::Json {
            return self.map.serialize_entry(name, value);
        }
        let json = serde_json::to_string(value);
        let json =
            json.map_err(|error| M::Error::custom(format_args!("field {} has no JSON: {error}", quote(name))))?;
        self.map.serialize_entry(name, &Some(json).filter(|json| json != "null" || !column.nullable))
    }

    fn add_next(&mut self, value: &(impl Serialize + ?Sized)) -> Result<(), M::Error> {
        self.index += 1;
        self.add(&(self.index - 1).to_string(), value)
    }
}

macro_rules! refuse {
    ($($method:ident$(<$generic:ident>)?($($type:ty),*) -> $output:ty;)+) => {$(
        fn $method$(<$generic: Serialize + ?Sized>)?(self, $(_: $type),*) -> Result<$output, M::Error> {
            Err(M::Error::custom("a row must be a struct whose fields are columns"))
        }
    )+};
}

impl<M: SerializeMap> Serializer for Fields<'_, M> {
    type Ok = M::Ok;
    type Error = M::Error;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeSeq = Impossible<M::Ok, M::Error>;
    type SerializeTupleVariant = Impossible<M::Ok, M::Error>;
    type SerializeStructVariant = Impossible<M::Ok, M::Error>;

    fn serialize_map(self, _: Option<usize>) -> Result<Self, M::Error> {
        Ok(self)
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Result<Self, M::Error> {
        Ok(self)
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, M::Error> {
        Ok(self)
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Result<Self, M::Error> {
        Ok(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &'static str, row: &T) -> Result<M::Ok, M::Error> {
        row.serialize(self)
    }

    refuse! {
        serialize_bool(bool) -> M::Ok;
        serialize_i8(i8) -> M::Ok;
        serialize_i16(i16) -> M::Ok;
        serialize_i32(i32) -> M::Ok;
        serialize_i64(i64) -> M::Ok;
        serialize_u8(u8) -> M::Ok;
        serialize_u16(u16) -> M::Ok;
        serialize_u32(u32) -> M::Ok;
        serialize_u64(u64) -> M::Ok;
        serialize_f32(f32) -> M::Ok;
        serialize_f64(f64) -> M::Ok;
        serialize_char(char) -> M::Ok;
        serialize_str(&str) -> M::Ok;
        serialize_bytes(&[u8]) -> M::Ok;
        serialize_none() -> M::Ok;
        serialize_some<T>(&T) -> M::Ok;
        serialize_unit() -> M::Ok;
        serialize_unit_struct(&'static str) -> M::Ok;
        serialize_unit_variant(&'static str, u32, &'static str) -> M::Ok;
        serialize_newtype_variant<T>(&'static str, u32, &'static str, &T) -> M::Ok;
        serialize_seq(Option<usize>) -> Self::SerializeSeq;
        serialize_tuple_variant(&'static str, u32, &'static str, usize) -> Self::SerializeTupleVariant;
        serialize_struct_variant(&'static str, u32, &'static str, usize) -> Self::SerializeStructVariant;
    }
}

macro_rules! container {
    ($trait:ident { $($methods:item)+ }) => {
        impl<M: SerializeMap> $trait for Fields<'_, M> {
            type Ok = M::Ok;
            type Error = M::Error;

            $($methods)+

            fn end(self) -> Result<M::Ok, M::Error> {
                self.map.end()
            }
        }
    };
}

container!(SerializeStruct {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &'static str, value: &T) -> Result<(), M::Error> {
        self.add(name, value)
    }
});

container!(SerializeTuple {
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), M::Error> {
        self.add_next(value)
    }
});

container!(SerializeTupleStruct {
    fn serialize_field<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), M::Error> {
        self.add_next(value)
    }
});

container!(SerializeMap {
    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), M::Error> {
        let Ok(serde_json::Value::String(key)) = serde_json::to_value(key) else {
            return Err(M::Error::custom("the keys of a row must be the names of columns"));
        };
        self.key = key;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), M::Error> {
        let name = std::mem::take(&mut self.key);
        self.add(&name, value)
    }
});
