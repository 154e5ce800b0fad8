//! Watches a source's topic: that it is still the same topic, its partition count, and its first and end offsets.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ticklane_connectors::topic::{TopicMetadata, TopicSettings};
use ticklane_core::catalog::{Connector, SourceCommand, quote_name};
use ticklane_core::{Error, Result, bail, err};

use crate::sources::task::Positions;

/// How often the topic's metadata is refreshed while records arrive.
const BUSY_REFRESH_INTERVAL: Duration = Duration::from_millis(500);
/// The same, while none do.
const IDLE_REFRESH_INTERVAL: Duration = Duration::from_secs(4);
const GROUP_COMMIT_INTERVAL: Duration = Duration::from_secs(1);

/// The next offset to read in each partition.
pub(super) type Offsets = BTreeMap<u32, u64>;

pub(super) struct TopicMonitor {
    metadata: TopicMetadata,
    collection_name: String,
    source: Connector,
    end_offsets: Vec<u64>,
    refreshed_at: Instant,
    /// Whether the topic had partitions that the catalog lacks when the source was opened.
    has_grown: bool,
    /// What was last committed to the consumer group.
    group_positions: Positions,
    group_committed_at: Instant,
}

impl TopicMonitor {
    pub async fn open(metadata: TopicMetadata, collection_name: String, source: Connector) -> Result<Self> {
        let mut monitor = Self {
            metadata,
            collection_name,
            source,
            end_offsets: Vec::new(),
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
        let interval = if is_idle { IDLE_REFRESH_INTERVAL } else { BUSY_REFRESH_INTERVAL };
        let is_due = std::mem::take(&mut self.has_grown) || self.refreshed_at.elapsed() >= interval;
        if is_due { self.refresh().await } else { Ok(None) }
    }

    /// Asks the brokers for the end offset of every partition.
    pub async fn fetch_end_offsets(&mut self) -> Result<&[u64]> {
        self.end_offsets = self.metadata.end_offsets(self.source.partitions()).await?;
        Ok(&self.end_offsets)
    }

    /// The end offset of every partition, and at most how long ago they were fetched.
    pub fn last_end_offsets(&self) -> (&[u64], Duration) {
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
        offsets.iter().map(|(&partition, &next)| self.end_offsets[partition as usize].saturating_sub(next)).sum()
    }

    /// The offsets at which to resume from committed positions. It fails if the topic no longer has one of them.
    pub async fn resume_offsets(&mut self, positions: &Positions) -> Result<Offsets> {
        let first_offsets = self.metadata.start_offsets(self.source.partitions()).await?;
        let topic = self.topic();
        let mut offsets = Offsets::new();
        for (&partition, &position) in positions {
            let first = first_offsets[partition as usize];
            let end = self.end_offsets[partition as usize];
            let configured = self.source.state.start_offsets[partition as usize].offset;
            let next = next_offset(position).or(configured).unwrap_or(first);
            if next < first {
                bail!(
                    Damaged,
                    "offsets {next} to {} of partition {partition} of topic {topic} were deleted before they were read; \
                     to go on without them, {}",
                    first - 1,
                    self.reset_hint(&format!("{partition}:{first}"))
                );
            }
            if next > end.max(first) {
                return Err(self.topic_replaced());
            }
            offsets.insert(partition, next);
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
        if topic.id != self.source.state.topic_id {
            return Err(self.topic_replaced());
        }
        let started = Instant::now();
        self.fetch_end_offsets().await?;
        self.refreshed_at = started;
        let has_grown = topic.partitions > self.source.partitions();
        Ok(has_grown.then_some(SourceCommand::AddPartitions { topic_id: topic.id, partitions: topic.partitions }))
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
