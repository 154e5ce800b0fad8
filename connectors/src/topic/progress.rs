//! The progress topic: a compacted topic in which each commit of a sink's lane records how far it has written.
//!
//! A record's key is the lane's transactional id, and its value is the last tick written, in decimal.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use ticklane_core::{Result, Timestamp, bail, err};

use super::{FetchedRecords, MetadataClient, TopicReader};
use crate::kafka::KafkaOptions;

/// A lane's last record is nearly always among the newest, so this many are read first.
const FIRST_WINDOW_RECORDS: u64 = 4096;
const WINDOW_GROWTH: u64 = 32;
const FETCH_TIMEOUT: Duration = Duration::from_millis(10);
/// For how long reading may wait for an open transaction.
const STALL_TIME_MAX: Duration = Duration::from_secs(5);

/// Creates the progress topic unless it exists.
///
/// Only a new sink may call this: an older one that found the topic empty would write everything again.
pub fn create_progress_topic(metadata: &MetadataClient, kafka: &KafkaOptions, replicas: Option<u16>) -> Result<()> {
    // The newest segment is never compacted, so it is kept small.
    let config = [("cleanup.policy", "compact"), ("segment.bytes", "16777216"), ("min.cleanable.dirty.ratio", "0.1")];
    metadata.describe_or_create(&kafka.progress_topic(), (Some(1), replicas), &config)?;
    Ok(())
}

/// The last tick that each of these lanes has written, or 0. Their earlier producers must have been fenced.
///
/// This reads up to the true end of the topic, and so waits for any open transaction rather than guess.
pub fn read_progress(metadata: &MetadataClient, kafka: &KafkaOptions, lanes: &[&str]) -> Result<Vec<Timestamp>> {
    let topic = kafka.progress_topic();
    metadata.describe(&topic).map_err(|error| error.at("what it has written is not known"))?;
    let end = metadata.end_offsets(&topic, 1)?[0];
    let start = metadata.start_offsets(&topic, 1)?[0];

    let mut ticks = vec![None; lanes.len()];
    let mut window = FIRST_WINDOW_RECORDS;
    let mut from = end;
    while from > start && ticks.contains(&None) {
        from = end.saturating_sub(window).max(start);
        window = window.saturating_mul(WINDOW_GROWTH);
        scan(kafka, &topic, from..end, |fetched| {
            for record in 0..fetched.len() {
                if let Some(lane) = lanes.iter().position(|id| fetched.key(record) == Some(id.as_bytes())) {
                    ticks[lane] = Some(parse_tick(fetched, record, &topic)?);
                }
            }
            Ok(())
        })?;
    }
    Ok(ticks.into_iter().map(|tick| tick.unwrap_or(0).into()).collect())
}

/// Visits the records from the start of `offsets` until at least its end.
fn scan(
    kafka: &KafkaOptions,
    topic: &str,
    offsets: Range<u64>,
    mut visit: impl FnMut(&FetchedRecords) -> Result<()>,
) -> Result<()> {
    let mut reader = TopicReader::new(kafka, topic, BTreeMap::from([(0, offsets.start)]), false)?;
    let mut offset = offsets.start;
    let mut stalled_since = None;
    while offset < offsets.end {
        visit(&reader.fetch(FETCH_TIMEOUT)?)?;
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

fn parse_tick(fetched: &FetchedRecords, record: usize, topic: &str) -> Result<u64> {
    let tick = fetched.value(record).and_then(|value| str::from_utf8(value).ok()?.parse().ok());
    tick.ok_or_else(|| err!(Damaged, "offset {} of topic {topic} is not a tick", fetched.records[record].offset))
}
