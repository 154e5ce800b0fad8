//! Kafka's record batches, of format 2, read and written with no allocation for a record.
//!
//! Reading yields only committed records, and checks every checksum and length.

use std::collections::HashSet;
use std::io::Read;
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use ticklane_core::{Error, Result, bail, err};

use crate::topic::fetched::{Fetched, Header, Record};
use crate::topic::lane::Pair;

const HEADER_BYTES: usize = 61;
/// A batch's length counts from here, and its checksum from there.
const LENGTH_END: usize = 12;
const CHECKSUM_END: usize = 21;
const FORMAT: u8 = 2;
const CODEC: u16 = 0b111;
const APPEND_TIME: u16 = 1 << 3;
const TRANSACTIONAL: u16 = 1 << 4;
const CONTROL: u16 = 1 << 5;
/// The key of the marker that ends a transaction without a commit.
const ABORT: [u8; 4] = [0; 4];
/// How the Java client starts a stream of Snappy blocks. Two version numbers follow.
const SNAPPY_STREAM: &[u8] = b"\x82SNAPPY\0";
const UNPACKED_BYTES_MAX: usize = 256 << 20;
/// The most that a record takes beside its key and value.
const RECORD_OVERHEAD_BYTES: usize = 23;

fn malformed() -> Error {
    err!(Invalid, "a batch is malformed")
}

/// Takes the batches of one partition in one reply apart, in their order.
pub(super) struct BatchDecoder {
    partition: u32,
    /// Records below this offset are passed over.
    next: u64,
    /// The first offset and the producer of each aborted transaction that is yet to come, the last first.
    aborted: Vec<(i64, i64)>,
    /// The producers that are in one now.
    aborting: HashSet<i64>,
    wants_headers: bool,
}

impl BatchDecoder {
    pub fn new((partition, next): (u32, u64), mut aborted: Vec<(i64, i64)>, wants_headers: bool) -> Self {
        aborted.sort_unstable_by(|a, b| b.cmp(a));
        Self { partition, next, aborted, aborting: HashSet::new(), wants_headers }
    }

    /// Moves the first batch into `fetched`, and says whether there was a whole one: a broker cuts the last anywhere.
    ///
    /// After an error, `fetched` must be dropped.
    pub fn unpack(&mut self, batches: &mut &[u8], fetched: &mut Fetched) -> Result<bool> {
        let length = batches.get(8..LENGTH_END).map(|mut length| LENGTH_END + length.get_u32() as usize);
        let Some(batch) = length.and_then(|length| batches.split_off(..length)) else { return Ok(false) };
        let (mut header, body) = batch.split_at_checked(HEADER_BYTES).ok_or_else(malformed)?;
        let (base, _length, _leader_epoch) = (header.get_i64(), header.get_u32(), header.get_u32());
        if header.get_u8() != FORMAT || header.get_u32() != crc32c::crc32c(&batch[CHECKSUM_END..]) {
            bail!(Invalid, "a batch is damaged, or of an old format");
        }
        let (attributes, last) = (header.get_u16(), base.saturating_add(header.get_u32().into()));
        let (first_ms, max_ms, producer) = (header.get_i64(), header.get_i64(), header.get_i64());
        let (_producer_epoch, _sequence, count) = (header.get_u16(), header.get_u32(), header.get_u32());
        let end = u64::try_from(last).map_err(|_| malformed())? + 1;

        while let Some((_, producer)) = self.aborted.pop_if(|(first, _)| *first <= last) {
            self.aborting.insert(producer);
        }
        if attributes & CONTROL != 0 {
            // Compaction may leave a marker's batch empty.
            if count > 0 {
                let marker = Fields { bytes: body, at: 0 }.record(false).filter(|_| attributes & CODEC == 0);
                let key = marker.and_then(|marker| marker.key).ok_or_else(malformed)?;
                if body[key.start as usize..key.end as usize] == ABORT {
                    self.aborting.remove(&producer);
                }
            }
        } else if attributes & TRANSACTIONAL == 0 || !self.aborting.contains(&producer) {
            let at = fetched.bytes.len();
            decompress(attributes & CODEC, body, &mut fetched.bytes).ok_or_else(malformed)?;
            let mut fields = Fields { bytes: &fetched.bytes, at };
            for _ in 0..count {
                let Raw { after_ms, place, key, value, headers } =
                    fields.record(self.wants_headers).ok_or_else(malformed)?;
                let offset = base.wrapping_add(place) as u64;
                let time_ms = if attributes & APPEND_TIME == 0 { first_ms.wrapping_add(after_ms) } else { max_ms };
                if offset >= end {
                    return Err(malformed());
                } else if offset >= self.next {
                    let time_ms = (time_ms != -1).then_some(time_ms);
                    fetched.records.push(Record { partition: self.partition, offset, time_ms, key, value });
                    fetched.headers.extend(headers);
                    self.next = offset + 1;
                }
            }
        }
        self.next = self.next.max(end);
        fetched.next.insert(self.partition, self.next);
        Ok(true)
    }
}

fn decompress(codec: u16, body: &[u8], into: &mut Vec<u8>) -> Option<()> {
    let end = into.len() + UNPACKED_BYTES_MAX;
    let mut drain = |stream: &mut dyn Read| {
        stream
            .take(UNPACKED_BYTES_MAX as u64)
            .read_to_end(into)
            .ok()
            .filter(|&read| read < UNPACKED_BYTES_MAX)
            .map(drop)
    };
    let snappy = |block: &[u8], into: &mut Vec<u8>| {
        let start = into.len();
        into.resize(start.checked_add(snap::raw::decompress_len(block).ok()?).filter(|&len| len < end)?, 0);
        snap::raw::Decoder::new().decompress(block, &mut into[start..]).ok().map(drop)
    };
    match codec {
        0 => into.extend_from_slice(body),
        1 => drain(&mut flate2::bufread::MultiGzDecoder::new(body))?,
        2 if body.starts_with(SNAPPY_STREAM) => {
            let mut blocks = body.get(SNAPPY_STREAM.len() + 8..)?;
            while !blocks.is_empty() {
                let length = blocks.try_get_u32().ok()? as usize;
                snappy(blocks.split_off(..length)?, into)?;
            }
        }
        2 => snappy(body, into)?,
        3 => drain(&mut lz4_flex::frame::FrameDecoder::new(body))?,
        4 => drain(&mut zstd::Decoder::with_buffer(body).ok()?)?,
        _ => return None,
    }
    Some(())
}

/// A record as its batch has it.
struct Raw {
    after_ms: i64,
    place: i64,
    key: Option<Range<u32>>,
    value: Option<Range<u32>>,
    headers: Option<Vec<Header>>,
}

/// The fields of some records. `None` from any method means that they are malformed.
struct Fields<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl Fields<'_> {
    #[inline]
    fn number(&mut self) -> Option<i64> {
        let mut zigzag = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.bytes.get(self.at)?;
            self.at += 1;
            zigzag |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64));
            }
        }
        None
    }

    /// Some bytes after their length, or a null.
    #[inline]
    fn span(&mut self) -> Option<Option<Range<u32>>> {
        let Ok(length) = usize::try_from(self.number()?) else { return Some(None) };
        let start = self.at;
        self.at = start.checked_add(length).filter(|&end| end <= self.bytes.len())?;
        Some(Some(start as u32..self.at as u32))
    }

    #[inline]
    fn record(&mut self, wants_headers: bool) -> Option<Raw> {
        let whole = self.span()??;
        // Its first byte means nothing.
        let mut own = Fields { bytes: &self.bytes[..whole.end as usize], at: whole.start as usize + 1 };
        let (after_ms, place, key, value) = (own.number()?, own.number()?, own.span()?, own.span()?);
        Some(Raw { after_ms, place, key, value, headers: if wants_headers { Some(own.headers()?) } else { None } })
    }

    /// One whose name is not UTF-8 is left out.
    fn headers(&mut self) -> Option<Vec<Header>> {
        let (bytes, mut headers) = (self.bytes, Vec::new());
        let copy = |span: Range<u32>| bytes[span.start as usize..span.end as usize].to_vec();
        for _ in 0..self.number()? {
            let (name, value) = (copy(self.span()??), self.span()?.map(copy));
            headers.extend(String::from_utf8(name).ok().map(|name| (name, value)));
        }
        Some(headers)
    }
}

/// Who writes a batch of a transaction.
#[derive(Clone, Copy)]
pub(super) struct ProducerIdentity {
    pub id: i64,
    pub epoch: i16,
}

#[inline]
fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)) as u64
}

#[inline]
fn put_number(out: &mut Vec<u8>, number: i64) {
    let mut rest = zigzag(number);
    while rest >= 0x80 {
        out.push(rest as u8 | 0x80);
        rest >>= 7;
    }
    out.push(rest as u8);
}

#[inline]
fn width(number: i64) -> i64 {
    i64::from((zigzag(number) | 1).ilog2() / 7 + 1)
}

/// A batch of as many of the first `records` as fit `bytes_max`, but at least one, and how many that is.
pub(super) fn pack(
    records: &[Pair<'_>],
    bytes_max: usize,
    author: ProducerIdentity,
    sequence: i32,
    now_ms: i64,
) -> (Bytes, i32) {
    let (mut count, mut bytes) = (0, HEADER_BYTES);
    for [key, value] in records {
        let size = RECORD_OVERHEAD_BYTES + key.map_or(0, <[u8]>::len) + value.map_or(0, <[u8]>::len);
        if count > 0 && bytes + size > bytes_max {
            break;
        }
        (count, bytes) = (count + 1, bytes + size);
    }
    let mut out = Vec::with_capacity(bytes);
    // The broker gives the offset and its own epoch. The length and the checksum are filled in below.
    out.put_bytes(0, LENGTH_END);
    out.put_i32(-1);
    out.put_u8(FORMAT);
    out.put_u32(0);
    out.put_u16(TRANSACTIONAL);
    out.put_i32(count - 1);
    out.put_i64(now_ms);
    out.put_i64(now_ms);
    out.put_i64(author.id);
    out.put_i16(author.epoch);
    out.put_i32(sequence);
    out.put_i32(count);
    for (place, pair) in (0..).zip(&records[..count as usize]) {
        let [key, value] = pair.map(|bytes| bytes.map_or(-1, |bytes| bytes.len() as i64));
        put_number(&mut out, 3 + width(place) + width(key) + key.max(0) + width(value) + value.max(0));
        // No attributes, and the batch's time.
        out.extend_from_slice(&[0, 0]);
        put_number(&mut out, place);
        put_number(&mut out, key);
        out.extend_from_slice(pair[0].unwrap_or_default());
        put_number(&mut out, value);
        out.extend_from_slice(pair[1].unwrap_or_default());
        // No headers.
        out.push(0);
    }
    let (length, checksum) = ((out.len() - LENGTH_END) as u32, crc32c::crc32c(&out[CHECKSUM_END..]));
    out[8..LENGTH_END].copy_from_slice(&length.to_be_bytes());
    out[CHECKSUM_END - 4..CHECKSUM_END].copy_from_slice(&checksum.to_be_bytes());
    (out.into(), count)
}

/// A batch of records with these values, as a sample for fuzzing.
pub fn pack_batch(values: &[&[u8]]) -> Bytes {
    let records = Vec::from_iter(values.iter().map(|&value| [None, Some(value)]));
    pack(&records, usize::MAX, ProducerIdentity { id: 0, epoch: 0 }, 0, 0).0
}

/// The records in some batches, for fuzzing.
pub fn unpack_batches(mut batches: &[u8]) -> Result<Fetched> {
    let (mut unpacker, mut fetched) = (BatchDecoder::new((0, 0), vec![(1, 1)], true), Fetched::default());
    while unpacker.unpack(&mut batches, &mut fetched)? {}
    Ok(fetched)
}

#[cfg(test)]
mod tests {
    use kafka_protocol::records::RecordBatchDecoder;

    use super::*;

    const AUTHOR: ProducerIdentity = ProducerIdentity { id: 7, epoch: 3 };
    const BATCH_BYTES: usize = 30_000;

    /// A batch at `base`, of `producer`, changed by `edit` and sealed again.
    fn batch(base: u64, producer: i64, records: &[Pair], edit: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut batch = pack(records, BATCH_BYTES, ProducerIdentity { id: producer, ..AUTHOR }, 0, 5).0.to_vec();
        batch[..8].copy_from_slice(&base.to_be_bytes());
        edit(&mut batch);
        let (length, checksum) = ((batch.len() - LENGTH_END) as u32, crc32c::crc32c(&batch[CHECKSUM_END..]));
        batch[8..LENGTH_END].copy_from_slice(&length.to_be_bytes());
        batch[CHECKSUM_END - 4..CHECKSUM_END].copy_from_slice(&checksum.to_be_bytes());
        batch
    }

    fn read(mut batches: &[u8], from: u64, aborted: &[(i64, i64)]) -> Result<(Vec<u64>, Option<u64>)> {
        let (mut unpacker, mut fetched) = (BatchDecoder::new((0, from), aborted.to_vec(), true), Fetched::default());
        while unpacker.unpack(&mut batches, &mut fetched)? {}
        Ok((fetched.records.iter().map(|record| record.offset).collect(), fetched.next.get(&0).copied()))
    }

    #[test]
    fn another_decoder_reads_what_is_packed() {
        let text = vec![b'x'; 2 * BATCH_BYTES];
        let lengths = (0..400).chain([8191, 8192, BATCH_BYTES / 2, text.len(), 1]);
        let all = Vec::from_iter(lengths.map(|n| [(n % 3 > 0).then(|| &text[..n % 70]), (n != 9).then(|| &text[..n])]));
        let mut read = Vec::new();
        while read.len() < all.len() {
            let (mut bytes, count) = pack(&all[read.len()..], BATCH_BYTES, AUTHOR, read.len() as i32, 5);
            let (size, records) = (bytes.len(), RecordBatchDecoder::decode(&mut bytes).unwrap().records);
            assert!(records.len() == count as usize && (size <= BATCH_BYTES || count == 1));
            read.extend(records);
        }
        assert!(read.iter().map(|record| [record.key.as_deref(), record.value.as_deref()]).eq(all.iter().copied()));
        assert!(
            read.iter().all(|it| it.transactional && (it.producer_id, it.producer_epoch, it.timestamp) == (7, 3, 5))
        );
        assert!(read.iter().map(|record| record.sequence).eq(0..all.len() as i32));
    }

    #[test]
    fn only_committed_records_from_the_offset_on_are_read() {
        let two = [[None, Some(&b"a"[..])]; 2];
        let marker = |base, producer, kind| {
            batch(base, producer, &[[Some(&[0, 0, 0, kind]), None]], |batch| batch[CHECKSUM_END + 1] |= CONTROL as u8)
        };
        let data = |base, producer| batch(base, producer, &two, |_| {});
        let log = [data(0, 1), data(2, 2), marker(4, 2, 0), data(5, 2), marker(7, 1, 1), marker(8, 2, 1), data(9, 1)];
        let log = log.concat();
        assert_eq!(read(&log, 1, &[(9, 1), (2, 2)]).unwrap(), (vec![1, 5, 6], Some(11)));
        assert_eq!(read(&log[..log.len() - 1], 0, &[]).unwrap(), (vec![0, 1, 2, 3, 5, 6], Some(9)));
    }

    #[test]
    fn snappy_is_read_as_the_java_client_frames_it() {
        let framed = batch(0, 1, &[[None, Some(&[1; 500][..])]; 3], |batch| {
            let body = batch.split_off(HEADER_BYTES);
            batch[CHECKSUM_END + 1] |= 2;
            batch.extend([SNAPPY_STREAM, &[0, 0, 0, 1, 0, 0, 0, 1]].concat());
            for block in body.chunks(700).map(|chunk| snap::raw::Encoder::new().compress_vec(chunk).unwrap()) {
                batch.put_u32(block.len() as u32);
                batch.extend(block);
            }
        });
        assert_eq!(read(&framed, 0, &[]).unwrap(), (vec![0, 1, 2], Some(3)));
    }

    #[test]
    fn damage_is_noticed_and_nothing_that_is_sealed_panics() {
        let records = [[Some(&b"key"[..]), Some(&b"value"[..])]; 3];
        let whole = batch(0, 1, &records, |_| {});
        for place in 16..whole.len() {
            let mut flipped = whole.clone();
            flipped[place] ^= 1;
            assert!(read(&flipped, 0, &[]).is_err(), "byte {place}");
            for byte in [0, 1, 2, 3, 4, 0x20, 0x7f, 0x80, 0xff] {
                if let Ok((offsets, Some(next))) = read(&batch(0, 1, &records, |batch| batch[place] = byte), 0, &[]) {
                    assert!(offsets.is_sorted() && offsets.iter().all(|&offset| offset < next));
                }
            }
        }
    }
}
