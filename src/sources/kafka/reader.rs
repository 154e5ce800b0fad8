//! Fetches a topic's records, has them deserialized, and makes each batch of them into one write.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::cast::AsArray;
use arrow_array::types::TimestampMicrosecondType;
use async_trait::async_trait;
use ticklane_connectors::compute;
use ticklane_connectors::topic::{
    Defaults, DeserializedBatch, FetchedRecords, RecordDeserializer, SourceOptions, TopicMetadata, TopicReader,
};
use ticklane_core::catalog::Collection;
use ticklane_core::message::{Action, InPlaceRead, OffsetRange, RecordRange, SourceProgress};
use ticklane_core::projection::Projection;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Error, Result, Timestamp, err};

use super::history;
use super::monitor::{OfflinePartitions, Offsets, TopicMonitor, position_of};
use super::quiet::QuietReports;
use super::retention::InPlaceContext;
use super::tombstones::TombstoneRetention;
use crate::proxy::{PartitionedWrite, Writer};
use crate::sources::task::{Positions, SourceBatch, SourceEvent, SourceReader, SourceWrite};
use crate::worker::DecodedWrite;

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
    in_place: Option<Arc<InPlaceContext>>,
    quiet: Option<QuietReports>,
    /// Whether the log may have a partition as offline, which then holds the watermark until a write says otherwise.
    may_have_logged_offline: bool,
}

/// Some records, and what they have given.
struct Decoded {
    records: Arc<FetchedRecords>,
    batch: DeserializedBatch,
    defaults: Defaults,
}

#[async_trait]
impl SourceReader for KafkaSourceReader {
    async fn read(mut self: Box<Self>, committed: &Positions) -> Result<(Box<dyn SourceReader>, SourceEvent)> {
        // A backfill leaves the stream's consumer group alone.
        if self.collection.history().is_none()
            && let Some(offsets) = self.monitor.group_offsets_if_due(committed)
        {
            self.consumer.commit(offsets);
        }
        let records = self.fetch(committed).await?;
        let command = self.monitor.refresh_if_due(records.is_empty()).await?;
        self.is_idle = !self.has_advanced();
        let (reader, batch) = if self.is_idle {
            self.deserializer.set_uncommitted(None);
            let write = self.report_quiet_if_due(committed).await?;
            let lag = self.monitor.lag(self.consumer.offsets());
            (self, SourceBatch { write, lag, ..SourceBatch::default() })
        } else {
            self.quiet.iter_mut().for_each(QuietReports::restart);
            if let Some(in_place) = &self.in_place {
                in_place.check_settings_if_due(&mut self.monitor).await?;
            }
            compute(async move { self.build_batch(records).await.map(|batch| (self, batch)) }).await?
        };
        Ok((reader, SourceEvent::Batch(Box::new(SourceBatch { command, ..batch }))))
    }
}

impl KafkaSourceReader {
    pub async fn open(
        writer: Arc<Writer>,
        collection: Arc<Collection>,
        positions: Positions,
        in_place: Option<Arc<InPlaceContext>>,
        offline: OfflinePartitions,
    ) -> Result<Self> {
        let source = collection.source().cloned().unwrap_or_default();
        let SourceOptions { endpoint, group, stops_on_error: stops_at_bad_record, .. } =
            SourceOptions::new(&collection.name, &source.options, &writer.settings.connections())?;
        let projection = collection.in_place().map_or(&Projection::Whole, |in_place| &in_place.projection);
        let (bytes_max, threads) = (writer.message_bytes_max(), writer.settings.workers);
        let deserializer = RecordDeserializer::new(collection.clone(), &endpoint, projection, bytes_max, threads)?;
        let deserializer = deserializer.computing(writer.column_computer(&collection)?);
        let deserializer = deserializer.completing_from(writer.stored_rows(collection.clone()));
        let (kafka, topic) = (&endpoint.kafka, &endpoint.topic);
        let mut monitor =
            TopicMonitor::open(TopicMetadata::new(kafka, topic), collection.name.clone(), source, offline).await?;
        let first_offsets = monitor.resume_offsets(&positions).await?;
        let consumer =
            TopicReader::new(kafka, topic, Some(&group), first_offsets.clone(), deserializer.wants_headers())?;
        let mut tombstones = None;
        if !collection.key.is_empty()
            && let Some(retention) = monitor.settings().await?.tombstone_retention()
        {
            let opening = TombstoneRetention::open(writer.clone(), collection.clone(), retention, &first_offsets);
            tombstones = Some(opening.await?);
        }
        Ok(Self {
            quiet: QuietReports::new(collection.event_time.as_ref()),
            may_have_logged_offline: collection.event_time.is_some(),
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
            in_place,
        })
    }

    /// Fetches the next records, unless tombstones may be missing among them.
    ///
    /// An offset out of range fails as `Misplaced`. That reopens the source, which then finds the cause.
    async fn fetch(&mut self, committed: &Positions) -> Result<FetchedRecords> {
        if let Some(history) = self.collection.history() {
            return history::fetch(&mut self.consumer, history.stream, &self.writer.metadata, FETCH_TIMEOUT).await;
        }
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

    /// A write with no records, which logs where the partitions end now.
    async fn report_quiet_if_due(&mut self, committed: &Positions) -> Result<Option<SourceWrite>> {
        let is_due = self.may_have_logged_offline || self.quiet.as_ref().is_some_and(QuietReports::is_due);
        if !is_due || !self.monitor.is_online() || *committed != self.positions {
            return Ok(None);
        }
        let now = self.writer.metadata.now().await?;
        // New partitions may not be quiet, so they are added first.
        if let Some(command) = self.monitor.refresh().await? {
            return self.writer.alter_connector(&self.collection, command).await.map(|()| None);
        }
        if !self.monitor.is_online() {
            return Ok(None);
        }
        self.may_have_logged_offline = false;
        self.quiet.iter_mut().for_each(|quiet| quiet.record(now));
        let (end_offsets, observed_at) = (self.monitor.end_offsets_to_log(), self.quiet.as_ref().map(|_| now));
        let progress = SourceProgress { end_offsets, observed_at, ..SourceProgress::default() };
        let collection = self.collection.clone();
        Ok(Some(SourceWrite::Partitioned(PartitionedWrite {
            collection,
            actions: Vec::new(),
            progress,
            in_place_bytes: 0,
        })))
    }

    /// Whether the consumer is ahead of the position of any partition.
    fn has_advanced(&self) -> bool {
        let is_ahead =
            |(partition, &next)| self.positions.get(partition).is_none_or(|&position| position < position_of(next));
        self.consumer.offsets().iter().any(is_ahead)
    }

    async fn build_batch(&mut self, mut records: FetchedRecords) -> Result<SourceBatch> {
        if self.in_place.is_some() {
            records.group_by_partition();
        }
        let mut offsets = self.consumer.offsets().clone();
        // End offsets from after the fetch cover every record, in any partition, that was there before these.
        let end_offsets = async {
            if self.collection.event_time.is_none() {
                return Ok((None, Vec::new()));
            }
            let now = if self.quiet.is_some() { Some(self.writer.metadata.now().await?) } else { None };
            let end_offsets = self.monitor.fetch_end_offsets().await?;
            // No time counts as quiet while a partition is offline, as its producers are waiting.
            Ok((now.filter(|_| self.monitor.is_online()), end_offsets))
        };
        let ((observed_at, end_offsets), mut decoded) =
            tokio::try_join!(biased; end_offsets, decode(&mut self.deserializer, &self.writer, records))?;
        let mut error = None;
        if self.stops_at_bad_record
            && let Some((index, cause)) = decoded.batch.bad.first()
        {
            error = Some(self.bad_record_error(&decoded.records, *index, cause));
            let before = truncate(&decoded.records, &mut offsets, *index);
            decoded = decode(&mut self.deserializer, &self.writer, before).await?;
        }
        if let Some(end) = decoded.batch.end {
            // The other records are fetched again, and any bad one is among them.
            error = None;
            decoded.records = Arc::new(truncate(&decoded.records, &mut offsets, end));
            self.consumer.seek(offsets.clone())?;
        }
        self.deserializer.set_uncommitted(Some(&decoded.batch));

        let records = decoded.records.len() as u64;
        let bad_records = decoded.batch.bad.len() as u64;
        let ranges = self.advance_positions(&offsets);
        if !ranges.is_empty() {
            self.may_have_logged_offline = !end_offsets.is_empty() && !self.monitor.is_online();
        }
        let progress = SourceProgress { ranges, end_offsets, in_place: None, observed_at };
        let write = if progress.ranges.is_empty() { None } else { Some(self.build_write(decoded, progress).await?) };
        Ok(SourceBatch { write, records, bad_records, lag: self.monitor.lag(&offsets), command: None, error })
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

    async fn build_write(&mut self, decoded: Decoded, mut progress: SourceProgress) -> Result<SourceWrite> {
        if self.collection.event_time.is_some() {
            let max_times = self.max_event_times(&decoded, self.writer.metadata.newest().await?.tick);
            for range in &mut progress.ranges {
                range.max_event_time = max_times.get(&range.partition).copied();
            }
        }
        let Decoded { records, batch, .. } = &decoded;
        let mut actions = Vec::new();
        if self.in_place.is_none() {
            actions.extend(batch.rows.iter().map(|rows| (Action::Put, rows.clone())));
        }
        if let Some(keys) = &batch.deletes {
            actions.push((Action::MutateKeys(Arc::default()), keys.clone()));
        }
        if !batch.bad.is_empty() {
            let dead_letters =
                records.dead_letters(self.monitor.topic(), &batch.bad, self.writer.message_bytes_max())?;
            actions.push((Action::Reject, dead_letters));
        }
        let stream = self.collection.clone();
        let mut write = PartitionedWrite { collection: stream.clone(), actions, progress, in_place_bytes: 0 };
        let Some(in_place) = self.in_place.as_ref().filter(|_| !records.is_empty()) else {
            return Ok(SourceWrite::Partitioned(write));
        };

        let read = decoded.in_place_read();
        write.progress.in_place = Some(read.clone());
        write.in_place_bytes = records.size_in_bytes().max(batch.rows.iter().map(size_in_bytes).sum());
        let Decoded { records, batch, .. } = decoded;
        let rows = DecodedWrite { stream, read, records, rows: batch.rows, row_records: batch.records };
        Ok(SourceWrite::InPlace { write, rows, generation: in_place.generation.clone() })
    }

    /// The highest event time in each partition, among the rows that will not be rejected as too far ahead of `tick`.
    fn max_event_times(&self, Decoded { records, batch, .. }: &Decoded, tick: Timestamp) -> BTreeMap<u32, i64> {
        let mut max_times = BTreeMap::new();
        let Some(event_time) = &self.collection.event_time else { return max_times };
        let name = &self.collection.columns[event_time.column].name;
        let columns = batch.rows.iter().filter_map(|rows| rows.column_by_name(name));
        let times: Vec<&[i64]> =
            columns.map(|times| &times.as_primitive::<TimestampMicrosecondType>().values()[..]).collect();
        let times = times.concat();
        for run in records.runs() {
            let mut limit = event_time.latest_allowed(tick);
            // In history, a row that was far ahead may be behind the clock by now, and must still make no others late.
            if let Some(written_ms) = self.collection.history().and_then(|_| records.time_ms(run.end - 1)) {
                limit = limit.min(event_time.latest_allowed_at_millis(written_ms));
            }
            if let Some(time) = times[batch.rows_of(&run)].iter().copied().filter(|&time| time <= limit).max() {
                let max_time = max_times.entry(records.partition_and_offset(run.start).0).or_insert(time);
                *max_time = time.max(*max_time);
            }
        }
        max_times
    }
}

impl Decoded {
    /// What a replay needs to decode the same. Each partition's records must be in one run.
    fn in_place_read(&self) -> InPlaceRead {
        let Self { records, batch, defaults } = self;
        let range = |run| RecordRange { rows: batch.rows_of(&run).len() as u32, ..records.range_of(run) };
        InPlaceRead {
            ranges: records.runs().map(range).collect(),
            defaults: defaults.to_log(),
            schemas: batch.schemas.clone(),
            oldest_ms: records.oldest_ms(),
        }
    }
}

async fn decode(
    deserializer: &mut RecordDeserializer,
    writer: &Arc<Writer>,
    records: FetchedRecords,
) -> Result<Decoded> {
    let records = Arc::new(records);
    let (writer, now_ms) = (writer.clone(), writer.now_ms());
    let defaults = Defaults::new(BTreeMap::new(), move |column, rows| writer.default_values_at(column, rows, now_ms));
    let batch = deserializer.deserialize(&records, &defaults, None).await;
    Ok(Decoded { batch: batch.map_err(|error| err!(Unavailable, "{error}"))?, records, defaults })
}

/// The records before `index`. It moves `offsets` back to the first of the others in each partition.
fn truncate(records: &FetchedRecords, offsets: &mut Offsets, index: usize) -> FetchedRecords {
    for removed in (index..records.len()).rev() {
        let (partition, offset) = records.partition_and_offset(removed);
        offsets.insert(partition, offset);
    }
    records.copy_of(0..index)
}
