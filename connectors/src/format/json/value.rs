//! Appends a JSON value to a column builder, at any depth of nesting that the column's type has.

use arrow_cast::base64::{BASE64_STANDARD, Engine};
use ticklane_core::schema::Type;
use ticklane_core::{Result, err};

use super::connect::ConnectSchema;
use super::split;
use crate::format::values::{ColumnBuilder, LogicalType, Scalar, StructBuilder};

/// Appends a value of any format. Text for a nested column is read as JSON.
#[inline]
pub(in crate::format) fn push_scalar_or_json(builder: &mut ColumnBuilder, value: Scalar) -> Result<()> {
    match value {
        Scalar::Text(text) if builder.is_nested() => match split::value(text) {
            Ok(json) if !json.starts_with('"') => push_json(builder, json, None),
            _ => Err(builder.conversion_error(value)),
        },
        _ => builder.push(value),
    }
}

/// Appends the members of an object as one row.
pub(super) fn push_object(json: &str, schema: Option<&ConnectSchema>, fields: &mut StructBuilder) -> Result<()> {
    fields.push_row(|row| {
        split::members(json, |name, value| {
            row.set(name, |builder| push_json(builder, value, schema.and_then(|schema| schema.member(name))))
        })
    })
}

/// Appends one value, which is known to be valid JSON.
pub(super) fn push_json(builder: &mut ColumnBuilder, json: &str, schema: Option<&ConnectSchema>) -> Result<()> {
    let logical_type = schema.map_or(LogicalType::Plain, |schema| schema.logical_type);
    match (json.as_bytes()[0], &builder.data_type) {
        (b'n', _) => builder.push(Scalar::Null),
        (b'"', Type::Json) if logical_type != LogicalType::Json => builder.push(Scalar::Text(json)),
        (b'"', _) => push_string(builder, &split::string(json)?, logical_type),
        (b't', _) => builder.push(Scalar::Boolean(true)),
        (b'f', _) => builder.push(Scalar::Boolean(false)),
        (b'{', _) if logical_type == LogicalType::VariableScaleDecimal => push_variable_scale_decimal(builder, json),
        (b'{' | b'[', Type::Json | Type::Text) => builder.push(Scalar::Text(json)),
        (b'{', Type::Decimal { .. }) => push_variable_scale_decimal(builder, json),
        (b'{', Type::Struct(_)) => builder.push_struct(|fields| push_object(json, schema, fields)),
        (b'{', Type::Map(..)) => builder.push_list(|map| {
            split::members(json, |key, value| {
                push_scalar_or_json(map.next_item()?, Scalar::Text(key))?;
                push_json(map.map_value(), value, schema.and_then(|schema| schema.member(key)))
            })
        }),
        (b'[', Type::Array(_) | Type::Vector(_)) => {
            let item_schema = schema.and_then(ConnectSchema::item);
            builder.push_list(|list| split::items(json, |item| push_json(list.next_item()?, item, item_schema)))
        }
        (b'{', _) => Err(builder.conversion_error(Scalar::Unrepresentable("an object"))),
        (b'[', _) => Err(builder.conversion_error(Scalar::Unrepresentable("an array"))),
        _ if logical_type == LogicalType::Plain => builder.push(Scalar::Number(json)),
        _ => builder.push(logical_type.apply(Scalar::Number(json))),
    }
}

/// Appends the text of a string. For bytes, and for Kafka Connect's decimals, it is base64.
#[inline]
fn push_string(builder: &mut ColumnBuilder, text: &str, logical_type: LogicalType) -> Result<()> {
    let logical_type = match (logical_type, &builder.data_type) {
        (LogicalType::Decimal(_), _) | (_, Type::Bytes) => logical_type,
        (_, Type::Decimal { scale, .. }) if builder.options.has_base64_decimals => {
            LogicalType::Decimal((*scale).into())
        }
        _ => return push_scalar_or_json(builder, Scalar::Text(text)),
    };
    match BASE64_STANDARD.decode(text) {
        Ok(bytes) => builder.push(logical_type.apply(Scalar::Bytes(&bytes))),
        Err(_) => Err(err!(Invalid, "{}: it is not base64", builder.conversion_error(Scalar::Text(text)))),
    }
}

/// Appends a decimal that brings its own scale, as Debezium writes a `NUMERIC` that has none.
fn push_variable_scale_decimal(builder: &mut ColumnBuilder, json: &str) -> Result<()> {
    if let [Some(scale), Some(value)] = split::pick(json, ["scale", "value"])?
        && let Ok(scale) = scale.parse()
        && value.starts_with('"')
    {
        return push_string(builder, &split::string(value)?, LogicalType::Decimal(scale));
    }
    Err(builder.conversion_error(Scalar::Unrepresentable("an object")))
}
