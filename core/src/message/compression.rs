//! Compresses a part, where that saves the brokers more work than it costs.
//!
//! A compressed part has a header of its own kind, then the size of the original's body in 32 bits, then one LZ4 block.

use bytes::Bytes;
use lz4_flex::block;

use super::header::{COMPRESSED_PART, HEADER_BYTES, VERSION, encode_header};
use crate::{Result, Timestamp, bail, err};

/// A smaller body costs the brokers little beside its request.
const BODY_BYTES_MIN: usize = 32 << 10;
/// The rows lie column by column, so samples are taken from all over the body.
const SAMPLES: usize = 8;
const SAMPLE_BYTES: usize = 1 << 10;
/// Compression must leave no more than this share of the samples, in percent.
const PERCENT_LEFT_MAX: usize = 60;
const SIZE_BYTES: usize = 4;
/// LZ4 cannot shrink anything by more.
const RATIO_MAX: usize = 255;

/// Whether samples of a part's body shrink enough.
pub(super) fn is_worth_it(body: &[u8]) -> bool {
    if body.len() < BODY_BYTES_MIN {
        return false;
    }
    let samples = body.chunks_exact(body.len() / SAMPLES).map(|piece| &piece[..SAMPLE_BYTES]);
    let sampled_bytes: usize = samples.map(|sample| block::compress(sample).len()).sum();
    sampled_bytes * 100 <= SAMPLES * SAMPLE_BYTES * PERCENT_LEFT_MAX
}

/// The compressed message for a part with this body, unless it would be no shorter.
pub(super) fn compress(time: Timestamp, body: &[u8]) -> Option<Vec<u8>> {
    let start = HEADER_BYTES + SIZE_BYTES;
    let mut message = vec![0; start + block::get_maximum_output_size(body.len())];
    let length =
        block::compress_into(body, &mut message[start..]).ok().filter(|length| SIZE_BYTES + length < body.len())?;
    message.truncate(start + length);
    message[HEADER_BYTES..start].copy_from_slice(&u32::try_from(body.len()).ok()?.to_le_bytes());
    let header = encode_header(VERSION, COMPRESSED_PART, time, crc32fast::hash(&message[HEADER_BYTES..]));
    message[..HEADER_BYTES].copy_from_slice(&header);
    Some(message)
}

pub(super) fn original_size(compressed: &[u8]) -> usize {
    compressed.first_chunk().map_or(0, |size| u32::from_le_bytes(*size) as usize)
}

pub(super) fn decompress(compressed: &[u8]) -> Result<Bytes> {
    if original_size(compressed) > RATIO_MAX * compressed.len() {
        bail!(Damaged, "a compressed part claims more bytes than it can hold");
    }
    let body = block::decompress_size_prepended(compressed);
    body.map(Bytes::from).map_err(|error| err!(Damaged, "cannot decompress a part: {error}"))
}
