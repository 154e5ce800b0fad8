//! Connections to the brokers of one cluster, opened as they are needed, and which broker leads each partition.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use kafka_protocol::messages::MetadataRequest;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use ticklane_core::{Error, Result, err};

use super::config::{Address, ClientSettings};
use super::connection::{BrokerConnection, KafkaRequest, check_code, kafka_string};
use crate::kafka::CALL_TIME_MAX;
use crate::retry::{Retry, is_unavailable};

/// Brokers and load balancers close connections that are idle for some minutes.
const IDLE_TIME_MAX: Duration = Duration::from_secs(60);
/// It starts short, as a transaction is refused for the moment in which the markers of the last one are written.
const RETRY: Retry = Retry::from_millis(1, 200);

/// Repeats an idempotent call while it is unavailable: for a bounded time, but at least once.
pub(super) fn retry<T>(call: impl FnMut() -> Result<T>) -> Result<T> {
    retry_if(is_unavailable, call)
}

/// Repeats a call while its error `is_transient`: for a bounded time, but at least once.
pub(super) fn retry_if<T, E>(
    is_transient: impl Fn(&E) -> bool,
    mut call: impl FnMut() -> Result<T, E>,
) -> Result<T, E> {
    let deadline = Instant::now() + CALL_TIME_MAX;
    match call() {
        // The first attempt may have spent all of the time on a dead connection.
        Err(error) if is_transient(&error) => {
            RETRY.backoff().sleep_blocking();
            RETRY.call_blocking(deadline, is_transient, call)
        }
        outcome => outcome,
    }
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
    by_partition: BTreeMap<u32, Leader>,
}

impl Leaders {
    pub fn of(&self, partition: u32) -> Result<&Leader> {
        self.by_partition.get(&partition).ok_or_else(|| err!(Unavailable, "partition {partition} has no leader"))
    }
}

struct IdleConnection {
    connection: BrokerConnection,
    since: Instant,
}

/// A pool with at most one connection to each broker. A connection is put back only after a whole reply.
pub(super) struct Brokers {
    pub settings: Arc<ClientSettings>,
    idle: HashMap<Address, IdleConnection>,
    /// Where to send a request that any broker can answer, the most promising first.
    known: Vec<Address>,
}

impl Brokers {
    pub fn new(settings: Arc<ClientSettings>) -> Self {
        // So that not every new client waits for the same broker that is down.
        let mut known = settings.bootstrap.clone();
        fastrand::shuffle(&mut known);
        Self { known, settings, idle: HashMap::new() }
    }

    /// Names the brokers in an error that is an outage.
    pub fn explain(&self, error: Error) -> Error {
        if is_unavailable(&error) {
            error.at(format_args!("cannot reach Kafka at {}", self.settings.brokers))
        } else {
            error
        }
    }

    fn check_out(&mut self, address: &Address) -> Result<BrokerConnection> {
        self.idle.retain(|_, idle| idle.since.elapsed() < IDLE_TIME_MAX);
        match self.idle.remove(address) {
            Some(idle) => Ok(idle.connection),
            None => BrokerConnection::open(&self.settings, address),
        }
    }

    fn check_in(&mut self, address: &Address, connection: BrokerConnection) {
        self.idle.insert(address.clone(), IdleConnection { connection, since: Instant::now() });
    }

    pub fn call<R: KafkaRequest>(&mut self, address: &Address, request: &R) -> Result<R::Response> {
        let mut connection = self.check_out(address)?;
        let reply = connection.call(request)?;
        self.check_in(address, connection);
        Ok(reply)
    }

    /// Sends each broker its request before it waits for any reply, so that they work at the same time.
    pub fn call_each<R: KafkaRequest>(
        &mut self,
        requests: &HashMap<Address, R>,
        mut on_reply: impl FnMut(R::Response),
    ) -> Result<()> {
        let mut in_flight = Vec::new();
        for (address, request) in requests {
            let mut connection = self.check_out(address)?;
            connection.send(request)?;
            in_flight.push((address, connection));
        }
        for (address, mut connection) in in_flight {
            on_reply(connection.receive::<R>()?);
            self.check_in(address, connection);
        }
        Ok(())
    }

    /// Tries the known brokers in turn, until one answers.
    pub fn call_any<R: KafkaRequest>(&mut self, request: &R) -> Result<R::Response> {
        let mut last_error = err!(Unavailable, "no broker is known");
        for _ in 0..self.known.len() {
            match self.call(&self.known[0].clone(), request) {
                Err(error) if is_unavailable(&error) => last_error = error,
                reply => return reply,
            }
            self.known.rotate_left(1);
        }
        Err(last_error)
    }

    /// Requests a topic's metadata, and learns of the cluster's brokers on the way.
    pub fn leaders(&mut self, topic: &str) -> Result<Leaders> {
        let topics = vec![MetadataRequestTopic::default().with_name(Some(kafka_string(topic).into()))];
        let request = MetadataRequest::default().with_topics(Some(topics)).with_allow_auto_topic_creation(false);
        let reply = self.call_any(&request)?;
        let metadata =
            reply.topics.first().ok_or_else(|| err!(Unavailable, "a broker's reply leaves out topic {topic}"))?;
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
        Ok(Leaders { topic_id: metadata.topic_id.as_u128(), by_partition })
    }
}
