//! Converts messages that prost-reflect has decoded: lists, maps, well-known types, and whatever goes into JSON.
//!
//! A field that is left out is NULL if the schema tracks its presence, and otherwise has its default value.

use std::borrow::Cow;
use std::cell::Cell;

use chrono::{NaiveDate, NaiveTime, Timelike};
use prost_reflect::{DynamicMessage, MapKey, ReflectMessage, Value};

use super::schema::{FieldInfo, ProtobufSchema, is_wrapper};
use crate::format::datum::Datum;
use crate::format::values::Scalar;

/// Two bytes can stand for a message with all its fields, so a record's size does not bound them.
const FIELDS_MAX: usize = 2 << 20;

/// Converts one record's message to a [`Datum`].
pub(super) struct DatumBuilder<'a> {
    schema: &'a ProtobufSchema,
    /// How many more fields the record may have.
    fields_left: Cell<usize>,
}

impl<'s> DatumBuilder<'s> {
    pub fn new(schema: &'s ProtobufSchema) -> Self {
        Self { schema, fields_left: Cell::new(FIELDS_MAX) }
    }

    pub fn datum<'a>(&'a self, message: &'a DynamicMessage) -> Datum<'a> {
        let descriptor = message.descriptor();
        let fields = self.schema.fields_of(&descriptor);
        let Some(fields_left) = self.fields_left.get().checked_sub(fields.len()) else {
            return Datum::Scalar(Scalar::Unrepresentable("a message beyond a record's two million fields"));
        };
        self.fields_left.set(fields_left);
        let members = fields.iter().map(|info| (info.field.name(), self.field(info, message)));
        well_known(descriptor.full_name(), members.collect())
    }

    pub fn field<'a>(&'a self, info: &'a FieldInfo, message: &'a DynamicMessage) -> Datum<'a> {
        match message.has_field(&info.field).then(|| message.get_field(&info.field)) {
            Some(Cow::Borrowed(value)) => self.value(info, value),
            _ => self.absent(info),
        }
    }

    /// The value of a field that is left out.
    pub fn absent<'a>(&'a self, info: &'a FieldInfo) -> Datum<'a> {
        match &info.field {
            field if field.supports_presence() => Datum::Scalar(Scalar::Null),
            field if field.is_list() => Datum::EmptyOrMissingList,
            _ => self.value(info, &info.default),
        }
    }

    fn value<'a>(&'a self, info: &'a FieldInfo, value: &'a Value) -> Datum<'a> {
        Datum::Scalar(match value {
            &Value::Bool(value) => Scalar::Boolean(value),
            &Value::I32(value) => Scalar::Integer(value.into()),
            &Value::I64(value) => Scalar::Integer(value.into()),
            &Value::U32(value) => Scalar::Integer(value.into()),
            &Value::U64(value) => Scalar::Integer(value.into()),
            &Value::F32(value) => Scalar::Real(value),
            &Value::F64(value) => Scalar::Double(value),
            Value::String(text) => Scalar::Text(text),
            Value::Bytes(bytes) => Scalar::Bytes(bytes),
            &Value::EnumNumber(number) => info.symbol(number),
            Value::Message(message) => return self.datum(message),
            Value::List(items) => return Datum::List(items.iter().map(|item| self.value(info, item)).collect()),
            Value::Map(entries) => {
                // They come out of a hash map, and a record must give the same row each time.
                let mut entries = entries.iter().collect::<Vec<_>>();
                entries.sort_by_key(|(key, _)| *key);
                return Datum::Map(entries.into_iter().map(|(k, value)| (key(k), self.value(info, value))).collect());
            }
        })
    }
}

fn key(key: &MapKey) -> Scalar<'_> {
    match key {
        &MapKey::Bool(key) => Scalar::Boolean(key),
        &MapKey::I32(key) => Scalar::Integer(key.into()),
        &MapKey::I64(key) => Scalar::Integer(key.into()),
        &MapKey::U32(key) => Scalar::Integer(key.into()),
        &MapKey::U64(key) => Scalar::Integer(key.into()),
        MapKey::String(key) => Scalar::Text(key),
    }
}

/// Whether a message may stand for something other than a record of its fields.
pub(super) fn may_be_well_known(name: &str) -> bool {
    name.starts_with("google.") || name.starts_with("confluent.")
}

/// The value that a message stands for, if it is one of Google's or Confluent's well-known types.
fn well_known<'a>(name: &str, members: Vec<(&'a str, Datum<'a>)>) -> Datum<'a> {
    let holds_one = matches!(name, "google.protobuf.Struct" | "google.protobuf.ListValue" | "google.protobuf.Value");
    if holds_one || is_wrapper(name) {
        let is_set =
            |(name, value): &(&str, Datum)| *name != "null_value" && !matches!(value, Datum::Scalar(Scalar::Null));
        return match members.into_iter().find(is_set) {
            Some((_, value)) if name == "google.protobuf.Value" => Datum::Any(Box::new(value)),
            Some((_, value)) => value,
            None => Datum::Scalar(Scalar::Null),
        };
    }
    let record = Datum::Record(members);
    let time = match name {
        "confluent.type.Decimal" => return record.into_decimal(),
        "google.protobuf.Timestamp" => timestamp(&record),
        "google.type.Date" => date(&record),
        "google.type.TimeOfDay" => time_of_day(&record),
        _ => return record,
    };
    Datum::Scalar(time.unwrap_or(Scalar::Unrepresentable("a time out of range")))
}

fn timestamp(parts: &Datum) -> Option<Scalar<'static>> {
    let nanos = parts.number::<i64>("nanos").filter(|nanos| (0..1_000_000_000).contains(nanos))?;
    let micros = parts.number::<i64>("seconds")?.checked_mul(1_000_000)?.checked_add(nanos / 1000)?;
    Some(Scalar::Timestamp { micros, utc: true })
}

fn date(parts: &Datum) -> Option<Scalar<'static>> {
    // The year 0 stands for any year.
    let year = parts.number("year").filter(|year| *year != 0)?;
    let date = NaiveDate::from_ymd_opt(year, parts.number("month")?, parts.number("day")?)?;
    Some(Scalar::Date(date.to_epoch_days().into()))
}

fn time_of_day(parts: &Datum) -> Option<Scalar<'static>> {
    let [hours, minutes, seconds, nanos] = ["hours", "minutes", "seconds", "nanos"].map(|name| parts.number(name));
    let time = NaiveTime::from_hms_nano_opt(hours?, minutes?, seconds?, nanos?)?;
    Some(Scalar::Time(i64::from(time.num_seconds_from_midnight()) * 1_000_000 + i64::from(time.nanosecond() / 1000)))
}
