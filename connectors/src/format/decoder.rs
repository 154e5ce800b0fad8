//! Turns a batch of records into rows, and names the records that cannot be read.

use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_schema::SchemaRef;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Error, Result, bail};

use super::fields::StructBuilder;
use super::writers::{WriterSchemas, newest};
use super::{Format, FormatKind, Registry, avro, csv, json, protobuf, raw};

/// What a good record does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RecordEffect {
    Put,
    Delete,
    /// It has no row.
    Nothing,
}

/// What a batch of records held.
#[derive(Debug)]
pub struct Decoded {
    /// At most one row for each record, in their order.
    pub rows: RecordBatch,
    /// The place of each row's record.
    pub records: Vec<u32>,
    /// Whether each row is a delete, which holds the row as it was. Empty without Debezium's envelope.
    pub deletes: Vec<bool>,
    /// The places of the records that cannot be read, in order, and why not.
    pub bad: Vec<(usize, Error)>,
}

enum FormatDecoder {
    Json(json::JsonDecoder),
    Avro(WriterSchemas<avro::AvroSchema>),
    /// With the name of the message that records must be.
    Protobuf(WriterSchemas<protobuf::ProtobufSchema>, Option<String>),
    Csv(csv::CsvDecoder),
    Raw,
}

/// Reads records of one format as rows of given columns.
pub struct Decoder {
    reader: FormatDecoder,
    rows: Rows,
}

struct Rows {
    fields: StructBuilder,
    schema: SchemaRef,
    is_debezium: bool,
}

impl Decoder {
    /// Fails if no record of this format could fit the columns.
    pub fn new(format: &Format, columns: &[Column], registry: Option<Arc<Registry>>) -> Result<Self> {
        let named = columns.iter().map(|column| (column.name.as_str(), &column.kind));
        let fields = StructBuilder::new("column", named, format.conversion);
        let (reader, written) = match format.format_kind {
            FormatKind::Json => (FormatDecoder::Json(json::JsonDecoder::new(format, &fields)), None),
            FormatKind::Csv => (FormatDecoder::Csv(csv::CsvDecoder::new(format.delimiter)), None),
            FormatKind::Raw => raw::check(format, columns).map(|()| (FormatDecoder::Raw, None))?,
            FormatKind::Avro => {
                let writers = WriterSchemas::new(format, registry)?;
                let written = writers.inline().map(avro::AvroSchema::data_type);
                (FormatDecoder::Avro(writers), written)
            }
            FormatKind::Protobuf => {
                let writers = WriterSchemas::<protobuf::ProtobufSchema>::new(format, registry)?;
                let written = writers.inline().map(|layout| layout.data_type(format.message.as_deref())).transpose()?;
                (FormatDecoder::Protobuf(writers, format.message.clone()), written)
            }
        };
        // An inline schema never changes, so such a source would give rows of NULLs for ever.
        if let Some(Type::Struct(written)) = written.map(|record| row_of(format, record)).transpose()?
            && !columns.is_empty()
            && !written.iter().any(|(name, _)| fields.has(name))
        {
            let names: Vec<_> = written.into_iter().map(|(name, _)| name).collect();
            bail!(Invalid, "no column is named like a field of the schema, which has {:.200}", names.join(", "));
        }
        Ok(Self { reader, rows: Rows { fields, schema: Column::to_arrow(columns), is_debezium: format.is_debezium() } })
    }

    /// Reads each record on its own.
    ///
    /// An error is the registry's outage or refusal. Then no record has been judged: try the same ones again.
    pub async fn decode(&mut self, records: &[&[u8]]) -> Result<Decoded> {
        let (rows, count) = (&mut self.rows, records.len());
        match &mut self.reader {
            FormatDecoder::Json(reader) => rows.collect(count, |place, fields| reader.read(records[place], fields)),
            FormatDecoder::Csv(reader) => rows.collect(count, |place, fields| reader.read(records[place], fields)),
            FormatDecoder::Raw => rows.collect(count, |place, fields| raw::read(records[place], fields)),
            FormatDecoder::Avro(writers) => {
                writers.learn(records).await?;
                let (batch, is_debezium) = (avro::AvroBatch::read(writers, records), rows.is_debezium);
                rows.collect(count, |place, fields| batch.datum(place)?.read(fields, is_debezium))
            }
            FormatDecoder::Protobuf(writers, message) => {
                writers.learn(records).await?;
                rows.collect(count, |place, fields| protobuf::read(writers, message.as_deref(), records[place], fields))
            }
        }
    }
}

impl Rows {
    /// Lets `read` add each record's row, and takes back what a bad one has added.
    fn collect(
        &mut self,
        count: usize,
        mut read: impl FnMut(usize, &mut StructBuilder) -> Result<RecordEffect>,
    ) -> Result<Decoded> {
        let (mut records, mut deletes, mut bad) = (Vec::with_capacity(count), Vec::new(), Vec::new());
        for place in 0..count {
            match read(place, &mut self.fields) {
                Ok(RecordEffect::Nothing) => {}
                Ok(effect) => {
                    records.push(place as u32);
                    deletes.extend(self.is_debezium.then_some(effect == RecordEffect::Delete));
                }
                Err(error) => {
                    self.fields.truncate(records.len());
                    bad.push((place, error));
                }
            }
        }
        let options = RecordBatchOptions::new().with_row_count(Some(records.len()));
        let rows = RecordBatch::try_new_with_options(self.schema.clone(), self.fields.finish()?, &options)?;
        Ok(Decoded { rows, records, deletes, bad })
    }
}

/// The type of the row in a record of this type.
fn row_of(format: &Format, record: Type) -> Result<Type> {
    if !format.is_debezium() {
        return Ok(record);
    }
    if let Type::Struct(fields) = record
        && let Some((_, row @ Type::Struct(_))) = fields.into_iter().find(|(name, _)| name == "after")
    {
        return Ok(row);
    }
    bail!(Invalid, "the schema has no record called \"after\", so it is not Debezium's envelope")
}

/// The columns of a subject's newest schema, or of the row in its Debezium envelope. An inline schema comes first.
///
/// All may be NULL, as a later schema may lack any of them.
pub async fn columns_of(format: &Format, registry: &Registry, subject: &str) -> Result<Vec<Column>> {
    let record = match format.format_kind {
        FormatKind::Avro => newest::<avro::AvroSchema>(format, registry, subject).await?.data_type(),
        FormatKind::Protobuf => {
            newest::<protobuf::ProtobufSchema>(format, registry, subject).await?.data_type(format.message.as_deref())?
        }
        _ => bail!(Invalid, "{format} has no schema to take columns from; list them"),
    };
    match row_of(format, record)? {
        Type::Struct(fields) => Ok(fields.into_iter().map(|(name, kind)| Column::new(name, kind, true)).collect()),
        kind => bail!(Invalid, "the schema is a single {kind} with no name; list one column for it"),
    }
}
