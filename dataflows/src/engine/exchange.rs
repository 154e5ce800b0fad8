//! What travels along timely's edges, and how it gets to other workers.
//!
//! Between threads nothing is copied. Between processes, columns go as Arrow IPC and Rust values as MessagePack.

use std::sync::{Arc, OnceLock};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Int64Array, RecordBatch};
use arrow_schema::{DataType, Field, Schema};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_core::batch::{ChangeBatch, Origins, Target};
use ticklane_core::message::{from_msgpack, write_msgpack};
use ticklane_core::placement::{Partitioner, WorkerIndex};
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, bail, err, ipc};
use timely::Accountable;
use timely::communication::Push;
use timely::dataflow::channels::pushers::exchange::Distributor;
use timely::dataflow::channels::{ContainerBytes, Message, Stamp};

use super::threads::or_abort;
use super::transit::{InTransit, TransitBytes};
use crate::operator::{AnyRows, Chunk, Rows};

/// An edge of a timely dataflow, whose time is the tick's timestamp.
pub(super) type EdgeStream<'s> = timely::dataflow::Stream<'s, u64, EdgeContainer>;

/// Timely's container: some chunks of one tick.
#[derive(Clone, Default)]
pub(super) struct EdgeContainer {
    pub chunks: Vec<Chunk>,
    /// Whether the tick has DDL, for which the next stage must run even with no rows.
    pub has_ddl: bool,
    /// It ends when a stage takes the chunks, or when they are encoded for another process.
    pub transit: Option<Arc<InTransit>>,
    /// Timely asks first for the length and then for the bytes.
    encoded: OnceLock<Vec<u8>>,
}

impl EdgeContainer {
    pub fn new(chunks: Vec<Chunk>, has_ddl: bool) -> Self {
        Self { chunks, has_ddl, transit: None, encoded: OnceLock::new() }
    }

    fn encode(&self) -> Result<Vec<u8>> {
        let chunks = self.chunks.iter().map(WireChunk::encode).collect::<Result<Vec<_>>>()?;
        let mut bytes = Vec::new();
        write_msgpack(&(chunks, self.has_ddl), &mut bytes)?;
        // Timely needs messages to be aligned.
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        Ok(bytes)
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let (chunks, has_ddl): (Vec<WireChunk>, bool) = from_msgpack(bytes)?;
        Ok(Self::new(chunks.into_iter().map(WireChunk::decode).collect::<Result<_>>()?, has_ddl))
    }

    fn encoded(&self) -> &[u8] {
        self.encoded.get_or_init(|| or_abort(self.encode()))
    }
}

impl Accountable for EdgeContainer {
    /// Timely sends nothing that counts as 0, and needs counts to add up across an exchange.
    fn record_count(&self) -> i64 {
        self.chunks.len() as i64 + i64::from(self.has_ddl)
    }
}

impl ContainerBytes for EdgeContainer {
    fn from_bytes(bytes: timely::bytes::arc::Bytes) -> Self {
        or_abort(Self::decode(&bytes))
    }

    fn length_in_bytes(&self) -> usize {
        self.encoded().len()
    }

    fn into_bytes<W: std::io::Write>(&self, writer: &mut W) {
        let written = writer.write_all(self.encoded());
        or_abort(written.map_err(|error| err!(Io, "cannot send rows to another worker: {error}")));
    }
}

/// What an array takes beside its values. It is most of a batch that has only a few rows.
const ARRAY_HEADER_BYTES: usize = 384;

/// The memory of a chunk of a view, with `bytes_per_row` more for each row.
pub(super) fn chunk_bytes(chunk: &Chunk, bytes_per_row: usize) -> usize {
    match &chunk.rows {
        Rows::Columns(batch) => {
            let headers = (batch.columns().len() + 1) * ARRAY_HEADER_BYTES;
            headers + size_in_bytes(&batch.rows) + batch.len() * (size_of::<i64>() + bytes_per_row)
        }
        // No view has these.
        Rows::Values { .. } => 0,
    }
}

/// Rows on their way to another process.
#[derive(Serialize, Deserialize)]
pub struct WireChunk {
    /// The instance that they are for.
    to: usize,
    origins: Origins,
    /// Columns as Arrow IPC, or values as MessagePack. An unordered batch has its differences as a last column.
    rows: Bytes,
    /// For values on the way to a keyed node: each one's hash and key.
    keys: Option<Bytes>,
    /// For columns: their target, and which rows of an ordered batch are retracted, if any are.
    columns: Option<(Target, Option<Vec<bool>>)>,
}

impl WireChunk {
    /// Encodes a batch, with all that puts it in order among others.
    pub fn from_batch(batch: ChangeBatch) -> Result<Self> {
        Self::encode(&Chunk::new(0, batch))
    }

    /// Decodes what [`from_batch`](Self::from_batch) made.
    pub fn into_batch(self) -> Result<ChangeBatch> {
        self.decode()?.rows.into_batch()
    }

    fn encode(chunk: &Chunk) -> Result<Self> {
        let to = chunk.to;
        let origins = chunk.rows.origins().clone();
        match &chunk.rows {
            Rows::Values { rows, keys, .. } => {
                let keys = keys.as_ref().map(AnyRows::serialize).transpose()?;
                Ok(Self { to, origins, rows: rows.serialize()?, keys, columns: None })
            }
            Rows::Columns(batch) => {
                let mut rows = Vec::new();
                let mut retracted = None;
                if origins.is_unordered() {
                    ipc::write(&with_diff_column(batch)?, &mut rows)?;
                } else {
                    ipc::write(&batch.rows, &mut rows)?;
                    retracted = batch.retractions().map(|retracted| retracted.iter().collect());
                }
                Ok(Self {
                    to,
                    origins,
                    rows: rows.into(),
                    keys: None,
                    columns: Some((batch.target.clone(), retracted)),
                })
            }
        }
    }

    fn decode(self) -> Result<Chunk> {
        let Self { to, origins, rows, keys, columns } = self;
        let Some((target, retracted)) = columns else {
            let keys = keys.map(AnyRows::from_serialized);
            return Ok(Chunk::new(to, Rows::Values { origins, rows: AnyRows::from_serialized(rows), keys }));
        };
        let rows = ipc::read(rows)?;
        let batch = match retracted {
            _ if origins.is_unordered() => from_diff_column(rows)?,
            Some(retracted) => {
                let diffs: Vec<i64> = retracted.into_iter().map(|retracted| if retracted { -1 } else { 1 }).collect();
                ChangeBatch::new(rows, origins).with_diffs(diffs)
            }
            None => ChangeBatch::new(rows, origins),
        };
        Ok(Chunk::new(to, batch.with_target(target)))
    }
}

fn with_diff_column(batch: &ChangeBatch) -> Result<RecordBatch> {
    let mut fields = batch.rows.schema_ref().fields().to_vec();
    fields.push(Arc::new(Field::new("", DataType::Int64, false)));
    let mut columns = batch.columns().to_vec();
    columns.push(Arc::new(Int64Array::new(batch.diffs(), None)));
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
}

fn from_diff_column(mut rows: RecordBatch) -> Result<ChangeBatch> {
    let Some(diffs) = rows.columns().last().and_then(|last| last.as_primitive_opt::<Int64Type>()) else {
        bail!(Internal, "changes came without their differences")
    };
    let diffs = diffs.values().clone();
    rows.remove_column(rows.num_columns() - 1);
    Ok(ChangeBatch::new(rows, Origins::UNORDERED).with_diffs(diffs))
}

/// Sends whole chunks to the workers that own their instances.
pub(super) struct ChunkExchange {
    /// This worker.
    pub worker: WorkerIndex,
    pub partitioner: Partitioner,
    /// Counts the rows, if they go to an aggregate of a view.
    pub transit_bytes: Option<TransitBytes>,
}

impl Distributor<EdgeContainer> for ChunkExchange {
    fn partition<T: Clone, P: Push<Message<T, EdgeContainer>>>(
        &mut self,
        container: &mut EdgeContainer,
        stamp: &Stamp<T>,
        pushers: &mut [P],
    ) {
        let mut by_worker = vec![EdgeContainer::default(); pushers.len()];
        // Every worker sees the DDL itself, so the flag need not travel.
        by_worker[self.worker.0].has_ddl = std::mem::take(&mut container.has_ddl);
        for chunk in container.chunks.drain(..) {
            by_worker[self.partitioner.worker_of(chunk.to).0].chunks.push(chunk);
        }
        for (mut container, pusher) in by_worker.into_iter().zip(pushers) {
            if !container.is_empty() {
                let bytes = || container.chunks.iter().map(|chunk| chunk_bytes(chunk, 0)).sum();
                container.transit = self.transit_bytes.as_ref().map(|total| Arc::new(total.add(bytes())));
                Message::push_at(&mut container, stamp.clone(), pusher);
            }
        }
    }

    fn flush<T: Clone, P: Push<Message<T, EdgeContainer>>>(&mut self, _: &Stamp<T>, _: &mut [P]) {}
}
