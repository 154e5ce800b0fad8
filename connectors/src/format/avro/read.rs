//! Reads Avro records with arrow-avro.
//!
//! That reader checks text, enums and decimals only when a whole batch is flushed, and cannot say which record was
//! at fault. So it gets a schema of the same bytes that has none of those, and each value is checked on its way into
//! a column, and only if there is one for it.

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
use crate::format::meaning::LogicalType;
use crate::format::registry::SchemaSource;
use crate::format::scalar::Scalar;
use crate::format::tree::Datum;
use crate::format::writers::{WriterSchema, WriterSchemas};

/// One writer's schema.
pub(in crate::format) struct AvroSchema {
    root: Arc<SchemaNode>,
    /// A record of one field, in the plainest types that have the root's bytes.
    plain: String,
    /// A decoder that holds nothing.
    spare: Mutex<Option<Decoder>>,
}

impl WriterSchema for AvroSchema {
    const KIND: &str = "AVRO";

    fn parse(schema: &SchemaSource) -> Result<Self> {
        let (root, mut names) = (schema::parse(schema)?, 0);
        let plain = record([plain(&root, &mut names)], &mut names).to_string();
        let layout = Self { root, plain, spare: Mutex::default() };
        *layout.spare.lock() = Some(layout.decoder()?);
        Ok(layout)
    }
}

fn record(fields: impl IntoIterator<Item = Value>, names: &mut usize) -> Value {
    let fields = fields
        .into_iter()
        .enumerate()
        .map(|(place, data_type)| json!({"name": format!("f{place}"), "type": data_type}));
    *names += 1;
    json!({"type": "record", "name": format!("t{names}"), "fields": fields.collect::<Value>()})
}

fn plain(node: &SchemaNode, names: &mut usize) -> Value {
    match &node.avro_type {
        AvroType::Null => record([], names),
        AvroType::Boolean => json!("boolean"),
        AvroType::Int | AvroType::Enum(_) => json!("int"),
        AvroType::Long => json!("long"),
        AvroType::Float => json!("float"),
        AvroType::Double => json!("double"),
        AvroType::Bytes | AvroType::String => json!("bytes"),
        AvroType::Fixed(size) => {
            *names += 1;
            json!({"type": "fixed", "name": format!("t{names}"), "size": size})
        }
        AvroType::Array(item) => json!({"type": "array", "items": plain(item, names)}),
        AvroType::Map(value) => json!({"type": "array", "items": record([json!("bytes"), plain(value, names)], names)}),
        AvroType::Record(fields) => record(Vec::from_iter(fields.iter().map(|(_, field)| plain(field, names))), names),
        // In records of their own, branches stay apart, and one with null is held to its two indexes like any other.
        AvroType::Union(branches) => branches.iter().map(|branch| record([plain(branch, names)], names)).collect(),
    }
}

impl AvroSchema {
    /// The type of a whole record.
    pub fn data_type(&self) -> Type {
        self.root.data_type()
    }

    fn decoder(&self) -> Result<Decoder> {
        if let Some(spare) = self.spare.lock().take() {
            return Ok(spare);
        }
        let mut store = SchemaStore::new_with_type(FingerprintAlgorithm::Id);
        store.set(Fingerprint::Id(0), ArrowAvroSchema::new(self.plain.clone()))?;
        let builder = ReaderBuilder::new().with_writer_schema_store(store).with_batch_size(usize::MAX);
        Ok(builder.with_decoder_mode(DecoderMode::UnframedDatum).build_decoder()?)
    }

    /// Reads records up to the first that is broken. Gives a row for each before it, and what is wrong with it.
    fn read_run(&self, records: &[(usize, &[u8])]) -> Result<(Option<RecordBatch>, Option<Error>)> {
        let mut decoder = self.decoder()?;
        for (good, (_, body)) in records.iter().enumerate() {
            let error = match decoder.decode(body) {
                Ok(read) if read == body.len() => continue,
                Ok(read) => err!(Invalid, "{} bytes follow the end of the Avro value", body.len() - read),
                Err(error) => broken(error),
            };
            // The decoder holds a part of that record, so a new one reads those before it again.
            let rows = if good > 0 { self.read_run(&records[..good])?.0 } else { None };
            return Ok((rows, Some(error)));
        }
        let rows = decoder.flush().map_err(broken)?;
        *self.spare.lock() = Some(decoder);
        Ok((rows, None))
    }
}

fn broken(error: AvroError) -> Error {
    match error {
        AvroError::EOF(_) => err!(Invalid, "it ends in the middle of the Avro value"),
        other => err!(Invalid, "it is not Avro of its schema: {other}"),
    }
}

/// A batch of records, taken apart.
pub(in crate::format) struct AvroBatch<'a>(Vec<Result<(&'a SchemaNode, ArrayRef, usize)>>);

impl<'a> AvroBatch<'a> {
    pub fn read(writers: &'a WriterSchemas<AvroSchema>, records: &[&[u8]]) -> Self {
        // Versions of a schema mingle while producers are upgraded, and each version is read in one go.
        let mut by_id: HashMap<u32, Vec<(usize, &[u8])>> = HashMap::new();
        let mut found = Vec::with_capacity(records.len());
        for (place, record) in records.iter().enumerate() {
            match writers.split(record) {
                Ok((id, body)) => by_id.entry(id).or_default().push((place, body)),
                Err(error) => found.push((place, Err(error))),
            }
        }
        for (id, records) in by_id {
            let mut rest = &records[..];
            while !rest.is_empty() {
                let known = found.len();
                match writers.get(id).and_then(|layout| Ok((layout, layout.read_run(rest)?))) {
                    Ok((layout, (rows, failure))) => {
                        let values = rows.iter().flat_map(|rows| (0..rows.num_rows()).map(|row| (rows.column(0), row)));
                        let values = values.map(|(values, row)| Ok((&*layout.root, values.clone(), row)));
                        found.extend(rest.iter().map(|record| record.0).zip(values.chain(failure.map(Err))));
                    }
                    Err(error) => found.extend(rest.iter().map(|record| (record.0, Err(error.clone())))),
                }
                rest = &rest[found.len() - known..];
            }
        }
        found.sort_by_key(|(place, _)| *place);
        Self(found.into_iter().map(|(_, value)| value).collect())
    }

    pub fn datum(&self, place: usize) -> Result<Datum<'_>> {
        match &self.0[place] {
            Ok((node, values, row)) => Ok(datum(node, values, *row)),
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
    let plain = match &node.avro_type {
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
            let symbol = symbol.and_then(|place| symbols.get(place));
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
            let (union, branch) = (values.as_union(), values.as_union().type_id(row));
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
    Datum::Leaf(node.logical_type.apply(plain))
}
