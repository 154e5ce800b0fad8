//! A transactional producer: it adds the partitions to a transaction, sends their batches, and commits.
//!
//! Each partition has one batch in flight, whose sequence number makes it safe to send again. A commit is sent again
//! only after the coordinator has refused it: one that is merely late could end the next transaction.
//!
//! A transaction that fails is aborted, unless a request of it may still arrive: a batch that came after the abort would
//! hang in its partition for good. The next producer with the same id, or the timeout, then ends it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::add_partitions_to_txn_request::AddPartitionsToTxnTopic;
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};
use kafka_protocol::messages::{
    AddPartitionsToTxnRequest, AddPartitionsToTxnResponse, EndTxnRequest, InitProducerIdRequest, ProduceRequest,
    TransactionalId,
};
use ticklane_core::{Error, ErrorKind, Result, bail, err};
use tokio::time::{Instant, sleep_until, timeout};

use super::brokers::{Attempts, Brokers, CoordinatorKind, Leaders};
use super::config::{Address, ClientSettings};
use super::connection::{KafkaRequest, check_code, kafka_string, throttle_time};
use super::record_batch::{ProducerIdentity, encode_batch};
use crate::kafka::{CALL_TIME_MAX, FAILOVER_TIME_MAX};
use crate::topic::transaction::{ProducerRecord, TopicPartition, Transaction};

const ACKS_ALL: i16 = -1;
const TOO_LARGE: [ResponseError; 2] = [ResponseError::MessageTooLarge, ResponseError::RecordListTooLarge];
/// A little under a topic's default `max.message.bytes`.
const BATCH_BYTES: usize = 1_000_000;
/// How many partitions get a batch at once, which bounds the size of a request.
const ROUND_BATCHES_MAX: usize = 16;

/// A failed request to the transaction coordinator.
enum CoordinatorError {
    /// The request was refused, or never sent.
    NotApplied(Error),
    /// There was no reply, so the coordinator may have acted, or may still act.
    OutcomeUnknown(Error),
}

/// What is needed of a batch once its partition has replied.
struct SentBatch {
    /// Its size before compression.
    bytes: usize,
    records: i32,
    first_sequence: i32,
}

pub(in crate::topic) struct Producer {
    brokers: Brokers,
    transactional_id: TransactionalId,
    identity: ProducerIdentity,
    /// Kept only while it proves right, as are `leaders`.
    coordinator: Option<Address>,
    leaders: HashMap<String, Leaders>,
    /// The next sequence number of each topic and partition.
    sequences: HashMap<(String, u32), i32>,
    /// It shrinks whenever a batch is refused for its size.
    batch_bytes_max: usize,
    /// Whether a batch or a commit of this transaction has had no reply, and may yet be applied.
    has_request_in_doubt: bool,
    /// Until when a quota keeps the brokers from taking more records.
    throttled_until: Instant,
}

impl Producer {
    /// Fences every earlier producer with this transactional id.
    pub async fn open(settings: Arc<ClientSettings>, transactional_id: &str) -> Result<Self> {
        let transactional_id = TransactionalId::from(kafka_string(transactional_id));
        let request = InitProducerIdRequest::default()
            .with_transactional_id(Some(transactional_id.clone()))
            .with_transaction_timeout_ms(settings.transaction_timeout_ms);
        let mut producer = Self {
            brokers: Brokers::new(settings),
            transactional_id,
            identity: ProducerIdentity { id: -1, epoch: -1 },
            coordinator: None,
            leaders: HashMap::new(),
            sequences: HashMap::new(),
            batch_bytes_max: BATCH_BYTES,
            has_request_in_doubt: false,
            throttled_until: Instant::now(),
        };
        let reply = producer.call_coordinator_repeatedly(&request, |reply| reply.error_code, Attempts::start()).await;
        let reply = reply.map_err(|error| producer.brokers.explain(error))?;
        producer.identity = ProducerIdentity { id: reply.producer_id.0, epoch: reply.producer_epoch };
        Ok(producer)
    }

    /// Waits out a quota, so that the time does not count against the timeout of the next transaction.
    pub async fn wait_for_quota(&mut self) {
        if Instant::now() < self.throttled_until {
            sleep_until(self.throttled_until).await;
        }
    }

    /// Writes and commits one transaction.
    pub async fn commit(&mut self, transaction: &Transaction<'_>) -> Result<()> {
        self.run_transaction(transaction).await.map_err(|error| match error.kind() {
            ErrorKind::Unavailable => self.brokers.explain(error),
            _ => err!(Unavailable, "Kafka at {} has refused a transaction: {error}", self.brokers.settings.brokers),
        })
    }

    async fn run_transaction(&mut self, transaction: &Transaction<'_>) -> Result<()> {
        self.add_partitions(transaction).await?;
        let outcome = async {
            self.send_all(transaction).await?;
            self.end_transaction(true).await
        };
        let outcome = outcome.await;
        if outcome.is_err() && !self.has_request_in_doubt {
            // While it is open, consumers of its partitions get no further. A producer that is fenced is refused.
            _ = timeout(CALL_TIME_MAX, self.end_transaction(false)).await;
        }
        outcome
    }

    async fn send_all(&mut self, transaction: &Transaction<'_>) -> Result<()> {
        let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
        let mut unsent: Vec<_> = transaction.iter().map(|(&target, records)| (target, &records[..])).collect();
        while !unsent.is_empty() {
            let count = unsent.len().min(ROUND_BATCHES_MAX);
            self.send_round(&mut unsent[..count], now_ms).await?;
            unsent.retain(|(_, records)| !records.is_empty());
        }
        Ok(())
    }

    /// Begins a transaction. The coordinator refuses this until the markers of the last one are written.
    async fn add_partitions(&mut self, transaction: &Transaction<'_>) -> Result<()> {
        let targets: Vec<_> = transaction.keys().collect();
        let topics = targets.chunk_by(|a, b| a.topic == b.topic).map(|of_topic| {
            AddPartitionsToTxnTopic::default()
                .with_name(kafka_string(of_topic[0].topic).into())
                .with_partitions(of_topic.iter().map(|target| target.partition as i32).collect())
        });
        let request = AddPartitionsToTxnRequest::default()
            .with_v3_and_below_transactional_id(self.transactional_id.clone())
            .with_v3_and_below_producer_id(self.identity.id.into())
            .with_v3_and_below_producer_epoch(self.identity.epoch)
            .with_v3_and_below_topics(topics.collect());
        self.call_coordinator_repeatedly(&request, first_cause, Attempts::within(FAILOVER_TIME_MAX)).await?;
        Ok(())
    }

    async fn end_transaction(&mut self, commits: bool) -> Result<()> {
        let request = EndTxnRequest::default()
            .with_transactional_id(self.transactional_id.clone())
            .with_producer_id(self.identity.id.into())
            .with_producer_epoch(self.identity.epoch)
            .with_committed(commits);
        let mut attempts = Attempts::within(FAILOVER_TIME_MAX);
        loop {
            match self.call_coordinator(&request, |reply| reply.error_code).await {
                Ok(_) => return Ok(()),
                Err(CoordinatorError::NotApplied(error)) => attempts.pause_after(error).await?,
                Err(CoordinatorError::OutcomeUnknown(error)) => {
                    self.has_request_in_doubt = true;
                    return Err(error);
                }
            }
        }
    }

    /// Sends an idempotent request to the transaction coordinator, and again while that is unavailable.
    async fn call_coordinator_repeatedly<R: KafkaRequest>(
        &mut self,
        request: &R,
        error_code: fn(&R::Response) -> i16,
        mut attempts: Attempts,
    ) -> Result<R::Response> {
        loop {
            let error = match self.call_coordinator(request, error_code).await {
                Ok(reply) => return Ok(reply),
                Err(CoordinatorError::NotApplied(error) | CoordinatorError::OutcomeUnknown(error)) => error,
            };
            attempts.pause_after(error).await?;
        }
    }

    /// Sends a request to the transaction coordinator, once.
    async fn call_coordinator<R: KafkaRequest>(
        &mut self,
        request: &R,
        error_code: fn(&R::Response) -> i16,
    ) -> Result<R::Response, CoordinatorError> {
        let coordinator = match self.coordinator.take() {
            Some(known) => known,
            None => {
                let found = self.brokers.find_coordinator(CoordinatorKind::Transaction, &self.transactional_id).await;
                found.map_err(CoordinatorError::NotApplied)?
            }
        };
        let reply = self.brokers.call(&coordinator, request).await.map_err(CoordinatorError::OutcomeUnknown)?;
        let code = error_code(&reply);
        if code == 0 || code == ResponseError::ConcurrentTransactions.code() {
            self.coordinator = Some(coordinator);
        }
        check_code(code).map_err(CoordinatorError::NotApplied)?;
        Ok(reply)
    }

    /// Sends one batch to each of these partitions, and advances past the records that are stored.
    async fn send_round(
        &mut self,
        unsent: &mut [(TopicPartition<'_>, &[ProducerRecord<'_>])],
        now_ms: i64,
    ) -> Result<()> {
        let mut pending = BTreeMap::new();
        let mut sent = Vec::new();
        for &(target, records) in &*unsent {
            let first_sequence = self.sequences.get(&(target.topic.to_owned(), target.partition)).copied().unwrap_or(0);
            let (batch, count) = encode_batch(records, self.batch_bytes_max, self.identity, first_sequence, now_ms);
            sent.push(SentBatch { bytes: batch.len(), records: count, first_sequence });
            pending.insert(target, self.brokers.settings.compression.apply(batch));
        }
        let mut oversized = Vec::new();
        let mut attempts = Attempts::within(FAILOVER_TIME_MAX);
        while let Err(error) = self.produce(&mut pending, &mut oversized).await {
            attempts.pause_after(error).await?;
        }
        // A late copy of a batch that is stored is recognised by its sequence number.
        self.has_request_in_doubt = false;

        for ((target, records), batch) in unsent.iter_mut().zip(sent) {
            let TopicPartition { topic, partition } = *target;
            if !oversized.contains(target) {
                // Sequence numbers wrap around to zero.
                let next_sequence = batch.first_sequence.wrapping_add(batch.records) & i32::MAX;
                self.sequences.insert((topic.to_owned(), partition), next_sequence);
                *records = &records[batch.records as usize..];
            } else if batch.records > 1 {
                self.batch_bytes_max = self.batch_bytes_max.min(batch.bytes / 2);
            } else {
                let bytes = batch.bytes;
                bail!(Invalid, "a record of {bytes} bytes is too large for topic {topic}; raise its max.message.bytes");
            }
        }
        Ok(())
    }

    /// Sends the `pending` batches once, and removes those that are stored or too large.
    ///
    /// The partitions of those that are too large are added to `oversized`. It fails if any batch is left.
    async fn produce<'a>(
        &mut self,
        pending: &mut BTreeMap<TopicPartition<'a>, Bytes>,
        oversized: &mut Vec<TopicPartition<'a>>,
    ) -> Result<()> {
        // They are put back only on success, so any failure refreshes the metadata.
        let mut leaders = std::mem::take(&mut self.leaders);
        let requests = self.produce_requests(pending, &mut leaders).await?;
        let mut failure = None;
        self.brokers
            .call_each(&requests, |reply| {
                self.throttled_until = self.throttled_until.max(Instant::now() + throttle_time(reply.throttle_time_ms));
                for topic in &reply.responses {
                    let name = topic.name.as_str();
                    for result in &topic.partition_responses {
                        let is_too_large = TOO_LARGE.iter().any(|error| error.code() == result.error_code);
                        if !is_too_large && let Err(error) = check_code(result.error_code) {
                            failure = Some(error.at(format_args!("topic {name}")));
                            continue;
                        }
                        let answered = TopicPartition { topic: name, partition: result.index as u32 };
                        let Some(&target) = pending.keys().find(|&&target| target == answered) else { continue };
                        pending.remove(&target);
                        if is_too_large {
                            oversized.push(target);
                        }
                    }
                }
            })
            .await
            .inspect_err(|_| self.has_request_in_doubt = true)?;
        if let Some(error) = failure {
            return Err(error);
        }
        if !pending.is_empty() {
            bail!(Unavailable, "a broker's reply leaves out a batch");
        }
        self.leaders = leaders;
        Ok(())
    }

    /// One request for each leader, with the batches of its partitions. Missing topics are added to `leaders`.
    async fn produce_requests(
        &mut self,
        batches: &BTreeMap<TopicPartition<'_>, Bytes>,
        leaders: &mut HashMap<String, Leaders>,
    ) -> Result<HashMap<Address, ProduceRequest>> {
        let mut requests = HashMap::new();
        for (&TopicPartition { topic, partition }, batch) in batches {
            if !leaders.contains_key(topic) {
                leaders.insert(topic.to_owned(), self.brokers.leaders(topic).await?);
            }
            let request = requests.entry(leaders[topic].of(partition)?.address.clone()).or_insert_with(|| {
                ProduceRequest::default()
                    .with_transactional_id(Some(self.transactional_id.clone()))
                    .with_acks(ACKS_ALL)
                    .with_timeout_ms(CALL_TIME_MAX.as_millis() as i32 / 2)
            });
            let data = PartitionProduceData::default().with_index(partition as i32).with_records(Some(batch.clone()));
            match request.topic_data.last_mut() {
                Some(last) if last.name.as_str() == topic => last.partition_data.push(data),
                _ => request.topic_data.push(
                    TopicProduceData::default().with_name(kafka_string(topic).into()).with_partition_data(vec![data]),
                ),
            }
        }
        Ok(requests)
    }
}

/// The error code of the first partition that has failed by itself, and not because of another; or 0.
fn first_cause(reply: &AddPartitionsToTxnResponse) -> i16 {
    let results = reply.results_by_topic_v3_and_below.iter().flat_map(|topic| &topic.results_by_partition);
    let failures = results.map(|result| result.partition_error_code).filter(|&code| code != 0);
    failures.min_by_key(|&code| code == ResponseError::OperationNotAttempted.code()).unwrap_or(0)
}
