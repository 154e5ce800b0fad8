//! A part: the rows of one write for one shard, or as many of them as fit a message.
//!
//! Its body is a 32-bit length, that many bytes of MessagePack, padding, and an Arrow IPC stream.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt32Type;
use arrow_array::{RecordBatch, UInt32Array};
use arrow_schema::{DataType, Field, Schema};
use bytes::{Bytes, BytesMut};
use serde::{Deserialize, Serialize};

use super::{HEADER_BYTES, PART, VERSION, encode_header, ipc, pack, unpack};
use crate::catalog::CollectionId;
use crate::expr::Expr;
use crate::schema::size_in_bytes;
use crate::{Result, Timestamp, bail, err};

/// What a write does with its rows.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Action {
    /// Adds them, each in place of any row with its key.
    #[default]
    Put,
    /// They are keys, and it changes the stored rows that have them.
    MutateKeys(Arc<Mutation>),
    /// There are none, and it changes all stored rows.
    MutateAll(Arc<Mutation>),
    /// They are the reason and the input of each record that a source could not read, for `dead_letters`.
    Reject,
}

impl Action {
    /// Whether it is a `DELETE`.
    pub fn deletes(&self) -> bool {
        matches!(self, Self::MutateKeys(mutation) | Self::MutateAll(mutation) if mutation.assignments.is_empty())
    }
}

/// An `UPDATE` or `DELETE`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mutation {
    /// Rows for which this is not true stay as they are.
    pub filter: Option<Expr>,
    /// New values, by column number. With none, the rows are deleted.
    pub assignments: Vec<(usize, Expr)>,
}

/// A decoded part.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Part {
    /// The timestamp of its write.
    pub time: Timestamp,
    pub collection: CollectionId,
    pub shard: u16,
    pub action: Action,
    pub rows: RecordBatch,
    /// Each row's place in its write, rising.
    pub numbers: UInt32Array,
}

#[derive(Serialize, Deserialize)]
struct PartHeader {
    collection: CollectionId,
    shard: u16,
    action: Action,
    /// Rows that are not numbered from here up have their numbers in a last column.
    first_number: Option<u32>,
}

impl Part {
    pub(super) fn encode(&self) -> Result<UnstampedPart> {
        let numbers = self.numbers.values();
        let first_number = match numbers[..] {
            [first, .., last] if (last - first) as usize != numbers.len() - 1 => None,
            _ => Some(numbers.first().copied().unwrap_or(0)),
        };
        let mut rows = self.rows.clone();
        if first_number.is_none() {
            let (schema, mut columns, _) = rows.into_parts();
            let fields = schema.fields().iter().cloned().chain([Arc::new(Field::new("", DataType::UInt32, false))]);
            columns.push(Arc::new(self.numbers.clone()));
            rows = RecordBatch::try_new(Arc::new(Schema::new(Vec::from_iter(fields))), columns)?;
        }

        let overhead = 512 + rows.num_columns() * (256 + rows.num_rows() / 8);
        let mut bytes = Vec::with_capacity(size_in_bytes(&rows) * 33 / 32 + overhead);
        bytes.resize(HEADER_BYTES + 4, 0);
        pack(
            &PartHeader { collection: self.collection, shard: self.shard, action: self.action.clone(), first_number },
            &mut bytes,
        )?;
        let header_bytes = (bytes.len() - HEADER_BYTES - 4) as u32;
        bytes[HEADER_BYTES..][..4].copy_from_slice(&header_bytes.to_le_bytes());
        bytes.resize(bytes.len().next_multiple_of(ipc::ALIGNMENT), 0);
        ipc::write(&rows, &mut bytes)?;
        let body_crc = crc32fast::hash(&bytes[HEADER_BYTES..]);
        Ok(UnstampedPart { shard: self.shard, bytes: bytes.into(), body_crc })
    }

    pub(super) fn decode(time: Timestamp, body: Bytes) -> Result<Self> {
        let cut_short = || err!(Damaged, "a part is cut short");
        let header_end = 4 + u32::from_le_bytes(*body.first_chunk().ok_or_else(cut_short)?) as usize;
        let rows_start = header_end.next_multiple_of(ipc::ALIGNMENT);
        if rows_start > body.len() {
            return Err(cut_short());
        }
        let header: PartHeader = unpack(&body[4..header_end])?;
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
        Ok(Self { time, collection: header.collection, shard: header.shard, action: header.action, rows, numbers })
    }
}

/// A part that is encoded but for its timestamp, so that no grant stays open during the encoding.
#[derive(Debug)]
pub struct UnstampedPart {
    /// The shard that it is for.
    pub shard: u16,
    bytes: Bytes,
    body_crc: u32,
}

impl UnstampedPart {
    /// The size of the message.
    pub fn size_in_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// The finished message. It is copied only if an earlier stamping is still in use.
    pub fn stamp(&mut self, time: Timestamp) -> Bytes {
        let mut bytes = BytesMut::from(std::mem::take(&mut self.bytes));
        bytes[..HEADER_BYTES].copy_from_slice(&encode_header(VERSION, PART, time, self.body_crc));
        self.bytes = bytes.freeze();
        self.bytes.clone()
    }
}
