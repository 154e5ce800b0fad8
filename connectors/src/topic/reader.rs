//! Reads the committed records of some partitions of a topic, from offsets that the caller stores.
//!
//! Offsets have gaps: transaction markers, aborted records and compacted ones are never delivered. The reader moves
//! over those, but never over records that retention has deleted: that is an error.

use std::collections::BTreeMap;
use std::time::Duration;

use ticklane_core::{ErrorKind, Result};

use super::fetched::PartitionAssignment;
use super::{FetchedRecords, native, rdkafka};
use crate::blocking::blocking;
use crate::kafka::KafkaOptions;

enum Consumer {
    Native(Box<native::Consumer>),
    Rdkafka(rdkafka::Consumer),
}

/// A consumer of assigned partitions, which joins no consumer group.
pub struct TopicReader {
    kafka: KafkaOptions,
    assignment: PartitionAssignment,
    consumer: Consumer,
}

impl TopicReader {
    /// A reader of the partitions in `offsets`, each from its offset. [`commit`](Self::commit) names `group`.
    pub fn new(
        kafka: &KafkaOptions,
        topic: &str,
        group: Option<&str>,
        offsets: BTreeMap<u32, u64>,
        wants_headers: bool,
    ) -> Result<Self> {
        // librdkafka wants a group even if nothing is committed.
        let group = group.map_or_else(|| format!("{}.unused", kafka.prefix), str::to_owned);
        let assignment = PartitionAssignment { topic: topic.to_owned(), offsets, wants_headers, group };
        let consumer = match native::ClientSettings::parse(kafka) {
            Some(settings) => Consumer::Native(Box::new(native::Consumer::new(settings))),
            None => Consumer::Rdkafka(rdkafka::Consumer::new(kafka, &assignment)?),
        };
        Ok(Self { kafka: kafka.clone(), assignment, consumer })
    }

    /// Waits about `timeout` for a record, and returns it with those that have arrived behind it.
    ///
    /// `Misplaced` means that an offset is out of its partition's range.
    pub async fn fetch(&mut self, timeout: Duration) -> Result<FetchedRecords> {
        let topic = &self.assignment.topic;
        let fetched = match &mut self.consumer {
            Consumer::Rdkafka(consumer) => {
                let (consumer, assignment) = (consumer.clone(), self.assignment.clone());
                blocking(move || consumer.fetch(&assignment, timeout)).await?
            }
            Consumer::Native(consumer) => match consumer.fetch(&self.assignment, timeout).await {
                Ok(fetched) => fetched,
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    tracing::info!("topic {topic} is read through librdkafka, which is slower: {error}");
                    self.consumer = Consumer::Rdkafka(rdkafka::Consumer::new(&self.kafka, &self.assignment)?);
                    FetchedRecords::default()
                }
                Err(error) => return Err(error.at(format_args!("topic {topic}"))),
            },
        };
        self.assignment.offsets.extend(&fetched.next_offsets);
        Ok(fetched)
    }

    /// Goes on from other offsets. What it has fetched ahead is dropped.
    pub fn seek(&mut self, offsets: BTreeMap<u32, u64>) -> Result<()> {
        let PartitionAssignment { topic, wants_headers, group, .. } = &self.assignment;
        *self = Self::new(&self.kafka, topic, Some(group), offsets, *wants_headers)?;
        Ok(())
    }

    /// Commits the consumer group's offsets, without waiting. Only dashboards read them, so a failure does no harm.
    pub fn commit(&mut self, offsets: BTreeMap<u32, u64>) {
        match &mut self.consumer {
            Consumer::Native(consumer) => consumer.commit(&self.assignment, offsets),
            Consumer::Rdkafka(consumer) => consumer.commit(&self.assignment, &offsets),
        }
    }

    /// For each partition, the offset after all that has been fetched or skipped.
    pub fn offsets(&self) -> &BTreeMap<u32, u64> {
        &self.assignment.offsets
    }

    /// Whether the native client fetches the records, in whole batches, and not librdkafka one by one.
    pub fn is_native(&self) -> bool {
        matches!(self.consumer, Consumer::Native(_))
    }
}
