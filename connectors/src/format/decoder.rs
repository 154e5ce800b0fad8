//! Turns a batch of records into rows, and names the records that cannot be read.

use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_schema::SchemaRef;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Error, Result, bail};

use super::fields::Fields;
use super::writers::{Writers, newest};
use super::{Encoding, Format, Registry, avro, csv, json, protobuf, raw};

/// What a good record does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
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

enum Reader {
    Json(json::Reader),
    Avro(Writers<avro::Layout>),
    /// With the name of the message that records must be.
    Protobuf(Writers<protobuf::Layout>, Option<String>),
    Csv(csv::Reader),
    Raw,
}

/// Reads records of one format as rows of given columns.
pub struct Decoder {
    reader: Reader,
    rows: Rows,
}

struct Rows {
    fields: Fields,
    schema: SchemaRef,
    is_debezium: bool,
}

impl Decoder {
    /// Fails if no record of this format could fit the columns.
    pub fn new(format: &Format, columns: &[Column], registry: Option<Arc<Registry>>) -> Result<Self> {
        let named = columns.iter().map(|column| (column.name.as_str(), &column.kind));
        let fields = Fields::new("column", named, format.rules);
        let (reader, written) = match format.encoding {
            Encoding::Json => (Reader::Json(json::Reader::new(format, &fields)), None),
            Encoding::Csv => (Reader::Csv(csv::Reader::new(format.delimiter)), None),
            Encoding::Raw => raw::check(format, columns).map(|()| (Reader::Raw, None))?,
            Encoding::Avro => {
                let writers = Writers::new(format, registry)?;
                let written = writers.inline().map(avro::Layout::kind);
                (Reader::Avro(writers), written)
            }
            Encoding::Protobuf => {
                let writers = Writers::<protobuf::Layout>::new(format, registry)?;
                let written = writers.inline().map(|layout| layout.kind(format.message.as_deref())).transpose()?;
                (Reader::Protobuf(writers, format.message.clone()), written)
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
            Reader::Json(reader) => rows.collect(count, |place, fields| reader.read(records[place], fields)),
            Reader::Csv(reader) => rows.collect(count, |place, fields| reader.read(records[place], fields)),
            Reader::Raw => rows.collect(count, |place, fields| raw::read(records[place], fields)),
            Reader::Avro(writers) => {
                writers.learn(records).await?;
                let (batch, is_debezium) = (avro::Batch::read(writers, records), rows.is_debezium);
                rows.collect(count, |place, fields| batch.tree(place)?.read(fields, is_debezium))
            }
            Reader::Protobuf(writers, message) => {
                writers.learn(records).await?;
                rows.collect(count, |place, fields| protobuf::read(writers, message.as_deref(), records[place], fields))
            }
        }
    }
}

impl Rows {
    /// Lets `read` add each record's row, and takes back what a bad one has added.
    fn collect(&mut self, count: usize, mut read: impl FnMut(usize, &mut Fields) -> Result<Effect>) -> Result<Decoded> {
        let (mut records, mut deletes, mut bad) = (Vec::with_capacity(count), Vec::new(), Vec::new());
        for place in 0..count {
            match read(place, &mut self.fields) {
                Ok(Effect::Nothing) => {}
                Ok(effect) => {
                    records.push(place as u32);
                    deletes.extend(self.is_debezium.then_some(effect == Effect::Delete));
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
    let record = match format.encoding {
        Encoding::Avro => newest::<avro::Layout>(format, registry, subject).await?.kind(),
        Encoding::Protobuf => {
            newest::<protobuf::Layout>(format, registry, subject).await?.kind(format.message.as_deref())?
        }
        _ => bail!(Invalid, "{format} has no schema to take columns from; list them"),
    };
    match row_of(format, record)? {
        Type::Struct(fields) => Ok(fields.into_iter().map(|(name, kind)| Column::new(name, kind, true)).collect()),
        kind => bail!(Invalid, "the schema is a single {kind} with no name; list one column for it"),
    }
}
