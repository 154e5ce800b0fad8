//! A result that is being sent. It is computed as the client takes it, and encoded a slice at a time.

use arrow_array::RecordBatch;
use arrow_schema::Schema;
use bytes::BufMut;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use ticklane_core::schema::size_in_bytes;
use ticklane_sql::{PgType, Reservation, Rows};

use super::copy::{BINARY_HEADER, BINARY_TRAILER, CopyFormat, Layout};
use super::encode::Encoder;
use super::failure::{Answer, refuse};
use super::wire::{Wire, put_text};

const COLUMNS_MAX: usize = i16::MAX as usize;
/// How much is encoded at a time, between which the thread serves others.
const SLICE_BYTES: usize = 64 << 10;
const SLICE_VALUES: usize = 8192;
/// How many times its own size a slice takes while it is encoded and sent.
const ENCODING_COPIES: usize = 8;

/// Whether values are binary: for none, for all, or for each.
#[derive(Clone, Default)]
pub struct Formats(Vec<u16>);

impl Formats {
    pub fn new(codes: Vec<u16>) -> Answer<Self> {
        match codes.iter().find(|&&code| code > 1) {
            Some(code) => Err(refuse!(PROTOCOL, "{code} is no format of values")),
            None => Ok(Self(codes)),
        }
    }

    pub fn check_count(&self, values: usize) -> Answer<()> {
        match self.0.len() {
            count if count > 1 && count != values => {
                Err(refuse!(PROTOCOL, "there are {count} formats for {values} values"))
            }
            _ => Ok(()),
        }
    }

    pub fn is_binary(&self, index: usize) -> bool {
        self.0.get(index).or(self.0.first()) == Some(&1)
    }
}

/// The columns of a result.
pub struct Description {
    names: Vec<String>,
    pub types: Vec<PgType>,
}

impl Description {
    pub fn of(schema: &Schema) -> Answer<Self> {
        if schema.fields().len() > COLUMNS_MAX {
            return Err(refuse!(LIMIT, "a result may have {COLUMNS_MAX} columns"));
        }
        let (names, types) =
            schema.fields().iter().map(|field| (field.name().clone(), PgType::of_field(field))).unzip();
        Ok(Self { names, types })
    }

    pub fn send(&self, wire: &mut Wire, formats: &Formats) -> Answer<()> {
        formats.check_count(self.types.len())?;
        wire.send(b'T', |out| {
            out.put_u16(self.types.len() as u16);
            for (index, (name, pg_type)) in self.names.iter().zip(&self.types).enumerate() {
                put_text(out, name);
                // The table and the column that it comes from are not known.
                out.put_bytes(0, 6);
                out.put_u32(pg_type.oid());
                out.put_i16(pg_type.length());
                out.put_i32(pg_type.modifier);
                out.put_u16(formats.is_binary(index).into());
            }
        });
        Ok(())
    }
}

/// Writes the message of one row.
type PutRow<'a> = &'a (dyn Fn(&[Encoder], usize, &mut Vec<u8>) -> Answer<()> + Sync);

pub struct Cursor {
    pub description: Description,
    batches: BoxStream<'static, ticklane_core::Result<RecordBatch>>,
    /// What is left of the current batch.
    unsent: Option<RecordBatch>,
    encoding: Reservation,
    /// Whether it is a `TAIL`, whose rows must not wait for more.
    pub is_endless: bool,
}

fn put_values(encoders: &[Encoder], row: usize, formats: &Formats, out: &mut Vec<u8>) -> Answer<()> {
    out.put_u16(encoders.len() as u16);
    encoders.iter().enumerate().try_for_each(|(index, encoder)| encoder.put(row, formats.is_binary(index), out))
}

impl Cursor {
    pub fn new(Rows { schema, batches }: Rows, encoding: Reservation) -> Answer<Self> {
        let batches = batches.fuse().boxed();
        Ok(Self { description: Description::of(&schema)?, batches, unsent: None, encoding, is_endless: false })
    }

    /// Sends up to `rows_max` rows, and then says whether the result has ended.
    pub async fn send(&mut self, wire: &mut Wire, formats: &Formats, rows_max: usize) -> Answer<()> {
        formats.check_count(self.description.types.len())?;
        let put_row = |encoders: &[Encoder], row, out: &mut Vec<u8>| put_values(encoders, row, formats, out);
        match self.send_rows(wire, b'D', &put_row, rows_max).await? {
            sent if sent == rows_max => wire.send_empty(b's'),
            sent => wire.complete(&format!("SELECT {sent}")),
        }
        Ok(())
    }

    /// Sends all rows as the data of a `COPY`.
    pub async fn copy(&mut self, wire: &mut Wire, format: &CopyFormat) -> Answer<()> {
        start_copy(wire, b'H', format, self.description.types.len());
        if format.has_header {
            wire.send(b'd', |out| {
                for (index, name) in self.description.names.iter().enumerate() {
                    out.extend((index > 0).then_some(format.delimiter()));
                    format.put_value(name.as_bytes(), out);
                }
                out.push(b'\n');
            });
        }
        let sent = if format.layout == Layout::Binary {
            // Clients take each message for a row, so the header goes with the first.
            let header = parking_lot::Mutex::new(&BINARY_HEADER[..]);
            let binary = Formats(vec![1]);
            let put_row = |encoders: &[Encoder], row, out: &mut Vec<u8>| {
                out.extend_from_slice(std::mem::take(&mut *header.lock()));
                put_values(encoders, row, &binary, out)
            };
            let sent = self.send_rows(wire, b'd', &put_row, usize::MAX).await?;
            wire.send(b'd', |out| out.extend(header.lock().iter().chain(&BINARY_TRAILER)));
            sent
        } else {
            let put_row = |encoders: &[Encoder], row, out: &mut Vec<u8>| put_line(encoders, row, format, out);
            self.send_rows(wire, b'd', &put_row, usize::MAX).await?
        };
        wire.send_empty(b'c');
        wire.complete(&format!("COPY {sent}"));
        Ok(())
    }

    async fn send_rows(&mut self, wire: &mut Wire, tag: u8, put_row: PutRow<'_>, rows_max: usize) -> Answer<usize> {
        let mut sent = 0;
        while sent < rows_max
            && let Some(batch) = self.next_batch(wire).await?
        {
            let values_max = SLICE_VALUES.div_ceil(batch.num_columns().max(1));
            let mut slice = batch.slice(0, batch.num_rows().min(rows_max - sent).min(values_max));
            while slice.num_rows() > 1 && size_in_bytes(&slice) > SLICE_BYTES {
                slice = slice.slice(0, slice.num_rows() / 2);
            }
            let rows = slice.num_rows();
            self.unsent = (rows < batch.num_rows()).then(|| batch.slice(rows, batch.num_rows() - rows));
            wire.watch(self.encoding.grow(ENCODING_COPIES * size_in_bytes(&slice))).await?;
            let columns = slice.columns().iter().zip(&self.description.types);
            let encoders =
                columns.map(|(column, &pg_type)| Encoder::new(column, pg_type)).collect::<Answer<Vec<_>>>()?;
            (0..rows).try_for_each(|row| wire.try_send(tag, |out| put_row(&encoders, row, out)))?;
            sent += rows;
            wire.flush_if_full().await?;
            self.encoding.shrink(usize::MAX);
            if self.unsent.is_some() {
                tokio::task::yield_now().await;
            }
        }
        Ok(sent)
    }

    async fn next_batch(&mut self, wire: &mut Wire) -> Answer<Option<RecordBatch>> {
        if let Some(batch) = self.unsent.take() {
            return Ok(Some(batch));
        }
        if self.is_endless {
            if let Some(batch) = self.batches.try_next().now_or_never() {
                return Ok(batch?);
            }
            wire.flush().await?;
        }
        wire.watch(self.batches.try_next()).await
    }
}

fn put_line(encoders: &[Encoder], row: usize, format: &CopyFormat, out: &mut Vec<u8>) -> Answer<()> {
    let mut text = Vec::new();
    for (index, encoder) in encoders.iter().enumerate() {
        out.extend((index > 0).then_some(format.delimiter()));
        if encoder.is_null(row) {
            out.extend_from_slice(format.null());
        } else {
            text.clear();
            encoder.text(row, &mut text)?;
            format.put_value(&text, out);
        }
    }
    out.push(b'\n');
    Ok(())
}

/// Tells the client that the data of a `COPY` comes next. `tag` says in which direction.
pub fn start_copy(wire: &mut Wire, tag: u8, format: &CopyFormat, columns: usize) {
    let code = u8::from(format.layout == Layout::Binary);
    wire.send(tag, |out| {
        out.put_u8(code);
        out.put_u16(columns as u16);
        (0..columns as u16).for_each(|_| out.put_u16(code.into()));
    });
}
