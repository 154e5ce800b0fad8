//! Compresses the body of a part, where that saves the brokers more work than it costs.
//!
//! A compressed body is the original's size in 32 bits, and then one LZ4 block.

use bytes::Bytes;

use crate::{Result, bail, err};

/// A smaller body costs the brokers little beside its request.
const BODY_BYTES_MIN: usize = 32 << 10;
/// The rows lie column by column, so samples are taken from all over the body.
const SAMPLES: usize = 8;
const SAMPLE_BYTES: usize = 2 << 10;
/// Compression must leave no more than this share, in percent.
const PERCENT_LEFT_MAX: usize = 60;
/// LZ4 cannot shrink anything by more.
const RATIO_MAX: usize = 255;

/// The compressed body, if it is worth it.
pub(super) fn compress(body: &[u8]) -> Option<Vec<u8>> {
    if body.len() < BODY_BYTES_MIN {
        return None;
    }
    let samples = body.chunks_exact(body.len() / SAMPLES).map(|piece| &piece[..SAMPLE_BYTES]);
    let sampled_bytes: usize = samples.map(|sample| lz4_flex::block::compress(sample).len()).sum();
    if sampled_bytes * 100 > SAMPLES * SAMPLE_BYTES * PERCENT_LEFT_MAX {
        return None;
    }
    Some(lz4_flex::block::compress_prepend_size(body)).filter(|compressed| compressed.len() < body.len())
}

pub(super) fn original_size(compressed: &[u8]) -> usize {
    compressed.first_chunk().map_or(0, |size| u32::from_le_bytes(*size) as usize)
}

pub(super) fn decompress(compressed: &[u8]) -> Result<Bytes> {
    if original_size(compressed) > RATIO_MAX * compressed.len() {
        bail!(Damaged, "a compressed part claims more bytes than it can hold");
    }
    let body = lz4_flex::block::decompress_size_prepended(compressed);
    body.map(Bytes::from).map_err(|error| err!(Damaged, "cannot decompress a part: {error}"))
}
