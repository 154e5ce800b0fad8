//! Encodes Arrow rows as Kafka records. The same rows always give the same bytes.

use std::sync::Arc;

use arrow_array::{Array, BinaryArray, RecordBatch};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use ticklane_core::schema::Column;
use ticklane_core::{Result, bail, err};

use super::options::{FormatKind, RecordFormat};
use super::registry::SchemaRegistry;
use super::values::ValueWriter;
use super::writer_schemas::{WriterSchema as _, confluent_header};
use super::{avro, csv, debezium, json, protobuf, raw};

enum FormatEncoder {
    Json,
    Avro(Box<avro::AvroEncoder>),
    /// With the text of its schema.
    Protobuf(String),
    Csv,
    Raw,
}

/// Encodes rows of given columns as the keys or the values of Kafka records.
pub struct RecordEncoder {
    format: RecordFormat,
    /// The columns of a record. With an envelope, they are the envelope's.
    columns: Vec<Column>,
    encoder: FormatEncoder,
    /// `None` once the schema is registered, or if the format has none.
    pending_registration: Option<Registration>,
    /// The bytes that each record starts with.
    header: Vec<u8>,
}

struct Registration {
    registry: Arc<SchemaRegistry>,
    subject: String,
}

impl RecordEncoder {
    /// Fails if the format cannot express the columns. It does no I/O.
    pub fn new(
        format: &RecordFormat,
        columns: &[Column],
        registry: Option<Arc<SchemaRegistry>>,
        subject: &str,
    ) -> Result<Self> {
        if format.schema.is_some() || format.message.is_some() || format.conversion.has_base64_decimals {
            let prefix = format.prefix();
            bail!(Invalid, "{prefix}schema, {prefix}message and {prefix}decimal_encoding are only for reading");
        }
        if !format.column_units.is_empty() || format.names_branches {
            let prefix = format.prefix();
            bail!(Invalid, "{prefix}unions, and a {prefix}timestamp_unit for one column, are only for reading");
        }
        let columns = if format.is_debezium() { debezium::envelope(columns) } else { columns.to_vec() };
        let encoder = match format.kind {
            FormatKind::Json => FormatEncoder::Json,
            FormatKind::Avro => FormatEncoder::Avro(Box::new(avro::AvroEncoder::new(format, &columns)?)),
            FormatKind::Protobuf => FormatEncoder::Protobuf(protobuf::schema_for(format, &columns)?),
            FormatKind::Csv => FormatEncoder::Csv,
            FormatKind::Raw => {
                raw::check_columns(format, &columns)?;
                FormatEncoder::Raw
            }
        };
        let pending_registration = match (&encoder, registry) {
            (FormatEncoder::Json | FormatEncoder::Csv | FormatEncoder::Raw, _) => None,
            (_, Some(registry)) => Some(Registration { registry, subject: subject.to_owned() }),
            (_, None) => bail!(Invalid, "{format} needs a schema registry, from which readers get the schema"),
        };
        Ok(Self { format: format.clone(), columns, encoder, pending_registration, header: Vec::new() })
    }

    /// Registers the schema, if the format has one. It must have succeeded before rows are encoded.
    pub async fn prepare(&mut self) -> Result<()> {
        let Some(Registration { registry, subject }) = &self.pending_registration else { return Ok(()) };
        let (kind, schema, indexes) = match &self.encoder {
            FormatEncoder::Avro(encoder) => (avro::AvroSchema::KIND, &encoder.schema, None),
            FormatEncoder::Protobuf(schema) => (protobuf::ProtobufSchema::KIND, schema, Some(protobuf::FIRST_MESSAGE)),
            FormatEncoder::Json | FormatEncoder::Csv | FormatEncoder::Raw => return Ok(()),
        };
        let id = registry.register(subject, kind, schema).await;
        self.header =
            confluent_header(id.map_err(|error| error.at(format_args!("cannot register subject '{subject}'")))?);
        self.header.extend(indexes);
        self.pending_registration = None;
        Ok(())
    }

    /// One record for each row. Only a raw NULL gives a null record.
    pub fn encode(&mut self, rows: &RecordBatch) -> Result<BinaryArray> {
        if self.format.is_debezium() {
            bail!(Internal, "Debezium's envelope holds changes, not rows");
        }
        self.write(rows)
    }

    /// One record in Debezium's envelope for each of `ops`, which are `c`, `u` or `d`.
    ///
    /// Both batches have a row for each change. The `before` of a create and the `after` of a delete are ignored.
    pub fn encode_changes(
        &mut self,
        before: &RecordBatch,
        after: &RecordBatch,
        ops: &[u8],
        ts_ms: i64,
    ) -> Result<BinaryArray> {
        if !self.format.is_debezium() {
            bail!(Internal, "only Debezium's envelope holds changes");
        }
        self.write(&debezium::wrap(&self.columns, before, after, ops, ts_ms)?)
    }

    /// Whether a row can give NULL in place of a record.
    pub(crate) fn can_give_null(&self) -> bool {
        matches!(self.encoder, FormatEncoder::Raw) && self.columns[0].nullable
    }

    fn write(&mut self, rows: &RecordBatch) -> Result<BinaryArray> {
        let columns = &self.columns;
        let arrays = rows.columns();
        let header = &self.header;
        let count = rows.num_rows();
        if !columns.iter().map(|column| column.data_type.to_arrow()).eq(arrays.iter().map(|a| a.data_type().clone())) {
            bail!(Internal, "the rows to encode do not have the encoder's columns");
        }
        if self.pending_registration.is_some() {
            bail!(Internal, "rows cannot be encoded before their schema is registered");
        }
        let named = || columns.iter().map(|column| (column.name.as_str(), &column.data_type)).zip(arrays);
        let nulls = if matches!(self.encoder, FormatEncoder::Raw) { arrays[0].nulls().cloned() } else { None };
        let mut write: ValueWriter = match &mut self.encoder {
            FormatEncoder::Json => json::row_writer(named(), self.format.conversion.timestamp_unit)?,
            FormatEncoder::Csv => csv::row_writer(&self.format, columns, arrays)?,
            FormatEncoder::Raw => raw::value_writer(&columns[0].data_type, &arrays[0]),
            FormatEncoder::Avro(encoder) => {
                let bodies = encoder.encode(rows)?;
                let write = move |row: usize, out: &mut Vec<u8>| {
                    out.extend_from_slice(header);
                    out.extend_from_slice(&bodies.bytes()[bodies.offsets()[row]..bodies.offsets()[row + 1]]);
                };
                Box::new(write)
            }
            FormatEncoder::Protobuf(_) => {
                return collect_records(count, None, |row, out| {
                    out.extend_from_slice(header);
                    protobuf::encode(named(), row, out)
                });
            }
        };
        collect_records(count, nulls, |row, out| {
            write(row, out);
            Ok(())
        })
    }
}

/// The records that `write` appends, one for each row.
fn collect_records(
    rows: usize,
    nulls: Option<NullBuffer>,
    mut write: impl FnMut(usize, &mut Vec<u8>) -> Result<()>,
) -> Result<BinaryArray> {
    const SAMPLE_ROWS: usize = 64;
    const RESERVED_BYTES_MAX: usize = 16 << 20;
    let mut offsets = Vec::with_capacity(rows + 1);
    let mut bytes = Vec::new();
    offsets.push(0);
    for row in 0..rows {
        if row == SAMPLE_ROWS {
            // The first rows predict the size of all.
            bytes.reserve((bytes.len() / SAMPLE_ROWS * rows * 5 / 4).min(RESERVED_BYTES_MAX));
        }
        write(row, &mut bytes)?;
        offsets.push(i32::try_from(bytes.len()).map_err(|_| err!(Invalid, "a batch of records exceeds 2 GB"))?);
    }
    Ok(BinaryArray::try_new(OffsetBuffer::new(offsets.into()), bytes.into(), nulls)?)
}
