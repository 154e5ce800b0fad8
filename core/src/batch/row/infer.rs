//! Finds the columns of a row type.
//!
//! A type that serde writes as text is told by the texts that it accepts, so no library has to be known by name. A field
//! with a part whose shape depends on its value is one column of JSON.

use arrow_schema::TimeUnit;
use serde_json::{Map, Value};

use super::flattened;
use super::probe::{Path, Prober, Request, TEXT_SAMPLES};
use crate::schema::{Column, Type};
use crate::{Result, bail};

/// What has been found out about a row type.
#[derive(Debug)]
pub(super) struct Inferred {
    pub columns: Vec<Column>,
    /// A valid row, as far as samples are known for its fields.
    pub example: Map<String, Value>,
    /// Whether every part takes the default value of a basic type.
    pub is_plain: bool,
    /// Whether serde reads all fields before it knows their types.
    pub is_flattened: bool,
    /// The fields that are times which serde writes as integers in another unit than microseconds.
    pub time_units: Vec<(String, TimeUnit)>,
}

/// One part of a row type.
struct Part {
    data_type: Type,
    is_optional: bool,
    sample: Value,
}

pub(super) fn infer(prober: Prober) -> Result<Inferred> {
    let mut inference = Inference { prober, enclosing: Vec::new(), is_plain: true };
    let row = prober.offer(&[], &Value::Null);
    inference.enclosing.push(row.type_name);
    let mut fields = match row.request {
        Request::Struct(names) => inference.fields(&[], names),
        Request::Tuple(len) => inference.elements(&[], len),
        Request::Map if inference.is_flattened(&[]) => {
            let (columns, example) = flattened::infer(prober)?;
            return Ok(Inferred { columns, example, is_plain: false, is_flattened: true, time_units: Vec::new() });
        }
        _ => {
            bail!(Invalid, "its columns cannot be told, as it is no struct; put it in a struct, or declare its columns")
        }
    };
    // serde lists a field's aliases beside its name, and gives the name when it finds the field twice.
    fields.retain(|(name, part)| {
        let twice = prober.rejection_of(vec![name.as_str().into(), part.sample.clone(), name.as_str().into()]);
        let is_alias = twice.names_after("duplicate field").any(|own_name| own_name != name);
        inference.is_plain &= !is_alias;
        !is_alias
    });
    let column = |(name, part): &(String, Part)| {
        // To serde a `Vec<u8>` is a list of numbers, but its author means bytes.
        let is_bytes = matches!(&part.data_type, Type::Array(item) if **item == Type::UInt8);
        Column::new(name, if is_bytes { Type::Bytes } else { part.data_type.clone() }, part.is_optional)
    };
    let integers = fields.iter().filter(|(_, part)| part.data_type == Type::Int64);
    let time_unit = |name: &String| Some((name.clone(), inference.time_unit(&[vec![name.as_str().into()]])?));
    Ok(Inferred {
        time_units: integers.filter_map(|(name, _)| time_unit(name)).collect(),
        columns: fields.iter().map(column).collect(),
        example: fields.into_iter().map(|(name, part)| (name, part.sample)).collect(),
        is_plain: inference.is_plain,
        is_flattened: false,
    })
}

struct Inference {
    prober: Prober,
    /// The names of the types on the way to the current part.
    enclosing: Vec<&'static str>,
    is_plain: bool,
}

fn inside(path: &Path, before: Vec<Value>) -> Vec<Vec<Value>> {
    [path, &[before]].concat()
}

/// A container is JSON if any of its parts is.
fn unless_json<'a>(container: Type, mut parts: impl Iterator<Item = &'a Part>) -> Type {
    if parts.any(|part| part.data_type == Type::Json) { Type::Json } else { container }
}

fn struct_of(fields: &[(String, Part)]) -> Type {
    let types = fields.iter().map(|(name, part)| (name.clone(), part.data_type.clone())).collect();
    unless_json(if fields.is_empty() { Type::Json } else { Type::Struct(types) }, fields.iter().map(|(_, part)| part))
}

impl Inference {
    fn accepts(&self, path: &Path, sample: impl Into<Value>) -> bool {
        self.prober.offer(path, &sample.into()).is_accepted
    }

    /// The unit of an integer that stands for a date and time, if that is not microseconds. The largest number that it takes tells:
    /// the years of such a type end at 262,143 or before.
    fn time_unit(&self, path: &Path) -> Option<TimeUnit> {
        let is_time = self.prober.offer(path, &0.into()).type_name.contains("DateTime");
        let limits =
            [(10_i64.pow(13), Some(TimeUnit::Second)), (10_i64.pow(16), Some(TimeUnit::Millisecond)), (i64::MAX, None)];
        let refused = limits.into_iter().find(|(limit, _)| !self.accepts(path, *limit));
        refused.map_or(Some(TimeUnit::Nanosecond), |(_, unit)| unit).filter(|_| is_time)
    }

    fn is_flattened(&self, path: &Path) -> bool {
        matches!(self.prober.offer(&inside(path, Vec::new()), &Value::Null).request, Request::FieldName)
    }

    fn fields(&mut self, path: &Path, names: &[&str]) -> Vec<(String, Part)> {
        names.iter().map(|&name| (name.to_owned(), self.part(&inside(path, vec![name.into()])))).collect()
    }

    fn elements(&mut self, path: &Path, len: usize) -> Vec<(String, Part)> {
        let mut elements = Vec::<(String, Part)>::new();
        for index in 0..len {
            let before = elements.iter().map(|(_, part)| part.sample.clone()).collect();
            elements.push((index.to_string(), self.part(&inside(path, before))));
        }
        elements
    }

    fn part(&mut self, path: &Path) -> Part {
        let found = self.prober.offer(path, &Value::Null);
        let is_optional = found.is_optional || matches!(found.request, Request::Unit);
        let is_recursive = self.enclosing.contains(&found.type_name);
        self.enclosing.push(found.type_name);
        let (data_type, sample) =
            if is_recursive { (Type::Json, Value::Null) } else { self.type_and_sample(path, found.request) };
        self.enclosing.pop();
        self.is_plain &= data_type != Type::Json;
        Part { data_type, is_optional, sample }
    }

    fn type_and_sample(&mut self, path: &Path, request: Request) -> (Type, Value) {
        match request {
            Request::Scalar(data_type, sample) if self.accepts(path, sample.clone()) => (data_type, sample),
            Request::Scalar(data_type, _) => {
                self.is_plain = false;
                (data_type, 1.into())
            }
            Request::Unit => (Type::Text, Value::Null),
            Request::Text | Request::FieldName => {
                let accepted = TEXT_SAMPLES.into_iter().find(|(text, _)| self.accepts(path, *text));
                self.is_plain &= accepted.as_ref().is_some_and(|(text, _)| text.is_empty());
                accepted.map_or((Type::Text, Value::Null), |(text, data_type)| (data_type, text.into()))
            }
            Request::Any => {
                self.is_plain = false;
                let takes_anything = self.prober.offer(path, &true.into()).has_read;
                let accepted = TEXT_SAMPLES.into_iter().find(|(text, _)| !takes_anything && self.accepts(path, *text));
                accepted.map_or((Type::Json, Value::Null), |(text, data_type)| (data_type, text.into()))
            }
            Request::Enum(variants) => {
                let without_data: Vec<_> = variants.iter().filter(|&&name| self.accepts(path, name)).collect();
                let data_type = if without_data.len() == variants.len() { Type::Text } else { Type::Json };
                (data_type, without_data.first().map(|&&name| name).into())
            }
            Request::List => {
                let item = self.part(&inside(path, Vec::new()));
                let list = Type::Array(Box::new(item.data_type.clone()));
                (unless_json(list, [&item].into_iter()), Value::Array(Vec::new()))
            }
            Request::Map if self.is_flattened(path) => (Type::Json, Value::Null),
            Request::Map => {
                let key = self.part(&inside(path, Vec::new()));
                let value = self.part(&inside(path, vec![key.sample.clone()]));
                let map = Type::Map(Box::new(key.data_type.clone()), Box::new(value.data_type.clone()));
                (unless_json(map, [&key, &value].into_iter()), Value::Object(Map::new()))
            }
            Request::Tuple(len) => {
                let elements = self.elements(path, len);
                (struct_of(&elements), elements.into_iter().map(|(_, part)| part.sample).collect())
            }
            Request::Struct(names) => {
                let fields = self.fields(path, names);
                (struct_of(&fields), fields.into_iter().map(|(name, part)| (name, part.sample)).collect())
            }
        }
    }
}
