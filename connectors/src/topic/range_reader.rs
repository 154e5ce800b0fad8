//! Fetches again the ranges of records that ticks have logged, and checks that they are the same records.
//!
//! A replay asks for each partition's ranges in order, so one consumer reads ahead for all of them, within a bound. A range
//! ends by position, and never by seeing one offset, which a marker or an aborted record may have.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ticklane_core::message::RecordRange;
use ticklane_core::{ErrorKind, Result, bail, err};
use tokio::time::Instant;

use super::{FetchedRecords, TopicMetadata, TopicReader, is_same_topic};
use crate::kafka::{CALL_TIME_MAX, KafkaOptions};

/// About how much is read ahead, in all partitions together.
const READ_AHEAD_BYTES: usize = 32 << 20;
/// A consumer reads on over so many offsets between two ranges, rather than start again.
const GAP_OFFSETS_MAX: u64 = 1024;
const FETCH_TIMEOUT: Duration = Duration::from_millis(250);

/// What has been fetched of one partition, and not yet been asked for.
struct ReadAhead {
    /// It has every record from this offset up to `end`.
    start: u64,
    end: u64,
    fetches: VecDeque<FetchedRecords>,
    /// How many records of the first fetch are before `start`.
    taken: usize,
}

impl ReadAhead {
    fn at(offset: u64) -> Self {
        Self { start: offset, end: offset, fetches: VecDeque::new(), taken: 0 }
    }

    fn bytes(&self) -> usize {
        self.fetches.iter().map(FetchedRecords::size_in_bytes).sum()
    }

    /// Removes the records up to the end of `range`, and returns those within it.
    fn take(&mut self, range: &RecordRange) -> FetchedRecords {
        let mut found = FetchedRecords::default();
        while let Some(fetched) = self.fetches.front() {
            let index_of = |offset| fetched.records.partition_point(|record| record.offset < offset).max(self.taken);
            let end = index_of(range.offsets.end);
            found.append(fetched.copy_of(index_of(range.offsets.start)..end));
            if end < fetched.len() {
                self.taken = end;
                break;
            }
            self.fetches.pop_front();
            self.taken = 0;
        }
        self.start = range.offsets.end;
        found
    }
}

/// Reads logged ranges of one topic.
pub struct RangeReader {
    kafka: KafkaOptions,
    topic: String,
    /// The id that the topic had when the ranges were first read.
    topic_id: String,
    wants_headers: bool,
    metadata: TopicMetadata,
    partitions: BTreeMap<u32, ReadAhead>,
    /// It reads the partitions that have room, each from the end of its read-ahead.
    consumer: Option<TopicReader>,
}

impl RangeReader {
    /// It does not wait for the brokers.
    pub fn new(kafka: &KafkaOptions, topic: &str, topic_id: &str, wants_headers: bool) -> Self {
        Self {
            kafka: kafka.clone(),
            topic: topic.to_owned(),
            topic_id: topic_id.to_owned(),
            wants_headers,
            metadata: TopicMetadata::new(kafka, topic),
            partitions: BTreeMap::new(),
            consumer: None,
        }
    }

    /// The records of a range. `Damaged` means that the topic no longer has them, and any other error is an outage.
    pub async fn read(&mut self, range: &RecordRange) -> Result<FetchedRecords> {
        let outcome = self.fetch_and_check(range).await;
        if outcome.is_err() {
            self.consumer = None;
            self.partitions.clear();
        }
        let RecordRange { partition, offsets, .. } = range;
        outcome.map_err(|error| {
            let (first, last, topic) = (offsets.start, offsets.end - 1, &self.topic);
            error.at(format_args!("offsets {first} to {last} of partition {partition} of topic {topic}"))
        })
    }

    async fn fetch_and_check(&mut self, range: &RecordRange) -> Result<FetchedRecords> {
        let start = range.offsets.start;
        let leads_there = |ahead: &ReadAhead| (ahead.start..=ahead.end + GAP_OFFSETS_MAX).contains(&start);
        if !self.partitions.get(&range.partition).is_some_and(leads_there) {
            self.partitions.insert(range.partition, ReadAhead::at(start));
            self.consumer = None;
        }
        let mut advanced_at = Instant::now();
        let records = loop {
            let ahead = self.partitions.entry(range.partition).or_insert(ReadAhead::at(start));
            if ahead.end >= range.offsets.end {
                break ahead.take(range);
            }
            if self.fetch(range).await? {
                advanced_at = Instant::now();
            } else if advanced_at.elapsed() > CALL_TIME_MAX {
                bail!(Unavailable, "the brokers have sent none of them for {CALL_TIME_MAX:?}");
            }
        };
        if records.len() != range.records as usize {
            bail!(Damaged, "they held {} records when they were read, and now hold {}", range.records, records.len());
        }
        if records.range_of(0..records.len()).hash != range.hash {
            bail!(Damaged, "a record differs from the one that was read");
        }
        Ok(records)
    }

    /// Fetches once, and returns whether the range's partition has advanced.
    async fn fetch(&mut self, range: &RecordRange) -> Result<bool> {
        let share = READ_AHEAD_BYTES / self.partitions.len();
        let has_room = |partition: u32, ahead: &ReadAhead| partition == range.partition || ahead.bytes() < share;
        let is_usable = |consumer: &TopicReader| {
            consumer.offsets().contains_key(&range.partition)
                && consumer.offsets().keys().all(|partition| has_room(*partition, &self.partitions[partition]))
        };
        let mut consumer = match self.consumer.take().filter(is_usable) {
            Some(consumer) => consumer,
            None => {
                self.check_retained(range).await?;
                let with_room = self.partitions.iter().filter(|(partition, ahead)| has_room(**partition, ahead));
                let offsets = with_room.map(|(&partition, ahead)| (partition, ahead.end)).collect();
                TopicReader::new(&self.kafka, &self.topic, None, offsets, self.wants_headers)?
            }
        };
        // An offset out of range may be another partition's. The next attempt finds out.
        let fetched = consumer.fetch(FETCH_TIMEOUT).await.map_err(|error| err!(Unavailable, "{error}"))?;
        for run in fetched.runs() {
            if let Some(ahead) = self.partitions.get_mut(&fetched.records[run.start].partition) {
                ahead.fetches.push_back(fetched.copy_of(run));
            }
        }
        let mut has_advanced = false;
        for (partition, &end) in consumer.offsets() {
            if let Some(ahead) = self.partitions.get_mut(partition) {
                has_advanced |= *partition == range.partition && end > ahead.end;
                ahead.end = end;
            }
        }
        self.consumer = Some(consumer);
        Ok(has_advanced)
    }

    async fn check_retained(&mut self, range: &RecordRange) -> Result<()> {
        let topic = match self.metadata.describe().await {
            Err(error) if error.kind() == ErrorKind::NotFound => bail!(Damaged, "the topic no longer exists"),
            topic => topic?,
        };
        if !is_same_topic(&topic.id, &self.topic_id) || topic.partitions <= range.partition {
            bail!(Damaged, "the topic has been replaced by another of the same name");
        }
        let partition = range.partition as usize;
        let offline = || err!(Unavailable, "the partition is offline");
        let start = self.metadata.online_start_offsets(range.partition + 1).await?[partition].ok_or_else(offline)?;
        if start > range.offsets.start {
            bail!(Damaged, "Kafka has deleted the partition's records before offset {start}");
        }
        let end = self.metadata.online_end_offsets(range.partition + 1).await?[partition].ok_or_else(offline)?;
        if end < range.offsets.end {
            bail!(Damaged, "the partition now ends at offset {end}");
        }
        Ok(())
    }
}
