//! The messages on channels: parts and ticks.
//!
//! Every message starts with the same 16 bytes, so that a reader can refuse a newer format or a
//! flipped bit before it trusts anything else:
//!
//! | bytes | holds |
//! | --- | --- |
//! | 0 | the format's version |
//! | 1 | the kind of message |
//! | 4..8 | CRC-32 of the body, then of bytes 0..4 and 8..16 |
//! | 8..16 | the timestamp |

pub mod ipc;
mod part;
mod split;
mod tick;

use std::fmt;

use bytes::Bytes;
pub use part::{Action, Mutation, Part, UnstampedPart};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use split::repack;
pub use tick::{Claim, Epoch, Mark, Pack, Reading, SourceId, Span, Tick, Write};

use crate::{Result, Timestamp, bail, err};

const VERSION: u8 = 1;
const HEADER_BYTES: usize = 16;
const PART: u8 = 1;
const TICK: u8 = 2;

/// One physical log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "u16", into = "u16")]
pub enum Channel {
    /// The channel of ticks.
    Ticks,
    /// One of the pool that carries parts.
    Data(u16),
}

impl From<u16> for Channel {
    fn from(number: u16) -> Self {
        number.checked_sub(1).map_or(Self::Ticks, Self::Data)
    }
}

impl From<Channel> for u16 {
    fn from(channel: Channel) -> Self {
        match channel {
            Channel::Ticks => 0,
            Channel::Data(number) => number + 1,
        }
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ticks => f.write_str("the tick channel"),
            Self::Data(number) => write!(f, "channel {number}"),
        }
    }
}

/// A message's place in its channel, counted from 0.
pub type Offset = u64;

/// Anything that a channel can carry.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Message {
    Part(Part),
    Tick(Tick),
}

impl Message {
    /// Checks and decodes a message. A part's rows share `bytes`.
    pub fn decode(bytes: &Bytes) -> Result<Self> {
        let Some((header, body)) = bytes.split_first_chunk::<HEADER_BYTES>() else {
            bail!(Damaged, "a message of {} bytes is too short to be Ticklane's", bytes.len());
        };
        let time = Self::peek_time(bytes).unwrap_or_default();
        if *header != encode_header(header[0], header[1], time, crc32fast::hash(body)) {
            bail!(Damaged, "the message's checksum is wrong");
        }
        match (header[0], header[1]) {
            (VERSION, PART) => Part::decode(time, bytes.slice(HEADER_BYTES..)).map(Self::Part),
            (VERSION, TICK) => unpack(body).map(|tick| Self::Tick(Tick { time, ..tick })),
            (version, kind) => {
                bail!(
                    Damaged,
                    "a message of format {version}, kind {kind} needs a newer Ticklane; this one reads format {VERSION}"
                )
            }
        }
    }

    /// A message's timestamp, unchecked.
    pub fn peek_time(bytes: &[u8]) -> Option<Timestamp> {
        Some(u64::from_le_bytes(*bytes.get(8..)?.first_chunk()?).into())
    }
}

/// The header for a body. The body is summed first, so that a retry can be stamped anew cheaply.
fn encode_header(version: u8, kind: u8, time: Timestamp, body_crc: u32) -> [u8; HEADER_BYTES] {
    let mut header = [0; HEADER_BYTES];
    header[..2].copy_from_slice(&[version, kind]);
    header[8..].copy_from_slice(&u64::from(time).to_le_bytes());
    let mut crc = crc32fast::Hasher::new_with_initial(body_crc);
    crc.update(&header[..4]);
    crc.update(&header[8..]);
    header[4..8].copy_from_slice(&crc.finalize().to_le_bytes());
    header
}

/// Appends a value as MessagePack. A struct may later gain trailing fields that have defaults.
pub fn pack(value: &impl Serialize, into: &mut Vec<u8>) -> Result<()> {
    rmp_serde::encode::write(into, value).map_err(|error| err!(Invalid, "cannot encode a value: {error}"))
}

/// A value as [`pack`] writes it.
pub fn packed(value: &impl Serialize) -> Result<Bytes> {
    let mut bytes = Vec::new();
    pack(value, &mut bytes).map(|()| bytes.into())
}

/// Decodes what [`pack`] wrote.
pub fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| err!(Damaged, "cannot decode a stored value: {error}"))
}
