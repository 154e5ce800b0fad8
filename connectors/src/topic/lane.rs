//! A lane: one transactional producer of a sink. It commits whole ticks, together with a record of the last of them.
//!
//! After any error the outcome of its transaction is unknown, and the lane must not be used again: a late commit
//! or abort could end a later transaction. A new lane fences it, and reads the outcome from the progress topic.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use ticklane_core::{ErrorKind, Result};

use super::transaction::{ProducerRecord, TopicPartition, Transaction};
use super::{LaneProgress, SerializedRecords, native, rdkafka};
use crate::kafka::KafkaOptions;

enum Producer {
    Native(Box<Mutex<native::Producer>>),
    Rdkafka(rdkafka::Producer),
}

impl Producer {
    fn open(kafka: &KafkaOptions, id: &str) -> Result<Self> {
        let Some(settings) = native::ClientSettings::parse(kafka) else {
            return rdkafka::Producer::open(kafka, id).map(Self::Rdkafka);
        };
        match native::Producer::open(settings, id) {
            Ok(producer) => Ok(Self::Native(Box::new(Mutex::new(producer)))),
            Err(error) if error.kind() == ErrorKind::Invalid => {
                let producer = rdkafka::Producer::open(kafka, id)?;
                tracing::info!("lane {id} writes through librdkafka, which is slower: {error}");
                Ok(Self::Rdkafka(producer))
            }
            Err(error) => Err(error),
        }
    }
}

/// A transactional producer that has fenced all earlier ones with the same id.
pub struct Lane {
    producer: Producer,
    id: String,
    progress_topic: String,
    timeline: Option<u64>,
}

impl Lane {
    /// Fences every earlier producer with this transactional id, and ends whatever transaction that had open.
    ///
    /// Its progress records name `timeline`.
    pub fn open(kafka: &KafkaOptions, id: String, timeline: Option<u64>) -> Result<Self> {
        Ok(Self { producer: Producer::open(kafka, &id)?, id, progress_topic: kafka.progress_topic(), timeline })
    }

    /// The lane's transactional id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Whether the native client sends the records, in whole batches, and not librdkafka one by one.
    pub fn is_native(&self) -> bool {
        matches!(self.producer, Producer::Native(_))
    }

    /// Commits the records of the partitions that the lane `owns` in one transaction, and returns their number.
    ///
    /// `ticks` must hold all records of each tick in it, oldest tick first.
    pub fn write(&self, topic: &str, ticks: &[SerializedRecords], owns: impl Fn(u32) -> bool) -> Result<u64> {
        let mut by_partition = BTreeMap::<u32, Vec<ProducerRecord>>::new();
        let mut last_tick = None;
        for records in ticks {
            for (partition, rows) in (0..).zip(&records.rows_by_partition) {
                if !rows.is_empty() && owns(partition) {
                    by_partition.entry(partition).or_default().extend(rows.iter().map(|&row| records.get(row)));
                    last_tick = Some(records.tick);
                }
            }
        }
        let Some(last_tick) = last_tick else { return Ok(0) };
        let count = by_partition.values().map(|records| records.len() as u64).sum();

        let value = LaneProgress { last_tick, timeline: self.timeline }.encode();
        let progress = ProducerRecord { key: Some(self.id.as_bytes()), value: Some(value.as_bytes()) };
        let mut transaction = Transaction::new();
        for (partition, records) in by_partition {
            transaction.insert(TopicPartition { topic, partition }, records);
        }
        transaction.insert(TopicPartition { topic: &self.progress_topic, partition: 0 }, vec![progress]);
        match &self.producer {
            Producer::Native(producer) => producer.lock().commit(&transaction)?,
            Producer::Rdkafka(producer) => producer.commit(&transaction)?,
        }
        Ok(count)
    }
}
