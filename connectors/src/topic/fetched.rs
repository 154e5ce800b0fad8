//! Records as they came from a topic, and as `dead_letters` shows those that are bad.

use std::fmt::Write;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StringArray};
use rdkafka::message::{BorrowedMessage, Headers, Message};
use serde_json::{Value, json};
use ticklane_dataflows::{Error, Result};

pub(super) type Header = (String, Option<Vec<u8>>);

pub(super) struct Record {
    pub partition: u32,
    pub offset: u64,
    pub time_ms: Option<i64>,
    key: Option<Range<u32>>,
    value: Option<Range<u32>>,
}

/// Some records, each partition's in order. Their keys and values lie end to end.
#[derive(Default)]
pub struct Fetched {
    pub(super) records: Vec<Record>,
    bytes: Vec<u8>,
    /// Each record's, if they are wanted.
    pub(super) headers: Vec<Vec<Header>>,
    header_bytes: usize,
}

impl Fetched {
    pub(super) fn reserve(&mut self, records: usize, bytes: usize) {
        self.records.reserve(records.saturating_sub(self.records.len()));
        self.bytes.reserve(bytes.saturating_sub(self.bytes.len()));
    }

    pub(super) fn push(&mut self, message: &BorrowedMessage<'_>, wants_headers: bool) {
        let mut keep = |bytes: &[u8]| {
            self.bytes.extend_from_slice(bytes);
            (self.bytes.len() - bytes.len()) as u32..self.bytes.len() as u32
        };
        let (key, value) = (message.key().map(&mut keep), message.payload().map(&mut keep));
        let (partition, offset) = (message.partition() as u32, message.offset() as u64);
        self.records.push(Record { partition, offset, time_ms: message.timestamp().to_millis(), key, value });
        if wants_headers {
            let all = message.headers().into_iter().flat_map(|all| (0..all.count()).map(move |at| (all, at)));
            // The client panics on a name that is not UTF-8. Such a header is left out.
            let read = all.filter_map(|(all, at)| catch_unwind(AssertUnwindSafe(|| all.try_get(at))).ok()?);
            let own = Vec::from_iter(read.map(|header| (header.key.to_owned(), header.value.map(<[u8]>::to_vec))));
            self.header_bytes +=
                own.iter().map(|(name, value)| name.len() + value.as_ref().map_or(0, Vec::len)).sum::<usize>();
            self.headers.push(own);
        }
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
        self.bytes.len() + self.header_bytes
    }

    fn bytes(&self, range: &Option<Range<u32>>) -> Option<&[u8]> {
        range.as_ref().map(|range| &self.bytes[range.start as usize..range.end as usize])
    }

    pub(super) fn key(&self, record: usize) -> Option<&[u8]> {
        self.bytes(&self.records[record].key)
    }

    pub(super) fn value(&self, record: usize) -> Option<&[u8]> {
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
