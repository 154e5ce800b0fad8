//! Records as they came from a topic, and as `dead_letters` shows those that are bad.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StringArray};
use serde_json::{Value, json};
use ticklane_core::{Error, Result};

/// About how much is read, decoded and written at once.
pub(super) const BATCH_BYTES: usize = 4 << 20;

pub(super) type Header = (String, Option<Vec<u8>>);

pub(super) struct Record {
    pub partition: u32,
    pub offset: u64,
    pub time_ms: Option<i64>,
    pub key: Option<Range<u32>>,
    pub value: Option<Range<u32>>,
}

/// Some records, each partition's in order.
#[derive(Default)]
pub struct Fetched {
    pub(super) records: Vec<Record>,
    /// Their keys and values lie in these.
    pub(super) bytes: Vec<u8>,
    /// Each record's, if they are wanted.
    pub(super) headers: Vec<Vec<Header>>,
    /// For each partition that has moved, the offset after these records and all that was passed over.
    pub(super) next: BTreeMap<u32, u64>,
}

impl Fetched {
    pub(super) fn has_room_for(&self, later: &Self) -> bool {
        self.next.is_empty() || self.size_in_bytes() + later.size_in_bytes() <= BATCH_BYTES
    }

    pub(super) fn append(&mut self, mut later: Self) {
        if self.next.is_empty() {
            return *self = later;
        }
        let start = self.bytes.len() as u32;
        for range in later.records.iter_mut().flat_map(|record| [&mut record.key, &mut record.value]).flatten() {
            *range = start + range.start..start + range.end;
        }
        self.records.append(&mut later.records);
        self.bytes.append(&mut later.bytes);
        self.headers.append(&mut later.headers);
        self.next.append(&mut later.next);
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.records.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub(super) fn size_in_bytes(&self) -> usize {
        self.bytes.len()
    }

    fn bytes(&self, range: &Option<Range<u32>>) -> Option<&[u8]> {
        range.as_ref().map(|range| &self.bytes[range.start as usize..range.end as usize])
    }

    pub(super) fn key(&self, record: usize) -> Option<&[u8]> {
        self.bytes(&self.records[record].key)
    }

    /// A record's value, unless it is a tombstone.
    pub fn value(&self, record: usize) -> Option<&[u8]> {
        self.bytes(&self.records[record].value)
    }

    /// A record's partition and offset.
    pub fn place(&self, record: usize) -> (u32, u64) {
        (self.records[record].partition, self.records[record].offset)
    }

    /// Keeps the first `count`.
    pub fn truncate(&mut self, count: usize) {
        self.records.truncate(count);
        self.headers.truncate(count);
    }

    /// The reason and the input of a dead letter for each bad record. None takes over `bytes_max`.
    pub fn letters(&self, topic: &str, bad: &[(usize, Error)], bytes_max: usize) -> Result<RecordBatch> {
        // JSON may spell a byte as six.
        let field_bytes_max = bytes_max / 16;
        let input = |&(record, _): &(usize, Error)| {
            let Record { partition, offset, time_ms, .. } = self.records[record];
            let mut input = json!({ "topic": topic, "partition": partition, "offset": offset, "timestamp": time_ms });
            for (name, bytes) in [("key", self.key(record)), ("value", self.value(record))] {
                let kept = bytes.map(|bytes| &bytes[..bytes.len().min(field_bytes_max)]);
                match kept.map(|kept| (kept, str::from_utf8(kept))) {
                    None => input[name] = Value::Null,
                    Some((_, Ok(text))) => input[name] = text.into(),
                    Some((kept, Err(_))) => input[format!("{name}_hex")] = hex(kept).into(),
                }
                if let Some(whole) = bytes.filter(|&bytes| Some(bytes) != kept) {
                    input[format!("{name}_cut_from")] = whole.len().into();
                }
            }
            input.to_string()
        };
        let reasons =
            bad.iter().map(|(_, error)| String::from_iter(error.to_string().chars().take(field_bytes_max / 4)));
        let columns: [(_, ArrayRef); 2] = [
            ("reason", Arc::new(StringArray::from_iter_values(reasons))),
            ("input", Arc::new(StringArray::from_iter_values(bad.iter().map(input)))),
        ];
        Ok(RecordBatch::try_from_iter(columns)?)
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        _ = write!(text, "{byte:02x}");
        text
    })
}
