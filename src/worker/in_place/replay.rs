//! Makes the rows of a logged write again from its source's topic.
//!
//! If the topic no longer has the same records, the replay waits and says so. Only a logged decision lets it go on without
//! them: `ALTER SOURCE … SKIP LOST`, or dropping the stream. It looks ahead for that, as the tick of the decision is later.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StringArray};
use serde_json::json;
use ticklane_connectors::compute;
use ticklane_connectors::retry::{Backoff, Retry};
use ticklane_connectors::topic::{Defaults, FetchedRecords, RangeReader, RecordDeserializer, SourceOptions};
use ticklane_core::catalog::{Catalog, Collection, quote_name};
use ticklane_core::message::{Action, InPlaceRead, Part, RecordRange};
use ticklane_core::projection::Projection;
use ticklane_core::{Error, ErrorKind, Result, Timestamp, bail, err};

use super::handover::OwnRows;
use crate::coordinator::{Coordination, with_timeout};
use crate::settings::Settings;
use crate::worker::generation::GenerationState;

/// A range that is skipped, and why.
pub(super) type LostRange<'a> = (&'a RecordRange, Error);

/// A deserializer for a stream that is read in place, and the options of its source.
pub(super) fn open_deserializer(
    stream: &Arc<Collection>,
    projection: &Projection,
    settings: &Settings,
) -> Result<(RecordDeserializer, SourceOptions)> {
    let source = stream.source().ok_or_else(|| err!(Damaged, "{stream} has no source"))?;
    let options = SourceOptions::new(&stream.name, &source.options, &settings.connections())?;
    let (bytes_max, threads) = (settings.message_bytes_max, settings.workers);
    Ok((RecordDeserializer::new(stream.clone(), &options.endpoint, projection, bytes_max, threads)?, options))
}

/// The readers for one revision of a stream.
struct Readers {
    revision: u32,
    ranges: RangeReader,
    /// It is away while another thread uses it.
    deserializer: Option<RecordDeserializer>,
}

/// Replays the writes of one stream.
#[derive(Default)]
pub(super) struct TopicReplay {
    readers: Option<Readers>,
    /// The newest catalog when it last looked ahead, and its version.
    newest: Option<(Timestamp, Arc<Catalog>)>,
}

impl TopicReplay {
    /// The rows of this process's partitions in a write, and the ranges that it has been allowed to skip.
    pub async fn read<'a>(
        &mut self,
        generation: &GenerationState,
        coordinator: &dyn Coordination,
        stream: &Arc<Collection>,
        read: &'a InPlaceRead,
    ) -> Result<(OwnRows, Vec<LostRange<'a>>)> {
        let settings = &generation.settings;
        let mut attempts = Attempts { generation, coordinator, stream, backoff: Retry::BACKGROUND.backoff() };
        let mut records = FetchedRecords::default();
        let mut found = Vec::new();
        let mut lost = Vec::new();
        for range in read.ranges.iter().filter(|range| generation.owns_partition(stream.id, range.partition)) {
            loop {
                match self.fetch(stream, settings, range).await {
                    Ok(fetched) => {
                        records.append(fetched);
                        break found.push(range);
                    }
                    Err(error) if attempts.may_skip(&error, &mut self.newest).await => break lost.push((range, error)),
                    Err(_) => {}
                }
            }
        }
        let mut records = Arc::new(records);
        let (rows, row_records) = loop {
            if found.is_empty() {
                break Default::default();
            }
            match self.decode(stream, settings, read, &found, &records).await {
                Ok(decoded) => break decoded,
                Err(error) if attempts.may_skip(&error, &mut self.newest).await => {
                    lost.extend(found.drain(..).map(|range| (range, error.clone())));
                    records = Arc::default();
                }
                Err(_) => {}
            }
        };
        generation.set_hold(stream.id, None);
        let partitions = found.iter().map(|range| range.partition).collect();
        Ok((OwnRows { partitions, records, rows, row_records }, lost))
    }

    fn readers(&mut self, stream: &Arc<Collection>, settings: &Settings) -> Result<&mut Readers> {
        let is_usable = |readers: &Readers| readers.revision == stream.revision && readers.deserializer.is_some();
        if let Some(readers) = self.readers.take().filter(is_usable) {
            return Ok(self.readers.insert(readers));
        }
        let (Some(source), Some(in_place)) = (stream.source(), stream.in_place()) else {
            bail!(Internal, "{stream} is not read in place");
        };
        let (deserializer, SourceOptions { endpoint, .. }) = open_deserializer(stream, &in_place.projection, settings)?;
        let ranges =
            RangeReader::new(&endpoint.kafka, &endpoint.topic, &source.state.topic_id, deserializer.wants_headers());
        Ok(self.readers.insert(Readers { revision: stream.revision, ranges, deserializer: Some(deserializer) }))
    }

    async fn fetch(
        &mut self,
        stream: &Arc<Collection>,
        settings: &Settings,
        range: &RecordRange,
    ) -> Result<FetchedRecords> {
        self.readers(stream, settings)?.ranges.read(range).await
    }

    /// The rows of the records of `ranges`, and each row's record. `Damaged` means that they are not those of the write.
    async fn decode(
        &mut self,
        stream: &Arc<Collection>,
        settings: &Settings,
        read: &InPlaceRead,
        ranges: &[&RecordRange],
        records: &Arc<FetchedRecords>,
    ) -> Result<(Vec<RecordBatch>, Vec<u32>)> {
        let slot = &mut self.readers(stream, settings)?.deserializer;
        let mut deserializer = slot.take().ok_or_else(|| err!(Internal, "a replay has lost its deserializer"))?;
        let (fetched, schemas) = (records.clone(), read.schemas.clone());
        let defaults = Defaults::new(read.defaults.clone(), |_, _| Ok(None));
        let decoding =
            async move { Ok((deserializer.deserialize(&fetched, &defaults, Some(&schemas)).await?, deserializer)) };
        let (decoded, deserializer) = compute(decoding).await.map_err(|error| err!(Unavailable, "{error}"))?;
        *slot = Some(deserializer);

        if let Some(id) =
            decoded.schemas.iter().find_map(|(id, hash)| (read.schemas.get(id) != Some(hash)).then_some(id))
        {
            bail!(Damaged, "the registry now has another schema under id {id}");
        }
        for (range, run) in ranges.iter().zip(records.runs()) {
            let rows = decoded.rows_of(&run).len();
            if rows != range.rows as usize {
                let first_bad = decoded.bad.iter().find(|(record, _)| run.contains(record));
                bail!(
                    Damaged,
                    "offsets {} to {} of partition {} gave {} rows when they were read, and now give {rows}{}",
                    range.offsets.start,
                    range.offsets.end - 1,
                    range.partition,
                    range.rows,
                    first_bad.map_or_else(String::new, |(_, error)| format!(" ({error})"))
                );
            }
        }
        Ok((decoded.rows, decoded.records))
    }
}

/// Decides what follows each failure to replay one write.
struct Attempts<'a> {
    generation: &'a GenerationState,
    coordinator: &'a dyn Coordination,
    stream: &'a Collection,
    backoff: Backoff,
}

impl Attempts<'_> {
    /// Whether to go on without the records. If not, it has reported the error and paused.
    async fn may_skip(&mut self, error: &Error, known: &mut Option<(Timestamp, Arc<Catalog>)>) -> bool {
        let version = known.as_ref().map(|(version, _)| *version);
        if let Ok(newest) = with_timeout(self.coordinator.newest(false, version)).await {
            *known = newest.catalog.or(known.take());
        }
        let is_lost = error.kind() == ErrorKind::Damaged;
        let allows_skip = |catalog: &Catalog| match catalog.by_id(self.stream.id).and_then(|it| it.in_place()) {
            Some(in_place) => is_lost && self.stream.revision < in_place.skips_lost_before,
            None => true,
        };
        if known.as_ref().is_some_and(|(_, catalog)| allows_skip(catalog)) {
            return true;
        }
        let name = quote_name(&self.stream.name);
        let way_out =
            if is_lost { format!("; to go on without them, ALTER SOURCE {name} SKIP LOST") } else { String::new() };
        let held = err!(Unavailable, "source {name} cannot replay its records: {error}{way_out}");
        self.generation.set_hold(self.stream.id, Some(held));
        self.backoff.sleep().await;
        false
    }
}

/// A part with a dead letter for each range that is skipped, if any is.
pub(super) fn dead_letters(stream: &Collection, time: Timestamp, lost: &[LostRange]) -> Result<Option<Part>> {
    if lost.is_empty() {
        return Ok(None);
    }
    let topic = stream.source().map(|source| source.topic());
    let reasons = lost.iter().map(|(range, error)| format!("a replay has skipped {} rows: {error}", range.rows));
    let inputs = lost.iter().map(|(RecordRange { partition, offsets, .. }, _)| {
        json!({"topic": topic, "partition": partition, "offset": offsets.start, "last_offset": offsets.end - 1})
    });
    let columns: [(_, ArrayRef); 2] = [
        ("reason", Arc::new(StringArray::from_iter_values(reasons))),
        ("input", Arc::new(StringArray::from_iter_values(inputs.map(|input| input.to_string())))),
    ];
    // The numbers come after those of the write's own dead letters.
    let mut numbers: Vec<_> = lost.iter().map(|(range, _)| 1 << 29 | range.partition).collect();
    numbers.sort_unstable();
    let rows = RecordBatch::try_from_iter(columns)?;
    Ok(Some(Part { time, collection: stream.id, shard: 0, action: Action::Reject, rows, row_numbers: numbers.into() }))
}
