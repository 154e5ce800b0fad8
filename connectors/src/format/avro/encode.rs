//! Encodes rows as Avro with arrow-avro, under a schema that follows from the columns.
//!
//! A field that may be NULL has the default null, so that adding such a column is a change that registries allow.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_avro::errors::AvroError;
use arrow_avro::schema::SCHEMA_METADATA_KEY;
use arrow_avro::writer::format::AvroBinaryFormat;
use arrow_avro::writer::{EncodedRows, Encoder, WriterBuilder};
use arrow_cast::cast;
use arrow_schema::SchemaRef;
use serde_json::{Value, json};
use ticklane_core::schema::{Column, Type, quote};
use ticklane_core::{Error, Result, bail, err};

use crate::format::options::RecordFormat;
use crate::format::writer_schemas::check_field_name;

pub(in crate::format) struct AvroEncoder {
    pub schema: String,
    /// The columns in types that Avro has.
    arrow: SchemaRef,
    encoder: Encoder,
}

impl AvroEncoder {
    /// With Debezium's envelope, `columns` are the envelope's.
    pub fn new(format: &RecordFormat, columns: &[Column]) -> Result<Self> {
        let column = |column: &Column| Column::new(&column.name, avro_compatible(&column.data_type), column.nullable);
        let columns: Vec<_> = columns.iter().map(column).collect();
        let mut names = RecordNames::default();
        let mut schema = if format.is_debezium() {
            let row = names.schema(&columns[0].data_type, "Value")?;
            let fields = [
                field("before", row, true),
                field("after", json!("Value"), true),
                field("op", json!("string"), false),
                field("ts_ms", json!("long"), true),
            ];
            json!({"type": "record", "name": "Envelope", "fields": fields})
        } else {
            let fields = columns.iter().map(|column| (&column.name, &column.data_type, column.nullable));
            names.record(if format.is_key { "Key" } else { "Value" }, fields)?
        };
        schema["namespace"] = json!("ticklane");
        let schema = schema.to_string();

        let arrow = Arc::unwrap_or_clone(Column::to_arrow(&columns));
        let arrow = arrow.with_metadata(HashMap::from([(SCHEMA_METADATA_KEY.to_owned(), schema.clone())]));
        let encoder = WriterBuilder::new(arrow).build_encoder::<AvroBinaryFormat>().map_err(encode_error)?;
        Ok(Self { schema, arrow: encoder.schema(), encoder })
    }

    pub fn encode(&mut self, rows: &RecordBatch) -> Result<EncodedRows> {
        let columns = rows.columns().iter().zip(self.arrow.fields());
        let columns = columns.map(|(values, field)| cast(values, field.data_type())).collect::<Result<_, _>>()?;
        self.encoder.encode(&RecordBatch::try_new(self.arrow.clone(), columns)?).map_err(encode_error)?;
        Ok(self.encoder.flush())
    }
}

fn encode_error(error: AvroError) -> Error {
    err!(Invalid, "the rows cannot be written as Avro: {error}")
}

/// The nearest type that Avro has and that loses nothing.
fn avro_compatible(data_type: &Type) -> Type {
    let boxed = |data_type: &Type| Box::new(avro_compatible(data_type));
    match data_type {
        Type::Uuid => Type::Text,
        Type::UInt64 => Type::Decimal { precision: 20, scale: 0 },
        Type::Array(item) => Type::Array(boxed(item)),
        Type::Map(key, value) if key.to_arrow().is_integer() => Type::Map(Box::new(Type::Text), boxed(value)),
        Type::Map(key, value) => Type::Map(key.clone(), boxed(value)),
        Type::Struct(fields) => {
            Type::Struct(fields.iter().map(|(name, data_type)| (name.clone(), avro_compatible(data_type))).collect())
        }
        other => other.clone(),
    }
}

fn field(name: &str, schema: Value, nullable: bool) -> Value {
    if nullable {
        json!({"name": name, "type": ["null", schema], "default": null})
    } else {
        json!({"name": name, "type": schema})
    }
}

/// The names that records have been given.
#[derive(Default)]
struct RecordNames(HashSet<String>);

impl RecordNames {
    fn record<'a>(&mut self, name: &str, fields: impl Iterator<Item = (&'a String, &'a Type, bool)>) -> Result<Value> {
        let mut name = name.to_owned();
        while self.0.contains(&name) {
            name.push('_');
        }
        self.0.insert(name.clone());
        let fields = fields.map(|(member, data_type, nullable)| {
            check_field_name(member)?;
            let schema =
                self.schema(data_type, &format!("{name}_{member}")).map_err(|error| error.at(quote(member)))?;
            Ok(field(member, schema, nullable))
        });
        Ok(json!({"type": "record", "name": name, "fields": fields.collect::<Result<Value>>()?}))
    }

    /// The schema of a type. A record within it is called `name`.
    fn schema(&mut self, data_type: &Type, name: &str) -> Result<Value> {
        let logical = |base: &str, logical_type: &str| json!({"type": base, "logicalType": logical_type});
        Ok(match data_type {
            Type::Boolean => json!("boolean"),
            Type::Int8 | Type::Int16 | Type::Int32 | Type::UInt8 | Type::UInt16 => json!("int"),
            Type::Int64 | Type::UInt32 | Type::UInt64 => json!("long"),
            Type::Float32 => json!("float"),
            Type::Float64 => json!("double"),
            Type::Decimal { precision, scale } => {
                json!({"type": "bytes", "logicalType": "decimal", "precision": precision, "scale": scale})
            }
            Type::Text | Type::Uuid => json!("string"),
            Type::Json => json!({"type": "string", "connect.name": "io.debezium.data.Json"}),
            Type::Bytes => json!("bytes"),
            Type::Date => logical("int", "date"),
            Type::Time => logical("long", "time-micros"),
            Type::Timestamp => logical("long", "local-timestamp-micros"),
            Type::TimestampTz => logical("long", "timestamp-micros"),
            Type::Vector(_) => json!({"type": "array", "items": "float"}),
            Type::Array(item) => json!({"type": "array", "items": ["null", self.schema(item, name)?]}),
            Type::Map(key, value) if **key == Type::Text => {
                json!({"type": "map", "values": ["null", self.schema(value, name)?]})
            }
            Type::Map(..) => bail!(Invalid, "Avro has no {data_type}; a map's keys must be text or integers"),
            Type::Struct(fields) => {
                self.record(name, fields.iter().map(|(name, data_type)| (name, data_type, true)))?
            }
        })
    }
}
