//! A column's definition, its Arrow field, and how a name finds it.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use arrow_schema::{Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use super::data_type::Type;
use super::text::quote;
use crate::{Result, bail};

const EXTENSION_KEY: &str = "ARROW:extension:name";
const JSON_EXTENSION: &str = "arrow.json";
/// Arrow's own `arrow.uuid` is for bytes, and not for text.
const UUID_EXTENSION: &str = "ticklane.uuid";

/// Metadata that a client has attached to an object. It is stored for that client, and the engine ignores it.
pub type Properties = BTreeMap<String, String>;

/// One column of a collection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    /// Its name, exactly as stored.
    pub name: String,
    /// The type of its values.
    #[serde(rename = "kind")]
    pub data_type: Type,
    /// Whether it may hold NULL.
    pub nullable: bool,
    /// A SQL expression that the proxy evaluates for a write that leaves the column out.
    pub default: Option<String>,
    /// Further attributes from a Milvus client, such as its `max_length`.
    #[serde(default)]
    pub properties: Properties,
}

impl Column {
    /// A column with no default.
    pub fn new(name: impl Into<String>, data_type: Type, nullable: bool) -> Self {
        Self { name: name.into(), data_type, nullable, default: None, properties: Properties::new() }
    }

    /// The columns that would store batches of this Arrow schema.
    pub fn from_arrow(schema: &Schema) -> Result<Vec<Self>> {
        let column = |field: &Arc<Field>| {
            let data_type = match Type::from_arrow(field.data_type()) {
                Ok(Type::Text) if is_json(field) => Type::Json,
                Ok(Type::Text) if is_uuid(field) => Type::Uuid,
                data_type => data_type.map_err(|error| error.at(format_args!("column {}", quote(field.name()))))?,
            };
            Ok(Self::new(field.name(), data_type, field.is_nullable()))
        };
        schema.fields().iter().map(column).collect()
    }

    /// The Arrow schema of rows with these columns.
    pub fn to_arrow(columns: &[Self]) -> SchemaRef {
        let field = |column: &Self| {
            let field = Field::new(&column.name, column.data_type.to_arrow(), column.nullable);
            let extension = match column.data_type {
                Type::Json => JSON_EXTENSION,
                Type::Uuid => UUID_EXTENSION,
                _ => return field,
            };
            field.with_metadata(HashMap::from([(EXTENSION_KEY.to_owned(), extension.to_owned())]))
        };
        Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
    }
}

impl fmt::Display for Column {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", quote(&self.name), self.data_type)?;
        if !self.nullable {
            f.write_str(" NOT NULL")?;
        }
        if let Some(default) = &self.default {
            write!(f, " DEFAULT {default}")?;
        }
        Ok(())
    }
}

/// Whether an Arrow field is marked as holding JSON text.
pub fn is_json(field: &Field) -> bool {
    field.extension_type_name() == Some(JSON_EXTENSION)
}

/// Whether an Arrow field is marked as holding UUIDs.
pub fn is_uuid(field: &Field) -> bool {
    field.extension_type_name() == Some(UUID_EXTENSION)
}

/// The index of the column called `name`: the exact match, or else the only one that differs just in case.
pub fn find_column(columns: &[Column], name: &str) -> Result<usize> {
    if let Some(exact) = columns.iter().position(|column| column.name == name) {
        return Ok(exact);
    }
    let mut ignoring_case = (0..columns.len()).filter(|&i| columns[i].name.to_lowercase() == name.to_lowercase());
    if let (Some(only), None) = (ignoring_case.next(), ignoring_case.next()) {
        return Ok(only);
    }
    let known: Vec<_> = columns.iter().map(|column| quote(&column.name)).collect();
    bail!(Invalid, "there is no column {}; the columns are {}", quote(name), known.join(", "))
}
