//! Links to the brokers of one cluster, opened as they are needed, and which broker leads what.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use kafka_protocol::messages::MetadataRequest;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use ticklane_core::{Error, ErrorKind, Result, err};

use super::config::{Address, ClientSettings};
use super::connection::{BrokerConnection, Call, check, text};
use crate::topic::CALL_TIME_MAX;

/// Brokers and load balancers close connections that are idle for some minutes.
const IDLE_TIME_MAX: Duration = Duration::from_secs(60);
const PAUSES: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(200)];

/// A partition's leader. A broker that has lost that place refuses a fetch with its old epoch.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Leader {
    pub address: Address,
    pub epoch: i32,
}

/// Where a topic's partitions are.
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

/// Repeats a call that is safe to repeat while it is unavailable: for a bounded time, but at least once.
pub(super) fn persist<T>(mut call: impl FnMut() -> Result<T>) -> Result<T> {
    let (deadline, mut pause) = (Instant::now() + CALL_TIME_MAX, PAUSES[0]);
    loop {
        match call() {
            Err(error)
                if error.kind() == ErrorKind::Unavailable && (pause == PAUSES[0] || Instant::now() < deadline) => {}
            outcome => return outcome,
        }
        std::thread::sleep(pause);
        pause = (pause + pause / 2).min(PAUSES[1]);
    }
}

pub(super) struct Brokers {
    pub access: Arc<ClientSettings>,
    /// Each with the time of its last use.
    links: HashMap<Address, (BrokerConnection, Instant)>,
    /// Those to ask what any broker knows, the most promising first.
    known: Vec<Address>,
}

impl Brokers {
    pub fn new(access: Arc<ClientSettings>) -> Self {
        // So that not every start waits for the same one that is down.
        let mut known = access.seeds.clone();
        fastrand::shuffle(&mut known);
        Self { known, access, links: HashMap::new() }
    }

    /// Says of an outage whose it is.
    pub fn explain(&self, error: Error) -> Error {
        match error.kind() {
            ErrorKind::Unavailable => error.at(format_args!("cannot reach Kafka at {}", self.access.brokers)),
            _ => error,
        }
    }

    fn take(&mut self, address: &Address) -> Result<BrokerConnection> {
        self.links.retain(|_, (_, used)| used.elapsed() < IDLE_TIME_MAX);
        self.links.remove(address).map_or_else(|| BrokerConnection::open(&self.access, address), |(link, _)| Ok(link))
    }

    /// Has several brokers work at once, each on its request.
    pub fn call_each<'a, R: Call + 'a>(
        &mut self,
        requests: impl IntoIterator<Item = (&'a Address, &'a R)>,
        mut replied: impl FnMut(R::Response),
    ) -> Result<()> {
        let mut busy = Vec::new();
        for (address, request) in requests {
            let mut link = self.take(address)?;
            link.send(request)?;
            busy.push((address, link));
        }
        for (address, mut link) in busy {
            replied(link.receive::<R>()?);
            self.links.insert(address.clone(), (link, Instant::now()));
        }
        Ok(())
    }

    pub fn call<R: Call>(&mut self, address: &Address, request: &R) -> Result<R::Response> {
        let mut link = self.take(address)?;
        let reply = link.call(request)?;
        self.links.insert(address.clone(), (link, Instant::now()));
        Ok(reply)
    }

    /// Asks the first broker that answers.
    pub fn call_any<R: Call>(&mut self, request: &R) -> Result<R::Response> {
        let mut reply = Err(err!(Unavailable, "no broker is known"));
        for _ in 0..self.known.len() {
            reply = self.call(&self.known[0].clone(), request);
            if !reply.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
                break;
            }
            self.known.rotate_left(1);
        }
        reply
    }

    pub fn leaders(&mut self, topic: &str) -> Result<Leaders> {
        let topics = vec![MetadataRequestTopic::default().with_name(Some(text(topic).into()))];
        let request = MetadataRequest::default().with_topics(Some(topics)).with_allow_auto_topic_creation(false);
        let reply = self.call_any(&request)?;
        let addresses = reply.brokers.iter().map(|it| (it.node_id, (it.host.to_string(), it.port as u16)));
        let addresses = HashMap::<_, Address>::from_iter(addresses);
        let found = reply.topics.first().ok_or_else(|| err!(Unavailable, "a broker says nothing of topic {topic}"))?;
        check(found.error_code).map_err(|error| error.at(format_args!("topic {topic}")))?;
        let led = found.partitions.iter().filter_map(|it| {
            let address = addresses.get(&it.leader_id)?.clone();
            Some((it.partition_index as u32, Leader { address, epoch: it.leader_epoch }))
        });
        let by_partition = led.collect();

        // The seeds may all be down one day, while others are up.
        self.known.retain(|old| self.access.seeds.contains(old) || addresses.values().any(|new| new == old));
        let unknown = Vec::from_iter(addresses.into_values().filter(|new| !self.known.contains(new)));
        self.known.extend(unknown);
        Ok(Leaders { topic_id: found.topic_id.as_u128(), by_partition })
    }
}
