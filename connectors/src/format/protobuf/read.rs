//! Reads Protobuf records with prost-reflect.
//!
//! A field that is left out is NULL if the schema can tell that it was, and else its zero.

use std::borrow::Cow;
use std::cell::Cell;

use chrono::{NaiveDate, NaiveTime, Timelike};
use prost_reflect::{DynamicMessage, MapKey, ReflectMessage, Value};
use ticklane_core::{Result, bail, err};

use super::schema::{FieldInfo, ProtobufSchema, is_wrapper};
use crate::format::decoder::RecordEffect;
use crate::format::fields::StructBuilder;
use crate::format::scalar::Scalar;
use crate::format::tree::Datum;
use crate::format::writers::WriterSchemas;

/// Two bytes can stand for a message with all its fields, so a record's size does not bound them.
const FIELDS_MAX: usize = 2 << 20;

/// With `wanted`, only a message of that name is a good record.
pub(in crate::format) fn read(
    writers: &WriterSchemas<ProtobufSchema>,
    wanted: Option<&str>,
    record: &[u8],
    fields: &mut StructBuilder,
) -> Result<RecordEffect> {
    let (id, mut body) = writers.split(record)?;
    let layout = writers.get(id).map_err(|error| err!(Invalid, "{error}"))?;
    let data_type = if writers.inline().is_some() { layout.message(wanted)? } else { layout.indexed(&mut body)? };
    if let Some(wanted) = wanted
        && layout.message(Some(wanted))? != data_type
    {
        bail!(Invalid, "it is a {}, and not a {wanted}", data_type.full_name());
    }
    let message = DynamicMessage::decode(data_type, body);
    let message = message.map_err(|error| err!(Invalid, "it is not Protobuf of its schema: {error}"))?;
    DatumBuilder { layout, room: Cell::new(FIELDS_MAX) }.datum(&message).read(fields, false)
}

struct DatumBuilder<'a> {
    layout: &'a ProtobufSchema,
    /// How many more fields the record may have.
    room: Cell<usize>,
}

impl DatumBuilder<'_> {
    fn datum<'a>(&'a self, message: &'a DynamicMessage) -> Datum<'a> {
        let data_type = message.descriptor();
        let fields_by_message = self.layout.fields_by_message.get(data_type.full_name()).map_or(&[][..], Vec::as_slice);
        let Some(room) = self.room.get().checked_sub(fields_by_message.len()) else {
            return Datum::Leaf(Scalar::Unrepresentable("a message beyond a record's two million fields"));
        };
        self.room.set(room);
        let member = |slot: &'a FieldInfo| {
            let value = match message.has_field(&slot.field).then(|| message.get_field(&slot.field)) {
                Some(Cow::Borrowed(value)) => self.value(slot, value),
                _ if slot.field.supports_presence() => Datum::Leaf(Scalar::Null),
                _ if slot.field.is_list() => Datum::EmptyOrMissingList,
                _ => self.value(slot, &slot.default),
            };
            (slot.field.name(), value)
        };
        well_known(data_type.full_name(), fields_by_message.iter().map(member).collect())
    }

    fn value<'a>(&'a self, slot: &'a FieldInfo, value: &'a Value) -> Datum<'a> {
        Datum::Leaf(match value {
            &Value::Bool(value) => Scalar::Boolean(value),
            &Value::I32(value) => Scalar::Integer(value.into()),
            &Value::I64(value) => Scalar::Integer(value.into()),
            &Value::U32(value) => Scalar::Integer(value.into()),
            &Value::U64(value) => Scalar::Integer(value.into()),
            &Value::F32(value) => Scalar::Real(value),
            &Value::F64(value) => Scalar::Double(value),
            Value::String(text) => Scalar::Text(text),
            Value::Bytes(bytes) => Scalar::Bytes(bytes),
            Value::EnumNumber(number) => {
                slot.symbols.get(number).map_or(Scalar::Integer((*number).into()), |symbol| Scalar::Text(symbol))
            }
            Value::Message(message) => return self.datum(message),
            Value::List(items) => return Datum::List(items.iter().map(|item| self.value(slot, item)).collect()),
            Value::Map(entries) => {
                // They come out of a hash map, and a record must give the same row each time.
                let mut entries = Vec::from_iter(entries);
                entries.sort_by_key(|(key, _)| *key);
                return Datum::Map(entries.into_iter().map(|(k, value)| (key(k), self.value(slot, value))).collect());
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

/// The value that a message stands for, if it is one of those that everyone knows.
fn well_known<'a>(name: &str, members: Vec<(&'a str, Datum<'a>)>) -> Datum<'a> {
    let holds_one = matches!(name, "google.protobuf.Struct" | "google.protobuf.ListValue" | "google.protobuf.Value");
    if holds_one || is_wrapper(name) {
        let is_set =
            |(name, value): &(&str, Datum)| *name != "null_value" && !matches!(value, Datum::Leaf(Scalar::Null));
        return match members.into_iter().find(is_set) {
            Some((_, value)) if name == "google.protobuf.Value" => Datum::Any(Box::new(value)),
            Some((_, value)) => value,
            None => Datum::Leaf(Scalar::Null),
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
    Datum::Leaf(time.unwrap_or(Scalar::Unrepresentable("a time out of range")))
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
