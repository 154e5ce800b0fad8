//! Turns rows into records. The same rows always give the same bytes.

use std::sync::Arc;

use arrow_array::{Array, BinaryArray, RecordBatch};
use arrow_buffer::{NullBuffer, OffsetBuffer};
use ticklane_core::schema::Column;
use ticklane_core::{Result, bail, err};

use super::writers::{WriterSchema as _, frame};
use super::{Format, FormatKind, Registry, avro, csv, debezium, json, protobuf, raw};

enum FormatEncoder {
    Json,
    Avro(Box<avro::AvroEncoder>),
    /// With the text of its schema.
    Protobuf(String),
    Csv,
    Raw,
}

/// Writes rows of given columns as records of one format.
pub struct Encoder {
    format: Format,
    /// Those of a record: with an envelope, the envelope's.
    columns: Vec<Column>,
    writer: FormatEncoder,
    /// Where the schema is yet to be registered, and under which subject.
    unregistered: Option<(Arc<Registry>, String)>,
    /// What each record starts with.
    frame: Vec<u8>,
}

impl Encoder {
    /// Fails if the format cannot express the columns. It calls nothing.
    pub fn new(format: &Format, columns: &[Column], registry: Option<Arc<Registry>>, subject: &str) -> Result<Self> {
        if format.schema.is_some() || format.message.is_some() || format.conversion.base64_decimals {
            let prefix = format.prefix();
            bail!(Invalid, "{prefix}schema, {prefix}message and {prefix}decimal_encoding are only for reading");
        }
        let columns = if format.is_debezium() { debezium::envelope(columns) } else { columns.to_vec() };
        let writer = match format.format_kind {
            FormatKind::Json => FormatEncoder::Json,
            FormatKind::Avro => FormatEncoder::Avro(Box::new(avro::AvroEncoder::new(format, &columns)?)),
            FormatKind::Protobuf => FormatEncoder::Protobuf(protobuf::schema_of(format, &columns)?),
            FormatKind::Csv => FormatEncoder::Csv,
            FormatKind::Raw => raw::check(format, &columns).map(|()| FormatEncoder::Raw)?,
        };
        let unregistered = match (&writer, registry) {
            (FormatEncoder::Json | FormatEncoder::Csv | FormatEncoder::Raw, _) => None,
            (_, Some(registry)) => Some((registry, subject.to_owned())),
            (_, None) => bail!(Invalid, "{format} needs a schema registry, from which readers get the schema"),
        };
        Ok(Self { format: format.clone(), columns, writer, unregistered, frame: Vec::new() })
    }

    /// Registers the schema, if the format has one. It must have succeeded before rows are encoded.
    pub async fn prepare(&mut self) -> Result<()> {
        let Some((registry, subject)) = &self.unregistered else { return Ok(()) };
        let (kind, schema, indexes) = match &self.writer {
            FormatEncoder::Avro(writer) => (avro::AvroSchema::KIND, &writer.schema, None),
            FormatEncoder::Protobuf(schema) => (protobuf::ProtobufSchema::KIND, schema, Some(protobuf::FIRST_MESSAGE)),
            FormatEncoder::Json | FormatEncoder::Csv | FormatEncoder::Raw => return Ok(()),
        };
        let id = registry.register(subject, kind, schema).await;
        self.frame = frame(id.map_err(|error| error.at(format_args!("cannot register subject '{subject}'")))?);
        self.frame.extend(indexes);
        self.unregistered = None;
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
    /// Both batches have a row for each change. That of a side which the change lacks is ignored.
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

    fn write(&mut self, rows: &RecordBatch) -> Result<BinaryArray> {
        let (columns, arrays, frame, count) = (&self.columns, rows.columns(), &self.frame, rows.num_rows());
        if !columns.iter().map(|column| column.kind.to_arrow()).eq(arrays.iter().map(|a| a.data_type().clone())) {
            bail!(Internal, "the rows to encode do not have the encoder's columns");
        }
        if self.unregistered.is_some() {
            bail!(Internal, "rows cannot be encoded before their schema is registered");
        }
        let named = || columns.iter().map(|column| (column.name.as_str(), &column.kind)).zip(arrays);
        let (mut write, nulls): (json::Write, _) = match &mut self.writer {
            FormatEncoder::Json => (json::row_writer(named(), self.format.conversion.timestamp_unit)?, None),
            FormatEncoder::Csv => (csv::writer(&self.format, columns, arrays)?, None),
            FormatEncoder::Raw => (raw::writer(&columns[0].kind, &arrays[0]), arrays[0].nulls().cloned()),
            FormatEncoder::Avro(writer) => {
                let bodies = writer.write(rows)?;
                let write = move |row: usize, out: &mut Vec<u8>| {
                    out.extend_from_slice(frame);
                    out.extend_from_slice(&bodies.bytes()[bodies.offsets()[row]..bodies.offsets()[row + 1]]);
                };
                (Box::new(write), None)
            }
            FormatEncoder::Protobuf(_) => {
                return records(count, None, |row, out| {
                    out.extend_from_slice(frame);
                    protobuf::write(named(), row, out)
                });
            }
        };
        records(count, nulls, |row, out| {
            write(row, out);
            Ok(())
        })
    }
}

/// The records that `write` appends, one for each row.
fn records(
    rows: usize,
    nulls: Option<NullBuffer>,
    mut write: impl FnMut(usize, &mut Vec<u8>) -> Result<()>,
) -> Result<BinaryArray> {
    const SAMPLE_ROWS: usize = 64;
    const GUESS_BYTES_MAX: usize = 16 << 20;
    let (mut ends, mut bytes) = (Vec::with_capacity(rows + 1), Vec::new());
    ends.push(0);
    for row in 0..rows {
        if row == SAMPLE_ROWS {
            bytes.reserve((bytes.len() / SAMPLE_ROWS * rows * 5 / 4).min(GUESS_BYTES_MAX));
        }
        write(row, &mut bytes)?;
        ends.push(i32::try_from(bytes.len()).map_err(|_| err!(Invalid, "a batch of records exceeds 2 GB"))?);
    }
    Ok(BinaryArray::try_new(OffsetBuffer::new(ends.into()), bytes.into(), nulls)?)
}
