//! Asks a type what one of its parts is, by deserializing that part alone.
//!
//! serde has no reflection. But a type tells its deserializer what it wants next, and accepts or rejects a sample. A probe
//! gives up as soon as it has seen that, so no other part needs a valid value.

use std::cell::RefCell;
use std::marker::PhantomData;

use arrow_schema::FieldRef;
use serde::de::{DeserializeOwned, DeserializeSeed, Error as _, MapAccess, SeqAccess, Visitor};
use serde::{Deserializer, Serialize};
use serde_arrow::schema::{SchemaLike, TracingOptions};
use serde_json::{Error, Value};

use crate::schema::Type;

/// The type of a field that is a decimal number.
const DECIMAL: Type = Type::Decimal { precision: 38, scale: 9 };

/// Texts to try on a type, in order. The first that it accepts gives its column's type.
pub(super) const TEXT_SAMPLES: [(&str, Type); 13] = [
    ("", Type::Text),
    ("a", Type::Text),
    ("a@example.com", Type::Text),
    ("https://example.com/", Type::Text),
    ("00000000-0000-0000-0000-000000000000", Type::Text),
    ("127.0.0.1", Type::Text),
    ("127.0.0.1:1", Type::Text),
    ("::1", Type::Text),
    ("2001-02-03T04:05:06Z", Type::TimestampTz),
    ("2001-02-03T04:05:06", Type::Timestamp),
    ("2001-02-03", Type::Date),
    ("04:05:06", Type::Time),
    ("1.5", DECIMAL),
];

/// The way to a part. For each container on the way, it has the items, or keys and values, that come before.
pub(super) type Path = [Vec<Value>];

/// What a part has asked its deserializer for.
#[derive(Clone, Debug, Default)]
pub(super) enum Request {
    /// A value that has a column of this type, and a sample of one.
    Scalar(Type, Value),
    Unit,
    Text,
    /// A key of a struct with flattened fields.
    FieldName,
    List,
    Tuple(usize),
    Map,
    Struct(&'static [&'static str]),
    Enum(&'static [&'static str]),
    /// Whatever the data has.
    #[default]
    Any,
}

/// What a probe has found out about a part.
#[derive(Default)]
pub(super) struct Finding {
    pub request: Request,
    pub type_name: &'static str,
    pub is_optional: bool,
    /// Whether the part took the sample in. It may have rejected it on a second look, as an untagged enum does.
    pub has_read: bool,
    pub is_accepted: bool,
}

/// Why a type has rejected an example.
pub(super) struct Rejection(pub String);

impl Rejection {
    /// The names that the message quotes, if it starts in this way.
    pub fn names_after(&self, start: &str) -> impl Iterator<Item = &str> {
        self.0.strip_prefix(start).unwrap_or_default().split('`').skip(1).step_by(2)
    }

    pub fn missing_field(&self) -> Option<&str> {
        self.names_after("missing field").next()
    }
}

/// The probes of one type.
#[derive(Clone, Copy, Debug)]
pub(super) struct Prober {
    probe: fn(&Path, &Value) -> (Finding, Rejection),
    fields_of: fn(&Value) -> Option<Vec<FieldRef>>,
}

impl Prober {
    pub fn of<T: Serialize + DeserializeOwned>() -> Self {
        let probe = |path: &Path, sample: &Value| {
            let finding = RefCell::default();
            let error = Probe { path, sample, finding: &finding }.run(PhantomData::<T>);
            (finding.into_inner(), Rejection(error.to_string()))
        };
        let fields_of = |example: &Value| {
            let options = TracingOptions::default().allow_null_fields(true).enums_without_data_as_strings(true);
            let value = T::deserialize(example).ok()?;
            let json = serde_json::to_string(&value).ok()?;
            let order = serde_json::Deserializer::from_str(&json).deserialize_map(KeysInOrder).ok()?;
            let mut fields = Vec::<FieldRef>::from_samples([value], options).ok()?;
            fields.sort_by_key(|field| order.iter().position(|name| name == field.name()));
            Some(fields)
        };
        Self { probe, fields_of }
    }

    /// Offers a sample to the part at `path`.
    pub fn offer(&self, path: &Path, sample: &Value) -> Finding {
        (self.probe)(path, sample).0
    }

    /// What the whole type says to the keys and values of `entries`, followed by one more key.
    pub fn rejection_of(&self, entries: Vec<Value>) -> Rejection {
        (self.probe)(&[entries], &Value::Null).1
    }

    /// Offers an example to the whole type.
    pub fn read(&self, example: &Value) -> Result<(), Rejection> {
        let (finding, rejection) = (self.probe)(&[], example);
        if finding.is_accepted { Ok(()) } else { Err(rejection) }
    }

    /// The fields that the value of an example has when it is serialized.
    pub fn fields_of(&self, example: &Value) -> Option<Vec<FieldRef>> {
        (self.fields_of)(example)
    }
}

/// Reads the keys of a map. Tracing sorts them, but columns are to have the order of their fields.
struct KeysInOrder;

impl<'a> Visitor<'a> for KeysInOrder {
    type Value = Vec<String>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Vec<String>, A::Error> {
        let entries = std::iter::from_fn(|| map.next_entry::<String, serde::de::IgnoredAny>().transpose());
        entries.map(|entry| Ok(entry?.0)).collect()
    }
}

#[derive(Clone, Copy)]
struct Probe<'a> {
    path: &'a Path,
    sample: &'a Value,
    finding: &'a RefCell<Finding>,
}

impl<'a> Probe<'a> {
    /// Returns the error with which all containers on the way give up.
    fn run(self, seed: impl DeserializeSeed<'a>) -> Error {
        let outcome = seed.deserialize(self);
        if self.path.is_empty() {
            self.finding.borrow_mut().is_accepted = outcome.is_ok();
        }
        outcome.err().unwrap_or_else(|| Error::custom("the probe has ended"))
    }

    fn record<T>(self, request: Request, outcome: Result<T, Error>) -> Result<T, Error> {
        let finding = &mut *self.finding.borrow_mut();
        finding.request = request;
        finding.type_name = std::any::type_name::<T>();
        finding.has_read = outcome.is_ok();
        outcome
    }

    /// The contents of the container, unless the path ends at it.
    fn contents(self) -> Option<Contents<'a>> {
        let (before, path) = self.path.split_first()?;
        Some(Contents { before: before.iter(), next: Self { path, ..self } })
    }
}

macro_rules! requests {
    ($($method:ident($($argument:ident: $type:ty),*) => $request:expr $(, $visit:ident)?;)+) => {$(
        fn $method<V: Visitor<'de>>(self, $($argument: $type,)* visitor: V) -> Result<V::Value, Error> {
            $(if let Some(contents) = self.contents() {
                return visitor.$visit(contents);
            })?
            self.record($request, self.sample.$method($($argument,)* visitor))
        }
    )+};
}

impl<'de> Deserializer<'de> for Probe<'de> {
    type Error = Error;

    requests! {
        deserialize_bool() => Request::Scalar(Type::Boolean, false.into());
        deserialize_i8() => Request::Scalar(Type::Int8, 0.into());
        deserialize_i16() => Request::Scalar(Type::Int16, 0.into());
        deserialize_i32() => Request::Scalar(Type::Int32, 0.into());
        deserialize_i64() => Request::Scalar(Type::Int64, 0.into());
        deserialize_u8() => Request::Scalar(Type::UInt8, 0.into());
        deserialize_u16() => Request::Scalar(Type::UInt16, 0.into());
        deserialize_u32() => Request::Scalar(Type::UInt32, 0.into());
        deserialize_u64() => Request::Scalar(Type::UInt64, 0.into());
        deserialize_f32() => Request::Scalar(Type::Float32, 0.into());
        deserialize_f64() => Request::Scalar(Type::Float64, 0.into());
        deserialize_char() => Request::Scalar(Type::UInt32, "a".into());
        deserialize_bytes() => Request::Scalar(Type::Bytes, "".into());
        deserialize_byte_buf() => Request::Scalar(Type::Bytes, "".into());
        deserialize_i128() => Request::Scalar(Type::Json, 0.into());
        deserialize_u128() => Request::Scalar(Type::Json, 0.into());
        deserialize_unit() => Request::Unit;
        deserialize_unit_struct(name: &'static str) => Request::Unit;
        deserialize_str() => Request::Text;
        deserialize_string() => Request::Text;
        deserialize_identifier() => Request::FieldName;
        deserialize_any() => Request::Any;
        deserialize_ignored_any() => Request::Any;
        deserialize_enum(name: &'static str, variants: &'static [&'static str]) => Request::Enum(variants);
        deserialize_seq() => Request::List, visit_seq;
        deserialize_tuple(len: usize) => Request::Tuple(len), visit_seq;
        deserialize_tuple_struct(name: &'static str, len: usize) => Request::Tuple(len), visit_seq;
        deserialize_map() => Request::Map, visit_map;
        deserialize_struct(name: &'static str, fields: &'static [&'static str]) => Request::Struct(fields), visit_map;
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.finding.borrow_mut().is_optional |= self.path.is_empty();
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self)
    }
}

/// What a container on the way holds: some samples, and then the next step of the probe.
struct Contents<'a> {
    before: std::slice::Iter<'a, Value>,
    next: Probe<'a>,
}

impl<'de> SeqAccess<'de> for Contents<'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        self.next_value_seed(seed).map(Some)
    }
}

impl<'de> MapAccess<'de> for Contents<'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        match self.before.next() {
            Some(sample) => seed.deserialize(sample),
            None => Err(self.next.run(seed)),
        }
    }
}
