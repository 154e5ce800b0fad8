//! Reads Protobuf records with prost-reflect.
//!
//! A field that is left out is NULL if the schema can tell that it was, and else its zero.

use std::borrow::Cow;
use std::cell::Cell;

use chrono::{NaiveDate, NaiveTime, Timelike};
use prost_reflect::{DynamicMessage, MapKey, ReflectMessage, Value};
use ticklane_core::{Result, bail, err};

use super::schema::{Layout, Slot, is_wrapper};
use crate::format::decoder::Effect;
use crate::format::fields::Fields;
use crate::format::scalar::Scalar;
use crate::format::tree::Tree;
use crate::format::writers::Writers;

/// Two bytes can stand for a message with all its fields, so a record's size does not bound them.
const FIELDS_MAX: usize = 2 << 20;

/// With `wanted`, only a message of that name is a good record.
pub(in crate::format) fn read(
    writers: &Writers<Layout>,
    wanted: Option<&str>,
    record: &[u8],
    fields: &mut Fields,
) -> Result<Effect> {
    let (id, mut body) = writers.split(record)?;
    let layout = writers.get(id).map_err(|error| err!(Invalid, "{error}"))?;
    let kind = if writers.inline().is_some() { layout.message(wanted)? } else { layout.indexed(&mut body)? };
    if let Some(wanted) = wanted
        && layout.message(Some(wanted))? != kind
    {
        bail!(Invalid, "it is a {}, and not a {wanted}", kind.full_name());
    }
    let message = DynamicMessage::decode(kind, body);
    let message = message.map_err(|error| err!(Invalid, "it is not Protobuf of its schema: {error}"))?;
    Walk { layout, room: Cell::new(FIELDS_MAX) }.tree(&message).read(fields, false)
}

struct Walk<'a> {
    layout: &'a Layout,
    /// How many more fields the record may have.
    room: Cell<usize>,
}

impl Walk<'_> {
    fn tree<'a>(&'a self, message: &'a DynamicMessage) -> Tree<'a> {
        let kind = message.descriptor();
        let slots = self.layout.slots.get(kind.full_name()).map_or(&[][..], Vec::as_slice);
        let Some(room) = self.room.get().checked_sub(slots.len()) else {
            return Tree::Leaf(Scalar::Unfit("a message beyond a record's two million fields"));
        };
        self.room.set(room);
        let member = |slot: &'a Slot| {
            let value = match message.has_field(&slot.field).then(|| message.get_field(&slot.field)) {
                Some(Cow::Borrowed(value)) => self.value(slot, value),
                _ if slot.field.supports_presence() => Tree::Leaf(Scalar::Null),
                _ if slot.field.is_list() => Tree::NoItems,
                _ => self.value(slot, &slot.default),
            };
            (slot.field.name(), value)
        };
        well_known(kind.full_name(), slots.iter().map(member).collect())
    }

    fn value<'a>(&'a self, slot: &'a Slot, value: &'a Value) -> Tree<'a> {
        Tree::Leaf(match value {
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
            Value::Message(message) => return self.tree(message),
            Value::List(items) => return Tree::List(items.iter().map(|item| self.value(slot, item)).collect()),
            Value::Map(entries) => {
                // They come out of a hash map, and a record must give the same row each time.
                let mut entries = Vec::from_iter(entries);
                entries.sort_by_key(|(key, _)| *key);
                return Tree::Map(entries.into_iter().map(|(k, value)| (key(k), self.value(slot, value))).collect());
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
fn well_known<'a>(name: &str, members: Vec<(&'a str, Tree<'a>)>) -> Tree<'a> {
    let holds_one = matches!(name, "google.protobuf.Struct" | "google.protobuf.ListValue" | "google.protobuf.Value");
    if holds_one || is_wrapper(name) {
        let is_set = |(name, value): &(&str, Tree)| *name != "null_value" && !matches!(value, Tree::Leaf(Scalar::Null));
        return match members.into_iter().find(is_set) {
            Some((_, value)) if name == "google.protobuf.Value" => Tree::Any(Box::new(value)),
            Some((_, value)) => value,
            None => Tree::Leaf(Scalar::Null),
        };
    }
    let record = Tree::Record(members);
    let time = match name {
        "confluent.type.Decimal" => return record.into_decimal(),
        "google.protobuf.Timestamp" => timestamp(&record),
        "google.type.Date" => date(&record),
        "google.type.TimeOfDay" => time_of_day(&record),
        _ => return record,
    };
    Tree::Leaf(time.unwrap_or(Scalar::Unfit("a time out of range")))
}

fn timestamp(parts: &Tree) -> Option<Scalar<'static>> {
    let nanos = parts.number::<i64>("nanos").filter(|nanos| (0..1_000_000_000).contains(nanos))?;
    let micros = parts.number::<i64>("seconds")?.checked_mul(1_000_000)?.checked_add(nanos / 1000)?;
    Some(Scalar::Timestamp { micros, utc: true })
}

fn date(parts: &Tree) -> Option<Scalar<'static>> {
    // The year 0 stands for any year.
    let year = parts.number("year").filter(|year| *year != 0)?;
    let date = NaiveDate::from_ymd_opt(year, parts.number("month")?, parts.number("day")?)?;
    Some(Scalar::Date(date.to_epoch_days().into()))
}

fn time_of_day(parts: &Tree) -> Option<Scalar<'static>> {
    let [hours, minutes, seconds, nanos] = ["hours", "minutes", "seconds", "nanos"].map(|name| parts.number(name));
    let time = NaiveTime::from_hms_nano_opt(hours?, minutes?, seconds?, nanos?)?;
    Some(Scalar::Time(i64::from(time.num_seconds_from_midnight()) * 1_000_000 + i64::from(time.nanosecond() / 1000)))
}
