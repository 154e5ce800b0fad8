//! Requests to the brokers of one cluster, over shared connections, and which broker leads each partition.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use kafka_protocol::ResponseError;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::{FindCoordinatorRequest, MetadataRequest};
use ticklane_core::{Error, Result, err};

use super::config::{Address, ClientSettings};
use super::connection::{BrokerConnection, KafkaRequest, check_code, kafka_string};
use super::pool::ConnectionPool;
use crate::kafka::CALL_TIME_MAX;
use crate::retry::{Backoff, Retry, is_unavailable};

/// It starts short, as a transaction is refused for the moment in which the markers of the last one are written.
const RETRY: Retry = Retry::from_millis(1, 200);

/// Paces the attempts of an idempotent call, which is repeated for a bounded time.
pub(super) struct Attempts {
    deadline: Instant,
    backoff: Backoff,
    is_first: bool,
}

impl Attempts {
    pub fn start() -> Self {
        Self::within(CALL_TIME_MAX)
    }

    pub fn within(time_max: Duration) -> Self {
        Self { deadline: Instant::now() + time_max, backoff: RETRY.backoff(), is_first: true }
    }

    /// Pauses before another attempt, or returns the error of the last if that is no outage or the time is up.
    pub async fn pause_after(&mut self, error: Error) -> Result<()> {
        // The first attempt may have spent all of the time on a dead connection.
        let has_time = std::mem::take(&mut self.is_first) || Instant::now() < self.deadline;
        if !is_unavailable(&error) || !has_time {
            return Err(error);
        }
        self.backoff.sleep().await;
        Ok(())
    }
}

/// What a coordinator is for, as `FindCoordinator` numbers it.
pub(super) enum CoordinatorKind {
    Group = 0,
    Transaction = 1,
}

/// A partition's leader. A broker that is no longer the leader refuses a fetch with its old epoch.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Leader {
    pub address: Address,
    pub epoch: i32,
}

/// The leaders of a topic's partitions.
#[derive(PartialEq, Eq)]
pub(super) struct Leaders {
    /// Brokers before 2.8 give zero.
    pub topic_id: u128,
    /// The number of partitions, including those that have no leader.
    pub partitions: u32,
    by_partition: BTreeMap<u32, Leader>,
}

impl Leaders {
    pub fn of(&self, partition: u32) -> Result<&Leader> {
        self.by_partition.get(&partition).ok_or_else(|| err!(Unavailable, "partition {partition} has no leader"))
    }
}

/// One client's view of a cluster.
pub(super) struct Brokers {
    pub settings: Arc<ClientSettings>,
    pool: Arc<ConnectionPool>,
    /// Where to send a request that any broker can answer, the most promising first.
    known: Vec<Address>,
}

impl Brokers {
    pub fn new(settings: Arc<ClientSettings>) -> Self {
        // So that not every new client waits for the same broker that is down.
        let mut known = settings.bootstrap.clone();
        fastrand::shuffle(&mut known);
        Self { known, pool: ConnectionPool::shared(&settings), settings }
    }

    /// Names the brokers in an error that is an outage.
    pub fn explain(&self, error: Error) -> Error {
        if is_unavailable(&error) {
            error.at(format_args!("cannot reach Kafka at {}", self.settings.brokers))
        } else {
            error
        }
    }

    /// Sends a request on a connection that nobody else uses until [`receive`](Self::receive) has the reply.
    async fn send<R: KafkaRequest>(&self, address: &Address, request: &R) -> Result<BrokerConnection> {
        let mut connection = match self.pool.take::<R>(address) {
            Some(idle) => idle,
            None => BrokerConnection::open(&self.settings, address).await?,
        };
        connection.send(request).await.inspect_err(|_| self.pool.close_all(address))?;
        Ok(connection)
    }

    async fn receive<R: KafkaRequest>(
        &self,
        address: &Address,
        mut connection: BrokerConnection,
    ) -> Result<R::Response> {
        let reply = connection.receive::<R>().await.inspect_err(|_| self.pool.close_all(address))?;
        self.pool.put::<R>(address, connection);
        Ok(reply)
    }

    pub async fn call<R: KafkaRequest>(&self, address: &Address, request: &R) -> Result<R::Response> {
        let connection = self.send(address, request).await?;
        self.receive::<R>(address, connection).await
    }

    /// Sends each broker its request before it waits for any reply, so that they work at the same time.
    pub async fn call_each<R: KafkaRequest>(
        &self,
        requests: &HashMap<Address, R>,
        mut on_reply: impl FnMut(R::Response),
    ) -> Result<()> {
        let mut in_flight = Vec::new();
        for (address, request) in requests {
            in_flight.push((address, self.send(address, request).await?));
        }
        for (address, connection) in in_flight {
            on_reply(self.receive::<R>(address, connection).await?);
        }
        Ok(())
    }

    /// Tries the known brokers in turn, until one answers.
    pub async fn call_any<R: KafkaRequest>(&mut self, request: &R) -> Result<R::Response> {
        let mut last_error = err!(Unavailable, "no broker is known");
        for _ in 0..self.known.len() {
            match self.call(&self.known[0], request).await {
                Err(error) if is_unavailable(&error) => last_error = error,
                reply => return reply,
            }
            self.known.rotate_left(1);
        }
        Err(last_error)
    }

    /// The broker that coordinates the group or the transactional id `key`.
    pub async fn find_coordinator(&mut self, kind: CoordinatorKind, key: &str) -> Result<Address> {
        let request = FindCoordinatorRequest::default().with_key(kafka_string(key)).with_key_type(kind as i8);
        let reply = self.call_any(&request).await?;
        check_code(reply.error_code)?;
        Ok(Address { host: reply.host.to_string(), port: reply.port as u16 })
    }

    /// The leaders of a topic that is known to have existed, so that its absence is an outage.
    pub async fn leaders(&mut self, topic: &str) -> Result<Leaders> {
        self.find_leaders(topic).await?.ok_or_else(|| err!(Unavailable, "topic {topic} does not exist"))
    }

    /// Requests a topic's metadata, if it exists, and learns of the cluster's brokers on the way.
    pub async fn find_leaders(&mut self, topic: &str) -> Result<Option<Leaders>> {
        let topics = vec![MetadataRequestTopic::default().with_name(Some(kafka_string(topic).into()))];
        let request = MetadataRequest::default().with_topics(Some(topics)).with_allow_auto_topic_creation(false);
        let reply = self.call_any(&request).await?;
        let metadata =
            reply.topics.first().ok_or_else(|| err!(Unavailable, "a broker's reply leaves out topic {topic}"))?;
        if metadata.error_code == ResponseError::UnknownTopicOrPartition.code() {
            return Ok(None);
        }
        check_code(metadata.error_code).map_err(|error| error.at(format_args!("topic {topic}")))?;

        let mut addresses = HashMap::new();
        for broker in &reply.brokers {
            addresses.insert(broker.node_id, Address { host: broker.host.to_string(), port: broker.port as u16 });
        }
        let mut by_partition = BTreeMap::new();
        for partition in &metadata.partitions {
            if let Some(address) = addresses.get(&partition.leader_id) {
                let leader = Leader { address: address.clone(), epoch: partition.leader_epoch };
                by_partition.insert(partition.partition_index as u32, leader);
            }
        }

        // The bootstrap brokers may all be down one day, while others are up.
        self.known.retain(|old| self.settings.bootstrap.contains(old) || addresses.values().any(|new| new == old));
        for address in addresses.into_values() {
            if !self.known.contains(&address) {
                self.known.push(address);
            }
        }
        let partitions = metadata.partitions.len() as u32;
        Ok(Some(Leaders { topic_id: metadata.topic_id.as_u128(), partitions, by_partition }))
    }
}
