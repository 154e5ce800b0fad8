//! Turns columns into rows.
//!
//! serde_arrow reads the columns. Those that it would not give as their fields want them are converted first, or parsed
//! from its text.

use std::fmt;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::Field;
use serde::de::{DeserializeSeed, Error as _, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, forward_to_deserialize_any};
use serde_json::Value;

use super::{Row, RowType, serde_error, with_decimals_as_text};
use crate::schema::{Column, Type, convert, find_column, is_json, quote};
use crate::{Error, Result, err};

/// How a column's values reach their field.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Direct,
    /// As the value that its JSON stands for.
    Json,
    /// As text, for a time whose field cannot ask for that.
    Text,
}

/// Calls `visit` with each row's number and its plain value.
pub(in crate::batch) fn decode<T: Row>(rows: &RecordBatch, mut visit: impl FnMut(usize, Result<T::Plain>)) {
    let row_type = RowType::of::<T>();
    let (rows, modes) = adapt(row_type, rows);
    let items = match serde_arrow::Deserializer::from_record_batch(&rows).map_err(serde_error) {
        Ok(items) => items,
        Err(error) => return (0..rows.num_rows()).for_each(|row| visit(row, Err(error.clone()))),
    };
    let is_direct = modes.iter().all(|&mode| mode == Mode::Direct);
    // Nothing says whether the fields of such a type want numbers or text for times, so it gets both in turn.
    let tries_direct = is_direct || row_type.inferred.is_err();
    let modes: Vec<_> = modes.into_iter().zip(rows.schema_ref().fields().iter().map(|field| &**field.name())).collect();
    for (row, item) in items.iter().enumerate() {
        let plain = match tries_direct.then(|| T::Plain::deserialize(item)) {
            Some(plain) if plain.is_ok() || is_direct => plain,
            _ => items.get(row).map_or_else(
                || Err(serde_arrow::Error::custom("the row is gone")),
                |item| T::Plain::deserialize(WithModes(item, &modes)),
            ),
        };
        visit(row, plain.map_err(|error| explain(serde_error(error), row_type, &rows, row)));
    }
}

/// Says why a row is no value of its type in terms of columns, where serde_arrow speaks of its own methods.
#[cold]
fn explain(error: Error, row_type: &RowType, rows: &RecordBatch, row: usize) -> Error {
    let fields = row_type.columns().unwrap_or_default();
    let is_null = |field: &&Column| rows.column_by_name(&field.name).is_some_and(|values| values.is_null(row));
    if let Some(field) = fields.iter().filter(|field| !field.nullable && field.data_type != Type::Json).find(is_null) {
        return err!(Invalid, "column {} is NULL, but its field is no Option", quote(&field.name));
    }
    let message = error.to_string();
    let cause = match message.split_once(" (data_type: ") {
        Some((cause, _)) if let Some((_, field)) = cause.split_once("missing field ") => {
            format!("field {field} has no column")
        }
        Some((cause, place)) if cause.contains("does not implement") => match place.split_once("field: \"$.") {
            Some((_, path)) => format!("field {} cannot take its column's type", path.trim_end_matches(['"', ')'])),
            None => "a row must be a struct or a tuple".to_owned(),
        },
        _ => return error,
    };
    let columns = Column::from_arrow(rows.schema_ref()).unwrap_or_default();
    let columns: Vec<_> =
        columns.iter().map(|column| format!("{} {}", quote(&column.name), column.data_type)).collect();
    err!(Invalid, "the columns ({}) do not fit {}: {cause}", columns.join(", "), row_type.name)
}

/// The columns under their fields' names, converted where that is needed, and the mode of each.
fn adapt(row_type: &RowType, rows: &RecordBatch) -> (RecordBatch, Vec<Mode>) {
    let fields = row_type.inferred.as_ref().map_or(&[][..], |inferred| &inferred.columns);
    let is_flattened = !row_type.has_fixed_fields();
    let mut columns = Vec::new();
    let mut modes = Vec::new();
    let mut has_changed = false;
    for (stored, values) in rows.schema_ref().fields().iter().zip(rows.columns()) {
        let field = find_column(fields, stored.name()).ok().map(|index| &fields[index]);
        let field = field.filter(|field| field.name == *stored.name() || rows.column_by_name(&field.name).is_none());
        let name = field.map_or(stored.name(), |field| &field.name);
        let converted =
            field.and_then(|field| row_type.time_as_integer(&field.name, values).or_else(|| converted(values, field)));
        has_changed |= converted.is_some() || name != stored.name();
        columns.push((name, converted.unwrap_or_else(|| values.clone())));
        modes.push(match field {
            Some(field) => mode_of(stored, Some(&field.data_type), is_flattened),
            None if row_type.inferred.is_err() => mode_of(stored, None, true),
            None => Mode::Direct,
        });
    }
    let adapted = has_changed.then(|| RecordBatch::try_from_iter(columns).ok()).flatten();
    (adapted.unwrap_or_else(|| rows.clone()), modes)
}

fn mode_of(stored: &Field, field: Option<&Type>, is_flattened: bool) -> Mode {
    if is_json(stored) && field != Some(&Type::Text) {
        Mode::Json
    } else if is_flattened && stored.data_type().is_temporal() && field.is_none_or(|it| !it.to_arrow().is_integer()) {
        Mode::Text
    } else {
        Mode::Direct
    }
}

/// A column in its field's type, if serde_arrow would not read it otherwise. A value that does not fit fails its own row.
fn converted(values: &ArrayRef, field: &Column) -> Option<ArrayRef> {
    let from = values.data_type();
    let is_needed = match field.data_type {
        Type::Timestamp | Type::TimestampTz | Type::Date => from.is_temporal(),
        Type::Float32 | Type::Float64 => from.is_numeric() && !from.is_floating(),
        Type::Array(_) | Type::Struct(_) | Type::Map(..) => from.is_nested(),
        _ => false,
    };
    if !is_needed || *from == field.data_type.to_arrow() {
        return None;
    }
    convert(values, &Column::new(&field.name, with_decimals_as_text(&field.data_type), true)).ok()
}

type Modes<'a> = [(Mode, &'a str)];

/// A row's deserializer or visitor, with the mode and the name of each column.
struct WithModes<'a, T>(T, &'a Modes<'a>);

impl<'de, D: Deserializer<'de>> Deserializer<'de> for WithModes<'_, D> {
    type Error = D::Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_map(WithModes(visitor, self.1))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, D::Error> {
        self.0.deserialize_tuple(len, WithModes(visitor, self.1))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(self, _: &str, len: usize, visitor: V) -> Result<V::Value, D::Error> {
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value, D::Error> {
        visitor.visit_newtype_struct(self)
    }

    forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit unit_struct seq map
        struct enum identifier ignored_any
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for WithModes<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expecting(f)
    }

    fn visit_map<A: MapAccess<'de>>(self, columns: A) -> Result<V::Value, A::Error> {
        self.0.visit_map(WithModes(columns, self.1))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, columns: A) -> Result<V::Value, A::Error> {
        self.0.visit_seq(WithModes(columns, self.1))
    }
}

impl<'a, A> WithModes<'a, A> {
    fn next_field<S>(&mut self, seed: S) -> FieldSeed<'a, S> {
        let (mode, name) = self.1.split_off_first().copied().unwrap_or((Mode::Direct, ""));
        FieldSeed { seed, mode, name }
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for WithModes<'_, A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, A::Error> {
        self.0.next_key_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        let field = self.next_field(seed);
        self.0.next_value_seed(field)
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for WithModes<'_, A> {
    type Error = A::Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, A::Error> {
        let field = self.next_field(seed);
        self.0.next_element_seed(field)
    }
}

struct FieldSeed<'a, S> {
    seed: S,
    mode: Mode,
    name: &'a str,
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for FieldSeed<'_, S> {
    type Value = S::Value;

    fn deserialize<D: Deserializer<'de>>(self, column: D) -> Result<S::Value, D::Error> {
        if self.mode == Mode::Direct {
            return self.seed.deserialize(column);
        }
        let value = match Option::<String>::deserialize(column)? {
            Some(json) if self.mode == Mode::Json => serde_json::from_str(&json),
            text => Ok(Value::from(text)),
        };
        let field = value.and_then(|value| self.seed.deserialize(value));
        field.map_err(|error| D::Error::custom(format_args!("column {}: {error}", quote(self.name))))
    }
}
