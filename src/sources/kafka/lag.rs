//! Measures how far each Kafka source is behind its topic, from its committed positions.
//!
//! It does not depend on the source's task, so it works for one that is paused, has failed or waits for the workers. It runs
//! only when somebody asks, and waits for the brokers for no longer than [`WAIT_TIME_MAX`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use ticklane_connectors::Signal;
use ticklane_connectors::topic::{SourceOptions, TopicMetadata, TopicOptions, TopicReader, is_same_topic};
use ticklane_core::catalog::{Collection, CollectionId, Connector};
use ticklane_core::{Result, bail, err};
use tokio::time::{Instant, timeout, timeout_at};

use super::monitor::{Offsets, next_offset};
use crate::proxy::Writer;

/// How long a caller waits for a measurement. It then gets the last one.
const WAIT_TIME_MAX: Duration = Duration::from_secs(1);
/// How long the measurement itself may go on.
const MEASURE_TIME_MAX: Duration = Duration::from_secs(20);
/// The oldest unread record is fetched no more often than this, as a whole batch comes with it.
const FETCH_INTERVAL: Duration = Duration::from_secs(2);
const FETCH_TIMEOUT: Duration = Duration::from_millis(700);

/// How far one source is behind. The fields' names are JSON keys.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SourceLag {
    pub name: String,
    pub topic: String,
    /// Whether it is paused, or waits for its script or a reader.
    pub paused: bool,
    /// The offsets that it has yet to read, unless the brokers have never answered.
    pub lag_records: Option<u64>,
    /// The age of the oldest of those records, by its timestamp.
    pub lag_ms: Option<u64>,
    /// Why the figures are not current, if they are not.
    pub error: Option<String>,
}

/// The oldest record that a source had not read.
#[derive(Clone)]
struct OldestRecord {
    /// The first unread offset of each partition that had one.
    unread: Offsets,
    time_ms: Option<i64>,
    fetched_at: Instant,
}

#[derive(Default)]
struct Measurement {
    records: Option<u64>,
    oldest: Option<OldestRecord>,
    error: Option<String>,
    /// When the measurement that is under way began.
    running_since: Option<Instant>,
    /// Kept for its connections. It is away while a measurement uses it.
    metadata: Option<TopicMetadata>,
}

/// The last measurement of each source.
#[derive(Default)]
pub struct SourceLags(Mutex<BTreeMap<CollectionId, Arc<Signal<Measurement>>>>);

impl SourceLags {
    /// The lag of every Kafka source.
    pub async fn measure(&self, writer: &Arc<Writer>) -> Vec<SourceLag> {
        let catalog = writer.metadata.cached_catalog();
        self.0.lock().retain(|&id, _| catalog.by_id(id).is_some());
        let lags = catalog.collections().filter_map(|collection| {
            let topic = collection.source()?.topic().to_owned();
            let paused = catalog.pause_reason(collection).is_some();
            let measurement = self.0.lock().entry(collection.id).or_default().clone();
            Some(async move {
                let lag = refresh(measurement, writer, collection).await;
                SourceLag { name: collection.name.clone(), topic, paused, ..lag }
            })
        });
        join_all(lags.collect::<Vec<_>>()).await
    }
}

/// Starts a measurement unless one is under way, and waits a while for it.
async fn refresh(shared: Arc<Signal<Measurement>>, writer: &Arc<Writer>, collection: &Arc<Collection>) -> SourceLag {
    let started = *shared.lock().running_since.get_or_insert_with(|| {
        tokio::spawn(run(shared.clone(), writer.clone(), collection.clone()));
        Instant::now()
    });
    let ended = shared.until(|it| (it.running_since != Some(started)).then_some(()));
    let is_overdue = timeout_at(started + WAIT_TIME_MAX, ended).await.is_err();

    let measurement = shared.lock();
    let oldest_ms = measurement.oldest.as_ref().and_then(|oldest| oldest.time_ms);
    let age_ms = oldest_ms.map(|time| writer.now_ms().saturating_sub(time.max(0).unsigned_abs()));
    let overdue = || is_overdue.then(|| format!("it was not measured within {WAIT_TIME_MAX:?}"));
    SourceLag {
        lag_records: measurement.records,
        lag_ms: if measurement.records == Some(0) { Some(0) } else { age_ms },
        error: measurement.error.clone().or_else(overdue),
        ..SourceLag::default()
    }
}

async fn run(shared: Arc<Signal<Measurement>>, writer: Arc<Writer>, collection: Arc<Collection>) {
    let outcome = timeout(MEASURE_TIME_MAX, measure(&shared, &writer, &collection)).await;
    let outcome = outcome.unwrap_or_else(|_| Err(err!(Unavailable, "it was not measured within {MEASURE_TIME_MAX:?}")));
    shared.update(|measurement| {
        measurement.error = outcome.err().map(|error| error.to_string());
        measurement.running_since = None;
    });
}

async fn measure(shared: &Signal<Measurement>, writer: &Writer, collection: &Collection) -> Result<()> {
    let Some(source) = collection.source() else { return Ok(()) };
    let endpoint = SourceOptions::new(&collection.name, &source.options, &writer.settings.connections())?.endpoint;
    let kept = shared.lock().metadata.take();
    let mut metadata = kept.unwrap_or_else(|| TopicMetadata::new(&endpoint.kafka, &endpoint.topic));
    let (unread, records) = find_unread(&mut metadata, writer, collection, source).await?;
    let last = {
        let mut measurement = shared.lock();
        (measurement.metadata, measurement.records) = (Some(metadata), Some(records));
        measurement.oldest.clone().filter(|last| last.time_ms.is_some())
    };
    let oldest = match last {
        _ if unread.is_empty() => None,
        Some(last) if last.unread == unread || last.fetched_at.elapsed() < FETCH_INTERVAL => Some(last),
        _ => Some(fetch_oldest(&endpoint, unread).await?),
    };
    shared.lock().oldest = oldest;
    Ok(())
}

/// The first unread offset of each partition that has one, and how many offsets are unread in all.
async fn find_unread(
    metadata: &mut TopicMetadata,
    writer: &Writer,
    collection: &Collection,
    source: &Connector,
) -> Result<(Offsets, u64)> {
    let topic = metadata.describe().await?;
    if !is_same_topic(&topic.id, &source.state.topic_id) {
        bail!(Unavailable, "topic {} is not the one that this source has read", source.topic());
    }
    // A source that is paused does not notice new partitions, so the brokers' count is used.
    let firsts = metadata.start_offsets(topic.partitions).await?;
    let ends = metadata.end_offsets(topic.partitions).await?;
    let ids: Vec<_> = (0..topic.partitions).map(|partition| collection.source_id(partition)).collect();
    let positions = try_join_all(ids.iter().map(|id| writer.metadata.position(id))).await?;

    let (mut unread, mut records) = (Offsets::new(), 0);
    for (partition, ((first, end), position)) in (0..).zip(firsts.into_iter().zip(ends).zip(positions)) {
        let configured = source.state.start_offsets.get(partition as usize).and_then(|start| start.offset);
        let next = next_offset(position).or(configured).unwrap_or(first).max(first);
        if next < end {
            unread.insert(partition, next);
            records += end - next;
        }
    }
    Ok((unread, records))
}

async fn fetch_oldest(TopicOptions { kafka, topic, .. }: &TopicOptions, unread: Offsets) -> Result<OldestRecord> {
    let records = TopicReader::new(kafka, topic, None, unread.clone(), false)?.fetch(FETCH_TIMEOUT).await?;
    Ok(OldestRecord { unread, time_ms: records.oldest_ms(), fetched_at: Instant::now() })
}
