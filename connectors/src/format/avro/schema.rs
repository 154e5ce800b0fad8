//! An Avro schema with its names resolved, and the columns that would hold it.
//!
//! Schemas are untrusted, so one that could make a small record cost much time or memory is rejected.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;
use ticklane_core::schema::Type;
use ticklane_core::{Result, bail, err};

use crate::format::registry::SchemaSource;
use crate::format::values::{LogicalType, TimeUnit};

const DEPTH_MAX: usize = 24;
const NODES_MAX: usize = 50_000;

/// One type within a schema.
pub(super) struct SchemaNode {
    pub avro_type: AvroType,
    pub logical_type: LogicalType,
    precision: Option<u64>,
    /// The full name of a named type, or else a word such as `long`.
    name: String,
    /// For a union of several types besides null, a name for each branch. Otherwise it is empty.
    pub branch_names: Vec<String>,
    /// How many nodes this has, with every named type expanded.
    nodes: usize,
    /// How deep those nest.
    depth: usize,
}

pub(super) enum AvroType {
    Null,
    Boolean,
    Int,
    Long,
    Float,
    Double,
    Bytes,
    String,
    Fixed(u64),
    Enum(Vec<String>),
    Array(Arc<SchemaNode>),
    Map(Arc<SchemaNode>),
    Record(Vec<(String, Arc<SchemaNode>)>),
    Union(Vec<Arc<SchemaNode>>),
}

/// The types that have a name, by their full names. One that is still being defined has no node.
#[derive(Default)]
struct NamedTypes(HashMap<String, Option<Arc<SchemaNode>>>);

pub(super) fn parse(schema: &SchemaSource) -> Result<Arc<SchemaNode>> {
    let json = |text: &str| serde_json::from_str::<Value>(text).map_err(|e| err!(Invalid, "it is not JSON: {e}"));
    let mut names = NamedTypes::default();
    let mut unparsed = schema.references.iter().rev().map(|(_, text)| json(text)).collect::<Result<Vec<_>>>()?;
    // References come in no order, and each can be read once those that it needs have been.
    while !unparsed.is_empty() {
        let before = unparsed.len();
        let mut failure = None;
        for reference in std::mem::take(&mut unparsed) {
            if let Err(error) = names.parse(&reference, "") {
                failure = Some(error);
                unparsed.push(reference);
            }
        }
        names.0.retain(|_, node| node.is_some());
        if let Some(error) = failure.filter(|_| unparsed.len() == before) {
            return Err(error.at("a schema that it refers to"));
        }
    }
    names.parse(&json(&schema.text)?, "")
}

impl NamedTypes {
    fn parse(&mut self, json: &Value, namespace: &str) -> Result<Arc<SchemaNode>> {
        let missing = |what: &str| err!(Invalid, "a type lacks its \"{what}\", as in {:.60}", json.to_string());
        let list = |what: &str| json[what].as_array().ok_or_else(|| missing(what));
        let type_name = match json {
            Value::String(name) => name,
            Value::Array(branches) => {
                let branches = branches.iter().map(|branch| self.parse(branch, namespace)).collect::<Result<_>>()?;
                return SchemaNode::new(AvroType::Union(branches), "union", json);
            }
            _ => match json.get("type").ok_or_else(|| missing("type"))? {
                Value::String(name) => name,
                inner => return self.parse(inner, namespace),
            },
        };
        let is_named = json.is_object() && ["record", "error", "enum", "fixed"].contains(&type_name.as_str());
        let name = is_named.then(|| json["name"].as_str().ok_or_else(|| missing("name"))).transpose()?;
        let name = name.map(|name| full_name(name, json["namespace"].as_str().unwrap_or(namespace)));
        let avro_type = match (type_name.as_str(), &name) {
            ("null", _) => AvroType::Null,
            ("boolean", _) => AvroType::Boolean,
            ("int", _) => AvroType::Int,
            ("long", _) => AvroType::Long,
            ("float", _) => AvroType::Float,
            ("double", _) => AvroType::Double,
            ("bytes", _) => AvroType::Bytes,
            ("string", _) => AvroType::String,
            ("array", _) => AvroType::Array(self.parse(json.get("items").ok_or_else(|| missing("items"))?, namespace)?),
            ("map", _) => AvroType::Map(self.parse(json.get("values").ok_or_else(|| missing("values"))?, namespace)?),
            ("fixed", Some(_)) => AvroType::Fixed(json["size"].as_u64().ok_or_else(|| missing("size"))?),
            ("enum", Some(_)) => {
                let symbols = list("symbols")?.iter().map(|symbol| symbol.as_str().map(str::to_owned));
                AvroType::Enum(symbols.collect::<Option<_>>().ok_or_else(|| missing("symbols"))?)
            }
            (_, Some(name)) => {
                self.0.insert(name.clone(), None);
                let namespace = name.rsplit_once('.').map_or("", |(namespace, _)| namespace);
                let field = |field: &Value| {
                    let name = field["name"].as_str().ok_or_else(|| missing("fields' names"))?;
                    let data_type = field.get("type").ok_or_else(|| missing("fields' types"))?;
                    Ok((name.to_owned(), self.parse(data_type, namespace)?))
                };
                AvroType::Record(list("fields")?.iter().map(field).collect::<Result<_>>()?)
            }
            (_, None) => {
                return match self.0.get(&full_name(type_name, namespace)).or(self.0.get(type_name)) {
                    Some(Some(node)) => Ok(node.clone()),
                    Some(None) => {
                        bail!(Invalid, "the type {type_name:.100} holds itself, and such a schema cannot be read")
                    }
                    None => bail!(Invalid, "the type {type_name:.100} is not defined"),
                };
            }
        };
        let node = SchemaNode::new(avro_type, name.as_ref().unwrap_or(type_name), json)?;
        if let Some(name) = name {
            self.0.insert(name, Some(node.clone()));
        }
        Ok(node)
    }
}

fn full_name(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") }
}

/// Each name is without its namespace, unless two would then be the same.
fn branch_names(branches: &[Arc<SchemaNode>]) -> Vec<String> {
    fn short(node: &SchemaNode) -> &str {
        node.name.rsplit('.').next().unwrap_or_default()
    }
    if branches.iter().filter(|branch| !branch.is_null()).count() < 2 {
        return Vec::new();
    }
    let is_unique = |node: &SchemaNode| branches.iter().filter(|other| short(other) == short(node)).count() == 1;
    branches.iter().map(|branch| if is_unique(branch) { short(branch) } else { &branch.name }.to_owned()).collect()
}

fn logical_type(json: &Value) -> LogicalType {
    let timestamp = |unit, utc| LogicalType::Timestamp { unit, utc };
    match json["logicalType"].as_str() {
        Some("date") => LogicalType::Date,
        Some("time-millis") => LogicalType::Time(TimeUnit::Millis),
        Some("time-micros") => LogicalType::Time(TimeUnit::Micros),
        Some("timestamp-millis") => timestamp(TimeUnit::Millis, true),
        Some("timestamp-micros") => timestamp(TimeUnit::Micros, true),
        Some("timestamp-nanos") => timestamp(TimeUnit::Nanos, true),
        Some("local-timestamp-millis") => timestamp(TimeUnit::Millis, false),
        Some("local-timestamp-micros") => timestamp(TimeUnit::Micros, false),
        Some("local-timestamp-nanos") => timestamp(TimeUnit::Nanos, false),
        Some("decimal") => LogicalType::Decimal(json["scale"].as_i64().unwrap_or(0)),
        _ => {
            let scale = json["connect.parameters"]["scale"].as_str().and_then(|scale| scale.parse().ok());
            LogicalType::from_connect_name(json["connect.name"].as_str().unwrap_or_default(), scale)
        }
    }
}

impl SchemaNode {
    fn new(avro_type: AvroType, name: &str, json: &Value) -> Result<Arc<Self>> {
        let children: Vec<_> = match &avro_type {
            AvroType::Array(item) if item.takes_no_bytes() => bail!(Invalid, "an array's items hold nothing"),
            AvroType::Union(branches) if !(1..=127).contains(&branches.len()) => {
                bail!(Invalid, "a union must have 1 to 127 branches")
            }
            AvroType::Array(child) | AvroType::Map(child) => vec![child],
            AvroType::Record(fields) => fields.iter().map(|(_, child)| child).collect(),
            AvroType::Union(branches) => branches.iter().collect(),
            _ => Vec::new(),
        };
        let nodes = 1 + children.iter().map(|child| child.nodes).sum::<usize>();
        let depth = 1 + children.iter().map(|child| child.depth).max().unwrap_or(0);
        if nodes > NODES_MAX || depth > DEPTH_MAX {
            bail!(Invalid, "it has over {NODES_MAX} types, or nests them over {DEPTH_MAX} deep");
        }
        // As Avro prescribes, a logical type that does not suit its type is ignored.
        let logical_type = match (logical_type(json), &avro_type) {
            (
                logical_type @ (LogicalType::Date | LogicalType::Time(_) | LogicalType::Timestamp { .. }),
                AvroType::Int | AvroType::Long,
            )
            | (logical_type @ LogicalType::Decimal(_), AvroType::Bytes | AvroType::Fixed(_))
            | (logical_type @ (LogicalType::ZonedTimestamp | LogicalType::Json), AvroType::String)
            | (logical_type @ LogicalType::VariableScaleDecimal, AvroType::Record(_)) => logical_type,
            _ => LogicalType::Plain,
        };
        let branch_names = if let AvroType::Union(branches) = &avro_type { branch_names(branches) } else { Vec::new() };
        let precision = json["precision"].as_u64();
        Ok(Arc::new(Self { avro_type, logical_type, precision, name: name.to_owned(), branch_names, nodes, depth }))
    }

    pub fn is_null(&self) -> bool {
        matches!(self.avro_type, AvroType::Null)
    }

    /// A few bytes could claim billions of these.
    fn takes_no_bytes(&self) -> bool {
        match &self.avro_type {
            AvroType::Null | AvroType::Fixed(0) => true,
            AvroType::Record(fields) => fields.iter().all(|(_, field)| field.takes_no_bytes()),
            _ => false,
        }
    }

    /// The type of a column that holds such values.
    pub fn data_type(&self, names_branches: bool) -> Type {
        match (self.logical_type, &self.avro_type) {
            (LogicalType::Date, _) => Type::Date,
            (LogicalType::Time(_), _) => Type::Time,
            (LogicalType::Timestamp { utc: false, .. }, _) => Type::Timestamp,
            (LogicalType::Timestamp { .. } | LogicalType::ZonedTimestamp, _) => Type::TimestampTz,
            (LogicalType::Decimal(scale @ 0..=38), _) => {
                let precision = self.precision.unwrap_or(38).clamp(scale.max(1) as u64, 38);
                Type::Decimal { precision: precision as u8, scale: scale as i8 }
            }
            (LogicalType::Decimal(_) | LogicalType::VariableScaleDecimal, _) => Type::Text,
            (LogicalType::Json, _) => Type::Json,
            (_, AvroType::Boolean) => Type::Boolean,
            (_, AvroType::Int) => Type::Int32,
            (_, AvroType::Long) => Type::Int64,
            (_, AvroType::Float) => Type::Float32,
            (_, AvroType::Double) => Type::Float64,
            (_, AvroType::Bytes | AvroType::Fixed(_)) => Type::Bytes,
            (_, AvroType::Null | AvroType::String | AvroType::Enum(_)) => Type::Text,
            (_, AvroType::Array(item)) => Type::Array(Box::new(item.data_type(names_branches))),
            (_, AvroType::Map(value)) => Type::Map(Box::new(Type::Text), Box::new(value.data_type(names_branches))),
            (_, AvroType::Record(fields)) if fields.is_empty() => Type::Json,
            (_, AvroType::Record(fields)) => Type::Struct(
                fields.iter().map(|(name, field)| (name.clone(), field.data_type(names_branches))).collect(),
            ),
            (_, AvroType::Union(branches)) if names_branches && !self.branch_names.is_empty() => {
                let present = self.branch_names.iter().zip(branches).filter(|(_, branch)| !branch.is_null());
                Type::Struct(present.map(|(name, branch)| (name.clone(), branch.data_type(true))).collect())
            }
            (_, AvroType::Union(branches)) => {
                let mut present = branches.iter().filter(|branch| !branch.is_null());
                if let (Some(only), None) = (present.next(), present.next()) {
                    only.data_type(names_branches)
                } else {
                    Type::Text
                }
            }
        }
    }
}
