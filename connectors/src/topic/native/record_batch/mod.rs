//! Kafka's record batch format (magic 2), decoded and encoded with no allocation for each record.
//!
//! Decoding yields only committed records, and checks every checksum and length. It finds where each record's key and
//! value are; `topic::deserializer` turns those into rows.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use lz4_flex::frame::{BlockMode, BlockSize, FrameEncoder, FrameInfo};
use ticklane_core::{Error, Result, bail, err};

use super::varint;
use crate::topic::fetched::{ConsumerRecord, FetchedRecords, Header};
use crate::topic::transaction::{ProducerRecord, fitting_prefix};

const HEADER_BYTES: usize = 61;
/// Where a batch's length is. It counts the bytes after itself.
const LENGTH: Range<usize> = 8..12;
/// Where a batch's CRC-32C is. It covers the bytes after itself.
const CHECKSUM: Range<usize> = 17..21;
const ATTRIBUTE_BITS: Range<usize> = 21..23;
const RECORD_COUNT: Range<usize> = 57..61;
const MAGIC: u8 = 2;

// The bits of a batch's attributes.
const CODEC_MASK: u16 = 0b111;
const LOG_APPEND_TIME: u16 = 1 << 3;
const TRANSACTIONAL: u16 = 1 << 4;
const CONTROL: u16 = 1 << 5;

const UNCOMPRESSED: u16 = 0;
const GZIP: u16 = 1;
const SNAPPY: u16 = 2;
const LZ4: u16 = 3;
const ZSTD: u16 = 4;

/// The key of the control record that aborts a transaction.
const ABORT_MARKER: [u8; 4] = [0; 4];
/// How the Java client starts a stream of Snappy blocks. Two version numbers follow.
const SNAPPY_STREAM: &[u8] = b"\x82SNAPPY\0";
const DECOMPRESSED_BYTES_MAX: usize = 256 << 20;
/// The most that a record takes beside its key and value.
const RECORD_OVERHEAD_BYTES: usize = 23;

fn malformed() -> Error {
    err!(Invalid, "a batch is malformed")
}

/// What decoding needs of a batch's header.
struct BatchHeader {
    base_offset: i64,
    last_offset: i64,
    attributes: u16,
    first_time_ms: i64,
    max_time_ms: i64,
    producer_id: i64,
    record_count: u32,
}

impl BatchHeader {
    /// Checks a batch's checksum, and reads its header.
    fn parse(batch: &[u8]) -> Result<Self> {
        let mut header = batch.get(..HEADER_BYTES).ok_or_else(malformed)?;
        let base_offset = header.get_i64();
        let _length = header.get_u32();
        let _leader_epoch = header.get_u32();
        let magic = header.get_u8();
        let checksum = header.get_u32();
        if magic != MAGIC || checksum != crc32c::crc32c(&batch[CHECKSUM.end..]) {
            bail!(Invalid, "a batch is damaged, or of an old format");
        }
        let attributes = header.get_u16();
        let last_offset = base_offset.saturating_add(header.get_u32().into());
        let first_time_ms = header.get_i64();
        let max_time_ms = header.get_i64();
        let producer_id = header.get_i64();
        let _producer_epoch = header.get_u16();
        let _base_sequence = header.get_u32();
        let record_count = header.get_u32();
        Ok(Self { base_offset, last_offset, attributes, first_time_ms, max_time_ms, producer_id, record_count })
    }

    #[inline]
    fn has(&self, flag: u16) -> bool {
        self.attributes & flag != 0
    }

    fn codec(&self) -> u16 {
        self.attributes & CODEC_MASK
    }

    /// A record's timestamp, unless it has none.
    #[inline]
    fn time_ms(&self, delta_ms: i64) -> Option<i64> {
        let time_ms =
            if self.has(LOG_APPEND_TIME) { self.max_time_ms } else { self.first_time_ms.wrapping_add(delta_ms) };
        (time_ms != -1).then_some(time_ms)
    }
}

/// An entry of the list that comes with a `read_committed` fetch.
#[derive(Clone, Copy)]
pub(super) struct AbortedTransaction {
    pub first_offset: i64,
    pub producer_id: i64,
}

/// Decodes the batches of one partition in one reply, in their order.
pub(super) struct BatchDecoder {
    partition: u32,
    /// Records below this offset are skipped.
    next_offset: u64,
    /// The aborted transactions that have not been reached yet, the last first.
    aborted_ahead: Vec<AbortedTransaction>,
    /// The producers whose current transaction is an aborted one.
    aborted_producers: HashSet<i64>,
    wants_headers: bool,
}

impl BatchDecoder {
    pub fn new(partition: u32, next_offset: u64, mut aborted: Vec<AbortedTransaction>, wants_headers: bool) -> Self {
        aborted.sort_unstable_by_key(|transaction| Reverse(transaction.first_offset));
        Self { partition, next_offset, aborted_ahead: aborted, aborted_producers: HashSet::new(), wants_headers }
    }

    /// Moves the first of `batches` into `fetched`. Returns false if it is not whole: a broker cuts the last anywhere.
    ///
    /// After an error, `fetched` must be dropped.
    pub fn decode_next(&mut self, batches: &mut Bytes, fetched: &mut FetchedRecords) -> Result<bool> {
        let Some(mut length) = batches.get(LENGTH) else { return Ok(false) };
        let length = LENGTH.end + length.get_u32() as usize;
        if length > batches.len() {
            return Ok(false);
        }
        let mut batch = batches.split_to(length);
        let header = BatchHeader::parse(&batch)?;
        let body = batch.split_off(HEADER_BYTES);
        let end_offset = u64::try_from(header.last_offset).map_err(|_| malformed())? + 1;

        while let Some(reached) = self.aborted_ahead.pop_if(|next| next.first_offset <= header.last_offset) {
            self.aborted_producers.insert(reached.producer_id);
        }
        if header.has(CONTROL) {
            if is_abort_marker(&header, &body)? {
                self.aborted_producers.remove(&header.producer_id);
            }
        } else if header.has(TRANSACTIONAL) && self.aborted_producers.contains(&header.producer_id) {
            // The other batches keep the whole reply alive, so this one counts too.
            fetched.push_buffer(body);
        } else {
            self.decode_records(&header, end_offset, body, fetched).ok_or_else(malformed)?;
        }
        self.next_offset = self.next_offset.max(end_offset);
        fetched.next_offsets.insert(self.partition, self.next_offset);
        Ok(true)
    }

    /// `None` means that the records are malformed.
    fn decode_records(
        &mut self,
        header: &BatchHeader,
        end_offset: u64,
        body: Bytes,
        into: &mut FetchedRecords,
    ) -> Option<()> {
        let body = if header.codec() == UNCOMPRESSED { body } else { decompress(header.codec(), &body)?.into() };
        let buffer = into.next_buffer();
        let mut parser = RecordParser { bytes: &body, position: 0 };
        for _ in 0..header.record_count {
            let RawRecord { time_delta_ms, offset_delta, key, value, headers } = parser.record(self.wants_headers)?;
            let offset = header.base_offset.wrapping_add(offset_delta) as u64;
            if offset >= end_offset {
                return None;
            }
            if offset >= self.next_offset {
                let time_ms = header.time_ms(time_delta_ms);
                into.records.push(ConsumerRecord { partition: self.partition, buffer, offset, time_ms, key, value });
                into.headers.extend(headers);
                self.next_offset = offset + 1;
            }
        }
        into.push_buffer(body);
        Some(())
    }
}

/// How many records the whole ones among some batches claim to have. Nothing is checked.
pub(super) fn count_records(mut batches: &[u8]) -> usize {
    let mut count = 0;
    while let Some(mut length) = batches.get(LENGTH)
        && let Some(batch) = batches.split_off(..LENGTH.end + length.get_u32() as usize)
    {
        count += batch.get(RECORD_COUNT).map_or(0, |mut bytes| bytes.get_u32() as usize);
    }
    count
}

fn is_abort_marker(header: &BatchHeader, body: &[u8]) -> Result<bool> {
    // Compaction may leave a marker's batch empty.
    if header.record_count == 0 {
        return Ok(false);
    }
    if header.codec() != UNCOMPRESSED {
        return Err(malformed());
    }
    let marker = RecordParser { bytes: body, position: 0 }.record(false);
    let key = marker.and_then(|marker| marker.key).ok_or_else(malformed)?;
    Ok(body[key.start as usize..key.end as usize] == ABORT_MARKER)
}

/// A compressed batch's records. `None` means that they are malformed, or too large.
fn decompress(codec: u16, body: &[u8]) -> Option<Vec<u8>> {
    let mut records = Vec::new();
    let into = &mut records;
    let read_stream = |stream: &mut dyn Read, into: &mut Vec<u8>| {
        stream.take(DECOMPRESSED_BYTES_MAX as u64).read_to_end(into).ok()?;
        (into.len() < DECOMPRESSED_BYTES_MAX).then_some(())
    };
    let read_snappy_block = |block: &[u8], into: &mut Vec<u8>| {
        let start = into.len();
        let end =
            start.checked_add(snap::raw::decompress_len(block).ok()?).filter(|&end| end < DECOMPRESSED_BYTES_MAX)?;
        into.resize(end, 0);
        snap::raw::Decoder::new().decompress(block, &mut into[start..]).ok()?;
        Some(())
    };
    match codec {
        GZIP => read_stream(&mut flate2::bufread::MultiGzDecoder::new(body), into)?,
        SNAPPY if body.starts_with(SNAPPY_STREAM) => {
            let mut blocks = body.get(SNAPPY_STREAM.len() + 8..)?;
            while !blocks.is_empty() {
                let length = blocks.try_get_u32().ok()? as usize;
                read_snappy_block(blocks.split_off(..length)?, into)?;
            }
        }
        SNAPPY => read_snappy_block(body, into)?,
        LZ4 => read_stream(&mut lz4_flex::frame::FrameDecoder::new(body), into)?,
        ZSTD => read_stream(&mut zstd::Decoder::with_buffer(body).ok()?, into)?,
        _ => return None,
    }
    records.shrink_to_fit();
    Some(records)
}

/// A record as its batch has it, with its offset and timestamp relative to the batch's first.
struct RawRecord {
    time_delta_ms: i64,
    offset_delta: i64,
    key: Option<Range<u32>>,
    value: Option<Range<u32>>,
    headers: Option<Vec<Header>>,
}

/// A position in uncompressed records. `None` from any method means that they are malformed.
struct RecordParser<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl RecordParser<'_> {
    #[inline]
    fn varint(&mut self) -> Option<i64> {
        varint::read(self.bytes, &mut self.position)
    }

    /// Where some length-prefixed bytes are, or `Some(None)` for a null.
    #[inline]
    fn nullable_bytes(&mut self) -> Option<Option<Range<u32>>> {
        let Ok(length) = usize::try_from(self.varint()?) else { return Some(None) };
        let start = self.position;
        self.position = start.checked_add(length).filter(|&end| end <= self.bytes.len())?;
        Some(Some(start as u32..self.position as u32))
    }

    #[inline]
    fn record(&mut self, wants_headers: bool) -> Option<RawRecord> {
        let record = self.nullable_bytes()??;
        // The first byte holds the record's attributes, which are unused.
        let mut fields =
            RecordParser { bytes: &self.bytes[..record.end as usize], position: record.start as usize + 1 };
        Some(RawRecord {
            time_delta_ms: fields.varint()?,
            offset_delta: fields.varint()?,
            key: fields.nullable_bytes()?,
            value: fields.nullable_bytes()?,
            headers: if wants_headers { Some(fields.headers()?) } else { None },
        })
    }

    /// A header whose name is not UTF-8 is left out.
    fn headers(&mut self) -> Option<Vec<Header>> {
        let bytes = self.bytes;
        let copy = |range: Range<u32>| bytes[range.start as usize..range.end as usize].to_vec();
        let mut headers = Vec::new();
        for _ in 0..self.varint()? {
            let name = copy(self.nullable_bytes()??);
            let value = self.nullable_bytes()?.map(copy);
            if let Ok(name) = String::from_utf8(name) {
                headers.push(Header { name, value });
            }
        }
        Some(headers)
    }
}

/// What the transaction coordinator has given a producer. A higher epoch fences the lower ones.
#[derive(Clone, Copy)]
pub(super) struct ProducerIdentity {
    pub id: i64,
    pub epoch: i16,
}

/// A transactional batch of as many of the first `records` as fit `bytes_max`, but at least one; and their number.
pub(super) fn encode_batch(
    records: &[ProducerRecord<'_>],
    bytes_max: usize,
    producer: ProducerIdentity,
    first_sequence: i32,
    now_ms: i64,
) -> (Bytes, i32) {
    let (count, body_bytes) = fitting_prefix(records, RECORD_OVERHEAD_BYTES, bytes_max.saturating_sub(HEADER_BYTES));
    let mut out = Vec::with_capacity(HEADER_BYTES + body_bytes);
    out.put_i64(0); // The base offset, which the broker assigns.
    out.put_u32(0); // The length, which `seal` fills in.
    out.put_i32(-1); // The leader's epoch, which the broker assigns.
    out.put_u8(MAGIC);
    out.put_u32(0); // The checksum, which `seal` fills in.
    out.put_u16(TRANSACTIONAL);
    out.put_i32(count as i32 - 1); // The last offset delta.
    out.put_i64(now_ms); // The first timestamp.
    out.put_i64(now_ms); // The highest timestamp.
    out.put_i64(producer.id);
    out.put_i16(producer.epoch);
    out.put_i32(first_sequence);
    out.put_i32(count as i32);
    for (offset_delta, record) in (0..).zip(&records[..count]) {
        encode_record(&mut out, offset_delta, record);
    }
    seal(&mut out);
    (out.into(), count as i32)
}

#[inline]
fn encode_record(out: &mut Vec<u8>, offset_delta: i64, record: &ProducerRecord<'_>) {
    let key_length = record.key.map_or(-1, |key| key.len() as i64);
    let value_length = record.value.map_or(-1, |value| value.len() as i64);
    let varint_bytes = varint::width(offset_delta) + varint::width(key_length) + varint::width(value_length);
    // Three fields take one zero byte each: the attributes, the timestamp delta and the number of headers.
    varint::write(out, 3 + varint_bytes + key_length.max(0) + value_length.max(0));
    out.extend_from_slice(&[0, 0]);
    varint::write(out, offset_delta);
    varint::write(out, key_length);
    out.extend_from_slice(record.key.unwrap_or_default());
    varint::write(out, value_length);
    out.extend_from_slice(record.value.unwrap_or_default());
    out.push(0);
}

/// The codec of the batches that a producer sends.
#[derive(Clone, Copy)]
pub(super) enum Compression {
    None,
    Gzip,
    Snappy,
    Lz4,
    Zstd,
}

impl Compression {
    /// The codec for a value of `compression.type`.
    pub fn named(name: &str) -> Option<Self> {
        match &*name.to_lowercase() {
            "none" => Some(Self::None),
            "gzip" => Some(Self::Gzip),
            "snappy" => Some(Self::Snappy),
            "lz4" => Some(Self::Lz4),
            "zstd" => Some(Self::Zstd),
            _ => None,
        }
    }

    /// Compresses a batch of [`encode_batch`], unless it gets no smaller.
    pub fn apply(self, batch: Bytes) -> Bytes {
        match self.compress(&batch) {
            Ok(Some(compressed)) if compressed.len() < batch.len() => compressed.into(),
            _ => batch,
        }
    }

    fn compress(self, batch: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let (header, records) = batch.split_at(HEADER_BYTES);
        let (codec, body) = match self {
            Self::None => return Ok(None),
            Self::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
                encoder.write_all(records)?;
                (GZIP, encoder.finish()?)
            }
            Self::Snappy => (SNAPPY, snap::raw::Encoder::new().compress_vec(records)?),
            Self::Lz4 => {
                // Kafka reads only independent blocks, and allocates their largest size for each batch.
                let frame = FrameInfo::new().block_mode(BlockMode::Independent).block_size(BlockSize::Max64KB);
                let mut encoder = FrameEncoder::with_frame_info(frame, Vec::new());
                encoder.write_all(records)?;
                (LZ4, encoder.finish()?)
            }
            Self::Zstd => (ZSTD, zstd::bulk::compress(records, zstd::DEFAULT_COMPRESSION_LEVEL)?),
        };
        let mut compressed = [header, &body].concat();
        compressed[ATTRIBUTE_BITS].copy_from_slice(&(TRANSACTIONAL | codec).to_be_bytes());
        seal(&mut compressed);
        Ok(Some(compressed))
    }
}

/// Fills in a batch's length and checksum.
fn seal(batch: &mut [u8]) {
    let length = (batch.len() - LENGTH.end) as u32;
    let checksum = crc32c::crc32c(&batch[CHECKSUM.end..]);
    batch[LENGTH].copy_from_slice(&length.to_be_bytes());
    batch[CHECKSUM].copy_from_slice(&checksum.to_be_bytes());
}

/// A batch of records with these values, as a sample for fuzzing.
pub fn sample_record_batch(values: &[&[u8]]) -> Bytes {
    let records: Vec<_> = values.iter().map(|&value| ProducerRecord { key: None, value: Some(value) }).collect();
    encode_batch(&records, usize::MAX, ProducerIdentity { id: 0, epoch: 0 }, 0, 0).0
}

/// The records in some batches, for fuzzing.
pub fn decode_record_batches(batches: &[u8]) -> Result<FetchedRecords> {
    let mut batches = Bytes::copy_from_slice(batches);
    let mut decoder = BatchDecoder::new(0, 0, vec![AbortedTransaction { first_offset: 1, producer_id: 1 }], true);
    let mut fetched = FetchedRecords::default();
    while decoder.decode_next(&mut batches, &mut fetched)? {}
    Ok(fetched)
}

#[cfg(test)]
mod tests;
