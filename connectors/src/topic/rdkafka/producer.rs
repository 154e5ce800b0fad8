//! A transactional producer on librdkafka.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, Producer as _, PurgeConfig};
use ticklane_core::{Error, Result, err};

use super::produce_batch::{Refused, enqueue};
use crate::kafka::{CALL_TIME_MAX, DropInBackground, ErrorContext, FAILOVER_TIME_MAX, KafkaOptions};
use crate::topic::transaction::{ProducerRecord, TopicPartition, Transaction, fitting_prefix};

const OPEN_TIME_MAX: Duration = Duration::from_secs(10);
/// librdkafka reports deliveries only when it is polled. The interval grows slowly, as it adds to a sink's latency.
const POLL_INTERVAL_MIN: Duration = Duration::from_micros(200);
const POLL_INTERVAL_MAX: Duration = Duration::from_millis(5);
/// A little under librdkafka's `batch.size`.
const BATCH_BYTES: usize = 990_000;
/// At least what librdkafka adds to a record's key and value.
const RECORD_OVERHEAD_BYTES: usize = 16;

pub(in crate::topic) struct Producer {
    producer: DropInBackground<BaseProducer<ErrorContext>>,
    context: ErrorContext,
}

impl Producer {
    /// Fences every earlier producer with this transactional id.
    pub fn open(kafka: &KafkaOptions, id: &str) -> Result<Self> {
        let context = ErrorContext::new(Arc::new(kafka.clone()));
        let producer = context.create_client(&kafka.config(&[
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
        let opened = Self { producer, context };
        opened.producer.init_transactions(OPEN_TIME_MAX).map_err(|error| opened.explain(error))?;
        Ok(opened)
    }

    fn explain(&self, error: KafkaError) -> Error {
        // This hands the error context the cause, if librdkafka has reported one.
        self.producer.poll(POLL_INTERVAL_MAX);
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

    /// For how long no record may be delivered. A broker that enforces a quota is silent too, but causes no error.
    fn silence_max(&self) -> Duration {
        if self.context.has_error() {
            return FAILOVER_TIME_MAX;
        }
        self.context.options.transaction_timeout().max(FAILOVER_TIME_MAX)
    }

    /// Waits until at most `in_flight_max` records are undelivered, for as long as their number falls.
    fn wait_for_deliveries(&self, in_flight_max: i32) -> Result<()> {
        let mut lowest = i32::MAX;
        let mut last_progress = Instant::now();
        let mut interval = POLL_INTERVAL_MIN;
        loop {
            self.producer.poll(Duration::ZERO);
            let in_flight = self.producer.in_flight_count();
            if in_flight <= in_flight_max {
                return Ok(());
            }
            if in_flight < lowest {
                lowest = in_flight;
                last_progress = Instant::now();
            } else if last_progress.elapsed() > self.silence_max() {
                return Err(self.context.explain("the brokers take no records"));
            }
            std::thread::sleep(interval);
            interval = (interval + interval / 8).min(POLL_INTERVAL_MAX);
        }
    }

    /// Queues records, and waits for room whenever librdkafka's queue is full.
    fn enqueue_all(&self, target: TopicPartition<'_>, mut records: &[ProducerRecord<'_>]) -> Result<()> {
        while let Err(Refused { index, code }) = enqueue(self.producer.client(), target, records) {
            if code == Code::QueueFull && (index > 0 || self.producer.in_flight_count() > 0) {
                self.wait_for_deliveries(self.producer.in_flight_count() / 2)?;
                records = &records[index..];
                continue;
            }
            // The commit's error says why the transaction takes no more records.
            let commit = if code == Code::State { self.commit_transaction() } else { Ok(()) };
            let refusal = self.explain(KafkaError::MessageProduction(code));
            return Err(commit.err().unwrap_or(refusal));
        }
        Ok(())
    }

    /// Sends a partition's records, with at most one batch in flight.
    ///
    /// librdkafka has no more than that in flight anyway, and its thread spins for as long as further records wait.
    fn send_batches(&self, target: TopicPartition<'_>, mut records: &[ProducerRecord<'_>]) -> Result<()> {
        loop {
            let (count, _) = fitting_prefix(records, RECORD_OVERHEAD_BYTES, BATCH_BYTES);
            let (batch, rest) = records.split_at(count);
            self.enqueue_all(target, batch)?;
            if rest.is_empty() {
                return Ok(());
            }
            self.wait_for_deliveries(0)?;
            records = rest;
        }
    }

    fn commit_transaction(&self) -> Result<()> {
        // The `rdkafka` crate's own wait for deliveries takes 100 ms at a time.
        self.wait_for_deliveries(0)?;
        self.producer.commit_transaction(FAILOVER_TIME_MAX).map_err(|error| self.explain(error))
    }

    /// Aborts a transaction that has failed, once no record of it is in flight. librdkafka refuses if it may have committed.
    fn abort_transaction(&self) {
        self.producer.purge(PurgeConfig::default().queue());
        if self.producer.flush(CALL_TIME_MAX).is_ok() {
            _ = self.producer.abort_transaction(CALL_TIME_MAX);
        }
    }

    /// Writes and commits one transaction.
    pub fn commit(&self, transaction: &Transaction<'_>) -> Result<()> {
        self.producer.begin_transaction().map_err(|error| self.explain(error))?;
        let sent = transaction.iter().try_for_each(|(&target, records)| self.send_batches(target, records));
        sent.and_then(|()| self.commit_transaction()).inspect_err(|_| self.abort_transaction())?;
        self.context.clear();
        Ok(())
    }
}
