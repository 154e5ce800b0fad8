//! One transactional producer of a sink. It commits whole ticks, together with a record of the last of them.
//!
//! After any error the outcome of its transaction is unknown, and the lane must not be used again: a late commit
//! or abort could end a later transaction. A new one fences it, and finds out from the progress topic.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::{Array, BinaryArray};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, Producer};
use ticklane_dataflows::{Error, Result, Timestamp, err};

use super::burst::{Record, enqueue};
use super::{CALL_TIME_MAX, Records, progress};
use crate::log::{Aside, KafkaOptions, Witness};

const TRANSACTION_CALL_TIME_MAX: Duration = Duration::from_secs(10);
/// The client can say when deliveries are done only by being asked.
const PAUSES: [Duration; 2] = [Duration::from_micros(200), Duration::from_millis(5)];
/// A little under the client's `batch.size`, and at least what it adds to a record's key and value.
const BATCH_BYTES: usize = 990_000;
const RECORD_OVERHEAD_BYTES: usize = 16;

fn bytes_of(all: &BinaryArray, row: usize) -> Option<&[u8]> {
    all.is_valid(row).then(|| all.value(row))
}

/// A producer that has fenced all before it with the same id.
pub struct Lane {
    producer: Aside<BaseProducer<Witness>>,
    witness: Witness,
    id: String,
}

impl Lane {
    /// Fences every earlier producer with this transactional id, and ends whatever transaction that had open.
    pub fn open(kafka: &KafkaOptions, id: String) -> Result<Self> {
        let witness = Witness::new(Arc::new(kafka.clone()));
        let producer = witness.start(&kafka.config(&[
            ("transactional.id", &id),
            // Long enough to queue a whole batch.
            ("linger.ms", "4"),
            ("batch.num.messages", "100000"),
            // The next transaction is refused until the markers of the last are written.
            ("retry.backoff.ms", "2"),
            ("delivery.report.only.error", "true"),
            // The topic's own limit is the one that counts.
            ("message.max.bytes", "100000000"),
            ("queue.buffering.max.kbytes", "131072"),
        ]))?;
        let lane = Self { producer: Aside::new(producer), witness, id };
        lane.producer.init_transactions(TRANSACTION_CALL_TIME_MAX).map_err(|error| lane.explain(error))?;
        Ok(lane)
    }

    /// Its transactional id.
    pub fn id(&self) -> &str {
        &self.id
    }

    fn explain(&self, error: KafkaError) -> Error {
        self.producer.poll(PAUSES[1]);
        match &error {
            KafkaError::Transaction(cause) if cause.is_fatal() || cause.txn_requires_abort() => {
                err!(
                    Unavailable,
                    "Kafka at {} has refused a transaction: {}",
                    self.witness.options.brokers,
                    cause.string()
                )
            }
            _ => self.witness.explain(error),
        }
    }

    /// Waits until at most `count` records are under way, for as long as their number falls.
    fn drain_to(&self, count: i32) -> Result<()> {
        let (mut lowest, mut since, mut pause) = (i32::MAX, Instant::now(), PAUSES[0]);
        loop {
            self.producer.poll(Duration::ZERO);
            match self.producer.in_flight_count() {
                left if left <= count => return Ok(()),
                left if left < lowest => (lowest, since) = (left, Instant::now()),
                _ if since.elapsed() > CALL_TIME_MAX => {
                    return Err(self.witness.explain("the brokers take no records"));
                }
                _ => {}
            }
            std::thread::sleep(pause);
            pause = (pause + pause / 8).min(PAUSES[1]);
        }
    }

    fn send(&self, to: (&str, u32), mut records: &[Record<'_>]) -> Result<()> {
        loop {
            match enqueue(self.producer.client(), to, records) {
                Ok(()) => return Ok(()),
                Err((taken, Code::QueueFull)) if taken > 0 || self.producer.in_flight_count() > 0 => {
                    self.drain_to(self.producer.in_flight_count() / 2)?;
                    records = &records[taken..];
                }
                Err((_, code)) => {
                    // The commit says why the transaction takes no more.
                    let cause = if code == Code::State { self.commit() } else { Ok(()) };
                    return cause.and(Err(self.explain(KafkaError::MessageProduction(code))));
                }
            }
        }
    }

    /// Sends, with at most one batch under way in each partition. `queued` has the bytes since all were delivered.
    ///
    /// The client has no more than that in flight anyway, and its thread spins for as long as further records wait.
    fn pace(&self, to: (&str, u32), mut records: &[Record<'_>], queued: &mut HashMap<u32, usize>) -> Result<()> {
        loop {
            let bytes = queued.entry(to.1).or_default();
            let fits = |record: &&Record<'_>| {
                let size = RECORD_OVERHEAD_BYTES + record.iter().flatten().map(|part| part.len()).sum::<usize>();
                std::mem::replace(bytes, *bytes + size) == 0 || *bytes <= BATCH_BYTES
            };
            let (now, later) = records.split_at(records.iter().take_while(fits).count());
            self.send(to, now)?;
            if later.is_empty() {
                return Ok(());
            }
            self.drain_to(0)?;
            queued.clear();
            records = later;
        }
    }

    fn commit(&self) -> Result<()> {
        // The client's own wait for deliveries takes 100 ms at a time.
        self.drain_to(0)?;
        self.producer.commit_transaction(TRANSACTION_CALL_TIME_MAX).map_err(|error| self.explain(error))
    }

    /// Commits those of these records whose partitions it `owns`, and gives their number. Ticks must be whole.
    pub fn write(&self, topic: &str, all: &[Records], owns: impl Fn(u32) -> bool) -> Result<u64> {
        let (mut count, mut last, mut queued) = (0, Timestamp::MIN, HashMap::new());
        for Records { tick, keys, values, partitions } in all {
            let mut rows = Vec::from_iter((0..partitions.len()).filter(|&row| owns(partitions[row])));
            rows.sort_by_key(|&row| partitions[row]);
            for rows in rows.chunk_by(|&a, &b| partitions[a] == partitions[b]) {
                if count == 0 {
                    self.producer.begin_transaction().map_err(|error| self.explain(error))?;
                }
                let record = |&row: &usize| [keys.as_ref().and_then(|keys| bytes_of(keys, row)), bytes_of(values, row)];
                self.pace((topic, partitions[rows[0]]), &Vec::from_iter(rows.iter().map(record)), &mut queued)?;
                (count, last) = (count + rows.len() as u64, *tick);
            }
        }
        if count > 0 {
            let (topic, tick) = (progress::topic(&self.witness.options), u64::from(last).to_string());
            self.send((&topic, 0), &[[Some(self.id.as_bytes()), Some(tick.as_bytes())]])?;
            self.commit()?;
            self.witness.clear();
        }
        Ok(count)
    }
}
