//! Stops a table's source where compaction may have removed tombstones that it has not read.
//!
//! For each partition, the log has a time up to which the source has read all records. A tombstone that it has not read
//! is newer, and so stays for the topic's `delete.retention.ms` after that time. Later, any offset without a record may
//! have been a tombstone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use futures::future::try_join_all;
use ticklane_connectors::topic::FetchedRecords;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::message::PositionAdvance;

use super::monitor::{Offsets, position_of};
use crate::proxy::{WriteRequest, Writer};
use crate::sources::task::Positions;

/// A shorter retention counts as this, as a source that keeps up cannot prove it more often.
const RETENTION_MIN: Duration = Duration::from_secs(20);
/// How often the time is logged within one retention.
const RECORDS_PER_RETENTION: u64 = 4;

struct PartitionTimes {
    /// All records from before this time have been committed, in Unix milliseconds. It is 0 until it is first logged.
    read_up_to_ms: u64,
    /// The next time to log, and the partition's end offset at that time.
    next: Option<(u64, u64)>,
}

/// The times of one reader's partitions.
pub(super) struct TombstoneRetention {
    writer: Arc<Writer>,
    collection: Arc<Collection>,
    retention_ms: u64,
    partitions: BTreeMap<u32, PartitionTimes>,
}

impl TombstoneRetention {
    /// Looks up the logged times. A partition that has none is new or has been reset, and gets the present time.
    pub async fn open(
        writer: Arc<Writer>,
        collection: Arc<Collection>,
        retention: Duration,
        offsets: &Offsets,
    ) -> Result<Self> {
        let mut partitions = BTreeMap::new();
        for &partition in offsets.keys() {
            let read_up_to_ms = writer.metadata.position(&collection.read_time_id(partition)).await?;
            partitions.insert(partition, PartitionTimes { read_up_to_ms, next: None });
        }
        let now_ms = writer.now_ms();
        let unlogged = partitions.iter().filter(|(_, times)| times.read_up_to_ms == 0);
        let first_times = unlogged.map(|(&partition, _)| (partition, now_ms)).collect();
        let retention_ms = retention.max(RETENTION_MIN).as_millis() as u64;
        let mut this = Self { writer, collection, retention_ms, partitions };
        this.log(first_times).await?;
        Ok(this)
    }

    /// A partition in which a fetch from `before` to `after` has passed an offset that may have been a tombstone.
    pub fn find_loss(&self, records: &FetchedRecords, before: &Offsets, after: &Offsets) -> Option<u32> {
        let now_ms = self.writer.now_ms();
        let overdue =
            self.partitions.iter().filter(|(_, times)| now_ms.saturating_sub(times.read_up_to_ms) > self.retention_ms);
        overdue.map(|(&partition, _)| partition).find(|partition| {
            let fetched = (0..records.len()).filter(|&record| records.partition_and_offset(record).0 == *partition);
            (fetched.count() as u64) < after[partition].saturating_sub(before[partition])
        })
    }

    /// Logs the times that are due, once all has been committed that the partitions had then.
    ///
    /// `end_offsets` were fetched `age` ago, and `first_offsets` are those at which this reader began.
    pub async fn advance(
        &mut self,
        end_offsets: &[Option<u64>],
        age: Duration,
        first_offsets: &Offsets,
        committed: &Positions,
    ) -> Result<()> {
        let fetched_ms = self.writer.now_ms().saturating_sub(age.as_millis() as u64);
        let mut reached = Vec::new();
        for (partition, times) in &mut self.partitions {
            if fetched_ms.saturating_sub(times.read_up_to_ms) >= self.retention_ms / RECORDS_PER_RETENTION
                && let Some(end) = end_offsets[*partition as usize]
            {
                times.next.get_or_insert((fetched_ms, end));
            }
            let position = committed[partition].max(position_of(first_offsets[partition]));
            if let Some((time_ms, _)) = times.next.take_if(|(_, end)| position >= position_of(*end)) {
                reached.push((*partition, time_ms));
            }
        }
        self.log(reached).await
    }

    /// Logs a new time for each of these partitions, in a write without rows.
    async fn log(&mut self, new_times: Vec<(u32, u64)>) -> Result<()> {
        let writes = new_times.iter().map(|&(partition, to)| {
            let source = self.collection.read_time_id(partition);
            let advance = PositionAdvance { source, from: self.partitions[&partition].read_up_to_ms, to };
            let rows = RecordBatch::new_empty(self.collection.schema().clone());
            self.writer.write(WriteRequest::put(self.collection.clone(), rows, Some(advance)))
        });
        try_join_all(writes).await?;
        for (partition, read_up_to_ms) in new_times {
            self.partitions.insert(partition, PartitionTimes { read_up_to_ms, next: None });
        }
        Ok(())
    }
}
