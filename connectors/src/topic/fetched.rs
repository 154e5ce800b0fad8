//! What either client is asked to fetch and what it returns: raw records, not yet deserialized.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StringArray};
use bytes::Bytes;
use serde_json::{Value, json};
use ticklane_core::message::RecordRange;
use ticklane_core::{Error, Result};
use xxhash_rust::xxh3::xxh3_64;

/// About how much a source fetches, deserializes and writes at once.
pub(super) const FETCH_BYTES: usize = 4 << 20;
/// The same in records. With more, a tick of small records would not stay in the processor's cache.
pub(super) const FETCH_RECORDS: usize = 32 << 10;

/// The partitions that a consumer reads.
#[derive(Clone)]
pub(super) struct PartitionAssignment {
    pub topic: String,
    /// The next offset to read in each partition.
    pub offsets: BTreeMap<u32, u64>,
    pub wants_headers: bool,
    /// The consumer group to which offsets are committed. It is never joined or read.
    pub group: String,
}

#[derive(Clone)]
pub(super) struct Header {
    pub name: String,
    pub value: Option<Vec<u8>>,
}

/// One record. Its key and value are ranges of one of the buffers that were fetched with it.
#[derive(Clone)]
pub(super) struct ConsumerRecord {
    pub partition: u32,
    pub buffer: u32,
    pub offset: u64,
    pub time_ms: Option<i64>,
    pub key: Option<Range<u32>>,
    pub value: Option<Range<u32>>,
}

/// Raw records of a topic, each partition's in order. A record is named by its index.
#[derive(Default)]
pub struct FetchedRecords {
    pub(super) records: Vec<ConsumerRecord>,
    /// They hold the keys and values. That of an uncompressed batch is a slice of the broker's reply.
    buffers: Vec<Bytes>,
    bytes: usize,
    /// Each record's headers. Empty if headers are not wanted.
    pub(super) headers: Vec<Vec<Header>>,
    /// For each partition that has advanced, the offset after these records and all that was skipped.
    pub(super) next_offsets: BTreeMap<u32, u64>,
}

impl FetchedRecords {
    /// Whether any partition has advanced. It may have done so without a record, over markers or aborted records.
    pub(super) fn has_advanced(&self) -> bool {
        !self.next_offsets.is_empty()
    }

    pub(super) fn has_room_for(&self, later: &Self) -> bool {
        !self.has_advanced() || self.fullness() + later.fullness() <= 1.0
    }

    /// Their share of what one write should have, in bytes or in records.
    pub(super) fn fullness(&self) -> f64 {
        (self.bytes as f64 / FETCH_BYTES as f64).max(self.len() as f64 / FETCH_RECORDS as f64)
    }

    /// The number that the next buffer will have.
    pub(super) fn next_buffer(&self) -> u32 {
        self.buffers.len() as u32
    }

    pub(super) fn push_buffer(&mut self, buffer: Bytes) {
        self.bytes += buffer.len();
        self.buffers.push(buffer);
    }

    /// Adds records that come after these in each partition.
    pub fn append(&mut self, mut later: Self) {
        if !self.has_advanced() && self.is_empty() {
            *self = later;
            return;
        }
        for record in &mut later.records {
            record.buffer += self.next_buffer();
        }
        self.records.append(&mut later.records);
        self.buffers.append(&mut later.buffers);
        self.bytes += later.bytes;
        self.headers.append(&mut later.headers);
        self.next_offsets.append(&mut later.next_offsets);
    }

    /// The number of records.
    pub fn len(&self) -> usize {
        self.records.len()
    }

    /// Whether there are no records.
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// The memory that the records' keys, values and headers hold.
    pub fn size_in_bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    fn slice(&self, record: &ConsumerRecord, range: &Option<Range<u32>>) -> Option<&[u8]> {
        range.as_ref().map(|range| &self.buffers[record.buffer as usize][range.start as usize..range.end as usize])
    }

    #[inline]
    pub(super) fn key(&self, record: usize) -> Option<&[u8]> {
        let record = &self.records[record];
        self.slice(record, &record.key)
    }

    /// A record's value, unless it is a tombstone.
    #[inline]
    pub fn value(&self, record: usize) -> Option<&[u8]> {
        let record = &self.records[record];
        self.slice(record, &record.value)
    }

    /// The size of a record's key and value.
    #[inline]
    pub(super) fn payload_bytes(&self, record: usize) -> usize {
        let ConsumerRecord { key, value, .. } = &self.records[record];
        key.as_ref().map_or(0, Range::len) + value.as_ref().map_or(0, Range::len)
    }

    /// The earliest timestamp, in Unix milliseconds.
    pub fn oldest_ms(&self) -> Option<i64> {
        self.records.iter().filter_map(|record| record.time_ms).min()
    }

    /// The indexes of each run of records from one partition.
    pub fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        self.records.chunk_by(|one, other| one.partition == other.partition).scan(0, |end, run| {
            *end += run.len();
            Some(*end - run.len()..*end)
        })
    }

    /// Reorders the records, if need be, so that each partition has one run.
    pub fn group_by_partition(&mut self) {
        let mut seen = BTreeSet::new();
        if self.runs().all(|run| seen.insert(self.records[run.start].partition)) {
            return;
        }
        let mut runs: Vec<_> = self.runs().collect();
        runs.sort_by_key(|run| self.records[run.start].partition);
        let order = || runs.iter().cloned().flatten();
        self.headers = order().filter_map(|record| self.headers.get_mut(record).map(std::mem::take)).collect();
        self.records = order().map(|record| self.records[record].clone()).collect();
    }

    /// Drops the records that are at or after the offset that `ends` gives for their partition.
    pub fn truncate_partitions(&mut self, ends: &BTreeMap<u32, u64>) {
        let is_before = |record: &ConsumerRecord| ends.get(&record.partition).is_none_or(|&end| record.offset < end);
        let mut records = self.records.iter();
        self.headers.retain(|_| records.next().is_some_and(is_before));
        self.records.retain(is_before);
    }

    /// Some records, in a buffer of their own that keeps no reply alive.
    pub fn copy_of(&self, records: Range<usize>) -> Self {
        let mut buffer = Vec::with_capacity(records.clone().map(|record| self.payload_bytes(record)).sum());
        let mut copy =
            Self { headers: self.headers.get(records.clone()).unwrap_or_default().to_vec(), ..Self::default() };
        for record in records {
            let key = self.key(record).map(|key| push_bytes(&mut buffer, key));
            let value = self.value(record).map(|value| push_bytes(&mut buffer, value));
            copy.records.push(ConsumerRecord { buffer: 0, key, value, ..self.records[record].clone() });
        }
        copy.push_buffer(buffer.into());
        copy
    }

    /// What a tick logs of a run of records, but for the number of its rows. The run must not be empty.
    pub fn range_of(&self, run: Range<usize>) -> RecordRange {
        let first = &self.records[run.start];
        RecordRange {
            partition: first.partition,
            offsets: first.offset..self.records[run.end - 1].offset + 1,
            records: run.len() as u32,
            rows: 0,
            hash: self.hash(run),
        }
    }

    /// A hash of all that a row can depend on. Ticks log it, so it is frozen.
    fn hash(&self, records: Range<usize>) -> u64 {
        let mut hash = 0_u64;
        let mut mix = |word: u64| hash = (hash.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        for index in records {
            let record = &self.records[index];
            mix(record.offset);
            mix(record.time_ms.unwrap_or(-1).cast_unsigned());
            mix(self.key(index).map_or(0, xxh3_64));
            mix(self.value(index).map_or(0, xxh3_64));
            for header in self.headers.get(index).into_iter().flatten() {
                mix(xxh3_64(header.name.as_bytes()));
                mix(header.value.as_deref().map_or(0, xxh3_64));
            }
        }
        hash ^ hash >> 32
    }

    /// A record's partition and offset.
    pub fn partition_and_offset(&self, record: usize) -> (u32, u64) {
        (self.records[record].partition, self.records[record].offset)
    }

    /// A record's Kafka timestamp in Unix milliseconds, if it has one.
    pub fn time_ms(&self, record: usize) -> Option<i64> {
        self.records[record].time_ms
    }

    /// The `reason` and `input` columns of a dead letter for each bad record. No row takes over `bytes_max`.
    pub fn dead_letters(&self, topic: &str, bad: &[(usize, Error)], bytes_max: usize) -> Result<RecordBatch> {
        // JSON may spell a byte as six.
        let field_bytes_max = bytes_max / 16;
        let reason = |error: &Error| error.to_string().chars().take(field_bytes_max / 4).collect::<String>();
        let reasons = bad.iter().map(|(_, error)| reason(error));
        let inputs = bad.iter().map(|(record, _)| self.to_json(topic, *record, field_bytes_max).to_string());
        let columns: [(_, ArrayRef); 2] = [
            ("reason", Arc::new(StringArray::from_iter_values(reasons))),
            ("input", Arc::new(StringArray::from_iter_values(inputs))),
        ];
        Ok(RecordBatch::try_from_iter(columns)?)
    }

    /// A record as a dead letter shows it. The key and the value are each cut to `field_bytes_max`.
    fn to_json(&self, topic: &str, record: usize, field_bytes_max: usize) -> Value {
        let ConsumerRecord { partition, offset, time_ms, .. } = self.records[record];
        let mut json = json!({ "topic": topic, "partition": partition, "offset": offset, "timestamp": time_ms });
        for (name, bytes) in [("key", self.key(record)), ("value", self.value(record))] {
            let Some(bytes) = bytes else {
                json[name] = Value::Null;
                continue;
            };
            let kept = &bytes[..bytes.len().min(field_bytes_max)];
            match str::from_utf8(kept) {
                Ok(text) => json[name] = text.into(),
                Err(_) => json[format!("{name}_hex")] = hex(kept).into(),
            }
            if kept.len() < bytes.len() {
                json[format!("{name}_cut_from")] = bytes.len().into();
            }
        }
        json
    }
}

/// Appends to a buffer, and returns where the bytes are in it.
pub(super) fn push_bytes(buffer: &mut Vec<u8>, bytes: &[u8]) -> Range<u32> {
    let start = buffer.len();
    buffer.extend_from_slice(bytes);
    start as u32..buffer.len() as u32
}

fn hex(bytes: &[u8]) -> String {
    let mut text = String::new();
    for byte in bytes {
        _ = write!(text, "{byte:02x}");
    }
    text
}

#[cfg(test)]
impl FetchedRecords {
    /// Records that are each given by their partition, key and value. A record's offset is its index.
    pub(super) fn of<'a>(records: impl IntoIterator<Item = (u32, Option<&'a str>, Option<&'a str>)>) -> Self {
        let mut fetched = Self::default();
        let mut buffer = Vec::new();
        for (offset, (partition, key, value)) in (0..).zip(records) {
            let [key, value] = [key, value].map(|text| Some(push_bytes(&mut buffer, text?.as_bytes())));
            fetched.records.push(ConsumerRecord { partition, buffer: 0, offset, time_ms: None, key, value });
        }
        fetched.push_buffer(buffer.into());
        fetched
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_of_a_range_is_frozen_and_independent_of_how_it_was_fetched() {
        let mut fetched = FetchedRecords::of([(1, None, Some("a")), (0, None, None), (1, Some("k"), Some(""))]);
        fetched.group_by_partition();
        let run = fetched.runs().last().unwrap();
        let range = fetched.range_of(run);
        assert_eq!(
            range,
            RecordRange { partition: 1, offsets: 0..3, records: 2, rows: 0, hash: 0x8cdd_f1be_86f0_ff8b }
        );

        let mut pieces = fetched.copy_of(1..2);
        pieces.append(fetched.copy_of(2..3));
        assert_eq!(pieces.range_of(0..2), range);
        pieces.records[1].value = None;
        assert_ne!(pieces.range_of(0..2), range);
    }
}
