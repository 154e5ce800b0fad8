//! Decodes Avro records with arrow-avro.
//!
//! That decoder checks text, enums and decimals only when a whole batch is flushed, and cannot say which record was at
//! fault. So it gets a *physical schema*, which has the same bytes but none of those types. Each value is then checked
//! as it is appended to its column, and only if it has one.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type, Int32Type, Int64Type};
use arrow_array::{ArrayRef, RecordBatch};
use arrow_avro::errors::AvroError;
use arrow_avro::reader::{Decoder, DecoderMode, ReaderBuilder};
use arrow_avro::schema::{AvroSchema as ArrowAvroSchema, Fingerprint, FingerprintAlgorithm, SchemaStore};
use parking_lot::Mutex;
use serde_json::{Value, json};
use ticklane_core::schema::Type;
use ticklane_core::{Error, Result, bail, err};

use super::schema::{self, AvroType, SchemaNode};
use crate::format::datum::Datum;
use crate::format::registry::SchemaSource;
use crate::format::values::{LogicalType, Scalar};
use crate::format::writer_schemas::{WriterSchema, WriterSchemas};

/// A writer's schema.
pub(in crate::format) struct AvroSchema {
    root: Arc<SchemaNode>,
    /// A record of one field, in the simplest types that have the root's bytes.
    physical_schema: String,
    /// A decoder with no buffered rows, kept for the next batch.
    idle_decoder: Mutex<Option<Decoder>>,
}

impl WriterSchema for AvroSchema {
    const KIND: &str = "AVRO";

    fn parse(schema: &SchemaSource) -> Result<Self> {
        let root = schema::parse(schema)?;
        let mut type_count = 0;
        let physical_schema = record_schema([physical_schema(&root, &mut type_count)], &mut type_count).to_string();
        let schema = Self { root, physical_schema, idle_decoder: Mutex::default() };
        *schema.idle_decoder.lock() = Some(schema.decoder()?);
        Ok(schema)
    }
}

/// A record type with these field types. `type_count` makes its name unique.
fn record_schema(fields: impl IntoIterator<Item = Value>, type_count: &mut usize) -> Value {
    let fields = fields
        .into_iter()
        .enumerate()
        .map(|(index, data_type)| json!({"name": format!("f{index}"), "type": data_type}));
    *type_count += 1;
    json!({"type": "record", "name": format!("t{type_count}"), "fields": fields.collect::<Value>()})
}

fn physical_schema(node: &SchemaNode, type_count: &mut usize) -> Value {
    match &node.avro_type {
        AvroType::Null => record_schema([], type_count),
        AvroType::Boolean => json!("boolean"),
        AvroType::Int | AvroType::Enum(_) => json!("int"),
        AvroType::Long => json!("long"),
        AvroType::Float => json!("float"),
        AvroType::Double => json!("double"),
        AvroType::Bytes | AvroType::String => json!("bytes"),
        AvroType::Fixed(size) => {
            *type_count += 1;
            json!({"type": "fixed", "name": format!("t{type_count}"), "size": size})
        }
        AvroType::Array(item) => json!({"type": "array", "items": physical_schema(item, type_count)}),
        AvroType::Map(value) => {
            let entry = record_schema([json!("bytes"), physical_schema(value, type_count)], type_count);
            json!({"type": "array", "items": entry})
        }
        AvroType::Record(fields) => {
            let fields: Vec<_> = fields.iter().map(|(_, field)| physical_schema(field, type_count)).collect();
            record_schema(fields, type_count)
        }
        // In records of their own, branches stay apart, and one with null is held to its two indexes like any other.
        AvroType::Union(branches) => {
            branches.iter().map(|branch| record_schema([physical_schema(branch, type_count)], type_count)).collect()
        }
    }
}

impl AvroSchema {
    /// The type of a whole record.
    pub fn data_type(&self) -> Type {
        self.root.data_type()
    }

    fn decoder(&self) -> Result<Decoder> {
        if let Some(idle_decoder) = self.idle_decoder.lock().take() {
            return Ok(idle_decoder);
        }
        let mut store = SchemaStore::new_with_type(FingerprintAlgorithm::Id);
        store.set(Fingerprint::Id(0), ArrowAvroSchema::new(self.physical_schema.clone()))?;
        let builder = ReaderBuilder::new().with_writer_schema_store(store).with_batch_size(usize::MAX);
        Ok(builder.with_decoder_mode(DecoderMode::UnframedDatum).build_decoder()?)
    }

    /// Decodes records up to the first malformed one.
    fn decode_run(&self, records: &[RecordBody]) -> Result<DecodedRun> {
        let mut decoder = self.decoder()?;
        for (good, RecordBody { body, .. }) in records.iter().enumerate() {
            let error = match decoder.decode(body) {
                Ok(read) if read == body.len() => continue,
                Ok(read) => err!(Invalid, "{} bytes follow the end of the Avro value", body.len() - read),
                Err(error) => decode_error(error),
            };
            // The decoder holds a part of that record, so a new one reads those before it again.
            let rows = if good > 0 { self.decode_run(&records[..good])?.rows } else { None };
            return Ok(DecodedRun { rows, error: Some(error) });
        }
        let rows = decoder.flush().map_err(decode_error)?;
        *self.idle_decoder.lock() = Some(decoder);
        Ok(DecodedRun { rows, error: None })
    }
}

/// A record without its header.
struct RecordBody<'a> {
    /// Its index in the batch.
    index: usize,
    body: &'a [u8],
}

struct DecodedRun {
    /// A row for each record before the malformed one.
    rows: Option<RecordBatch>,
    /// What is wrong with the malformed record, if there is one.
    error: Option<Error>,
}

fn decode_error(error: AvroError) -> Error {
    match error {
        AvroError::EOF(_) => err!(Invalid, "it ends in the middle of the Avro value"),
        other => err!(Invalid, "it is not Avro of its schema: {other}"),
    }
}

/// One decoded record: a row of an array in the physical schema.
struct DecodedValue<'a> {
    node: &'a SchemaNode,
    values: ArrayRef,
    row: usize,
}

/// The outcome of decoding each record of a batch.
pub(in crate::format) struct AvroBatch<'a>(Vec<Result<DecodedValue<'a>>>);

impl<'a> AvroBatch<'a> {
    pub fn decode(schemas: &'a WriterSchemas<AvroSchema>, records: &[&[u8]]) -> Self {
        // Versions of a schema are interleaved while producers are upgraded, and each version is decoded in one go.
        let mut by_id: HashMap<u32, Vec<RecordBody>> = HashMap::new();
        let mut outcomes = Vec::with_capacity(records.len());
        for (index, record) in records.iter().enumerate() {
            match schemas.split_header(record) {
                Ok((id, body)) => by_id.entry(id).or_default().push(RecordBody { index, body }),
                Err(error) => outcomes.push((index, Err(error))),
            }
        }
        for (id, records) in by_id {
            let mut rest = &records[..];
            while !rest.is_empty() {
                let before = outcomes.len();
                let indexes = rest.iter().map(|record| record.index);
                match schemas.get(id).and_then(|schema| Ok((&*schema.root, schema.decode_run(rest)?))) {
                    Ok((node, run)) => {
                        let values = run.rows.iter().flat_map(|rows| {
                            (0..rows.num_rows())
                                .map(|row| Ok(DecodedValue { node, values: rows.column(0).clone(), row }))
                        });
                        outcomes.extend(indexes.zip(values.chain(run.error.map(Err))));
                    }
                    Err(error) => outcomes.extend(indexes.map(|index| (index, Err(error.clone())))),
                }
                rest = &rest[outcomes.len() - before..];
            }
        }
        outcomes.sort_by_key(|(index, _)| *index);
        Self(outcomes.into_iter().map(|(_, outcome)| outcome).collect())
    }

    pub fn datum(&self, index: usize) -> Result<Datum<'_>> {
        match &self.0[index] {
            Ok(DecodedValue { node, values, row }) => Ok(datum(node, values, *row)),
            Err(error) => bail!(Invalid, "{error}"),
        }
    }
}

fn text(values: &ArrayRef, row: usize) -> Scalar<'_> {
    str::from_utf8(values.as_binary::<i32>().value(row))
        .map_or(Scalar::Unrepresentable("text that is not UTF-8"), Scalar::Text)
}

fn datum<'a>(node: &'a SchemaNode, values: &'a ArrayRef, row: usize) -> Datum<'a> {
    let items = || {
        let lists = values.as_list::<i32>();
        (lists.values(), lists.value_offsets()[row] as usize..lists.value_offsets()[row + 1] as usize)
    };
    let value = match &node.avro_type {
        AvroType::Null => Scalar::Null,
        AvroType::Boolean => Scalar::Boolean(values.as_boolean().value(row)),
        AvroType::Int => Scalar::Integer(values.as_primitive::<Int32Type>().value(row).into()),
        AvroType::Long => Scalar::Integer(values.as_primitive::<Int64Type>().value(row).into()),
        AvroType::Float => Scalar::Real(values.as_primitive::<Float32Type>().value(row)),
        AvroType::Double => Scalar::Double(values.as_primitive::<Float64Type>().value(row)),
        AvroType::Bytes => Scalar::Bytes(values.as_binary::<i32>().value(row)),
        AvroType::Fixed(_) => Scalar::Bytes(values.as_fixed_size_binary().value(row)),
        AvroType::String => text(values, row),
        AvroType::Enum(symbols) => {
            let symbol = usize::try_from(values.as_primitive::<Int32Type>().value(row)).ok();
            let symbol = symbol.and_then(|index| symbols.get(index));
            symbol.map_or(Scalar::Unrepresentable("a symbol that its enum lacks"), |symbol| Scalar::Text(symbol))
        }
        AvroType::Array(item) => {
            let (values, rows) = items();
            return Datum::List(rows.map(|row| datum(item, values, row)).collect());
        }
        AvroType::Map(value) => {
            let (entries, rows) = items();
            let entries = entries.as_struct();
            let entry = |row| (text(entries.column(0), row), datum(value, entries.column(1), row));
            return Datum::Map(rows.map(entry).collect());
        }
        AvroType::Union(branches) => {
            let union = values.as_union();
            let branch = union.type_id(row);
            return datum(
                &branches[branch as usize],
                union.child(branch).as_struct().column(0),
                union.value_offset(row),
            );
        }
        AvroType::Record(fields) => {
            let fields = fields.iter().zip(values.as_struct().columns());
            let record =
                Datum::Record(fields.map(|((name, node), values)| (&**name, datum(node, values, row))).collect());
            return if node.logical_type == LogicalType::VariableScaleDecimal { record.into_decimal() } else { record };
        }
    };
    Datum::Scalar(node.logical_type.apply(value))
}
