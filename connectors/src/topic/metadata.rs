//! Looks at topics: what they are, and where their partitions start and end.
//!
//! It is a client of its own, because a broker answers each connection in order, and parks a reader's fetches.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use rdkafka::error::{KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};
use ticklane_core::{Error, ErrorKind, Result, bail, err};

use super::describe::describe;
use super::{CALL_TIME_MAX, Description, Start};
use crate::kafka::{DropInBackground, ErrorContext, KafkaOptions};

const CREATE_TIME_MAX: Duration = Duration::from_secs(15);
const PAUSE: Duration = Duration::from_millis(20);

pub(super) fn listed(topic: &str, offsets: &BTreeMap<u32, u64>) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (&partition, &offset) in offsets {
        list.add_partition_offset(topic, partition as i32, Offset::Offset(offset as i64))?;
    }
    Ok(list)
}

/// A client that asks, and reads nothing. It sees the records of open transactions too.
#[derive(Clone)]
pub struct Scout {
    client: DropInBackground<BaseConsumer<ErrorContext>>,
    context: ErrorContext,
}

impl Scout {
    /// Starts a client, without waiting for the brokers.
    pub fn new(kafka: &KafkaOptions) -> Result<Self> {
        Self::with(kafka, &[])
    }

    /// The same, for one that can also [`announce`](Self::announce) a consumer group's offsets.
    pub fn for_group(kafka: &KafkaOptions, group: &str) -> Result<Self> {
        Self::with(kafka, &[("group.id", group), ("enable.auto.commit", "false")])
    }

    fn with(kafka: &KafkaOptions, settings: &[(&str, &str)]) -> Result<Self> {
        let context = ErrorContext::new(Arc::new(kafka.clone()));
        let client = context.start(&kafka.config(&[settings, &[("isolation.level", "read_uncommitted")]].concat()))?;
        Ok(Self { client: DropInBackground::new(client), context })
    }

    /// Tells its consumer group, without waiting. Only dashboards read that, so a failure does no harm.
    pub fn announce(&self, topic: &str, offsets: &BTreeMap<u32, u64>) {
        _ = listed(topic, offsets).and_then(|list| self.client.commit(&list, CommitMode::Async));
    }

    /// Lets the witness hear what the client has to say, which would otherwise pile up.
    fn listen(&self, patience: Duration) {
        (0..1000).take_while(|_| self.client.poll(patience).is_some()).for_each(drop);
    }

    fn judge(&self, topic: &str, code: Code) -> Error {
        self.listen(PAUSE);
        let brokers = &self.context.options.brokers;
        match code {
            Code::UnknownTopicOrPartition => err!(NotFound, "topic {topic} does not exist at {brokers}"),
            Code::TopicAuthorizationFailed => {
                err!(Invalid, "Kafka at {brokers} denies this user access to topic {topic}")
            }
            code => self.context.explain(code),
        }
    }

    /// What a topic is, or `NotFound`.
    pub fn describe(&self, topic: &str) -> Result<Description> {
        let description = describe(self.client.client(), topic).map_err(|code| self.judge(topic, code))?;
        self.listen(Duration::ZERO);
        self.context.clear();
        Ok(description)
    }

    /// The same, but first creates a topic that is missing, with the brokers' defaults for what is not given.
    pub fn ensure(
        &self,
        topic: &str,
        (partitions, replicas): (Option<u16>, Option<u16>),
        config: &[(&str, &str)],
    ) -> Result<Description> {
        match self.describe(topic) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            known => return known,
        }
        let admin: DropInBackground<AdminClient<_>> =
            DropInBackground::new(self.context.start(&self.context.options.config(&[]))?);
        let (partitions, replicas) = (partitions.map_or(-1, i32::from), replicas.map_or(-1, i32::from));
        let new =
            NewTopic { config: config.to_vec(), ..NewTopic::new(topic, partitions, TopicReplication::Fixed(replicas)) };
        let within =
            AdminOptions::new().request_timeout(Some(CREATE_TIME_MAX)).operation_timeout(Some(CREATE_TIME_MAX));
        let created = futures::executor::block_on(admin.create_topics([&new], &within));
        match created.map_err(|error| self.context.explain(error))?.pop() {
            Some(Err((_, code))) if code != Code::TopicAlreadyExists => {
                bail!(Invalid, "cannot create topic {topic}: {code}; create it yourself, and try again")
            }
            _ => {}
        }
        // Brokers may deny a new topic for a while.
        let deadline = Instant::now() + CREATE_TIME_MAX;
        loop {
            match self.describe(topic) {
                Err(_) if Instant::now() < deadline => std::thread::sleep(PAUSE),
                described => return described,
            }
        }
    }

    /// For each of the first `partitions`, the offset that `what` stands for, if it has one.
    fn list(&self, topic: &str, partitions: u32, what: Offset) -> Result<Vec<Option<u64>>> {
        let ask = || {
            let mut asked = TopicPartitionList::new();
            (0..partitions as i32).try_for_each(|partition| asked.add_partition_offset(topic, partition, what))?;
            let (found, mut offsets) =
                (self.client.offsets_for_times(asked, CALL_TIME_MAX)?, vec![None; partitions as usize]);
            for one in found.elements() {
                one.error()?;
                if let (Offset::Offset(offset), Some(slot)) = (one.offset(), offsets.get_mut(one.partition() as usize))
                {
                    *slot = Some(offset as u64);
                }
            }
            KafkaResult::Ok(offsets)
        };
        // A partition that is new, or is changing its leader, soon answers.
        let deadline = Instant::now() + CALL_TIME_MAX;
        loop {
            match ask() {
                Ok(offsets) => return Ok(offsets),
                Err(_) if Instant::now() < deadline => std::thread::sleep(PAUSE),
                Err(error) => {
                    self.listen(PAUSE);
                    return Err(self.context.explain(error).at(format_args!("topic {topic}")));
                }
            }
        }
    }

    fn edges(&self, topic: &str, partitions: u32, edge: Offset) -> Result<Vec<u64>> {
        let edges: Option<_> = self.list(topic, partitions, edge)?.into_iter().collect();
        edges.ok_or_else(|| err!(Unavailable, "the brokers do not say where topic {topic} starts and ends"))
    }

    /// Each partition's oldest offset.
    pub fn starts(&self, topic: &str, partitions: u32) -> Result<Vec<u64>> {
        self.edges(topic, partitions, Offset::Beginning)
    }

    /// The offset after each partition's newest.
    pub fn ends(&self, topic: &str, partitions: u32) -> Result<Vec<u64>> {
        self.edges(topic, partitions, Offset::End)
    }

    /// The offsets at which `start` is, for the partitions that it speaks of. `None` is the oldest that there will be.
    pub fn locate(&self, topic: &str, partitions: u32, start: &Start) -> Result<Vec<(u32, Option<u64>)>> {
        let given: Vec<_> = match start {
            Start::Earliest => return Ok((0..partitions).map(|partition| (partition, None)).collect()),
            Start::Latest => return Ok((0..).zip(self.ends(topic, partitions)?.into_iter().map(Some)).collect()),
            Start::Time(millis) => {
                // The ends come first, so that no record slips between the two looks.
                let (ends, found) =
                    (self.ends(topic, partitions)?, self.list(topic, partitions, Offset::Offset(*millis))?);
                return Ok((0..).zip(found.into_iter().zip(ends).map(|(found, end)| found.or(Some(end)))).collect());
            }
            Start::Offset(offset) => (0..partitions).map(|partition| (partition, *offset)).collect(),
            Start::Offsets(offsets) => offsets.clone().into_iter().collect(),
        };
        let (starts, ends) = (self.starts(topic, partitions)?, self.ends(topic, partitions)?);
        let check = |(partition, offset): (u32, u64)| match starts
            .get(partition as usize)
            .zip(ends.get(partition as usize))
        {
            None => bail!(Invalid, "topic {topic} has no partition {partition}; its last is {}", partitions - 1),
            Some((start, end)) if !(start..=end).contains(&&offset) => {
                bail!(Invalid, "partition {partition} of topic {topic} can start at {start} to {end}, not at {offset}")
            }
            Some(_) => Ok((partition, Some(offset))),
        };
        given.into_iter().map(check).collect()
    }
}
