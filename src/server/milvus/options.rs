//! Reads the loosely typed parts of a request: names, key-value options, and the parameters of a filter.

use std::collections::BTreeMap;

use serde_json::Value;
use ticklane_core::schema::Properties;
use ticklane_core::{Result, bail, err};

use super::proto::parameter::Given;
use super::proto::parameter_list::Items;
use super::proto::{Pair, Parameter, ParameterList};

const NAME_BYTES_MAX: usize = 255;

/// The value of a `{name}` placeholder in a filter.
pub(super) fn parameter_value(parameter: Parameter) -> Result<Value> {
    Ok(match parameter.given {
        Some(Given::Bool(boolean)) => boolean.into(),
        Some(Given::Long(number)) => number.into(),
        Some(Given::Double(number)) => number.into(),
        Some(Given::Text(text)) => text.into(),
        Some(Given::List(items)) => list_value(items)?,
        None => bail!(Invalid, "a parameter must be a boolean, a number, a string or a list"),
    })
}

fn list_value(items: ParameterList) -> Result<Value> {
    let parse = |text: &String| serde_json::from_str::<Value>(text).map_err(|error| err!(Invalid, "{text}: {error}"));
    Ok(match items.items {
        Some(Items::Bools(items)) => items.data.into(),
        Some(Items::Longs(items)) => items.data.into(),
        Some(Items::Doubles(items)) => items.data.into(),
        Some(Items::Texts(items)) => items.data.into(),
        Some(Items::Lists(items)) => items.data.into_iter().map(list_value).collect::<Result<_>>()?,
        Some(Items::Jsons(items)) => items.data.iter().map(parse).collect::<Result<_>>()?,
        None => Value::Array(Vec::new()),
    })
}

/// Fails unless Milvus would accept `name` for a new object. `what` is its kind, such as "collection".
pub(super) fn check_name(what: &str, name: &str) -> Result<()> {
    let has_valid_start = what == "partition" || !name.starts_with(|c: char| c.is_ascii_digit());
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if !(has_valid_start && is_plain && (1..=NAME_BYTES_MAX).contains(&name.len())) {
        bail!(
            Invalid,
            "invalid {what} name {name:?}: it takes 1 to {NAME_BYTES_MAX} letters, digits and underscores, \
             and only a partition's may start with a digit"
        );
    }
    Ok(())
}

pub(super) fn properties(pairs: Vec<Pair>) -> Properties {
    pairs.into_iter().map(|pair| (pair.key, pair.value)).collect()
}

pub(super) fn pairs<K: ToString, V: ToString>(entries: impl IntoIterator<Item = (K, V)>) -> Vec<Pair> {
    entries.into_iter().map(|(key, value)| Pair { key: key.to_string(), value: value.to_string() }).collect()
}

/// The members of the JSON object in the option `params`, each as text.
pub(super) fn nested_params(options: &Properties) -> Result<Properties> {
    let text = options.get("params").map(String::as_str).filter(|text| !text.is_empty()).unwrap_or("{}");
    let members: BTreeMap<String, Value> =
        serde_json::from_str(text).map_err(|error| err!(Invalid, "params must be a JSON object: {error}"))?;
    let plain = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    Ok(members.into_iter().filter(|(_, value)| !value.is_null()).map(|(name, value)| (name, plain(value))).collect())
}

/// Parses an option, if it is present.
pub(super) fn parse_option<T: std::str::FromStr>(options: &Properties, name: &str) -> Result<Option<T>> {
    options.get(name).map(|text| text.parse().map_err(|_| err!(Invalid, "{name} cannot be {text}"))).transpose()
}
