//! The messages on channels: parts, which carry rows, and ticks, which commit them.
//!
//! Every message starts with a header that has its format's version, its timestamp and a checksum.

mod compression;
mod header;
mod in_place;
mod part;
mod split;
mod tick;

use bytes::Bytes;

use self::header::{COMPRESSED_PART, HEADER_BYTES, PART, TICK, VERSION, encode_header};
pub use self::in_place::{InPlaceRead, RecordRange, SchemaHashes};
pub use self::part::{Action, Mutation, Part, UnstampedPart};
pub use self::split::{split_rows, split_write};
pub use self::tick::{CheckpointBarrier, OffsetRange, Pack, PositionAdvance, SourceProgress, Tick, Write};
pub use crate::ids::{Channel, Epoch, Offset, SourceId};
pub use crate::msgpack::{from_msgpack, to_msgpack, write_msgpack};
use crate::{Result, Timestamp, bail};

/// Anything that a channel can carry.
#[derive(Debug)]
pub enum Message {
    /// Rows, on a data channel.
    Part(Part),
    /// A commit, on the tick channel.
    Tick(Tick),
}

impl Message {
    /// Verifies and decodes a message. A part's rows share the memory of `bytes`.
    pub fn decode(bytes: &Bytes) -> Result<Self> {
        let Some((header, body)) = bytes.split_first_chunk::<HEADER_BYTES>() else {
            bail!(Damaged, "a message of {} bytes is too short to be Ticklane's", bytes.len());
        };
        let time = Self::peek_time(bytes).unwrap_or_default();
        let [version, kind, ..] = *header;
        if *header != encode_header(version, kind, time, crc32fast::hash(body)) {
            bail!(Damaged, "the message's checksum is wrong");
        }
        match (version, kind) {
            (VERSION, PART) => Part::decode(time, bytes.slice(HEADER_BYTES..)).map(Self::Part),
            (VERSION, COMPRESSED_PART) => Part::decode(time, compression::decompress(body)?).map(Self::Part),
            (VERSION, TICK) => from_msgpack(body).map(|tick| Self::Tick(Tick { time, ..tick })),
            _ => {
                bail!(
                    Damaged,
                    "a message of format {version}, kind {kind} needs a newer Ticklane; this one reads format {VERSION}"
                )
            }
        }
    }

    /// A shorter message that decodes to the same, if this one is a part for which compression pays.
    pub fn compress(bytes: &[u8]) -> Option<Vec<u8>> {
        let (header, body) = bytes.split_first_chunk::<HEADER_BYTES>()?;
        let time = Self::peek_time(bytes)?;
        // The result has a checksum of its own, which must not vouch for a damaged part.
        let is_whole_part = || *header == encode_header(VERSION, PART, time, crc32fast::hash(body));
        if compression::is_worth_it(body) && is_whole_part() { compression::compress(time, body) } else { None }
    }

    /// The size of a message before compression, without verifying its checksum.
    pub fn peek_size(bytes: &[u8]) -> usize {
        match bytes.split_first_chunk::<HEADER_BYTES>() {
            Some(([VERSION, COMPRESSED_PART, ..], body)) => HEADER_BYTES + compression::original_size(body),
            _ => bytes.len(),
        }
    }

    /// Reads a message's timestamp without verifying its checksum.
    pub fn peek_time(bytes: &[u8]) -> Option<Timestamp> {
        Some(u64::from_le_bytes(*bytes.get(8..)?.first_chunk()?).into())
    }
}
