//! Reads the committed records of some partitions of a topic, from offsets that the caller keeps.
//!
//! Offsets have gaps: markers, aborted records and compacted ones are never delivered. The reader moves over them,
//! but never over records that are gone: that is an error.

use std::collections::BTreeMap;
use std::time::Duration;

use ticklane_core::{ErrorKind, Result};

use super::{Fetched, native, rdkafka};
use crate::kafka::KafkaOptions;

/// What is yet to be read.
#[derive(Clone)]
pub(super) struct PartitionAssignment {
    pub topic: String,
    /// The next offset in each partition.
    pub from: BTreeMap<u32, u64>,
    pub has_headers: bool,
}

enum Client {
    Native(Box<native::Reader>),
    Rdkafka(rdkafka::Reader),
}

/// A consumer that belongs to no group.
pub struct Reader {
    kafka: KafkaOptions,
    wanted: PartitionAssignment,
    client: Client,
}

impl Reader {
    /// A reader of these partitions, each from its offset.
    pub fn new(kafka: &KafkaOptions, topic: &str, from: BTreeMap<u32, u64>, has_headers: bool) -> Result<Self> {
        let wanted = PartitionAssignment { topic: topic.to_owned(), from, has_headers };
        let client = match native::ClientSettings::of(kafka) {
            Some(access) => Client::Native(Box::new(native::Reader::new(access))),
            None => Client::Rdkafka(rdkafka::Reader::new(kafka, &wanted)?),
        };
        Ok(Self { kafka: kafka.clone(), wanted, client })
    }

    /// Waits about `patience` for a record, and gives it with those that have come behind it.
    ///
    /// `Misplaced` means that an offset is out of its partition's range.
    pub fn fetch(&mut self, patience: Duration) -> Result<Fetched> {
        let topic = &self.wanted.topic;
        let fetched = match &mut self.client {
            Client::Rdkafka(reader) => reader.fetch(&self.wanted, patience)?,
            Client::Native(reader) => match reader.fetch(&self.wanted, patience) {
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    tracing::info!("topic {topic} is read through librdkafka, which is slower: {error}");
                    self.client = Client::Rdkafka(rdkafka::Reader::new(&self.kafka, &self.wanted)?);
                    Fetched::default()
                }
                fetched => fetched.map_err(|error| error.at(format_args!("topic {topic}")))?,
            },
        };
        self.wanted.from.extend(&fetched.next);
        Ok(fetched)
    }

    /// For each partition, the offset after all that has been fetched or passed over.
    pub fn offsets(&self) -> &BTreeMap<u32, u64> {
        &self.wanted.from
    }

    /// Whether records come in whole batches, and not one by one through librdkafka.
    pub fn is_native(&self) -> bool {
        matches!(self.client, Client::Native(_))
    }
}
