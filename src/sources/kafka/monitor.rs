//! Watches a source's topic: that it is still the same topic, its partition count, and its first and end offsets.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ticklane_connectors::topic::{TopicMetadata, TopicSettings, is_same_topic};
use ticklane_core::catalog::{Connector, SourceCommand, quote_name};
use ticklane_core::{Error, Result, bail, err};

use crate::sources::task::Positions;

/// How often the topic's metadata is refreshed while records arrive.
const BUSY_REFRESH_INTERVAL: Duration = Duration::from_millis(500);
/// The same, while none do and no partition is waited for.
const IDLE_REFRESH_INTERVAL: Duration = Duration::from_secs(4);
const GROUP_COMMIT_INTERVAL: Duration = Duration::from_secs(1);

/// The next offset to read in each partition.
pub(super) type Offsets = BTreeMap<u32, u64>;

/// The partitions whose leaders did not answer the last lookup, for `status`.
pub(super) type OfflinePartitions = Arc<Mutex<Vec<u32>>>;

pub(super) struct TopicMonitor {
    metadata: TopicMetadata,
    collection_name: String,
    source: Connector,
    /// A partition that is offline has none.
    end_offsets: Vec<Option<u64>>,
    offline: OfflinePartitions,
    /// The partitions that are left out, as they were offline when their first offsets were looked up.
    unstarted: Vec<u32>,
    refreshed_at: Instant,
    /// Whether the topic had partitions that the catalog lacks when the source was opened.
    has_grown: bool,
    /// What was last committed to the consumer group.
    group_positions: Positions,
    group_committed_at: Instant,
}

impl TopicMonitor {
    pub async fn open(
        metadata: TopicMetadata,
        collection_name: String,
        source: Connector,
        offline: OfflinePartitions,
    ) -> Result<Self> {
        let mut monitor = Self {
            metadata,
            collection_name,
            source,
            end_offsets: Vec::new(),
            offline,
            unstarted: Vec::new(),
            refreshed_at: Instant::now(),
            has_grown: false,
            group_positions: Positions::new(),
            group_committed_at: Instant::now(),
        };
        monitor.has_grown = monitor.refresh().await?.is_some();
        Ok(monitor)
    }

    pub fn topic(&self) -> &str {
        self.source.topic()
    }

    /// The statement that moves the source to `target`, for an error to suggest.
    pub fn reset_hint(&self, target: &str) -> String {
        format!("ALTER SOURCE {} RESET TO '{target}'", quote_name(&self.collection_name))
    }

    /// Refreshes the metadata if it is due, and returns the command that adds any new partitions to the catalog.
    pub async fn refresh_if_due(&mut self, is_idle: bool) -> Result<Option<SourceCommand>> {
        let is_complete = self.is_online() && self.unstarted.is_empty();
        let interval = if is_idle && is_complete { IDLE_REFRESH_INTERVAL } else { BUSY_REFRESH_INTERVAL };
        let is_due = std::mem::take(&mut self.has_grown) || self.refreshed_at.elapsed() >= interval;
        if is_due { self.refresh().await } else { Ok(None) }
    }

    /// Asks the brokers for the end offset of every partition, and returns them as a write logs them.
    pub async fn fetch_end_offsets(&mut self) -> Result<Vec<u64>> {
        self.end_offsets = self.metadata.online_end_offsets(self.source.partitions()).await?;
        *self.offline.lock() =
            (0..).zip(&self.end_offsets).filter(|(_, end)| end.is_none()).map(|(number, _)| number).collect();
        if let Some(partition) =
            self.unstarted.iter().find(|&&partition| self.end_offsets[partition as usize].is_some())
        {
            // This reopens the source.
            bail!(Misplaced, "partition {partition} of topic {} has come online", self.topic());
        }
        Ok(self.end_offsets_to_log())
    }

    /// The last end offsets, with the value for an offline partition that has it hold the watermark.
    pub fn end_offsets_to_log(&self) -> Vec<u64> {
        self.end_offsets.iter().map(|end| end.unwrap_or(u64::MAX)).collect()
    }

    /// Whether every partition answered the last lookup.
    pub fn is_online(&self) -> bool {
        !self.end_offsets.contains(&None)
    }

    /// The end offset of every partition that is online, and at most how long ago they were fetched.
    pub fn last_end_offsets(&self) -> (&[Option<u64>], Duration) {
        (&self.end_offsets, self.refreshed_at.elapsed())
    }

    pub async fn settings(&mut self) -> Result<TopicSettings> {
        self.metadata.settings().await
    }

    /// The error for a partition that may have lost tombstones at `offset` or after it.
    pub fn tombstones_lost(&self, partition: u32, offset: u64) -> Error {
        let topic = self.topic();
        let hint = self.reset_hint(&format!("{partition}:{offset}"));
        err!(
            Damaged,
            "tombstones may be lost: partition {partition} of topic {topic} was not read for longer than its \
             delete.retention.ms, and lacks records after offset {offset}. Create the table again; or, to go on \
             with rows that may have been deleted, {hint}"
        )
    }

    /// How many offsets lay beyond these when the end offsets were last fetched.
    pub fn lag(&self, offsets: &Offsets) -> u64 {
        offsets.iter().filter_map(|(&partition, &next)| self.end_offsets[partition as usize]?.checked_sub(next)).sum()
    }

    /// The offsets at which to resume from committed positions. It fails if the topic no longer has one of them.
    pub async fn resume_offsets(&mut self, positions: &Positions) -> Result<Offsets> {
        let first_offsets = self.metadata.online_start_offsets(self.source.partitions()).await?;
        let topic = self.source.topic();
        let mut offsets = Offsets::new();
        for (&partition, &position) in positions {
            let known = next_offset(position).or(self.source.state.start_offsets[partition as usize].offset);
            let Some(first) = first_offsets[partition as usize] else {
                // If the partition lacks this offset when it is back, the fetch fails, and it is checked then.
                match known {
                    Some(next) => _ = offsets.insert(partition, next),
                    None => self.unstarted.push(partition),
                }
                continue;
            };
            let next = known.unwrap_or(first);
            if next < first {
                bail!(
                    Damaged,
                    "offsets {next} to {} of partition {partition} of topic {topic} were deleted before they were read; \
                     to go on without them, {}",
                    first - 1,
                    self.reset_hint(&format!("{partition}:{first}"))
                );
            }
            if self.end_offsets[partition as usize].is_some_and(|end| next > end.max(first)) {
                return Err(self.topic_replaced());
            }
            offsets.insert(partition, next);
        }
        if offsets.is_empty() {
            bail!(Unavailable, "the partitions of topic {topic} that are read here are all offline");
        }
        Ok(offsets)
    }

    /// The offsets to commit to the consumer group, if that is due. Tools show lag by them, and Ticklane never reads them.
    pub fn group_offsets_if_due(&mut self, committed: &Positions) -> Option<Offsets> {
        if self.group_committed_at.elapsed() < GROUP_COMMIT_INTERVAL || self.group_positions == *committed {
            return None;
        }
        self.group_positions.clone_from(committed);
        self.group_committed_at = Instant::now();
        Some(committed.iter().filter_map(|(&partition, &position)| Some((partition, next_offset(position)?))).collect())
    }

    /// Like [`Self::refresh_if_due`], but at once.
    pub async fn refresh(&mut self) -> Result<Option<SourceCommand>> {
        // A topic that is missing may come back unchanged, so that is no permanent error.
        let topic = self.metadata.describe().await.map_err(|error| err!(Unavailable, "{error}"))?;
        let topic_id = self.source.state.topic_id.clone();
        if !is_same_topic(&topic.id, &topic_id) {
            return Err(self.topic_replaced());
        }
        let started = Instant::now();
        self.fetch_end_offsets().await?;
        self.refreshed_at = started;
        let has_grown = topic.partitions > self.source.partitions();
        Ok(has_grown.then_some(SourceCommand::AddPartitions { topic_id, partitions: topic.partitions }))
    }

    fn topic_replaced(&self) -> Error {
        let topic = self.topic();
        let hint = self.reset_hint("earliest");
        err!(Damaged, "topic replaced: {topic} is not the one that this source has read; to read it, {hint}")
    }
}

/// A position is one above the next offset, so that 0 can mean that the partition has not been read at all.
pub(super) fn position_of(next_offset: u64) -> u64 {
    next_offset + 1
}

pub(super) fn next_offset(position: u64) -> Option<u64> {
    position.checked_sub(1)
}
