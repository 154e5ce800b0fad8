//! One transactional producer of a sink. It commits whole ticks, together with a record of the last of them.
//!
//! After any error the outcome of its transaction is unknown, and the lane must not be used again: a late commit
//! or abort could end a later transaction. A new one fences it, and finds out from the progress topic.

use std::collections::BTreeMap;

use arrow_array::{Array, BinaryArray};
use parking_lot::Mutex;
use ticklane_core::{ErrorKind, Result};

use super::{SerializedRecords, native, rdkafka};
use crate::kafka::KafkaOptions;

/// A key and a value.
pub(super) type Pair<'a> = [Option<&'a [u8]>; 2];
/// A topic and a partition.
pub(super) type Place<'a> = (&'a str, u32);
/// The records of one transaction. No place is without any.
pub(super) type Shares<'a> = BTreeMap<Place<'a>, Vec<Pair<'a>>>;

fn bytes_of(all: &BinaryArray, row: usize) -> Option<&[u8]> {
    all.is_valid(row).then(|| all.value(row))
}

enum Client {
    Native(Box<Mutex<native::Producer>>),
    Rdkafka(rdkafka::Producer),
}

/// A producer that has fenced all before it with the same id.
pub struct Lane {
    client: Client,
    id: String,
    progress_topic: String,
}

impl Lane {
    /// Fences every earlier producer with this transactional id, and ends whatever transaction that had open.
    pub fn open(kafka: &KafkaOptions, id: String) -> Result<Self> {
        let client = match native::ClientSettings::of(kafka).map(|access| native::Producer::open(access, &id)) {
            Some(Err(error)) if error.kind() == ErrorKind::Invalid => {
                let producer = rdkafka::Producer::open(kafka, &id)?;
                tracing::info!("lane {id} writes through librdkafka, which is slower: {error}");
                Client::Rdkafka(producer)
            }
            Some(opened) => Client::Native(Box::new(Mutex::new(opened?))),
            None => Client::Rdkafka(rdkafka::Producer::open(kafka, &id)?),
        };
        Ok(Self { client, id, progress_topic: kafka.progress_topic() })
    }

    /// Its transactional id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Whether records go in whole batches, and not one by one through librdkafka.
    pub fn is_native(&self) -> bool {
        matches!(self.client, Client::Native(_))
    }

    /// Commits those of these records whose partitions it `owns`, and gives their number. Ticks must be whole.
    pub fn write(&self, topic: &str, all: &[SerializedRecords], owns: impl Fn(u32) -> bool) -> Result<u64> {
        let (mut by_partition, mut last) = (BTreeMap::<_, Vec<_>>::new(), None);
        for SerializedRecords { tick, keys, values, rows } in all {
            for (partition, rows) in (0..).zip(rows).filter(|(partition, rows)| !rows.is_empty() && owns(*partition)) {
                let pair = |row| [keys.as_ref().and_then(|keys| bytes_of(keys, row)), bytes_of(values, row)];
                by_partition.entry(partition).or_default().extend(rows.iter().map(|&row| pair(row as usize)));
                last = Some(*tick);
            }
        }
        let Some(last) = last.map(|tick| u64::from(tick).to_string()) else { return Ok(0) };
        let count = by_partition.values().map(|records| records.len() as u64).sum();
        let mut shares = Shares::from_iter(by_partition.into_iter().map(|(partition, own)| ((topic, partition), own)));
        shares.insert((&self.progress_topic, 0), vec![[Some(self.id.as_bytes()), Some(last.as_bytes())]]);
        match &self.client {
            Client::Native(producer) => producer.lock().commit(&shares)?,
            Client::Rdkafka(producer) => producer.commit(&shares)?,
        }
        Ok(count)
    }
}
