//! Appends the row in one of Debezium's changes, where a value may be a placeholder, a filler, or JSON within a string.

use arrow_cast::base64::{BASE64_STANDARD, Engine};
use ticklane_core::Result;
use ticklane_core::schema::Type;

use super::connect::ConnectSchema;
use super::split;
use super::value::push_json;
use crate::format::values::{ColumnBuilder, Scalar, StructBuilder, placeholder};

/// No spelling of the placeholder is longer.
const PLACEHOLDER_BYTES_MAX: usize = 2048;

pub(super) struct ChangedRow<'a> {
    /// A valid object.
    pub json: &'a str,
    pub schema: Option<&'a ConnectSchema>,
    pub is_delete: bool,
    /// Whether the envelope has a `source`. Debezium's has, and that of Ticklane's sinks has not.
    pub has_source: bool,
}

impl ChangedRow<'_> {
    pub fn push_to(&self, fields: &mut StructBuilder) -> Result<()> {
        fields.push_row(|row| {
            split::members(self.json, |name, value| {
                let push = |builder: &mut ColumnBuilder| match self.schema.and_then(|schema| schema.member(name)) {
                    None => self.push_untyped(builder, value),
                    schema => push_json(builder, value, schema),
                };
                row.set(name, |builder| builder.push_changed(self.is_delete, is_placeholder(value), push))
            })
        })
    }

    /// Debezium writes JSON as a string that holds it, and with no schema only the column's type says so.
    fn push_untyped(&self, builder: &mut ColumnBuilder, json: &str) -> Result<()> {
        match (json.as_bytes()[0], &builder.data_type) {
            (b'"', Type::Json) => {
                let text = split::string(json)?;
                // A sink writes JSON as it is, so its "7" is a string.
                let is_held = split::value(&text).is_ok_and(|held| self.has_source || held.starts_with(['{', '[']));
                builder.push(Scalar::Text(if is_held { &text } else { json }))
            }
            (b'[', Type::Array(item)) if **item == Type::Json => {
                builder.push_list(|list| split::items(json, |item| self.push_untyped(list.next_item()?, item)))
            }
            _ => push_json(builder, json, None),
        }
    }
}

fn is_placeholder(json: &str) -> bool {
    if json.len() > PLACEHOLDER_BYTES_MAX {
        return false;
    }
    let is_string = |json: &str, is_match: fn(Scalar) -> bool| {
        json.starts_with('"') && split::string(json).is_ok_and(|text| is_match(Scalar::Text(&text)))
    };
    let mut parts = Vec::new();
    match json.as_bytes()[0] {
        b'[' => {
            let split = split::items(json, |item| {
                parts.push(item);
                Ok(())
            });
            split.is_ok()
                && match parts[..] {
                    [only] => is_string(only, placeholder::is_only_item),
                    _ => placeholder::is_numbers(&parts, |item| number_of(item)),
                }
        }
        b'{' => {
            let mut has_key = false;
            let split = split::members(json, |key, value| {
                has_key = placeholder::is_value(Scalar::Text(key));
                parts.push(value);
                Ok(())
            });
            split.is_ok() && has_key && matches!(parts[..], [only] if is_string(only, placeholder::is_value))
        }
        _ => is_string(json, placeholder::is_value),
    }
}

/// A number, or the digits of a decimal in any of Debezium's spellings.
fn number_of(json: &str) -> Option<f64> {
    let json = if json.starts_with('{') { split::pick(json, ["value"]).ok()?[0]? } else { json };
    let text = json.trim_matches('"');
    let unscaled = || placeholder::number_of(Scalar::from_unscaled_bytes(&BASE64_STANDARD.decode(text).ok()?, 0));
    text.parse().ok().or_else(unscaled)
}
