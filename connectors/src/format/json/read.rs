//! Reads JSON records into columns.

use arrow_cast::base64::{BASE64_STANDARD, Engine};
use ticklane_core::schema::Type;
use ticklane_core::{Result, bail, err};

use super::connect::{ConnectSchema, ConnectSchemaCache};
use super::{parse, quick};
use crate::format::builder::ColumnBuilder;
use crate::format::decoder::RecordEffect;
use crate::format::fields::StructBuilder;
use crate::format::meaning::LogicalType;
use crate::format::scalar::Scalar;
use crate::format::{Format, debezium};

pub(in crate::format) struct JsonDecoder {
    is_debezium: bool,
    /// Whether a record may be the bare value of the only column.
    may_be_bare: bool,
    /// Whether `schema` and `payload` can only be Kafka Connect's wrapper, as no column has those names.
    may_be_wrapped: bool,
    schemas: ConnectSchemaCache,
}

impl JsonDecoder {
    pub fn new(format: &Format, fields: &StructBuilder) -> Self {
        Self {
            is_debezium: format.is_debezium(),
            may_be_bare: format.is_key && fields.width() == 1,
            may_be_wrapped: !fields.has("schema") && !fields.has("payload"),
            schemas: ConnectSchemaCache::default(),
        }
    }

    pub fn read(&mut self, record: &[u8], fields: &mut StructBuilder) -> Result<RecordEffect> {
        let record = match record {
            // The serializers for JSON Schema put a schema's id in front.
            [0, _, _, _, _, json @ ..] if json.starts_with(b"{") => json,
            [0xef, 0xbb, 0xbf, json @ ..] => json,
            json => json,
        };
        let json = str::from_utf8(record).map_err(|error| err!(Invalid, "it is not UTF-8: {error}"))?.trim_ascii();
        if self.is_debezium {
            return self.read_change(json, fields);
        }
        let len = fields.len();
        if quick::read(json, fields, self.may_be_wrapped).is_some() {
            return Ok(RecordEffect::Put);
        }
        fields.truncate(len);
        self.read_generally(json, fields)
    }

    pub(super) fn read_generally(&mut self, json: &str, fields: &mut StructBuilder) -> Result<RecordEffect> {
        if !json.starts_with('{') {
            return read_row(json, None, self.may_be_bare, fields);
        }

        let (len, mut schema, mut payload, mut count) = (fields.len(), None, None, 0);
        fields.push(|row| {
            parse::members(json, |name, value| {
                match name {
                    "schema" => schema = Some(value),
                    "payload" => payload = Some(value),
                    _ => {}
                }
                count += 1;
                row.set(name, |builder| read_value(builder, value, None))
            })
        })?;
        if let (Some(schema), Some(payload), 2, true) = (schema, payload, count, self.may_be_wrapped) {
            fields.truncate(len);
            return read_row(payload, Some(self.schemas.get(schema)?), self.may_be_bare, fields);
        }
        Ok(RecordEffect::Put)
    }

    fn read_change(&mut self, json: &str, fields: &mut StructBuilder) -> Result<RecordEffect> {
        const NAMES: [&str; 5] = ["op", "before", "after", "schema", "payload"];
        let mut parts = parse::pick(object(json)?, NAMES)?;
        let mut schema_hint = None;
        if let [None, _, _, schema, payload] = parts {
            match payload {
                Some(payload) => parts = parse::pick(object(payload)?, NAMES)?,
                None if is_wrapped_tombstone(json)? => return Ok(RecordEffect::Nothing),
                None => {}
            }
            schema_hint = schema.map(|schema| self.schemas.get(schema)).transpose()?;
        }
        let [op, before, after, ..] = parts;
        let op = op.filter(|op| op.starts_with('"')).map(parse::string).transpose()?;
        let (effect, (side, row)) =
            debezium::pick(op.as_deref(), before.map(|row| ("before", row)), after.map(|row| ("after", row)))?;
        read_row(row, schema_hint.and_then(|schema_hint| schema_hint.member(side)), false, fields)
            .map_err(|error| error.at(side))?;
        Ok(effect)
    }
}

/// Older versions of Kafka Connect wrap even a tombstone.
fn is_wrapped_tombstone(json: &str) -> Result<bool> {
    let mut found = false;
    parse::members(json, |name, _| {
        found |= name == "payload";
        Ok(())
    })?;
    Ok(found)
}

fn object(json: &str) -> Result<&str> {
    if json.is_empty() {
        bail!(Invalid, "it is empty, and not a JSON object");
    }
    if !json.starts_with('{') {
        bail!(Invalid, "it is {:.40}, and not a JSON object", parse::value(json)?);
    }
    Ok(json)
}

fn read_row(
    json: &str,
    schema_hint: Option<&ConnectSchema>,
    may_be_bare: bool,
    fields: &mut StructBuilder,
) -> Result<RecordEffect> {
    if may_be_bare && !json.starts_with('{') {
        let json = parse::value(json)?;
        fields.push(|row| row.set_at(0, |builder| read_value(builder, json, schema_hint)))?;
    } else {
        read_members(object(json)?, schema_hint, fields)?;
    }
    Ok(RecordEffect::Put)
}

fn read_members(json: &str, schema_hint: Option<&ConnectSchema>, fields: &mut StructBuilder) -> Result<()> {
    fields.push(|row| {
        parse::members(json, |name, value| {
            row.set(name, |builder| {
                read_value(builder, value, schema_hint.and_then(|schema_hint| schema_hint.member(name)))
            })
        })
    })
}

/// Reads a nested value from text that should be JSON.
pub(in crate::format) fn read_text(builder: &mut ColumnBuilder, text: &str) -> Result<()> {
    match parse::value(text) {
        Ok(json) if !json.starts_with('"') => read_value(builder, json, None),
        _ => Err(builder.conversion_error(Scalar::Text(text))),
    }
}

/// Reads one value, which is known to be valid JSON.
pub(super) fn read_value(builder: &mut ColumnBuilder, json: &str, schema_hint: Option<&ConnectSchema>) -> Result<()> {
    let logical_type = schema_hint.map_or(LogicalType::Plain, |schema_hint| schema_hint.logical_type);
    match (json.as_bytes()[0], &builder.kind) {
        (b'n', _) => builder.push(Scalar::Null),
        (b'"', Type::Json) if logical_type != LogicalType::Json => builder.push(Scalar::Text(json)),
        (b'"', _) => read_string(builder, &parse::string(json)?, logical_type),
        (b't', _) => builder.push(Scalar::Boolean(true)),
        (b'f', _) => builder.push(Scalar::Boolean(false)),
        (b'{', _) if logical_type == LogicalType::VariableScaleDecimal => read_scaled(builder, json),
        (b'{' | b'[', Type::Json | Type::Text) => builder.push(Scalar::Text(json)),
        (b'{', Type::Decimal { .. }) => read_scaled(builder, json),
        (b'{', Type::Struct(_)) => builder.push_struct(|fields| read_members(json, schema_hint, fields)),
        (b'{', Type::Map(..)) => builder.push_list(|map| {
            parse::members(json, |key, value| {
                read_value(
                    map.entry(Scalar::Text(key))?,
                    value,
                    schema_hint.and_then(|schema_hint| schema_hint.member(key)),
                )
            })
        }),
        (b'[', Type::Array(_) | Type::Vector(_)) => builder.push_list(|list| {
            parse::items(json, |item| read_value(list.item()?, item, schema_hint.and_then(ConnectSchema::item)))
        }),
        (b'{', _) => Err(builder.conversion_error(Scalar::Unrepresentable("an object"))),
        (b'[', _) => Err(builder.conversion_error(Scalar::Unrepresentable("an array"))),
        _ if logical_type == LogicalType::Plain => builder.push(Scalar::Number(json)),
        _ => builder.push(logical_type.apply(Scalar::Number(json))),
    }
}

#[inline]
fn read_string(builder: &mut ColumnBuilder, text: &str, logical_type: LogicalType) -> Result<()> {
    let logical_type = match (logical_type, &builder.kind) {
        (LogicalType::Decimal(_), _) | (_, Type::Bytes) => logical_type,
        (_, Type::Decimal { scale, .. }) if builder.conversion.base64_decimals => LogicalType::Decimal((*scale).into()),
        _ => return builder.push(Scalar::Text(text)),
    };
    let bytes = BASE64_STANDARD.decode(text);
    let bytes =
        bytes.map_err(|_| err!(Invalid, "{}: it is not base64", builder.conversion_error(Scalar::Text(text))))?;
    builder.push(logical_type.apply(Scalar::Bytes(&bytes)))
}

/// Reads a decimal that brings its own scale, as Debezium writes a `NUMERIC` that has none.
fn read_scaled(builder: &mut ColumnBuilder, json: &str) -> Result<()> {
    match parse::pick(json, ["scale", "value"])? {
        [Some(scale), Some(value)]
            if value.starts_with('"')
                && let Ok(scale) = scale.parse() =>
        {
            read_string(builder, &parse::string(value)?, LogicalType::Decimal(scale))
        }
        _ => Err(builder.conversion_error(Scalar::Unrepresentable("an object"))),
    }
}
