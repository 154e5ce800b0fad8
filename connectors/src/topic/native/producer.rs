//! A transactional producer: name the partitions, send their batches, commit.
//!
//! Each partition has one batch under way, whose sequence number makes it safe to send again. A commit is sent again
//! only after the coordinator has refused it: one that is merely late could end the next transaction.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::add_partitions_to_txn_request::AddPartitionsToTxnTopic;
use kafka_protocol::messages::produce_request::{PartitionProduceData, TopicProduceData};
use kafka_protocol::messages::{
    AddPartitionsToTxnRequest, EndTxnRequest, FindCoordinatorRequest, InitProducerIdRequest, ProduceRequest,
    TransactionalId,
};
use ticklane_core::{Error, ErrorKind, Result, bail, err};

use super::brokers::{Brokers, Leaders, persist};
use super::config::{Address, ClientSettings};
use super::connection::{Call, check, text};
use super::record_batch::{ProducerIdentity, pack};
use crate::topic::CALL_TIME_MAX;
use crate::topic::lane::{Pair, Place, Shares};

const TRANSACTION_KEY: i8 = 1;
const ALL_REPLICAS: i16 = -1;
const TOO_LARGE: [ResponseError; 2] = [ResponseError::MessageTooLarge, ResponseError::RecordListTooLarge];
/// A little under what a topic takes by default.
const BATCH_BYTES: usize = 1_000_000;
/// How many partitions get a batch at once, which bounds the size of a request.
const ROUND_BATCHES_MAX: usize = 16;

pub(in crate::topic) struct Producer {
    brokers: Brokers,
    id: TransactionalId,
    author: ProducerIdentity,
    coordinator: Option<Address>,
    leaders: HashMap<String, Leaders>,
    sequences: HashMap<(String, u32), i32>,
    /// It shrinks whenever a batch is refused for its size.
    batch_bytes: usize,
}

impl Producer {
    /// Fences every earlier producer with this transactional id.
    pub fn open(access: Arc<ClientSettings>, id: &str) -> Result<Self> {
        let request = InitProducerIdRequest::default()
            .with_transactional_id(Some(text(id).into()))
            .with_transaction_timeout_ms(access.transaction_timeout_ms);
        let mut producer = Self {
            brokers: Brokers::new(access),
            id: text(id).into(),
            author: ProducerIdentity { id: -1, epoch: -1 },
            coordinator: None,
            leaders: HashMap::new(),
            sequences: HashMap::new(),
            batch_bytes: BATCH_BYTES,
        };
        let reply = persist(|| producer.ask(&request, |reply| reply.error_code)?);
        let reply = reply.map_err(|error| producer.brokers.explain(error))?;
        producer.author = ProducerIdentity { id: reply.producer_id.0, epoch: reply.producer_epoch };
        Ok(producer)
    }

    /// Asks the coordinator. The outer error means that it may have acted, and the inner one that it has not.
    fn ask<R: Call>(&mut self, request: &R, code: impl Fn(&R::Response) -> i16) -> Result<Result<R::Response>> {
        let coordinator = match self.coordinator.take().map_or_else(|| self.find_coordinator(), Ok) {
            Ok(coordinator) => coordinator,
            Err(error) => return Ok(Err(error)),
        };
        let reply = self.brokers.call(&coordinator, request)?;
        let code = code(&reply);
        self.coordinator = [0, ResponseError::ConcurrentTransactions.code()].contains(&code).then_some(coordinator);
        Ok(check(code).map(|()| reply))
    }

    fn find_coordinator(&mut self) -> Result<Address> {
        let request = FindCoordinatorRequest::default().with_key(self.id.0.clone()).with_key_type(TRANSACTION_KEY);
        let found = self.brokers.call_any(&request)?;
        check(found.error_code).map(|()| (found.host.to_string(), found.port as u16))
    }

    /// The coordinator refuses this until the markers of the last transaction are written.
    fn begin(&mut self, places: &[Place<'_>]) -> Result<()> {
        let topics = places.chunk_by(|a, b| a.0 == b.0).map(|own| {
            let partitions = own.iter().map(|&(_, partition)| partition as i32).collect();
            AddPartitionsToTxnTopic::default().with_name(text(own[0].0).into()).with_partitions(partitions)
        });
        let request = AddPartitionsToTxnRequest::default()
            .with_v3_and_below_transactional_id(self.id.clone())
            .with_v3_and_below_producer_id(self.author.id.into())
            .with_v3_and_below_producer_epoch(self.author.epoch)
            .with_v3_and_below_topics(topics.collect());
        let mut ask = || {
            self.ask(&request, |reply| {
                let results = reply.results_by_topic_v3_and_below.iter().flat_map(|topic| &topic.results_by_partition);
                let failures = results.map(|result| result.partition_error_code).filter(|&code| code != 0);
                failures.min_by_key(|&code| code == ResponseError::OperationNotAttempted.code()).unwrap_or(0)
            })
        };
        persist(|| ask()?).map(drop)
    }

    /// Sends batches, and removes those that are stored or are too large. The places of those go to `oversized`.
    fn send<'a>(&mut self, batches: &mut BTreeMap<Place<'a>, Bytes>, oversized: &mut Vec<Place<'a>>) -> Result<()> {
        let (mut requests, mut leaders) = (HashMap::new(), std::mem::take(&mut self.leaders));
        for (&(topic, partition), batch) in &*batches {
            if !leaders.contains_key(topic) {
                leaders.insert(topic.to_owned(), self.brokers.leaders(topic)?);
            }
            let request = requests.entry(leaders[topic].of(partition)?.address.clone()).or_insert_with(|| {
                let request = ProduceRequest::default().with_transactional_id(Some(self.id.clone()));
                request.with_acks(ALL_REPLICAS).with_timeout_ms(CALL_TIME_MAX.as_millis() as i32 / 2)
            });
            let data = PartitionProduceData::default().with_index(partition as i32).with_records(Some(batch.clone()));
            match request.topic_data.last_mut().filter(|last| last.name.as_str() == topic) {
                Some(last) => last.partition_data.push(data),
                None => request
                    .topic_data
                    .push(TopicProduceData::default().with_name(text(topic).into()).with_partition_data(vec![data])),
            }
        }
        let mut failure = None;
        self.brokers.call_each(&requests, |reply| {
            for topic in &reply.responses {
                for result in &topic.partition_responses {
                    let is_own = |place: &Place, _: &mut _| *place == (topic.name.as_str(), result.index as u32);
                    match check(result.error_code) {
                        Ok(()) => batches.extract_if(.., is_own).for_each(drop),
                        Err(_) if TOO_LARGE.iter().any(|error| error.code() == result.error_code) => {
                            oversized.extend(batches.extract_if(.., is_own).map(|(place, _)| place));
                        }
                        Err(error) => failure = Some(error.at(format_args!("topic {}", topic.name.as_str()))),
                    }
                }
            }
        })?;
        failure.map_or(Ok(()), Err)?;
        if !batches.is_empty() {
            bail!(Unavailable, "a broker says nothing of a batch");
        }
        // They are kept only while they prove right.
        self.leaders = leaders;
        Ok(())
    }

    /// Sends a batch to each of these places, and moves past the records that are stored.
    fn round(&mut self, unsent: &mut [(Place<'_>, &[Pair<'_>])], now_ms: i64) -> Result<()> {
        let (mut batches, mut sizes, mut oversized) = (BTreeMap::new(), Vec::new(), Vec::new());
        for &(place, records) in &*unsent {
            let sequence = self.sequences.get(&(place.0.to_owned(), place.1)).copied().unwrap_or(0);
            let (batch, count) = pack(records, self.batch_bytes, self.author, sequence, now_ms);
            sizes.push((batch.len(), count, sequence));
            batches.insert(place, batch);
        }
        persist(|| self.send(&mut batches, &mut oversized))?;
        for ((place, records), (bytes, count, sequence)) in unsent.iter_mut().zip(sizes) {
            let (topic, partition) = *place;
            if !oversized.contains(place) {
                // Sequence numbers go round to zero.
                self.sequences.insert((topic.to_owned(), partition), sequence.wrapping_add(count) & i32::MAX);
                *records = &records[count as usize..];
            } else if count > 1 {
                self.batch_bytes = self.batch_bytes.min(bytes / 2);
            } else {
                bail!(Invalid, "a record of {bytes} bytes is too large for topic {topic}; raise its max.message.bytes");
            }
        }
        Ok(())
    }

    fn transact(&mut self, shares: &Shares<'_>) -> Result<()> {
        self.begin(&Vec::from_iter(shares.keys().copied()))?;
        let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
        let mut unsent = Vec::from_iter(shares.iter().map(|(&place, records)| (place, &records[..])));
        while !unsent.is_empty() {
            let count = unsent.len().min(ROUND_BATCHES_MAX);
            self.round(&mut unsent[..count], now_ms)?;
            unsent.retain(|(_, records)| !records.is_empty());
        }
        let request = EndTxnRequest::default()
            .with_transactional_id(self.id.clone())
            .with_producer_id(self.author.id.into())
            .with_producer_epoch(self.author.epoch)
            .with_committed(true);
        let mut end = || self.ask(&request, |reply| reply.error_code);
        persist(|| end().map_or_else(|unknown: Error| Ok(Err(unknown)), |answer| answer.map(Ok)))?.map(drop)
    }

    /// Writes and commits one transaction.
    pub fn commit(&mut self, shares: &Shares<'_>) -> Result<()> {
        self.transact(shares).map_err(|error| match error.kind() {
            ErrorKind::Unavailable => self.brokers.explain(error),
            _ => err!(Unavailable, "Kafka at {} has refused a transaction: {error}", self.brokers.access.brokers),
        })
    }
}
