//! Fetches a topic's records, has them deserialized, and makes each batch of them into one write.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::cast::AsArray;
use arrow_array::types::TimestampMicrosecondType;
use ticklane_connectors::topic::{
    DeserializedBatch, FetchedRecords, MetadataClient, RecordDeserializer, SourceOptions, TopicReader,
};
use ticklane_core::catalog::Collection;
use ticklane_core::message::{Action, OffsetRange, SourceProgress};
use ticklane_core::{Error, Result, err};
use tokio::runtime::Handle;

use super::monitor::{Offsets, TopicMonitor, position_of};
use super::tombstones::TombstoneRetention;
use crate::proxy::{PartitionedWrite, Writer};
use crate::sources::task::{Positions, SourceBatch, SourceEvent, SourceReader, SourceWrite};

/// How long a fetch waits for a record. A position advances over transaction markers no later than this.
const FETCH_TIMEOUT: Duration = Duration::from_millis(250);

pub(super) struct KafkaSourceReader {
    writer: Arc<Writer>,
    runtime: Handle,
    collection: Arc<Collection>,
    monitor: TopicMonitor,
    consumer: TopicReader,
    deserializer: RecordDeserializer,
    stops_at_bad_record: bool,
    /// Each partition's position once all batches so far have committed.
    positions: Positions,
    /// The offsets at which it began to read.
    first_offsets: Offsets,
    /// Only a table with a key, on a compacted topic, has one.
    tombstones: Option<TombstoneRetention>,
}

impl SourceReader for KafkaSourceReader {
    fn read(&mut self, committed: &Positions) -> Result<SourceEvent> {
        self.monitor.commit_to_group(committed);
        let mut records = self.fetch(committed)?;
        let mut offsets = self.consumer.offsets().clone();
        let command = self.monitor.refresh_if_due(records.is_empty())?;

        let mut decoded = self.deserialize(&records)?;
        let mut error = None;
        if self.stops_at_bad_record
            && let Some((index, cause)) = decoded.bad.first()
        {
            error = Some(self.bad_record_error(&records, *index, cause));
            truncate(&mut records, &mut offsets, *index);
            decoded = self.deserialize(&records)?;
        }

        let bad_records = decoded.bad.len() as u64;
        let ranges = self.advance_positions(&offsets);
        let write = if ranges.is_empty() { None } else { Some(self.build_write(&records, decoded, ranges)?) };
        let lag = self.monitor.lag(&offsets);
        let batch = SourceBatch { write, records: records.len() as u64, bad_records, lag, command, error };
        Ok(SourceEvent::Batch(Box::new(batch)))
    }
}

impl KafkaSourceReader {
    /// It blocks, and must be called on one of tokio's blocking threads.
    pub fn open(writer: Arc<Writer>, collection: Arc<Collection>, positions: Positions) -> Result<Self> {
        let source = collection.source().cloned().unwrap_or_default();
        let SourceOptions { endpoint, group, stops_on_error: stops_at_bad_record, .. } =
            SourceOptions::new(&collection.name, &source.options, &writer.settings.connections())?;
        let deserializer = RecordDeserializer::new(collection.clone(), &endpoint, writer.message_bytes_max())?;
        let monitor =
            TopicMonitor::open(MetadataClient::for_group(&endpoint.kafka, &group)?, collection.name.clone(), source)?;
        let first_offsets = monitor.resume_offsets(&positions)?;
        let consumer =
            TopicReader::new(&endpoint.kafka, &endpoint.topic, first_offsets.clone(), deserializer.wants_headers())?;
        let runtime = Handle::current();
        let mut tombstones = None;
        if !collection.key.is_empty()
            && let Some(retention) = monitor.tombstone_retention()?
        {
            let opening = TombstoneRetention::open(writer.clone(), collection.clone(), retention, &first_offsets);
            tombstones = Some(runtime.block_on(opening)?);
        }
        Ok(Self {
            writer,
            runtime,
            collection,
            monitor,
            consumer,
            deserializer,
            stops_at_bad_record,
            positions,
            first_offsets,
            tombstones,
        })
    }

    /// Fetches the next records, unless tombstones may be missing among them.
    ///
    /// An offset out of range fails as `Misplaced`. That reopens the source, which then finds the cause.
    fn fetch(&mut self, committed: &Positions) -> Result<FetchedRecords> {
        let Some(tombstones) = &mut self.tombstones else { return self.consumer.fetch(FETCH_TIMEOUT) };
        let (end_offsets, age) = self.monitor.last_end_offsets();
        self.runtime.block_on(tombstones.advance(end_offsets, age, &self.first_offsets, committed))?;
        let before = self.consumer.offsets().clone();
        let records = self.consumer.fetch(FETCH_TIMEOUT)?;
        match tombstones.find_loss(&records, &before, self.consumer.offsets()) {
            Some(partition) => Err(self.monitor.tombstones_lost(partition, before[&partition])),
            None => Ok(records),
        }
    }

    fn deserialize(&mut self, records: &FetchedRecords) -> Result<DeserializedBatch> {
        let now_ms = self.writer.now_ms();
        let decoded = self.deserializer.deserialize(records, |column| self.writer.default_values_at(column, 1, now_ms));
        self.runtime.block_on(decoded).map_err(|error| err!(Unavailable, "{error}"))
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

    fn build_write(
        &mut self,
        records: &FetchedRecords,
        decoded: DeserializedBatch,
        mut ranges: Vec<OffsetRange>,
    ) -> Result<SourceWrite> {
        let mut end_offsets = Vec::new();
        if self.collection.event_time.is_some() {
            let max_times = self.max_event_times(records, &decoded)?;
            for range in &mut ranges {
                range.max_event_time = max_times.get(&range.partition).copied();
            }
            // End offsets from after the fetch cover every record, in any partition, that was there before these.
            end_offsets = self.monitor.fetch_end_offsets()?.to_vec();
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

    /// The highest event time in each partition, among the rows that will not be rejected as too far ahead.
    fn max_event_times(&self, records: &FetchedRecords, decoded: &DeserializedBatch) -> Result<BTreeMap<u32, i64>> {
        let mut max_times = BTreeMap::new();
        let Some(event_time) = &self.collection.event_time else { return Ok(max_times) };
        let Some(times) = decoded.rows.column_by_name(&self.collection.columns[event_time.column].name) else {
            return Ok(max_times);
        };
        let limit = event_time.latest_allowed(self.runtime.block_on(self.writer.metadata.newest())?.tick);
        let mut times = times.as_primitive::<TimestampMicrosecondType>().values().iter().copied();
        let partition_of = |record: u32| records.partition_and_offset(record as usize).0;
        for run in decoded.records.chunk_by(|&a, &b| partition_of(a) == partition_of(b)) {
            if let Some(time) = times.by_ref().take(run.len()).filter(|&time| time <= limit).max() {
                let max_time = max_times.entry(partition_of(run[0])).or_insert(time);
                *max_time = time.max(*max_time);
            }
        }
        Ok(max_times)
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
