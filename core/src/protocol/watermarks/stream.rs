//! The progress of event time in one stream, and the rule that gives its watermark.
//!
//! A partition *holds* the watermark while it is behind, and until it has been quiet for `idle_timeout`. The watermark is
//! the lowest event time among the partitions that hold it, or the highest of all if none does, less the lateness.
//!
//! A topic counts as quiet only on its source's logged word: a write that has seen the end offsets at a stated time. So no
//! time passes here while the source is paused, has failed, or cannot reach its brokers.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Timestamp;
use crate::catalog::Connector;
use crate::event_time::{EventTime, OBSERVATION_GAP_MAX, as_micros, counted_as_quiet};
use crate::message::{OffsetRange, SourceProgress, Write};

/// How far one partition of a stream's topic has been read.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct PartitionProgress {
    /// The next offset to read.
    #[serde(rename = "next")]
    next_offset: u64,
    /// The highest end offset that any write has seen.
    #[serde(rename = "end")]
    end_offset: Option<u64>,
    /// The highest event time read so far.
    #[serde(rename = "highest")]
    max_time: Option<i64>,
    /// The first and last offset of the range that had that time.
    #[serde(default)]
    max_time_offsets: Option<(u64, u64)>,
    /// How much of `idle_timeout` it has used since its last row.
    #[serde(default)]
    quiet_for: Duration,
    /// Whether the last write could not see its end offset, so that it may have unread records.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_offline: bool,
}

impl PartitionProgress {
    fn is_behind(&self) -> bool {
        self.is_offline || self.end_offset.is_none_or(|end| self.next_offset < end)
    }

    fn observe(&mut self, range: &OffsetRange) {
        // A position is one above the next offset.
        self.next_offset = range.to.saturating_sub(1);
        if range.max_event_time.is_some() {
            self.quiet_for = Duration::ZERO;
        }
        if range.max_event_time > self.max_time {
            self.max_time = range.max_event_time;
            self.max_time_offsets = Some((range.from.saturating_sub(1), self.next_offset.saturating_sub(1)));
        }
    }
}

/// The partition that a stream's watermark waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HoldingPartition {
    /// Its number.
    pub partition: u32,
    /// Whether it has unread records. If not, it has yet to be quiet for `idle_timeout`.
    pub is_behind: bool,
}

/// The row with a stream's highest event time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HighestRow {
    /// Its event time, in Unix microseconds.
    pub time: i64,
    /// Its partition, unless a client wrote it.
    pub partition: Option<u32>,
    /// The first and last offset that it can have, if those are known.
    pub offsets: Option<(u64, u64)>,
}

/// A stream's watermark, and what explains it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WatermarkStatus {
    /// The watermark in Unix microseconds, once the stream has one.
    pub watermark: Option<i64>,
    /// The partition that keeps it from being higher, if one does.
    pub held_by: Option<HoldingPartition>,
    /// The row with the highest event time so far.
    pub highest: Option<HighestRow>,
}

/// How far event time has advanced in one stream.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct StreamProgress {
    /// The highest event time in clients' writes, which count as one partition that never holds the watermark.
    #[serde(rename = "direct")]
    client_max_time: Option<i64>,
    /// The partitions of the stream's topic.
    #[serde(rename = "trails")]
    partitions: Vec<PartitionProgress>,
    /// The id of that topic.
    topic_id: String,
    /// The watermark, once the stream has one.
    pub watermark: Option<i64>,
    /// The latest time at which its source has looked up the end offsets.
    #[serde(default)]
    observed_at: Timestamp,
    /// For how long the whole topic has been seen to have no new row. `None` before its first.
    #[serde(default)]
    topic_quiet_for: Option<Duration>,
    /// When `advance_after` began to run: at the last row, or when the source was last behind or away.
    #[serde(default)]
    quiet_since: Timestamp,
    /// Set from a change of the stream's options until the next tick, which applies them even if it has no write.
    #[serde(default)]
    pub has_new_options: bool,
}

impl StreamProgress {
    /// Tracks every partition that the catalog knows, so that one that nobody has read holds the watermark back too.
    pub fn sync_partitions(&mut self, source: &Connector) {
        if self.topic_id != source.state.topic_id {
            self.topic_id.clone_from(&source.state.topic_id);
            self.partitions.clear();
        }
        self.partitions.resize(source.partitions() as usize, PartitionProgress::default());
    }

    /// Makes a partition unread, as its source has been moved to another offset.
    pub fn restart_partition(&mut self, partition: usize) {
        if let Some(progress) = self.partitions.get_mut(partition) {
            progress.end_offset = None;
            progress.next_offset = 0;
        }
    }

    /// Forgets the watermark and all event times, but not how far the partitions have been read.
    pub fn reset(&mut self) {
        (self.watermark, self.client_max_time, self.topic_quiet_for) = (None, None, None);
        for partition in &mut self.partitions {
            (partition.max_time, partition.max_time_offsets) = (None, None);
        }
    }

    pub fn observe(&mut self, write: &Write, options: &EventTime) {
        let client_time = write.max_event_time.and_then(|max| max.micros);
        self.client_max_time = self.client_max_time.max(client_time);
        let source_has_rows = write.source_progress.as_ref().is_some_and(|read| self.observe_source(read, options));
        if client_time.is_some() || source_has_rows {
            self.quiet_since = self.quiet_since.max(write.time);
        }
    }

    /// Returns whether the source has read any row.
    fn observe_source(&mut self, read: &SourceProgress, options: &EventTime) -> bool {
        let has_rows = read.ranges.iter().any(|range| range.max_event_time.is_some());
        let gap = read.observed_at.map(|at| at.since(self.observed_at));
        if let Some(gap) = gap {
            self.count_quiet_time(gap, has_rows, options.idle_timeout_in_force());
        }
        for (partition, &end) in self.partitions.iter_mut().zip(&read.end_offsets) {
            partition.is_offline = end == u64::MAX;
            partition.end_offset = partition.end_offset.max((!partition.is_offline).then_some(end));
        }
        for range in &read.ranges {
            if let Some(partition) = self.partitions.get_mut(range.partition as usize) {
                partition.observe(range);
            }
        }
        self.observed_at = self.observed_at.max(read.observed_at.unwrap_or_default());
        if gap > Some(OBSERVATION_GAP_MAX) || self.is_behind() {
            self.quiet_since = self.quiet_since.max(self.observed_at);
        }
        has_rows
    }

    /// Adds the time between two observations to every partition's quiet time.
    ///
    /// After a pause of the whole topic, one partition's rows always come first. The others then get time to follow: all of
    /// `idle_timeout` if the pause has used it up, and otherwise up to half.
    fn count_quiet_time(&mut self, gap: Duration, has_rows: bool, idle_timeout: Duration) {
        let step = counted_as_quiet(gap, idle_timeout);
        let given_back = match self.topic_quiet_for {
            _ if !has_rows => Duration::ZERO,
            Some(pause) if pause < idle_timeout => pause.saturating_sub(idle_timeout / 2),
            _ => Duration::MAX,
        };
        for partition in &mut self.partitions {
            partition.quiet_for = partition.quiet_for.saturating_add(step).saturating_sub(given_back);
        }
        self.topic_quiet_for =
            if has_rows { Some(Duration::ZERO) } else { self.topic_quiet_for.map(|pause| pause.saturating_add(step)) };
    }

    fn is_behind(&self) -> bool {
        self.partitions.iter().any(PartitionProgress::is_behind)
    }

    /// Of the partitions that hold the watermark, the one with the lowest event time.
    fn slowest_holder(&self, options: &EventTime) -> Option<(u32, &PartitionProgress)> {
        let idle_timeout = self.topic_quiet_for.map_or(Duration::ZERO, |_| options.idle_timeout_in_force());
        let holders = (0..).zip(&self.partitions).filter(|(_, it)| it.is_behind() || it.quiet_for < idle_timeout);
        holders.min_by_key(|(_, partition)| partition.max_time)
    }

    fn highest_row(&self) -> Option<HighestRow> {
        let of_clients = self.client_max_time.map(|time| HighestRow { time, partition: None, offsets: None });
        let of_partitions = (0..).zip(&self.partitions).filter_map(|(number, partition)| {
            Some(HighestRow { time: partition.max_time?, partition: Some(number), offsets: partition.max_time_offsets })
        });
        of_partitions.chain(of_clients).max_by_key(|row| row.time)
    }

    pub fn advance_watermark(&mut self, options: &EventTime) {
        let time = match self.slowest_holder(options) {
            Some((_, slowest)) => slowest.max_time,
            None => self.highest_row().map(|row| row.time),
        };
        self.watermark = self.watermark.max(time.map(|time| time.saturating_sub(as_micros(options.lateness))));
        if !self.is_behind() {
            self.watermark = self.watermark.max(self.clock_watermark(self.observed_at, Timestamp::MIN, options));
        }
    }

    /// The watermark that `advance_after` gives at `now`, if a row could have come at any time since `watched_since`.
    ///
    /// It stays `advance_after` behind the clock, so that a row which is on its way is not late.
    pub fn clock_watermark(&self, now: Timestamp, watched_since: Timestamp, options: &EventTime) -> Option<i64> {
        let quiet_for = now.since(self.quiet_since.max(watched_since));
        let advance_after = options.advance_after.filter(|&after| quiet_for >= after)?;
        // A stream that has had no row may be about to get history.
        self.highest_row()?;
        Some((now.millis() as i64 * 1000).saturating_sub(as_micros(advance_after.saturating_add(options.lateness))))
    }

    pub fn status(&self, options: &EventTime) -> WatermarkStatus {
        let highest = self.highest_row();
        let holder = self.slowest_holder(options);
        let held_by = holder
            .filter(|(_, slowest)| slowest.is_behind() || slowest.max_time < highest.map(|row| row.time))
            .map(|(partition, slowest)| HoldingPartition { partition, is_behind: slowest.is_behind() });
        WatermarkStatus { watermark: self.watermark, held_by, highest }
    }
}
