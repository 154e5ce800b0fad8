//! The progress topic: a compacted topic in which each commit of a sink's lane records how far it has written.
//!
//! A record's key is the lane's transactional id, and its value is the last tick written, in decimal. The lanes of a data
//! folder add a space and the id of its timeline, in hex.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use ticklane_core::{Result, Timestamp, bail, err};

use super::{FetchedRecords, MetadataClient, TopicMetadata, TopicReader, is_same_topic};
use crate::kafka::KafkaOptions;

/// A lane's last record is nearly always among the newest, so this many are read first.
const FIRST_WINDOW_RECORDS: u64 = 4096;
const WINDOW_GROWTH: u64 = 32;
const FETCH_TIMEOUT: Duration = Duration::from_millis(10);
/// For how long reading may wait for an open transaction.
const STALL_TIME_MAX: Duration = Duration::from_secs(5);

/// What the progress topic says of some lanes.
#[derive(Debug, PartialEq, Eq)]
pub struct Progress {
    /// The brokers' id for the topic.
    pub topic_id: String,
    /// The last record of each lane.
    pub lanes: Vec<LaneProgress>,
}

/// The value of a progress record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LaneProgress {
    /// The last tick that the lane has written, or 0.
    pub last_tick: Timestamp,
    /// The timeline of the data folder that wrote it.
    pub timeline: Option<u64>,
}

impl LaneProgress {
    pub(super) fn encode(self) -> String {
        let tick = u64::from(self.last_tick);
        self.timeline.map_or_else(|| tick.to_string(), |timeline| format!("{tick} {timeline:016x}"))
    }

    fn decode(value: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(value).ok()?.split(' ');
        let last_tick = words.next()?.parse::<u64>().ok()?.into();
        let timeline = words.next().map(|timeline| u64::from_str_radix(timeline, 16)).transpose().ok()?;
        Some(Self { last_tick, timeline })
    }
}

/// Creates the progress topic unless it exists, checks that it keeps its records, and returns its id.
///
/// It gets the `replicas` of the sink, or else those of `kafka`.
pub fn create_progress_topic(metadata: &MetadataClient, kafka: &KafkaOptions, replicas: Option<u16>) -> Result<String> {
    let topic = kafka.progress_topic();
    // The newest segment is never compacted, so it is as small as Confluent Cloud allows.
    let mut config =
        vec![("cleanup.policy", "compact"), ("segment.bytes", "52428800"), ("min.cleanable.dirty.ratio", "0.1")];
    let min_insync_replicas = kafka.min_insync_replicas.filter(|_| replicas.is_none()).map(|count| count.to_string());
    config.extend(min_insync_replicas.as_deref().map(|count| ("min.insync.replicas", count)));
    let described = metadata.describe_or_create(&topic, (Some(1), replicas.or(kafka.replicas)), &config)?;
    if metadata.settings(&topic)?.deletes_old_records() {
        bail!(
            Invalid,
            "topic {topic} deletes old records, and a sink that lost its progress would repeat its output; \
             set the topic's cleanup.policy to compact"
        );
    }
    Ok(described.id)
}

/// Reads the progress of these lanes. Their earlier producers must have been fenced.
///
/// This reads up to the true end of the topic, and so waits for any open transaction rather than guess. `known_id` is
/// the id of the topic that the lanes have used. In any other, a lane without a record may have written all the same.
pub async fn read_progress(kafka: &KafkaOptions, lanes: &[&str], known_id: Option<&str>) -> Result<Progress> {
    let topic = kafka.progress_topic();
    let mut metadata = TopicMetadata::new(kafka, &topic);
    let topic_id = metadata.describe().await.map_err(|error| error.at("what it has written is not known"))?.id;
    let end = metadata.end_offsets(1).await?[0];
    let start = metadata.start_offsets(1).await?[0];

    let mut found = vec![None; lanes.len()];
    let mut window = FIRST_WINDOW_RECORDS;
    let mut from = end;
    while from > start && found.contains(&None) {
        from = end.saturating_sub(window).max(start);
        window = window.saturating_mul(WINDOW_GROWTH);
        scan(kafka, &topic, from..end, |fetched| {
            for record in 0..fetched.len() {
                if let Some(lane) = lanes.iter().position(|id| fetched.key(record) == Some(id.as_bytes())) {
                    found[lane] = Some(parse_record(fetched, record, &topic)?);
                }
            }
            Ok(())
        })
        .await?;
    }
    if found.contains(&None) && known_id.is_some_and(|known| !is_same_topic(known, &topic_id)) {
        bail!(
            Unavailable,
            "what it has written is not known: topic {topic} has been deleted and created again; \
             drop the sink, and create it again"
        );
    }
    Ok(Progress { topic_id, lanes: found.into_iter().map(Option::unwrap_or_default).collect() })
}

/// Visits the records from the start of `offsets` until at least its end.
async fn scan(
    kafka: &KafkaOptions,
    topic: &str,
    offsets: Range<u64>,
    mut visit: impl FnMut(&FetchedRecords) -> Result<()>,
) -> Result<()> {
    let mut reader = TopicReader::new(kafka, topic, None, BTreeMap::from([(0, offsets.start)]), false)?;
    let mut offset = offsets.start;
    let mut stalled_since = None;
    while offset < offsets.end {
        visit(&reader.fetch(FETCH_TIMEOUT).await?)?;
        let next = reader.offsets()[&0];
        if next > offset {
            offset = next;
            stalled_since = None;
        } else if stalled_since.get_or_insert_with(Instant::now).elapsed() >= STALL_TIME_MAX {
            bail!(Unavailable, "it is waiting for a transaction that is open on topic {topic} to end");
        }
    }
    Ok(())
}

fn parse_record(fetched: &FetchedRecords, record: usize, topic: &str) -> Result<LaneProgress> {
    let progress = fetched.value(record).and_then(LaneProgress::decode);
    progress.ok_or_else(|| err!(Damaged, "offset {} of topic {topic} is not a tick", fetched.records[record].offset))
}
