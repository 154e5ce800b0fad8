//! An Avro schema with its names resolved, and the columns that would hold it.
//!
//! Schemas come from other people, so one that could make a small record cost much time or memory is refused.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;
use ticklane_core::schema::Type;
use ticklane_core::{Result, bail, err};

use crate::format::meaning::Meaning;
use crate::format::registry::Schema;
use crate::format::scalar::Unit;

const DEPTH_MAX: usize = 24;
const NODES_MAX: usize = 50_000;

pub(super) struct Node {
    pub shape: Shape,
    pub meaning: Meaning,
    precision: Option<u64>,
    /// With every name written out: how many nodes this is, and how deep.
    nodes: usize,
    depth: usize,
}

pub(super) enum Shape {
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
    Array(Arc<Node>),
    Map(Arc<Node>),
    Record(Vec<(String, Arc<Node>)>),
    Union(Vec<Arc<Node>>),
}

/// The types that have a name, by their full names. One that is still being defined has no node.
#[derive(Default)]
struct Names(HashMap<String, Option<Arc<Node>>>);

pub(super) fn parse(schema: &Schema) -> Result<Arc<Node>> {
    let json = |text: &str| serde_json::from_str::<Value>(text).map_err(|e| err!(Invalid, "it is not JSON: {e}"));
    let mut names = Names::default();
    let mut waiting = schema.references.iter().rev().map(|(_, text)| json(text)).collect::<Result<Vec<_>>>()?;
    // References come in no order, and each can be read once those that it needs have been.
    while !waiting.is_empty() {
        let (before, mut failure) = (waiting.len(), None);
        waiting.retain(|reference| names.parse(reference, "").map_err(|error| failure = Some(error)).is_err());
        names.0.retain(|_, node| node.is_some());
        if let Some(error) = failure.filter(|_| waiting.len() == before) {
            return Err(error.at("a schema that it refers to"));
        }
    }
    names.parse(&json(&schema.text)?, "")
}

impl Names {
    fn parse(&mut self, json: &Value, namespace: &str) -> Result<Arc<Node>> {
        let lacks = |what: &str| err!(Invalid, "a type lacks its \"{what}\", as in {:.60}", json.to_string());
        let list = |what: &str| json[what].as_array().ok_or_else(|| lacks(what));
        let kind = match json {
            Value::String(name) => name,
            Value::Array(branches) => {
                let branches = branches.iter().map(|branch| self.parse(branch, namespace)).collect::<Result<_>>()?;
                return Node::new(Shape::Union(branches), json);
            }
            _ => match json.get("type").ok_or_else(|| lacks("type"))? {
                Value::String(name) => name,
                inner => return self.parse(inner, namespace),
            },
        };
        let is_named = json.is_object() && ["record", "error", "enum", "fixed"].contains(&kind.as_str());
        let name = is_named.then(|| json["name"].as_str().ok_or_else(|| lacks("name"))).transpose()?;
        let name = name.map(|name| full_name(name, json["namespace"].as_str().unwrap_or(namespace)));
        let shape = match (kind.as_str(), &name) {
            ("null", _) => Shape::Null,
            ("boolean", _) => Shape::Boolean,
            ("int", _) => Shape::Int,
            ("long", _) => Shape::Long,
            ("float", _) => Shape::Float,
            ("double", _) => Shape::Double,
            ("bytes", _) => Shape::Bytes,
            ("string", _) => Shape::String,
            ("array", _) => Shape::Array(self.parse(json.get("items").ok_or_else(|| lacks("items"))?, namespace)?),
            ("map", _) => Shape::Map(self.parse(json.get("values").ok_or_else(|| lacks("values"))?, namespace)?),
            ("fixed", Some(_)) => Shape::Fixed(json["size"].as_u64().ok_or_else(|| lacks("size"))?),
            ("enum", Some(_)) => {
                let symbols = list("symbols")?.iter().map(|symbol| symbol.as_str().map(str::to_owned));
                Shape::Enum(symbols.collect::<Option<_>>().ok_or_else(|| lacks("symbols"))?)
            }
            (_, Some(name)) => {
                self.0.insert(name.clone(), None);
                let namespace = name.rsplit_once('.').map_or("", |(namespace, _)| namespace);
                let field = |field: &Value| {
                    let name = field["name"].as_str().ok_or_else(|| lacks("fields' names"))?;
                    let kind = field.get("type").ok_or_else(|| lacks("fields' types"))?;
                    Ok((name.to_owned(), self.parse(kind, namespace)?))
                };
                Shape::Record(list("fields")?.iter().map(field).collect::<Result<_>>()?)
            }
            (_, None) => {
                return match self.0.get(&full_name(kind, namespace)).or(self.0.get(kind)) {
                    Some(Some(node)) => Ok(node.clone()),
                    Some(None) => bail!(Invalid, "the type {kind:.100} holds itself, and such a schema cannot be read"),
                    None => bail!(Invalid, "the type {kind:.100} is not defined"),
                };
            }
        };
        let node = Node::new(shape, json)?;
        self.0.extend(name.map(|name| (name, Some(node.clone()))));
        Ok(node)
    }
}

fn full_name(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") }
}

fn meaning(json: &Value) -> Meaning {
    let timestamp = |unit, utc| Meaning::Timestamp { unit, utc };
    match json["logicalType"].as_str() {
        Some("date") => Meaning::Date,
        Some("time-millis") => Meaning::Time(Unit::Millis),
        Some("time-micros") => Meaning::Time(Unit::Micros),
        Some("timestamp-millis") => timestamp(Unit::Millis, true),
        Some("timestamp-micros") => timestamp(Unit::Micros, true),
        Some("timestamp-nanos") => timestamp(Unit::Nanos, true),
        Some("local-timestamp-millis") => timestamp(Unit::Millis, false),
        Some("local-timestamp-micros") => timestamp(Unit::Micros, false),
        Some("local-timestamp-nanos") => timestamp(Unit::Nanos, false),
        Some("decimal") => Meaning::Decimal(json["scale"].as_i64().unwrap_or(0)),
        _ => {
            let scale = json["connect.parameters"]["scale"].as_str().and_then(|scale| scale.parse().ok());
            Meaning::of_connect(json["connect.name"].as_str().unwrap_or_default(), scale)
        }
    }
}

impl Node {
    fn new(shape: Shape, json: &Value) -> Result<Arc<Self>> {
        let children: Vec<_> = match &shape {
            Shape::Array(item) if item.takes_no_bytes() => bail!(Invalid, "an array's items hold nothing"),
            Shape::Union(branches) if !(1..=127).contains(&branches.len()) => {
                bail!(Invalid, "a union must have 1 to 127 branches")
            }
            Shape::Array(child) | Shape::Map(child) => vec![child],
            Shape::Record(fields) => fields.iter().map(|(_, child)| child).collect(),
            Shape::Union(branches) => branches.iter().collect(),
            _ => Vec::new(),
        };
        let nodes = 1 + children.iter().map(|child| child.nodes).sum::<usize>();
        let depth = 1 + children.iter().map(|child| child.depth).max().unwrap_or(0);
        if nodes > NODES_MAX || depth > DEPTH_MAX {
            bail!(Invalid, "it has over {NODES_MAX} types, or nests them over {DEPTH_MAX} deep");
        }
        // As Avro prescribes, a meaning that does not suit its type is ignored.
        let meaning = match (meaning(json), &shape) {
            (meaning @ (Meaning::Date | Meaning::Time(_) | Meaning::Timestamp { .. }), Shape::Int | Shape::Long)
            | (meaning @ Meaning::Decimal(_), Shape::Bytes | Shape::Fixed(_))
            | (meaning @ (Meaning::Zoned | Meaning::Json), Shape::String)
            | (meaning @ Meaning::ScaledDecimal, Shape::Record(_)) => meaning,
            _ => Meaning::Plain,
        };
        Ok(Arc::new(Self { shape, meaning, precision: json["precision"].as_u64(), nodes, depth }))
    }

    /// A few bytes could claim billions of these.
    fn takes_no_bytes(&self) -> bool {
        match &self.shape {
            Shape::Null | Shape::Fixed(0) => true,
            Shape::Record(fields) => fields.iter().all(|(_, field)| field.takes_no_bytes()),
            _ => false,
        }
    }

    /// The type of a column that holds such values.
    pub fn kind(&self) -> Type {
        match (self.meaning, &self.shape) {
            (Meaning::Date, _) => Type::Date,
            (Meaning::Time(_), _) => Type::Time,
            (Meaning::Timestamp { utc: false, .. }, _) => Type::Timestamp,
            (Meaning::Timestamp { .. } | Meaning::Zoned, _) => Type::TimestampTz,
            (Meaning::Decimal(scale @ 0..=38), _) => {
                let precision = self.precision.unwrap_or(38).clamp(scale.max(1) as u64, 38);
                Type::Decimal { precision: precision as u8, scale: scale as i8 }
            }
            (Meaning::Decimal(_) | Meaning::ScaledDecimal, _) => Type::Text,
            (Meaning::Json, _) => Type::Json,
            (_, Shape::Boolean) => Type::Boolean,
            (_, Shape::Int) => Type::Int32,
            (_, Shape::Long) => Type::Int64,
            (_, Shape::Float) => Type::Float32,
            (_, Shape::Double) => Type::Float64,
            (_, Shape::Bytes | Shape::Fixed(_)) => Type::Bytes,
            (_, Shape::Null | Shape::String | Shape::Enum(_)) => Type::Text,
            (_, Shape::Array(item)) => Type::Array(Box::new(item.kind())),
            (_, Shape::Map(value)) => Type::Map(Box::new(Type::Text), Box::new(value.kind())),
            (_, Shape::Record(fields)) if fields.is_empty() => Type::Json,
            (_, Shape::Record(fields)) => {
                Type::Struct(fields.iter().map(|(name, field)| (name.clone(), field.kind())).collect())
            }
            (_, Shape::Union(branches)) => {
                let mut present = branches.iter().filter(|branch| !matches!(branch.shape, Shape::Null));
                if let (Some(only), None) = (present.next(), present.next()) { only.kind() } else { Type::Text }
            }
        }
    }
}
