//! A part: the rows of one write for one shard, or as many of them as fit in a message.
//!
//! Its body is a 32-bit length, that many bytes of MessagePack for the [`PartHeader`], padding, and an Arrow IPC
//! stream.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt32Type;
use arrow_array::{RecordBatch, UInt32Array};
use arrow_schema::{DataType, Field, Fields, Schema};
use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use super::header::{HEADER_BYTES, PART, VERSION, encode_header};
use crate::expr::Expr;
use crate::ids::CollectionId;
use crate::msgpack::{from_msgpack, write_msgpack};
use crate::schema::size_in_bytes;
use crate::{Result, Timestamp, bail, err, ipc};

/// The size of the length in front of the [`PartHeader`].
const LENGTH_BYTES: usize = 4;

/// What a write does with its rows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Action {
    /// Inserts the rows. Each replaces any row with the same key.
    #[default]
    Put,
    /// Updates or deletes the stored rows with certain keys. The part's rows are those keys.
    MutateKeys(Arc<Mutation>),
    /// Updates or deletes all stored rows. The part has no rows.
    MutateAll(Arc<Mutation>),
    /// Adds to `dead_letters`. Each row has the reason and the input of a record that a source could not decode.
    Reject,
}

impl Action {
    /// Whether the action is a `DELETE`.
    pub fn deletes(&self) -> bool {
        matches!(self, Self::MutateKeys(mutation) | Self::MutateAll(mutation) if mutation.assignments.is_empty())
    }
}

/// An `UPDATE` or `DELETE`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mutation {
    /// The `WHERE` clause. Rows for which it is not true stay as they are.
    pub filter: Option<Expr>,
    /// The new values, by column index. With none, the rows are deleted.
    pub assignments: Vec<(usize, Expr)>,
    /// The most [bytes](crate::schema::value_sizes) of new values that one part may set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_bytes_max: Option<usize>,
}

impl Mutation {
    /// The `DELETE` of the rows that pass `filter`.
    pub fn delete(filter: Option<Expr>) -> Self {
        Self { filter, ..Self::default() }
    }

    /// Its filter, and its new values.
    pub fn expressions(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.filter.iter_mut().chain(self.assignments.iter_mut().map(|(_, value)| value))
    }
}

/// A decoded part.
#[derive(Clone, Debug)]
pub struct Part {
    /// The timestamp of its write.
    pub time: Timestamp,
    /// The collection that it writes.
    pub collection: CollectionId,
    /// The shard that it writes.
    pub shard: u16,
    /// What to do with the rows.
    pub action: Action,
    /// The rows.
    pub rows: RecordBatch,
    /// Each row's index in its write, ascending.
    pub row_numbers: UInt32Array,
}

/// The fields of a [`Part`] that are stored in front of its rows.
#[derive(Serialize, Deserialize)]
struct PartHeader {
    /// The collection that the part writes.
    collection: CollectionId,
    /// The shard that the part writes.
    shard: u16,
    /// What to do with the rows.
    action: Action,
    /// The first row number, if the numbers are consecutive. Otherwise they are stored in an extra last column.
    first_number: Option<u32>,
}

impl Part {
    pub(super) fn encode(&self) -> Result<UnstampedPart> {
        let numbers = self.row_numbers.values();
        let first_number = match numbers[..] {
            [first, .., last] if (last - first) as usize != numbers.len() - 1 => None,
            _ => Some(numbers.first().copied().unwrap_or(0)),
        };
        let mut rows = self.rows.clone();
        if first_number.is_none() {
            let (schema, mut columns, _) = rows.into_parts();
            let fields = schema.fields().iter().cloned().chain([Arc::new(Field::new("", DataType::UInt32, false))]);
            columns.push(Arc::new(self.row_numbers.clone()));
            rows = RecordBatch::try_new(Arc::new(Schema::new(fields.collect::<Fields>())), columns)?;
        }

        let overhead = 512 + rows.num_columns() * (256 + rows.num_rows() / 8);
        let mut bytes = Vec::with_capacity(size_in_bytes(&rows) * 33 / 32 + overhead);
        bytes.resize(HEADER_BYTES + LENGTH_BYTES, 0);
        let header =
            PartHeader { collection: self.collection, shard: self.shard, action: self.action.clone(), first_number };
        write_msgpack(&header, &mut bytes)?;
        let header_bytes = (bytes.len() - HEADER_BYTES - LENGTH_BYTES) as u32;
        bytes[HEADER_BYTES..][..LENGTH_BYTES].copy_from_slice(&header_bytes.to_le_bytes());
        bytes.resize(bytes.len().next_multiple_of(ipc::ALIGNMENT), 0);
        ipc::write(&rows, &mut bytes)?;
        let body_crc = crc32fast::hash(&bytes[HEADER_BYTES..]);
        Ok(UnstampedPart { shard: self.shard, bytes: bytes.into(), body_crc })
    }

    pub(super) fn decode(time: Timestamp, body: Bytes) -> Result<Self> {
        let truncated = || err!(Damaged, "a part is cut short");
        let header_end = LENGTH_BYTES + u32::from_le_bytes(*body.first_chunk().ok_or_else(truncated)?) as usize;
        let rows_start = header_end.next_multiple_of(ipc::ALIGNMENT);
        if rows_start > body.len() {
            return Err(truncated());
        }
        let header: PartHeader = from_msgpack(&body[LENGTH_BYTES..header_end])?;
        let mut rows = ipc::read(body.slice(rows_start..))?;
        let numbers = match (header.first_number, rows.columns().last()) {
            (Some(first), _) => {
                UInt32Array::from_iter_values((0..rows.num_rows() as u32).map(|row| first.wrapping_add(row)))
            }
            (None, Some(last)) if last.data_type() == &DataType::UInt32 => {
                rows.remove_column(rows.num_columns() - 1).as_primitive::<UInt32Type>().clone()
            }
            (None, _) => bail!(Damaged, "a part has no row numbers"),
        };
        Ok(Self {
            time,
            collection: header.collection,
            shard: header.shard,
            action: header.action,
            rows,
            row_numbers: numbers,
        })
    }
}

/// A part that is encoded except for its timestamp, so that no grant stays open during the encoding.
#[derive(Debug)]
pub struct UnstampedPart {
    /// The shard that it writes.
    pub shard: u16,
    bytes: Bytes,
    body_crc: u32,
}

impl UnstampedPart {
    /// The size of the message.
    pub fn size_in_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Sets the timestamp, and returns the finished message. The bytes are copied only if the message from an earlier
    /// call is still in use.
    pub fn stamp(&mut self, time: Timestamp) -> Bytes {
        let mut bytes = BytesMut::from(std::mem::take(&mut self.bytes));
        bytes[..HEADER_BYTES].copy_from_slice(&encode_header(VERSION, PART, time, self.body_crc));
        self.bytes = bytes.freeze();
        self.bytes.clone()
    }
}
