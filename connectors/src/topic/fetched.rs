//! What either client is asked to fetch and what it returns: raw records, not yet deserialized.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StringArray};
use serde_json::{Value, json};
use ticklane_core::{Error, Result};

/// About how much a source fetches, deserializes and writes at once.
pub(super) const FETCH_BYTES: usize = 4 << 20;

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

pub(super) struct Header {
    pub name: String,
    pub value: Option<Vec<u8>>,
}

/// One record. Its key and value are ranges of the bytes that were fetched with it.
pub(super) struct ConsumerRecord {
    pub partition: u32,
    pub offset: u64,
    pub time_ms: Option<i64>,
    pub key: Option<Range<u32>>,
    pub value: Option<Range<u32>>,
}

/// Raw records of a topic, each partition's in order. A record is named by its index.
#[derive(Default)]
pub struct FetchedRecords {
    pub(super) records: Vec<ConsumerRecord>,
    /// Holds the keys and values of all records.
    pub(super) bytes: Vec<u8>,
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
        !self.has_advanced() || self.size_in_bytes() + later.size_in_bytes() <= FETCH_BYTES
    }

    pub(super) fn append(&mut self, mut later: Self) {
        if !self.has_advanced() {
            *self = later;
            return;
        }
        let start = self.bytes.len() as u32;
        for range in later.records.iter_mut().flat_map(|record| [&mut record.key, &mut record.value]).flatten() {
            *range = start + range.start..start + range.end;
        }
        self.records.append(&mut later.records);
        self.bytes.append(&mut later.bytes);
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

    pub(super) fn size_in_bytes(&self) -> usize {
        self.bytes.len()
    }

    fn slice(&self, range: &Option<Range<u32>>) -> Option<&[u8]> {
        range.as_ref().map(|range| &self.bytes[range.start as usize..range.end as usize])
    }

    pub(super) fn key(&self, record: usize) -> Option<&[u8]> {
        self.slice(&self.records[record].key)
    }

    /// A record's value, unless it is a tombstone.
    pub fn value(&self, record: usize) -> Option<&[u8]> {
        self.slice(&self.records[record].value)
    }

    /// A record's partition and offset.
    pub fn partition_and_offset(&self, record: usize) -> (u32, u64) {
        (self.records[record].partition, self.records[record].offset)
    }

    /// Keeps the first `count` records.
    pub fn truncate(&mut self, count: usize) {
        self.records.truncate(count);
        self.headers.truncate(count);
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

fn hex(bytes: &[u8]) -> String {
    let mut text = String::new();
    for byte in bytes {
        _ = write!(text, "{byte:02x}");
    }
    text
}
