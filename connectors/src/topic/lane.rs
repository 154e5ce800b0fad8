//! A lane: one transactional producer of a sink. It commits whole ticks, together with a record of the last of them.
//!
//! After any error the outcome of its transaction is unknown, and the lane must not be used again: a late commit
//! or abort could end a later transaction. A new lane fences it, and reads the outcome from the progress topic.

use std::collections::BTreeSet;
use std::sync::Arc;

use ticklane_core::{ErrorKind, Result};
use tokio::sync::Mutex;

use super::transaction::{ProducerRecord, TopicPartition, Transaction};
use super::{LaneProgress, SerializedRecords, native, rdkafka};
use crate::blocking::blocking;
use crate::compute::{compute, compute_in_place};
use crate::kafka::KafkaOptions;

/// A transaction within both limits is encoded on the async threads, which saves a change of thread for each reply.
const SMALL_RECORDS_MAX: u64 = 256;
const SMALL_BYTES_MAX: usize = 64 << 10;

enum Producer {
    Native(Arc<Mutex<native::Producer>>),
    Rdkafka(Arc<rdkafka::Producer>),
}

impl Producer {
    async fn open(kafka: &KafkaOptions, id: &str) -> Result<Self> {
        let Some(settings) = native::ClientSettings::parse(kafka) else { return Self::open_rdkafka(kafka, id).await };
        match native::Producer::open(settings, id).await {
            Ok(producer) => Ok(Self::Native(Arc::new(Mutex::new(producer)))),
            Err(error) if error.kind() == ErrorKind::Invalid => {
                let producer = Self::open_rdkafka(kafka, id).await?;
                tracing::info!("lane {id} writes through librdkafka, which is slower: {error}");
                Ok(producer)
            }
            Err(error) => Err(error),
        }
    }

    async fn open_rdkafka(kafka: &KafkaOptions, id: &str) -> Result<Self> {
        let (kafka, id) = (kafka.clone(), id.to_owned());
        blocking(move || Ok(Self::Rdkafka(Arc::new(rdkafka::Producer::open(&kafka, &id)?)))).await
    }

    /// The transaction goes on even if the caller stops waiting: one that stayed open would hold up every consumer.
    async fn commit(&self, write: LaneWrite) -> Result<()> {
        match self {
            Self::Native(producer) => {
                producer.lock().await.wait_for_quota().await;
                let producer = producer.clone();
                let is_small = write.is_small();
                let commit = async move { producer.lock().await.commit(&write.transaction()).await };
                if is_small { compute_in_place(commit).await } else { compute(commit).await }
            }
            Self::Rdkafka(producer) => {
                let producer = producer.clone();
                blocking(move || producer.commit(&write.transaction())).await
            }
        }
    }
}

/// Owns all that one transaction borrows.
struct LaneWrite {
    topic: String,
    ticks: Arc<[SerializedRecords]>,
    /// The lane's partitions that have records.
    partitions: BTreeSet<u32>,
    /// How many records they have.
    count: u64,
    progress_topic: String,
    lane_id: String,
    progress: String,
}

impl LaneWrite {
    fn is_small(&self) -> bool {
        self.count <= SMALL_RECORDS_MAX
            && self.transaction().values().flatten().map(ProducerRecord::payload_bytes).sum::<usize>()
                <= SMALL_BYTES_MAX
    }

    fn transaction(&self) -> Transaction<'_> {
        let mut transaction = Transaction::new();
        for &partition in &self.partitions {
            let mut of_partition = Vec::new();
            for records in self.ticks.iter() {
                if let Some(rows) = records.rows_by_partition.get(partition as usize) {
                    of_partition.extend(rows.iter().map(|&row| records.get(row)));
                }
            }
            transaction.insert(TopicPartition { topic: &self.topic, partition }, of_partition);
        }
        let progress = ProducerRecord { key: Some(self.lane_id.as_bytes()), value: Some(self.progress.as_bytes()) };
        transaction.insert(TopicPartition { topic: &self.progress_topic, partition: 0 }, vec![progress]);
        transaction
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
    pub async fn open(kafka: &KafkaOptions, id: String, timeline: Option<u64>) -> Result<Self> {
        Ok(Self { producer: Producer::open(kafka, &id).await?, id, progress_topic: kafka.progress_topic(), timeline })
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
    pub async fn write(&self, topic: &str, ticks: Arc<[SerializedRecords]>, owns: impl Fn(u32) -> bool) -> Result<u64> {
        let mut partitions = BTreeSet::new();
        let mut count = 0;
        let mut last_tick = None;
        for records in ticks.iter() {
            for (partition, rows) in (0..).zip(&records.rows_by_partition) {
                if !rows.is_empty() && owns(partition) {
                    partitions.insert(partition);
                    count += rows.len() as u64;
                    last_tick = Some(records.tick);
                }
            }
        }
        let Some(last_tick) = last_tick else { return Ok(0) };
        let write = LaneWrite {
            topic: topic.to_owned(),
            ticks,
            partitions,
            count,
            progress_topic: self.progress_topic.clone(),
            lane_id: self.id.clone(),
            progress: LaneProgress { last_tick, timeline: self.timeline }.encode(),
        };
        self.producer.commit(write).await?;
        Ok(count)
    }
}
