//! Reads the committed records of some partitions of a topic, from offsets that the caller keeps.
//!
//! Offsets have gaps: markers, aborted records and compacted ones are never delivered. The reader moves over them,
//! but never over records that are gone: that is an error.

use std::collections::BTreeMap;
use std::time::Duration;

use ticklane_core::{ErrorKind, Result};

use super::{Fetched, direct, library};
use crate::log::KafkaOptions;

/// What is yet to be read.
#[derive(Clone)]
pub(super) struct Wanted {
    pub topic: String,
    /// The next offset in each partition.
    pub from: BTreeMap<u32, u64>,
    pub has_headers: bool,
}

enum Client {
    Direct(Box<direct::Reader>),
    Library(library::Reader),
}

/// A consumer that belongs to no group.
pub struct Reader {
    kafka: KafkaOptions,
    wanted: Wanted,
    client: Client,
}

impl Reader {
    /// A reader of these partitions, each from its offset.
    pub fn new(kafka: &KafkaOptions, topic: &str, from: BTreeMap<u32, u64>, has_headers: bool) -> Result<Self> {
        let wanted = Wanted { topic: topic.to_owned(), from, has_headers };
        let client = match direct::Access::of(kafka) {
            Some(access) => Client::Direct(Box::new(direct::Reader::new(access))),
            None => Client::Library(library::Reader::new(kafka, &wanted)?),
        };
        Ok(Self { kafka: kafka.clone(), wanted, client })
    }

    /// Waits about `patience` for a record, and gives it with those that have come behind it.
    ///
    /// `Misplaced` means that an offset is out of its partition's range.
    pub fn fetch(&mut self, patience: Duration) -> Result<Fetched> {
        let topic = &self.wanted.topic;
        let fetched = match &mut self.client {
            Client::Library(reader) => reader.fetch(&self.wanted, patience)?,
            Client::Direct(reader) => match reader.fetch(&self.wanted, patience) {
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    tracing::info!("topic {topic} is read through librdkafka, which is slower: {error}");
                    self.client = Client::Library(library::Reader::new(&self.kafka, &self.wanted)?);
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
    pub fn is_direct(&self) -> bool {
        matches!(self.client, Client::Direct(_))
    }
}
