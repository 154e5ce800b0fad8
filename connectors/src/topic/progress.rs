//! How far the lanes of sinks have written: a compacted topic beside their output, with a record for each commit.
//!
//! A record's key is the lane's transactional id, and its value is the last tick written, in decimal.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ticklane_core::{Result, Timestamp, bail, err};

use super::{Reader, Scout};
use crate::kafka::KafkaOptions;

/// A lane's last record is nearly always among the newest, so those are read first.
const WINDOW_RECORDS: u64 = 4096;
const PATIENCE: Duration = Duration::from_millis(10);
const STANDSTILL_MAX: Duration = Duration::from_secs(5);

/// Creates the topic unless it exists. Only a new sink may: one that found it gone would write everything again.
pub fn create_progress_topic(metadata: &Scout, kafka: &KafkaOptions, replicas: Option<u16>) -> Result<()> {
    // The newest segment is never compacted, so it is kept small.
    let config = [("cleanup.policy", "compact"), ("segment.bytes", "16777216"), ("min.cleanable.dirty.ratio", "0.1")];
    metadata.ensure(&kafka.progress_topic(), (Some(1), replicas), &config).map(drop)
}

/// The last tick that each of these lanes has written. They must have been fenced.
///
/// It reads up to the true end of the topic, and so waits for any open transaction rather than guess.
pub fn read_progress(metadata: &Scout, kafka: &KafkaOptions, lanes: &[&str]) -> Result<Vec<Timestamp>> {
    let (topic, mut ticks) = (kafka.progress_topic(), vec![None; lanes.len()]);
    metadata.describe(&topic).map_err(|error| error.at("what it has written is not known"))?;
    let (end, start, mut window) = (metadata.ends(&topic, 1)?[0], metadata.starts(&topic, 1)?[0], WINDOW_RECORDS);
    let mut from = end;
    while from > start && ticks.contains(&None) {
        (from, window) = (end.saturating_sub(window).max(start), window.saturating_mul(32));
        let mut reader = Reader::new(kafka, &topic, BTreeMap::from([(0, from)]), false)?;
        let (mut offset, mut moved) = (from, None);
        while offset < end {
            let fetched = reader.fetch(PATIENCE)?;
            for record in 0..fetched.len() {
                let Some(lane) = lanes.iter().position(|id| fetched.key(record) == Some(id.as_bytes())) else {
                    continue;
                };
                let tick = fetched.value(record).and_then(|value| str::from_utf8(value).ok()?.parse::<u64>().ok());
                let damage = || err!(Damaged, "offset {} of topic {topic} is not a tick", fetched.place(record).1);
                ticks[lane] = Some(tick.ok_or_else(damage)?);
            }
            match reader.offsets()[&0] {
                next if next > offset => (offset, moved) = (next, None),
                _ if moved.get_or_insert_with(Instant::now).elapsed() < STANDSTILL_MAX => {}
                _ => bail!(Unavailable, "it is waiting for a transaction that is open on topic {topic} to end"),
            }
        }
    }
    Ok(ticks.into_iter().map(|tick| tick.unwrap_or(0).into()).collect())
}
