//! Time and lag, summed over all processes: each stream's watermark, each source's and sink's lag, and the warnings.
//!
//! The fields' names are JSON keys.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane_core::catalog::quote_name;
use ticklane_core::event_time::format_time;
use ticklane_core::protocol::{HighestRow, WatermarkStatus};

use crate::sources::SourceLag;
use crate::worker::{CollectionFlow, SinkFlow};

/// Clocks may differ by this much without a warning.
const AHEAD_MAX: Duration = Duration::from_secs(60);

/// What one process knows of time and lag.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ProcessProgress {
    /// The name of each collection that has an event time, with its watermark, if the process leads the coordinators.
    pub watermarks: Vec<(String, WatermarkStatus)>,
    pub collections: Vec<CollectionFlow>,
    pub sinks: Vec<SinkFlow>,
}

impl ProcessProgress {
    pub(super) fn is_empty(&self) -> bool {
        self.watermarks.is_empty() && self.collections.is_empty() && self.sinks.is_empty()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct StreamReport {
    pub name: String,
    pub watermark_ms: Option<i64>,
    /// The clock less the watermark.
    pub lag_ms: Option<i64>,
    pub held_by_partition: Option<u32>,
    /// `behind` or `slowest`.
    pub held_because: Option<String>,
    pub rows: u64,
    pub late_rows: u64,
    pub recent_rows: u64,
    pub recent_late_rows: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct SinkReport {
    pub name: String,
    pub topic: Option<String>,
    /// The age of the oldest tick that it has not written.
    pub lag_ms: u64,
    pub waiting_ticks: u64,
    pub waiting_bytes: u64,
    pub stalled: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct CollectionSize {
    pub name: String,
    pub rows: Option<u64>,
    pub memory_bytes: Option<u64>,
    pub written_rows: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Warning {
    /// `watermark_ahead` or `mostly_late`.
    pub kind: String,
    /// The stream.
    pub name: String,
    pub message: String,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub now_ms: u64,
    pub streams: Vec<StreamReport>,
    pub sources: Vec<SourceLag>,
    pub sinks: Vec<SinkReport>,
    pub collections: Vec<CollectionSize>,
    pub warnings: Vec<Warning>,
}

impl Progress {
    pub(super) fn new(processes: &[&ProcessProgress], sources: Vec<SourceLag>, now_ms: u64) -> Self {
        let flows = sum_collections(processes);
        let watermarks: BTreeMap<_, _> =
            processes.iter().flat_map(|it| &it.watermarks).map(|(name, status)| (name.as_str(), status)).collect();
        let mut progress = Self { now_ms, sources, sinks: sum_sinks(processes, now_ms), ..Self::default() };
        for (name, status) in watermarks {
            let stream = StreamReport::new(name, status, flows.get(name), now_ms);
            progress.warnings.extend(stream.warning(status.highest));
            progress.streams.push(stream);
        }
        let size = |CollectionFlow { name, rows, memory_bytes, written_rows, .. }| CollectionSize {
            name,
            rows,
            memory_bytes,
            written_rows,
        };
        progress.collections = flows.into_values().map(size).collect();
        progress
    }

    pub(super) fn is_empty(&self) -> bool {
        self.now_ms == 0
    }

    pub(super) fn source(&self, name: &str) -> Option<&SourceLag> {
        self.sources.iter().find(|source| source.name == name)
    }

    pub(super) fn sink(&self, name: &str) -> Option<&SinkReport> {
        self.sinks.iter().find(|sink| sink.name == name)
    }
}

fn sum_collections<'a>(processes: &[&'a ProcessProgress]) -> BTreeMap<&'a str, CollectionFlow> {
    let mut totals = BTreeMap::<_, CollectionFlow>::new();
    for flow in processes.iter().flat_map(|process| &process.collections) {
        let add = |total: &mut CollectionFlow| {
            total.rows = total.rows.map(|rows| rows + flow.rows.unwrap_or(0));
            total.memory_bytes = total.memory_bytes.map(|bytes| bytes + flow.memory_bytes.unwrap_or(0));
            total.written_rows += flow.written_rows;
            total.late_rows += flow.late_rows;
            total.recent_rows += flow.recent_rows;
            total.recent_late_rows += flow.recent_late_rows;
        };
        totals.entry(flow.name.as_str()).and_modify(add).or_insert_with(|| flow.clone());
    }
    totals
}

fn sum_sinks(processes: &[&ProcessProgress], now_ms: u64) -> Vec<SinkReport> {
    let mut totals = BTreeMap::new();
    for flow in processes.iter().flat_map(|process| &process.sinks) {
        let new = || SinkReport { name: flow.name.clone(), topic: flow.topic.clone(), ..SinkReport::default() };
        let total = totals.entry(&flow.name).or_insert_with(new);
        total.lag_ms = total.lag_ms.max(flow.lag_ms(now_ms));
        total.waiting_ticks = total.waiting_ticks.max(flow.waiting_ticks);
        total.waiting_bytes += flow.waiting_bytes;
        total.stalled |= flow.is_stalled;
    }
    totals.into_values().collect()
}

/// A length of time in its two largest units.
pub(super) fn rounded(millis: u64) -> String {
    let text = humantime::format_duration(Duration::from_secs(millis / 1000)).to_string();
    text.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

fn describe_row(HighestRow { time, partition, offsets }: HighestRow) -> String {
    let place = match (partition, offsets) {
        (None, _) => "that a client wrote".to_owned(),
        (Some(partition), None) => format!("in partition {partition}"),
        (Some(partition), Some((first, last))) if first >= last => format!("at offset {last} of partition {partition}"),
        (Some(partition), Some((first, last))) => format!("among offsets {first} to {last} of partition {partition}"),
    };
    format!("a row dated {} {place}", format_time(time))
}

impl StreamReport {
    fn new(name: &str, status: &WatermarkStatus, flow: Option<&CollectionFlow>, now_ms: u64) -> Self {
        let watermark_ms = status.watermark.map(|micros| micros.div_euclid(1000));
        let count = |read: fn(&CollectionFlow) -> u64| flow.map_or(0, read);
        Self {
            name: name.to_owned(),
            watermark_ms,
            lag_ms: watermark_ms.map(|watermark| (now_ms as i64).saturating_sub(watermark)),
            held_by_partition: status.held_by.map(|holder| holder.partition),
            held_because: status.held_by.map(|holder| if holder.is_behind { "behind" } else { "slowest" }.to_owned()),
            rows: count(|flow| flow.written_rows),
            late_rows: count(|flow| flow.late_rows),
            recent_rows: count(|flow| flow.recent_rows),
            recent_late_rows: count(|flow| flow.recent_late_rows),
        }
    }

    /// A graph's output has no highest row, and gets no warning: the streams that it follows do.
    fn warning(&self, highest: Option<HighestRow>) -> Option<Warning> {
        let (row, stream) = (describe_row(highest?), quote_name(&self.name));
        let ahead_ms = self.lag_ms?.min(0).unsigned_abs();
        let late = format!("{} of the last {} rows were late", self.recent_late_rows, self.recent_rows);
        let (kind, message) = if ahead_ms > AHEAD_MAX.as_millis() as u64 {
            let message = format!(
                "the watermark is {} ahead of the clock, so rows with the right time are late ({late}). The cause is \
                 {row}. To recover: ALTER STREAM {stream} SET (ahead = '5 minutes'); ALTER STREAM {stream} RESET WATERMARK",
                rounded(ahead_ms)
            );
            ("watermark_ahead", message)
        } else if self.recent_late_rows > self.recent_rows / 2 {
            let message = format!(
                "{late}, and are in dead_letters. The watermark is at {}, and the highest event time is that of {row}. \
                 To accept older rows, raise lateness, or run ALTER STREAM {stream} RESET WATERMARK",
                format_time(self.watermark_ms?.saturating_mul(1000))
            );
            ("mostly_late", message)
        } else {
            return None;
        };
        Some(Warning { kind: kind.to_owned(), name: self.name.clone(), message })
    }
}
