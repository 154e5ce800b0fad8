//! Finds the columns of a struct with `#[serde(flatten)]`, which tells serde neither its fields nor their types.
//!
//! An example grows by each field that the struct says is missing, until it is valid. Serializing it then shows all fields.

use arrow_schema::DataType;
use serde_json::{Map, Value, json};

use super::probe::{Prober, Rejection, TEXT_SAMPLES};
use crate::schema::{Column, Type};
use crate::{Error, Result, err};

/// The columns, and a valid row.
pub(super) fn infer(prober: Prober) -> Result<(Vec<Column>, Map<String, Value>)> {
    let mut example = Example { prober, row: json!({}), objects: vec![String::new()], types: Vec::new() };
    example.add_required_fields()?;
    let serialized = |example: &Example| prober.fields_of(&example.row).ok_or_else(|| untold("one of its fields"));
    for field in serialized(&example)? {
        if example.row.get(field.name()).is_none() {
            example.add_field("", field.name()).ok_or_else(|| untold_field(field.name()))?;
            example.add_required_fields()?;
        }
    }

    let mut columns = Vec::new();
    for field in serialized(&example)? {
        let name = field.name();
        let data_type = match example.types.iter().find(|(other, _)| other == name).map(|(_, found)| found) {
            Some(Found::Type(data_type)) => data_type.clone(),
            // A tag is written as text. The other fields depend on it.
            Some(Found::Variant) if !matches!(field.data_type(), DataType::Dictionary(..)) => {
                return Err(untold(format_args!("the enum with the tag {name}")));
            }
            _ => Type::from_arrow(field.data_type())?,
        };
        let mut with_null = example.row.clone();
        with_null[name] = Value::Null;
        columns.push(Column::new(name, data_type, prober.read(&with_null).is_ok()));
    }
    Ok((columns, example.row.as_object().cloned().unwrap_or_default()))
}

fn untold(what: impl std::fmt::Display) -> Error {
    err!(
        Invalid,
        "its columns cannot be told, as it has flattened fields and {what} has no known form; declare its columns"
    )
}

fn untold_field(name: &str) -> Error {
    untold(format_args!("field {name}"))
}

/// What the accepted sample says of a field.
enum Found {
    Type(Type),
    /// It is the name of an enum's variant.
    Variant,
    /// Its type shows when it is serialized.
    AsSerialized,
}

struct Example {
    prober: Prober,
    row: Value,
    /// The JSON pointers of the objects in `row`.
    objects: Vec<String>,
    /// The fields of the row itself.
    types: Vec<(String, Found)>,
}

impl Example {
    fn add_required_fields(&mut self) -> Result<()> {
        while let Err(rejection) = self.prober.read(&self.row) {
            let name = rejection.missing_field().ok_or_else(|| untold(format_args!("a part ({})", rejection.0)))?;
            // The message does not say which object lacks the field.
            let objects = self.objects.clone();
            objects.iter().rev().find_map(|object| self.add_field(object, name)).ok_or_else(|| untold_field(name))?;
        }
        Ok(())
    }

    /// Tries a value for a field. It passes if the row is valid with it, or only lacks another field.
    fn try_value(&self, object: &str, name: &str, value: Value) -> Result<Value, Rejection> {
        let mut row = self.row.clone();
        if let Some(object) = row.pointer_mut(object) {
            object[name] = value;
        }
        match self.prober.read(&row) {
            Err(rejection) if rejection.missing_field().is_none_or(|missing| missing == name) => Err(rejection),
            _ => Ok(row),
        }
    }

    fn add_field(&mut self, object: &str, name: &str) -> Option<()> {
        if self.row.pointer(object)?.get(name).is_some() {
            return None;
        }
        let (value, found) = self.sample_for(object, name)?;
        if value.is_object() {
            self.objects.push(format!("{object}/{}", name.replace('~', "~0").replace('/', "~1")));
        }
        self.row = self.try_value(object, name, value).ok()?;
        if object.is_empty() {
            self.types.push((name.to_owned(), found));
        }
        Some(())
    }

    fn sample_for(&self, object: &str, name: &str) -> Option<(Value, Found)> {
        let accepts = |value: &Value| self.try_value(object, name, value.clone()).is_ok();
        let json = Found::Type(Type::Json);
        if let Err(rejection) = self.try_value(object, name, "".into())
            && let [_, variants @ ..] = &rejection.names_after("unknown variant").collect::<Vec<_>>()[..]
        {
            let without_data: Vec<_> = variants.iter().map(|&name| Value::from(name)).filter(accepts).collect();
            let found = if without_data.len() == variants.len() { Found::Variant } else { json };
            return Some((without_data.into_iter().next()?, found));
        }
        if accepts(&true.into()) && accepts(&1.into()) {
            return Some((true.into(), json));
        }
        let texts = TEXT_SAMPLES.into_iter().map(|(text, data_type)| (Value::from(text), Some(data_type)));
        let scalars: Vec<_> = texts.chain([(true.into(), None), (1.into(), None)]).collect();
        let lists =
            scalars.iter().map(|(item, data_type)| (json!([item]), data_type.clone().map(|it| Type::Array(it.into()))));
        let others = [json!([]), json!({})].map(|value| (value, Some(Type::Json)));
        let (value, data_type) =
            scalars.iter().cloned().chain(lists).chain(others).find(|(value, _)| accepts(value))?;
        Some((value, data_type.map_or(Found::AsSerialized, Found::Type)))
    }
}
