//! The 16 bytes with which every message starts. They let a reader reject a newer format or a flipped bit before it
//! trusts anything else.
//!
//! | bytes | holds |
//! | --- | --- |
//! | 0 | the format's version |
//! | 1 | the kind of message |
//! | 4..8 | CRC-32 of the body, then of bytes 0..4 and 8..16 |
//! | 8..16 | the timestamp |

use crate::Timestamp;

pub(super) const HEADER_BYTES: usize = 16;
pub(super) const VERSION: u8 = 1;
/// The kinds of message.
pub(super) const PART: u8 = 1;
pub(super) const TICK: u8 = 2;
pub(super) const COMPRESSED_PART: u8 = 3;

/// Encodes the header for a body. The checksum covers the body first, so that a retry can get a new timestamp without
/// reading the body again.
pub(super) fn encode_header(version: u8, kind: u8, time: Timestamp, body_crc: u32) -> [u8; HEADER_BYTES] {
    let mut header = [0; HEADER_BYTES];
    header[..2].copy_from_slice(&[version, kind]);
    header[8..].copy_from_slice(&u64::from(time).to_le_bytes());
    let mut crc = crc32fast::Hasher::new_with_initial(body_crc);
    crc.update(&header[..4]);
    crc.update(&header[8..]);
    header[4..8].copy_from_slice(&crc.finalize().to_le_bytes());
    header
}
