//! The schema that Kafka Connect puts beside each `payload`. Only it tells a count of microseconds from one of
//! milliseconds, or a decimal from bytes.

use std::collections::HashMap;

use serde_json::Value;
use ticklane_core::{Result, err};

use crate::format::values::LogicalType;

const SCHEMAS_MAX: usize = 16;

/// What the schema says of one value and its parts.
#[derive(Default)]
pub(super) struct ConnectSchema {
    pub logical_type: LogicalType,
    fields: HashMap<String, ConnectSchema>,
    /// The schema of an array's items, or a map's values.
    items: Option<Box<ConnectSchema>>,
}

impl ConnectSchema {
    fn new(schema: &Value) -> Self {
        let scale = &schema["parameters"]["scale"];
        let scale = scale.as_i64().or_else(|| scale.as_str()?.parse().ok());
        let field = |field: &Value| Some((field["field"].as_str()?.to_owned(), Self::new(field)));
        Self {
            logical_type: LogicalType::from_connect_name(schema["name"].as_str().unwrap_or_default(), scale),
            fields: schema["fields"].as_array().into_iter().flatten().filter_map(field).collect(),
            items: schema.get("items").or(schema.get("values")).map(|items| Box::new(Self::new(items))),
        }
    }

    /// The schema of a struct's field, or a map's value.
    pub fn member(&self, name: &str) -> Option<&Self> {
        self.fields.get(name).or(self.item())
    }

    pub fn item(&self) -> Option<&Self> {
        self.items.as_deref()
    }
}

/// The most recent schemas, by their text: every record repeats one.
#[derive(Default)]
pub(super) struct ConnectSchemaCache(Vec<(String, ConnectSchema)>);

impl ConnectSchemaCache {
    pub fn get(&mut self, json: &str) -> Result<&ConnectSchema> {
        if let Some(index) = self.0.iter().position(|(text, _)| text == json) {
            return Ok(&self.0[index].1);
        }
        let schema =
            serde_json::from_str(json).map_err(|error| err!(Invalid, "the record's schema is not valid: {error}"))?;
        self.0.truncate(SCHEMAS_MAX - 1);
        self.0.insert(0, (json.to_owned(), ConnectSchema::new(&schema)));
        Ok(&self.0[0].1)
    }
}
