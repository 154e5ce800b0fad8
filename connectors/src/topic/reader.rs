//! Reads the committed records of some partitions of a topic, from offsets that the caller keeps.
//!
//! Offsets have gaps: markers, aborted records and compacted ones are never delivered. The reader moves over them,
//! but never over records that are gone: that is an error.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};
use ticklane_dataflows::{Result, bail, err};

use super::Fetched;
use crate::log::{Aside, KafkaOptions, Witness};

const BATCH_RECORDS_MAX: usize = 32 << 10;
const BATCH_BYTES_MAX: usize = 4 << 20;
/// With so many at once, the batch is likely to fill, and growing by steps would copy it again and again.
const BACKLOG_RECORDS: usize = 1024;

/// A consumer that belongs to no group's rebalancing.
pub struct Reader {
    consumer: Aside<BaseConsumer<Witness>>,
    witness: Witness,
    topic: String,
    wants_headers: bool,
}

fn listed(topic: &str, offsets: &BTreeMap<u32, u64>) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (&partition, &offset) in offsets {
        list.add_partition_offset(topic, partition as i32, Offset::Offset(offset as i64))?;
    }
    Ok(list)
}

impl Reader {
    /// Starts to read these partitions, each from its offset.
    pub fn new(
        kafka: &KafkaOptions,
        (topic, group): (&str, &str),
        from: &BTreeMap<u32, u64>,
        wants_headers: bool,
    ) -> Result<Self> {
        let witness = Witness::new(Arc::new(kafka.clone()));
        let consumer: Aside<BaseConsumer<_>> = Aside::new(witness.start(&kafka.config(&[
            ("group.id", group),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            ("auto.offset.reset", "error"),
            ("isolation.level", "read_committed"),
            ("check.crcs", "true"),
            ("fetch.error.backoff.ms", "100"),
            ("fetch.queue.backoff.ms", "5"),
            ("fetch.max.bytes", "8388608"),
            ("queued.max.messages.kbytes", "16384"),
        ]))?);
        let assigned = listed(topic, from).and_then(|list| consumer.assign(&list));
        assigned.map_err(|error| err!(Invalid, "cannot read topic {topic}: {error}"))?;
        Ok(Self { consumer, witness, topic: topic.to_owned(), wants_headers })
    }

    /// Waits up to `patience` for a record, and gives it with those that have come behind it.
    ///
    /// `Misplaced` means that an offset is out of its partition's range.
    pub fn fetch(&self, mut patience: Duration) -> Result<Fetched> {
        let (mut fetched, topic) = (Fetched::default(), &self.topic);
        while fetched.len() < BATCH_RECORDS_MAX && fetched.size_in_bytes() < BATCH_BYTES_MAX {
            match self.consumer.poll(std::mem::take(&mut patience)) {
                None => break,
                Some(Ok(message)) => {
                    fetched.push(&message, self.wants_headers);
                    if fetched.len() == BACKLOG_RECORDS {
                        fetched.reserve(BATCH_RECORDS_MAX, BATCH_BYTES_MAX + BATCH_BYTES_MAX / 16);
                    }
                }
                Some(Err(KafkaError::MessageConsumption(code))) => match code {
                    Code::AutoOffsetReset | Code::OffsetOutOfRange => {
                        bail!(Misplaced, "an offset is out of range in topic {topic}")
                    }
                    Code::TopicAuthorizationFailed => {
                        bail!(Invalid, "Kafka denies this user the reading of topic {topic}")
                    }
                    // The client goes on behind a batch that it cannot read, which would lose its records.
                    Code::BadMessage | Code::BadCompression | Code::InvalidMessage | Code::NotImplemented => {
                        bail!(Unavailable, "a batch of topic {topic} cannot be read: {code}")
                    }
                    _ => tracing::debug!("waiting for topic {topic}: {code}"),
                },
                Some(Err(error)) => return Err(self.witness.explain(error).at(format_args!("topic {topic}"))),
            }
        }
        Ok(fetched)
    }

    /// For each partition that has moved, the offset after all that has been fetched or passed over.
    pub fn offsets(&self) -> Result<Vec<(u32, u64)>> {
        let list = self.consumer.position().map_err(|error| self.witness.explain(error))?;
        let offsets = list.elements().into_iter().filter_map(|one| match one.offset() {
            Offset::Offset(offset) => Some((one.partition() as u32, offset as u64)),
            _ => None,
        });
        Ok(offsets.collect())
    }

    /// Tells the consumer group, without waiting. Only dashboards read that, so a failure does no harm.
    pub fn announce(&self, offsets: &BTreeMap<u32, u64>) {
        _ = listed(&self.topic, offsets).and_then(|list| self.consumer.commit(&list, CommitMode::Async));
    }
}
