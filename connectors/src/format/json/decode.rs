//! Decodes a Kafka record of JSON: it removes the framing, Kafka Connect's wrapper and Debezium's envelope, and appends
//! the row.

use ticklane_core::{Result, bail, err};

use super::change::ChangedRow;
use super::connect::{ConnectSchema, ConnectSchemaCache};
use super::value::{push_json, push_object};
use super::{fast_path, split};
use crate::format::debezium;
use crate::format::effect::RecordEffect;
use crate::format::options::RecordFormat;
use crate::format::values::StructBuilder;

pub(in crate::format) struct JsonDecoder {
    is_debezium: bool,
    /// Whether a record may be the bare value of the only column.
    may_be_bare: bool,
    /// Whether `schema` and `payload` can only be Kafka Connect's wrapper, as no column has those names.
    may_be_wrapped: bool,
    schemas: ConnectSchemaCache,
}

impl JsonDecoder {
    pub fn new(format: &RecordFormat, fields: &StructBuilder) -> Self {
        Self {
            is_debezium: format.is_debezium(),
            may_be_bare: format.is_key && fields.width() == 1,
            may_be_wrapped: !fields.has_field("schema") && !fields.has_field("payload"),
            schemas: ConnectSchemaCache::default(),
        }
    }

    pub fn decode(&mut self, record: &[u8], fields: &mut StructBuilder) -> Result<RecordEffect> {
        let record = match record {
            // The serializers for JSON Schema put a schema's id in front.
            [0, _, _, _, _, json @ ..] if json.starts_with(b"{") => json,
            [0xef, 0xbb, 0xbf, json @ ..] => json,
            json => json,
        };
        let json = simdutf8::basic::from_utf8(record).or_else(|_| str::from_utf8(record));
        let json = json.map_err(|error| err!(Invalid, "the record is not UTF-8: {error}"))?.trim_ascii();
        if self.is_debezium {
            return self.decode_change(json, fields);
        }
        let len = fields.len();
        if fast_path::decode(json, fields, self.may_be_wrapped).is_some() {
            return Ok(RecordEffect::Put);
        }
        fields.truncate(len);
        self.decode_general(json, fields)
    }

    /// Decodes any record, and says what is wrong with a bad one.
    pub(super) fn decode_general(&mut self, json: &str, fields: &mut StructBuilder) -> Result<RecordEffect> {
        if !json.starts_with('{') {
            return decode_row(json, None, self.may_be_bare, fields);
        }

        // Most records are not wrapped, so it is read as a row until it turns out to be a wrapper.
        let len = fields.len();
        let mut schema = None;
        let mut payload = None;
        let mut count = 0;
        fields.push_row(|row| {
            split::members(json, |name, value| {
                match name {
                    "schema" => schema = Some(value),
                    "payload" => payload = Some(value),
                    _ => {}
                }
                count += 1;
                row.set(name, |builder| push_json(builder, value, None))
            })
        })?;
        if let (Some(schema), Some(payload)) = (schema, payload)
            && count == 2
            && self.may_be_wrapped
        {
            fields.truncate(len);
            return decode_row(payload, Some(self.schemas.get(schema)?), self.may_be_bare, fields);
        }
        Ok(RecordEffect::Put)
    }

    fn decode_change(&mut self, json: &str, fields: &mut StructBuilder) -> Result<RecordEffect> {
        const NAMES: [&str; 6] = ["op", "before", "after", "source", "schema", "payload"];
        let mut parts = split::pick(require_object(json)?, NAMES)?;
        let mut schema_hint = None;
        if let [None, _, _, _, schema, payload] = parts {
            match payload {
                Some(payload) => parts = split::pick(require_object(payload)?, NAMES)?,
                None if is_wrapped_tombstone(json)? => return Ok(RecordEffect::Nothing),
                None => {}
            }
            schema_hint = schema.map(|schema| self.schemas.get(schema)).transpose()?;
        }
        let [op, before, after, source, ..] = parts;
        let op = op.filter(|op| op.starts_with('"')).map(split::string).transpose()?;
        let (effect, (side, row)) =
            debezium::interpret(op.as_deref(), before.map(|row| ("before", row)), after.map(|row| ("after", row)))?;
        let row = ChangedRow {
            json: require_object(row).map_err(|error| error.at(side))?,
            schema: schema_hint.and_then(|schema_hint| schema_hint.member(side)),
            is_delete: effect == RecordEffect::Delete,
            has_source: source.is_some(),
        };
        row.push_to(fields).map_err(|error| error.at(side))?;
        Ok(effect)
    }
}

/// Older versions of Kafka Connect wrap even a tombstone.
fn is_wrapped_tombstone(json: &str) -> Result<bool> {
    let mut found = false;
    split::members(json, |name, _| {
        found |= name == "payload";
        Ok(())
    })?;
    Ok(found)
}

fn require_object(json: &str) -> Result<&str> {
    if json.is_empty() {
        bail!(Invalid, "it is empty, and not a JSON object");
    }
    if !json.starts_with('{') {
        bail!(Invalid, "it is {:.40}, and not a JSON object", split::value(json)?);
    }
    Ok(json)
}

fn decode_row(
    json: &str,
    schema_hint: Option<&ConnectSchema>,
    may_be_bare: bool,
    fields: &mut StructBuilder,
) -> Result<RecordEffect> {
    if may_be_bare && !json.starts_with('{') {
        let json = split::value(json)?;
        fields.push_row(|row| row.set_at(0, |builder| push_json(builder, json, schema_hint)))?;
    } else {
        push_object(require_object(json)?, schema_hint, fields)?;
    }
    Ok(RecordEffect::Put)
}
