//! A transactional producer on librdkafka.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, Producer as _};
use ticklane_core::{Error, Result, err};

use super::produce_batch::enqueue;
use crate::kafka::{DropInBackground, ErrorContext, KafkaOptions};
use crate::topic::CALL_TIME_MAX;
use crate::topic::lane::{Pair, Place, Shares};

const TRANSACTION_CALL_TIME_MAX: Duration = Duration::from_secs(10);
/// The client can say when deliveries are done only by being asked.
const PAUSES: [Duration; 2] = [Duration::from_micros(200), Duration::from_millis(5)];
/// A little under the client's `batch.size`, and at least what it adds to a record's key and value.
const BATCH_BYTES: usize = 990_000;
const RECORD_OVERHEAD_BYTES: usize = 16;

pub(in crate::topic) struct Producer {
    producer: DropInBackground<BaseProducer<ErrorContext>>,
    context: ErrorContext,
}

impl Producer {
    /// Fences every earlier producer with this transactional id.
    pub fn open(kafka: &KafkaOptions, id: &str) -> Result<Self> {
        let context = ErrorContext::new(Arc::new(kafka.clone()));
        let producer = context.start(&kafka.config(&[
            ("transactional.id", id),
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
        let new = Self { producer: DropInBackground::new(producer), context };
        new.producer.init_transactions(TRANSACTION_CALL_TIME_MAX).map_err(|error| new.explain(error))?;
        Ok(new)
    }

    fn explain(&self, error: KafkaError) -> Error {
        self.producer.poll(PAUSES[1]);
        match &error {
            KafkaError::Transaction(cause) if cause.is_fatal() || cause.txn_requires_abort() => {
                err!(
                    Unavailable,
                    "Kafka at {} has refused a transaction: {}",
                    self.context.options.brokers,
                    cause.string()
                )
            }
            _ => self.context.explain(error),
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
                    return Err(self.context.explain("the brokers take no records"));
                }
                _ => {}
            }
            std::thread::sleep(pause);
            pause = (pause + pause / 8).min(PAUSES[1]);
        }
    }

    fn send(&self, to: Place<'_>, mut records: &[Pair<'_>]) -> Result<()> {
        loop {
            match enqueue(self.producer.client(), to, records) {
                Ok(()) => return Ok(()),
                Err((taken, Code::QueueFull)) if taken > 0 || self.producer.in_flight_count() > 0 => {
                    self.drain_to(self.producer.in_flight_count() / 2)?;
                    records = &records[taken..];
                }
                Err((_, code)) => {
                    // The commit says why the transaction takes no more.
                    let cause = if code == Code::State { self.end() } else { Ok(()) };
                    return cause.and(Err(self.explain(KafkaError::MessageProduction(code))));
                }
            }
        }
    }

    /// Sends, with at most one batch under way in the partition.
    ///
    /// The client has no more than that in flight anyway, and its thread spins for as long as further records wait.
    fn pace(&self, to: Place<'_>, mut records: &[Pair<'_>]) -> Result<()> {
        loop {
            let mut bytes = 0;
            let fits = |record: &&Pair<'_>| {
                let size = RECORD_OVERHEAD_BYTES + record.iter().flatten().map(|part| part.len()).sum::<usize>();
                bytes += size;
                bytes == size || bytes <= BATCH_BYTES
            };
            let (now, later) = records.split_at(records.iter().take_while(fits).count());
            self.send(to, now)?;
            if later.is_empty() {
                return Ok(());
            }
            self.drain_to(0)?;
            records = later;
        }
    }

    fn end(&self) -> Result<()> {
        // The client's own wait for deliveries takes 100 ms at a time.
        self.drain_to(0)?;
        self.producer.commit_transaction(TRANSACTION_CALL_TIME_MAX).map_err(|error| self.explain(error))
    }

    /// Writes and commits one transaction.
    pub fn commit(&self, shares: &Shares<'_>) -> Result<()> {
        self.producer.begin_transaction().map_err(|error| self.explain(error))?;
        shares.iter().try_for_each(|(&place, records)| self.pace(place, records))?;
        self.end().inspect(|()| self.context.clear())
    }
}
