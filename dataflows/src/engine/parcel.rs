//! What travels along timely's edges.
//!
//! Rows stay in the form that they have, columns or Rust values, until a stage needs the other.
//! Between threads nothing is copied; between processes columns go as Arrow IPC.

use std::any::Any;
use std::sync::OnceLock;

use arrow_schema::SchemaRef;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_core::batch::origin::Origins;
use ticklane_core::batch::row::{to_columns, to_json};
use ticklane_core::batch::{Batch, Row, Target};
use ticklane_core::message::{ipc, pack, unpack};
use ticklane_core::schema::salvage;
use ticklane_core::{Result, bail, err};
use timely::Accountable;
use timely::communication::Push;
use timely::dataflow::channels::pushers::exchange::Distributor;
use timely::dataflow::channels::{ContainerBytes, Message, Stamp};

use super::{Faults, or_abort};

trait AnyRows: Any + Send {
    fn clone_box(&self) -> Box<dyn AnyRows>;
    fn pack(&self) -> Result<Bytes>;
    fn to_batches(&self, origins: Origins, schema: &SchemaRef, faults: &mut Faults) -> Result<Vec<Batch>>;
}

impl<T: Row> AnyRows for Vec<T> {
    fn clone_box(&self) -> Box<dyn AnyRows> {
        Box::new(self.clone())
    }

    fn pack(&self) -> Result<Bytes> {
        let rows: Vec<_> = self.iter().map(T::plain).collect();
        rmp_serde::to_vec_named(&rows).map(Bytes::from).map_err(|error| err!(Invalid, "cannot send a row: {error}"))
    }

    fn to_batches(&self, mut origins: Origins, schema: &SchemaRef, faults: &mut Faults) -> Result<Vec<Batch>> {
        let outcome = salvage(self.len(), |rows| to_columns(&self[rows], schema));
        outcome.bad.iter().for_each(|(row, error)| faults.add(origins.get(*row), error, to_json(&self[*row])));
        let batch = |(range, rows): (std::ops::Range<usize>, _)| {
            let origins =
                if range.len() == self.len() { std::mem::take(&mut origins) } else { origins.take(range.clone()) };
            Batch::new(rows, origins)
                .retracting(T::IS_CHANGE.then(|| self[range].iter().map(|row| row.plain().1).collect()))
        };
        Ok(outcome.good.into_iter().map(batch).collect())
    }
}

/// Rows as they came from another process, until the stage that knows their type unpacks them.
impl AnyRows for Packed {
    fn clone_box(&self) -> Box<dyn AnyRows> {
        Box::new(Self(self.0.clone()))
    }

    fn pack(&self) -> Result<Bytes> {
        Ok(self.0.clone())
    }

    fn to_batches(&self, _: Origins, _: &SchemaRef, _: &mut Faults) -> Result<Vec<Batch>> {
        bail!(Internal, "rows must become columns before they are sent")
    }
}

struct Packed(Bytes);

/// A `Vec` of some row type.
pub(crate) struct Erased(Box<dyn AnyRows>);

impl Erased {
    pub fn new<T: Row>(rows: Vec<T>) -> Self {
        Self(Box::new(rows))
    }

    pub fn as_any(&self) -> &dyn Any {
        self.0.as_ref()
    }

    pub fn pack(&self) -> Result<Bytes> {
        self.0.pack()
    }

    pub fn into_vec<T: Row>(self) -> Result<Vec<T>> {
        if let Some(Packed(bytes)) = self.as_any().downcast_ref() {
            let rows: Vec<(T::Plain, bool)> = unpack(bytes).map_err(|error| error.at(std::any::type_name::<T>()))?;
            return Ok(rows.into_iter().map(|(plain, retracted)| T::from_plain(plain, retracted)).collect());
        }
        let rows: Box<dyn Any> = self.0;
        rows.downcast().map(|rows| *rows).map_err(|_| err!(Internal, "an edge carries rows of another type"))
    }
}

impl Clone for Erased {
    fn clone(&self) -> Self {
        Self(self.0.clone_box())
    }
}

/// Rows in origin order.
#[derive(Clone)]
pub(crate) enum Rows {
    Columns(Batch),
    /// `keys` has the hash and key of each row, on the way to a keyed node.
    Values {
        origins: Origins,
        rows: Erased,
        keys: Option<Erased>,
    },
}

impl Rows {
    pub fn values<T: Row>(origins: Origins, rows: Vec<T>) -> Self {
        Self::Values { origins, rows: Erased::new(rows), keys: None }
    }

    pub fn origins_mut(&mut self) -> &mut Origins {
        let (Self::Columns(Batch { origins, .. }) | Self::Values { origins, .. }) = self;
        origins
    }

    pub fn len(&self) -> usize {
        let (Self::Columns(Batch { origins, .. }) | Self::Values { origins, .. }) = self;
        origins.len()
    }

    /// The rows as values. One that is no valid `T` becomes a fault.
    pub fn into_values<T: Row>(self, faults: &mut Faults) -> Result<(Origins, Vec<T>)> {
        let batch = match self {
            Self::Values { origins, rows, .. } => return Ok((origins, rows.into_vec()?)),
            Self::Columns(batch) => batch,
        };
        let (mut rows, mut bad) = (Vec::with_capacity(batch.len()), Vec::new());
        batch.decode(|number, row| match row {
            Ok(row) => rows.push(row),
            Err(error) => {
                faults.add_row(&batch, number, &error);
                bad.push(number);
            }
        });
        let good = (0..batch.len()).filter(|row| bad.binary_search(row).is_err());
        Ok((if bad.is_empty() { batch.origins } else { batch.origins.take(good) }, rows))
    }

    /// The rows as columns of `schema`. One that does not fit it becomes a fault.
    pub fn into_batches(self, schema: &SchemaRef, faults: &mut Faults) -> Result<Vec<Batch>> {
        match self {
            Self::Columns(batch) => Ok(vec![batch]),
            Self::Values { origins, rows, .. } => rows.0.to_batches(origins, schema, faults),
        }
    }
}

/// Rows with an address.
#[derive(Clone)]
pub(crate) struct Chunk {
    /// The instance that they are for, where the edge has instances.
    pub to: usize,
    pub rows: Rows,
}

impl Chunk {
    pub fn batch(to: usize, batch: Batch) -> Self {
        Self { to, rows: Rows::Columns(batch) }
    }
}

/// Timely's container: some chunks of one tick.
#[derive(Clone, Default)]
pub(crate) struct Parcel {
    pub chunks: Vec<Chunk>,
    /// Wakes the next stage at a tick with DDL, even with no rows.
    pub nudge: bool,
    encoded: OnceLock<Vec<u8>>,
}

impl Parcel {
    pub fn new(chunks: Vec<Chunk>, nudge: bool) -> Self {
        Self { chunks, nudge, encoded: OnceLock::new() }
    }

    fn encoded(&self) -> &[u8] {
        self.encoded.get_or_init(|| {
            let chunks: Vec<_> = self.chunks.iter().map(|chunk| or_abort(WireChunk::of(chunk))).collect();
            let mut bytes = Vec::new();
            or_abort(pack(&(chunks, self.nudge), &mut bytes));
            bytes.resize(bytes.len().next_multiple_of(8), 0); // as timely requires
            bytes
        })
    }
}

impl Accountable for Parcel {
    /// Timely sends nothing that counts as 0, and needs counts to add up across an exchange.
    fn record_count(&self) -> i64 {
        self.chunks.len() as i64 + i64::from(self.nudge)
    }
}

/// Rows on their way to another process.
#[derive(Serialize, Deserialize)]
pub struct WireChunk {
    to: usize,
    origins: Origins,
    rows: Bytes,
    keys: Option<Bytes>,
    /// For columns: their target, and which are retracted.
    columns: Option<(Target, Option<Vec<bool>>)>,
}

impl WireChunk {
    /// Encodes a batch, with all that puts it in order among others.
    pub fn from_batch(batch: Batch) -> Result<Self> {
        Self::of(&Chunk::batch(0, batch))
    }

    /// Decodes what [`from_batch`](Self::from_batch) made.
    pub fn into_batch(self) -> Result<Batch> {
        let Rows::Columns(batch) = self.into_chunk()?.rows else { bail!(Internal, "values came instead of columns") };
        Ok(batch)
    }

    fn of(chunk: &Chunk) -> Result<Self> {
        let (origins, rows, keys, columns) = match &chunk.rows {
            Rows::Values { origins, rows, keys } => {
                (origins, rows.pack()?, keys.as_ref().map(Erased::pack).transpose()?, None)
            }
            Rows::Columns(batch) => {
                let mut rows = Vec::new();
                ipc::write(&batch.rows, &mut rows)?;
                let retracted = batch.retracted.as_ref().map(|retracted| retracted.iter().collect());
                (&batch.origins, rows.into(), None, Some((batch.target.clone(), retracted)))
            }
        };
        Ok(Self { to: chunk.to, origins: origins.clone(), rows, keys, columns })
    }

    fn into_chunk(self) -> Result<Chunk> {
        let Self { to, origins, rows, keys, columns } = self;
        let packed = |bytes| Erased(Box::new(Packed(bytes)));
        Ok(match columns {
            None => Chunk { to, rows: Rows::Values { origins, rows: packed(rows), keys: keys.map(packed) } },
            Some((target, retracted)) => Chunk::batch(
                to,
                Batch { rows: ipc::read(rows)?, origins, retracted: retracted.map(Into::into), target },
            ),
        })
    }
}

impl ContainerBytes for Parcel {
    fn from_bytes(bytes: timely::bytes::arc::Bytes) -> Self {
        let (chunks, nudge): (Vec<WireChunk>, bool) = or_abort(unpack(&bytes));
        Self::new(chunks.into_iter().map(|chunk| or_abort(chunk.into_chunk())).collect(), nudge)
    }

    fn length_in_bytes(&self) -> usize {
        self.encoded().len()
    }

    fn into_bytes<W: std::io::Write>(&self, writer: &mut W) {
        or_abort(
            writer.write_all(self.encoded()).map_err(|error| err!(Io, "cannot send rows to another worker: {error}")),
        );
    }
}

/// Takes whole chunks to the workers that own their instances.
pub(super) struct Courier {
    pub worker: usize,
    pub owner: ticklane_core::placement::Owner,
}

impl Distributor<Parcel> for Courier {
    fn partition<T: Clone, P: Push<Message<T, Parcel>>>(
        &mut self,
        parcel: &mut Parcel,
        stamp: &Stamp<T>,
        pushers: &mut [P],
    ) {
        let mut parcels = vec![Parcel::default(); pushers.len()];
        parcels[self.worker].nudge = std::mem::take(&mut parcel.nudge);
        for chunk in parcel.chunks.drain(..) {
            parcels[self.owner.of(chunk.to)].chunks.push(chunk);
        }
        for (mut parcel, pusher) in parcels.into_iter().zip(pushers).filter(|(parcel, _)| !parcel.is_empty()) {
            Message::push_at(&mut parcel, stamp.clone(), pusher);
        }
    }

    fn flush<T: Clone, P: Push<Message<T, Parcel>>>(&mut self, _: &Stamp<T>, _: &mut [P]) {}
}
