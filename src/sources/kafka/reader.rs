//! Fetches a topic's records, has them deserialized, and makes each batch of them into one write.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::cast::AsArray;
use arrow_array::types::TimestampMicrosecondType;
use async_trait::async_trait;
use ticklane_connectors::compute;
use ticklane_connectors::topic::{
    DeserializedBatch, FetchedRecords, RecordDeserializer, SourceOptions, TopicMetadata, TopicReader,
};
use ticklane_core::catalog::Collection;
use ticklane_core::message::{Action, OffsetRange, SourceProgress};
use ticklane_core::{Error, Result, Timestamp, err};

use super::monitor::{Offsets, TopicMonitor, position_of};
use super::tombstones::TombstoneRetention;
use crate::proxy::{PartitionedWrite, Writer};
use crate::sources::task::{Positions, SourceBatch, SourceEvent, SourceReader, SourceWrite};

/// How long a fetch waits for a record. A position advances over transaction markers no later than this.
const FETCH_TIMEOUT: Duration = Duration::from_millis(250);
/// The same after a fetch that found nothing, for the native client, which returns at a marker too.
const IDLE_FETCH_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct KafkaSourceReader {
    writer: Arc<Writer>,
    collection: Arc<Collection>,
    monitor: TopicMonitor,
    consumer: TopicReader,
    deserializer: RecordDeserializer,
    stops_at_bad_record: bool,
    /// Whether the last fetch found nothing.
    is_idle: bool,
    /// Each partition's position once all batches so far have committed.
    positions: Positions,
    /// The offsets at which it began to read.
    first_offsets: Offsets,
    /// Only a table with a key, on a compacted topic, has one.
    tombstones: Option<TombstoneRetention>,
}

#[async_trait]
impl SourceReader for KafkaSourceReader {
    async fn read(mut self: Box<Self>, committed: &Positions) -> Result<(Box<dyn SourceReader>, SourceEvent)> {
        if let Some(offsets) = self.monitor.group_offsets_if_due(committed) {
            self.consumer.commit(offsets);
        }
        let records = self.fetch(committed).await?;
        let command = self.monitor.refresh_if_due(records.is_empty()).await?;
        self.is_idle = !self.has_advanced();
        let (reader, batch) = if self.is_idle {
            let lag = self.monitor.lag(self.consumer.offsets());
            (self, SourceBatch { lag, ..SourceBatch::default() })
        } else {
            compute(async move { self.build_batch(records).await.map(|batch| (self, batch)) }).await?
        };
        Ok((reader, SourceEvent::Batch(Box::new(SourceBatch { command, ..batch }))))
    }
}

impl KafkaSourceReader {
    pub async fn open(writer: Arc<Writer>, collection: Arc<Collection>, positions: Positions) -> Result<Self> {
        let source = collection.source().cloned().unwrap_or_default();
        let SourceOptions { endpoint, group, stops_on_error: stops_at_bad_record, .. } =
            SourceOptions::new(&collection.name, &source.options, &writer.settings.connections())?;
        let deserializer = RecordDeserializer::new(collection.clone(), &endpoint, writer.message_bytes_max())?;
        let (kafka, topic) = (&endpoint.kafka, &endpoint.topic);
        let mut monitor = TopicMonitor::open(TopicMetadata::new(kafka, topic), collection.name.clone(), source).await?;
        let first_offsets = monitor.resume_offsets(&positions).await?;
        let consumer =
            TopicReader::new(kafka, topic, Some(&group), first_offsets.clone(), deserializer.wants_headers())?;
        let mut tombstones = None;
        if !collection.key.is_empty()
            && let Some(retention) = monitor.tombstone_retention().await?
        {
            let opening = TombstoneRetention::open(writer.clone(), collection.clone(), retention, &first_offsets);
            tombstones = Some(opening.await?);
        }
        Ok(Self {
            writer,
            collection,
            monitor,
            consumer,
            deserializer,
            stops_at_bad_record,
            is_idle: false,
            positions,
            first_offsets,
            tombstones,
        })
    }

    /// Fetches the next records, unless tombstones may be missing among them.
    ///
    /// An offset out of range fails as `Misplaced`. That reopens the source, which then finds the cause.
    async fn fetch(&mut self, committed: &Positions) -> Result<FetchedRecords> {
        let timeout = if self.is_idle && self.consumer.is_native() { IDLE_FETCH_TIMEOUT } else { FETCH_TIMEOUT };
        let Some(tombstones) = &mut self.tombstones else { return self.consumer.fetch(timeout).await };
        let (end_offsets, age) = self.monitor.last_end_offsets();
        tombstones.advance(end_offsets, age, &self.first_offsets, committed).await?;
        let before = self.consumer.offsets().clone();
        let records = self.consumer.fetch(timeout).await?;
        match tombstones.find_loss(&records, &before, self.consumer.offsets()) {
            Some(partition) => Err(self.monitor.tombstones_lost(partition, before[&partition])),
            None => Ok(records),
        }
    }

    /// Whether the consumer is ahead of the position of any partition.
    fn has_advanced(&self) -> bool {
        let is_ahead =
            |(partition, &next)| self.positions.get(partition).is_none_or(|&position| position < position_of(next));
        self.consumer.offsets().iter().any(is_ahead)
    }

    async fn build_batch(&mut self, mut records: FetchedRecords) -> Result<SourceBatch> {
        let mut offsets = self.consumer.offsets().clone();
        let mut decoded = self.deserialize(&records).await?;
        let mut error = None;
        if self.stops_at_bad_record
            && let Some((index, cause)) = decoded.bad.first()
        {
            error = Some(self.bad_record_error(&records, *index, cause));
            truncate(&mut records, &mut offsets, *index);
            decoded = self.deserialize(&records).await?;
        }

        let bad_records = decoded.bad.len() as u64;
        let ranges = self.advance_positions(&offsets);
        let write = if ranges.is_empty() { None } else { Some(self.build_write(&records, decoded, ranges).await?) };
        let lag = self.monitor.lag(&offsets);
        Ok(SourceBatch { write, records: records.len() as u64, bad_records, lag, command: None, error })
    }

    async fn deserialize(&mut self, records: &FetchedRecords) -> Result<DeserializedBatch> {
        let now_ms = self.writer.now_ms();
        let decoded = self.deserializer.deserialize(records, |column| self.writer.default_values_at(column, 1, now_ms));
        decoded.await.map_err(|error| err!(Unavailable, "{error}"))
    }

    fn bad_record_error(&self, records: &FetchedRecords, index: usize, cause: &Error) -> Error {
        let (partition, offset) = records.partition_and_offset(index);
        let topic = self.monitor.topic();
        let hint = self.monitor.reset_hint(&format!("{partition}:{}", offset + 1));
        err!(
            Damaged,
            "offset {offset} of partition {partition} of topic {topic} is a bad record: {cause}; to pass it, {hint}"
        )
    }

    /// Moves the positions up to `offsets`, and returns a range for each partition that has moved.
    fn advance_positions(&mut self, offsets: &Offsets) -> Vec<OffsetRange> {
        let mut ranges = Vec::new();
        for (&partition, &next) in offsets {
            let position = self.positions.entry(partition).or_default();
            let to = position_of(next);
            if *position < to {
                ranges.push(OffsetRange { partition, from: *position, to, max_event_time: None });
                *position = to;
            }
        }
        ranges
    }

    async fn build_write(
        &mut self,
        records: &FetchedRecords,
        decoded: DeserializedBatch,
        mut ranges: Vec<OffsetRange>,
    ) -> Result<SourceWrite> {
        let mut end_offsets = Vec::new();
        if self.collection.event_time.is_some() {
            let tick = self.writer.metadata.newest().await?.tick;
            let max_times = self.max_event_times(records, &decoded, tick);
            for range in &mut ranges {
                range.max_event_time = max_times.get(&range.partition).copied();
            }
            // End offsets from after the fetch cover every record, in any partition, that was there before these.
            end_offsets = self.monitor.fetch_end_offsets().await?.to_vec();
        }

        let mut actions = vec![(Action::Put, decoded.rows)];
        if let Some(keys) = decoded.deletes {
            actions.push((Action::MutateKeys(Arc::default()), keys));
        }
        if !decoded.bad.is_empty() {
            let dead_letters =
                records.dead_letters(self.monitor.topic(), &decoded.bad, self.writer.message_bytes_max())?;
            actions.push((Action::Reject, dead_letters));
        }
        let progress = SourceProgress { ranges, end_offsets };
        Ok(SourceWrite::Partitioned(PartitionedWrite { collection: self.collection.clone(), actions, progress }))
    }

    /// The highest event time in each partition, among the rows that will not be rejected as too far ahead of `tick`.
    fn max_event_times(
        &self,
        records: &FetchedRecords,
        decoded: &DeserializedBatch,
        tick: Timestamp,
    ) -> BTreeMap<u32, i64> {
        let mut max_times = BTreeMap::new();
        let Some(event_time) = &self.collection.event_time else { return max_times };
        let Some(times) = decoded.rows.column_by_name(&self.collection.columns[event_time.column].name) else {
            return max_times;
        };
        let limit = event_time.latest_allowed(tick);
        let mut times = times.as_primitive::<TimestampMicrosecondType>().values().iter().copied();
        let partition_of = |record: u32| records.partition_and_offset(record as usize).0;
        for run in decoded.records.chunk_by(|&a, &b| partition_of(a) == partition_of(b)) {
            if let Some(time) = times.by_ref().take(run.len()).filter(|&time| time <= limit).max() {
                let max_time = max_times.entry(partition_of(run[0])).or_insert(time);
                *max_time = time.max(*max_time);
            }
        }
        max_times
    }
}

/// Removes the records from `index` on, and moves `offsets` back to the first that is removed in each partition.
fn truncate(records: &mut FetchedRecords, offsets: &mut Offsets, index: usize) {
    for removed in (index..records.len()).rev() {
        let (partition, offset) = records.partition_and_offset(removed);
        offsets.insert(partition, offset);
    }
    records.truncate(index);
}
