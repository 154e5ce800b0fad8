//! Decodes a batch of Kafka records into Arrow rows, and reports each record that cannot be decoded.
//!
//! A record gives the same row, or the same error, in whatever batch it comes.

use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_schema::SchemaRef;
use ticklane_core::message::SchemaHashes;
use ticklane_core::projection::Projection;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Error, Result, bail};

use super::avro::{self, AvroSchema};
use super::csv::CsvDecoder;
use super::effect::RecordEffect;
use super::json::JsonDecoder;
use super::options::{FormatKind, RecordFormat};
use super::protobuf::{self, ProtobufSchema};
use super::raw;
use super::registry::SchemaRegistry;
use super::values::StructBuilder;
use super::writer_schemas::{SchemaLookups, WriterSchemas, latest_schema};

/// The rows and the errors that a batch of records gave.
#[derive(Debug)]
pub struct DecodedBatch {
    /// At most one row for each record, in the records' order.
    pub rows: RecordBatch,
    /// For each row, the index of its record.
    pub records: Vec<u32>,
    /// For each row, whether it is a delete, which holds the row as it was. Empty without Debezium's envelope.
    pub deletes: Vec<bool>,
    /// The row and the column of each value that is NULL because Debezium has left it out as unchanged.
    pub unchanged: Vec<(usize, usize)>,
    /// The index of each record that cannot be decoded, in order, with the cause.
    pub bad: Vec<(usize, Error)>,
    /// What the registry has said of the schemas that the records name.
    pub schemas: SchemaLookups,
}

/// Decodes the keys or the values of Kafka records into rows of given columns.
pub struct RecordDecoder {
    format: FormatDecoder,
    batch: BatchBuilder,
}

enum FormatDecoder {
    Json(JsonDecoder),
    Avro { schemas: WriterSchemas<AvroSchema>, names_branches: bool },
    Protobuf { schemas: WriterSchemas<ProtobufSchema>, message: Option<String> },
    Csv(CsvDecoder),
    Raw,
}

impl RecordDecoder {
    /// Fails if no record of this format could fit the columns.
    pub fn new(format: &RecordFormat, columns: &[Column], registry: Option<Arc<SchemaRegistry>>) -> Result<Self> {
        let named_types = columns.iter().map(|column| (column.name.as_str(), &column.data_type));
        let mut fields = StructBuilder::new("column", named_types, format.conversion);
        for (name, unit) in &format.column_units {
            if let Some(builder) = fields.field_mut(name) {
                builder.set_timestamp_unit(*unit);
            }
        }
        let decoder = match format.kind {
            FormatKind::Json => FormatDecoder::Json(JsonDecoder::new(format, &fields)),
            FormatKind::Csv => FormatDecoder::Csv(CsvDecoder::new(format.delimiter)),
            FormatKind::Raw => {
                raw::check_columns(format, columns)?;
                FormatDecoder::Raw
            }
            FormatKind::Avro => {
                let schemas = WriterSchemas::<AvroSchema>::new(format, registry)?;
                if let Some(schema) = schemas.inline() {
                    check_inline_schema(format, schema.data_type(format.names_branches), &fields)?;
                }
                FormatDecoder::Avro { schemas, names_branches: format.names_branches }
            }
            FormatKind::Protobuf => {
                let schemas = WriterSchemas::<ProtobufSchema>::new(format, registry)?;
                if let Some(schema) = schemas.inline() {
                    check_inline_schema(format, schema.data_type(format.message.as_deref())?, &fields)?;
                }
                FormatDecoder::Protobuf { schemas, message: format.message.clone() }
            }
        };
        let batch = BatchBuilder { fields, schema: Column::to_arrow(columns), is_debezium: format.is_debezium() };
        Ok(Self { format: decoder, batch })
    }

    /// Skips the columns and fields outside `projection`. They are NULL, and no value of theirs makes a record bad.
    pub fn project(&mut self, projection: &Projection) {
        self.batch.fields.project(projection);
    }

    /// Makes a column NULL in Debezium's deletes, whatever they hold for it.
    pub fn ignore_in_deletes(&mut self, column: &str) {
        if let Some(builder) = self.batch.fields.field_mut(column) {
            builder.is_read_by_deletes = false;
        }
    }

    /// Makes a record bad if it names a schema in the registry that is not among `schemas`.
    pub fn limit_schemas(&mut self, limit: Option<&SchemaHashes>) {
        match &mut self.format {
            FormatDecoder::Avro { schemas, .. } => schemas.limit_to(limit),
            FormatDecoder::Protobuf { schemas, .. } => schemas.limit_to(limit),
            FormatDecoder::Json(_) | FormatDecoder::Csv(_) | FormatDecoder::Raw => {}
        }
    }

    /// Decodes each record on its own.
    ///
    /// It fails only if the schema registry is unavailable, denies access, or has a schema that cannot be compiled. No
    /// record has then been decoded, so retry with the same ones.
    pub async fn decode(&mut self, records: &[&[u8]]) -> Result<DecodedBatch> {
        let batch = &mut self.batch;
        let count = records.len();
        match &mut self.format {
            FormatDecoder::Json(json) => batch.build(count, |index, fields| json.decode(records[index], fields)),
            FormatDecoder::Csv(csv) => batch.build(count, |index, fields| csv.decode(records[index], fields)),
            FormatDecoder::Raw => batch.build(count, |index, fields| raw::decode(records[index], fields)),
            FormatDecoder::Avro { schemas, names_branches } => {
                let lookups = schemas.fetch_for(records).await?;
                let is_debezium = batch.is_debezium;
                let decoded = batch.build(count, |index, row| {
                    avro::decode(schemas, records[index], is_debezium, *names_branches, row)
                });
                Ok(DecodedBatch { schemas: lookups, ..decoded? })
            }
            FormatDecoder::Protobuf { schemas, message } => {
                let lookups = schemas.fetch_for(records).await?;
                let message = message.as_deref();
                let decoded = batch.build(count, |index, row| protobuf::decode(schemas, message, records[index], row));
                Ok(DecodedBatch { schemas: lookups, ..decoded? })
            }
        }
    }
}

struct BatchBuilder {
    fields: StructBuilder,
    schema: SchemaRef,
    is_debezium: bool,
}

impl BatchBuilder {
    /// Lets `decode` append the row of each of `count` records, and rolls back what a bad record has appended.
    fn build(
        &mut self,
        count: usize,
        mut decode: impl FnMut(usize, &mut StructBuilder) -> Result<RecordEffect>,
    ) -> Result<DecodedBatch> {
        let mut records = Vec::with_capacity(count);
        let mut deletes = Vec::new();
        let mut bad = Vec::new();
        for index in 0..count {
            match decode(index, &mut self.fields) {
                Ok(RecordEffect::Nothing) => {}
                Ok(effect) => {
                    records.push(index as u32);
                    if self.is_debezium {
                        deletes.push(effect == RecordEffect::Delete);
                    }
                }
                Err(error) => {
                    self.fields.truncate(records.len());
                    bad.push((index, error));
                }
            }
        }
        let unchanged = self.fields.take_unchanged();
        let options = RecordBatchOptions::new().with_row_count(Some(records.len()));
        let rows = RecordBatch::try_new_with_options(self.schema.clone(), self.fields.finish()?, &options)?;
        Ok(DecodedBatch { rows, records, deletes, unchanged, bad, schemas: SchemaLookups::default() })
    }
}

/// An inline schema never changes, so if it names no column, the source would give rows of NULLs forever.
fn check_inline_schema(format: &RecordFormat, record_type: Type, columns: &StructBuilder) -> Result<()> {
    let Type::Struct(fields) = row_type(format, record_type)? else { return Ok(()) };
    if columns.width() > 0 && !fields.iter().any(|(name, _)| columns.has_field(name)) {
        let names: Vec<_> = fields.into_iter().map(|(name, _)| name).collect();
        bail!(Invalid, "no column is named like a field of the schema, which has {:.200}", names.join(", "));
    }
    Ok(())
}

/// The type of the row in a record of this type.
fn row_type(format: &RecordFormat, record_type: Type) -> Result<Type> {
    if !format.is_debezium() {
        return Ok(record_type);
    }
    if let Type::Struct(fields) = record_type
        && let Some((_, row @ Type::Struct(_))) = fields.into_iter().find(|(name, _)| name == "after")
    {
        return Ok(row);
    }
    bail!(Invalid, "the schema has no record called \"after\", so it is not Debezium's envelope")
}

/// The columns of the format's inline schema, or else of a subject's latest one. With Debezium's envelope, they are
/// those of the row in it.
///
/// All are nullable, as a later schema may lack any of them.
pub async fn columns_from_schema(
    format: &RecordFormat,
    registry: &SchemaRegistry,
    subject: &str,
) -> Result<Vec<Column>> {
    let record_type = match format.kind {
        FormatKind::Avro => {
            latest_schema::<AvroSchema>(format, registry, subject).await?.data_type(format.names_branches)
        }
        FormatKind::Protobuf => {
            latest_schema::<ProtobufSchema>(format, registry, subject).await?.data_type(format.message.as_deref())?
        }
        _ => bail!(Invalid, "{format} has no schema to take columns from; list them"),
    };
    match row_type(format, record_type)? {
        Type::Struct(fields) => Ok(fields.into_iter().map(|(name, field)| Column::new(name, field, true)).collect()),
        other => bail!(Invalid, "the schema is a single {other} with no name; list one column for it"),
    }
}
