//! Metadata requests through librdkafka: describing and creating topics, and finding offsets in their partitions.
//!
//! They block, and say exactly why they fail, which suits DDL. A running source or sink uses `TopicMetadata`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::admin::{AdminClient, AdminOptions, ResourceSpecifier};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};
use ticklane_core::{Error, ErrorKind, Result, bail, err};

use super::describe::describe_topic;
use super::{StartPosition, TopicDescription};
use crate::kafka::{CALL_TIME_MAX, DropInBackground, ErrorContext, KafkaOptions, TopicLayout, create_topics};
use crate::retry::Retry;

const CREATE_TIME_MAX: Duration = Duration::from_secs(15);
const RETRY: Retry = Retry::from_millis(10, 20);
/// How long after a failure the client's report of its cause is waited for.
const EVENT_TIMEOUT: Duration = Duration::from_millis(20);
const EVENTS_MAX: usize = 1000;

/// The settings of a topic, by name.
#[derive(Default)]
pub struct TopicSettings(pub(super) BTreeMap<String, String>);

impl TopicSettings {
    /// Whether the brokers delete records for their age, or for the size of their partition.
    pub fn deletes_old_records(&self) -> bool {
        self.retention_time().is_some() || self.retention_bytes().is_some()
    }

    /// The age at which the brokers may delete a record.
    pub fn retention_time(&self) -> Option<Duration> {
        self.retention("retention.ms").map(Duration::from_millis)
    }

    /// The size beyond which the brokers may delete a partition's oldest records.
    pub fn retention_bytes(&self) -> Option<u64> {
        self.retention("retention.bytes")
    }

    /// No limit is written as a negative number.
    fn retention(&self, name: &str) -> Option<u64> {
        self.0.get(name)?.parse().ok().filter(|_| self.has_cleanup_policy("delete"))
    }

    /// Fails if the topic is compacted, so that a record may be gone when it is fetched again.
    pub fn check_replayable(&self, topic: &str) -> Result<()> {
        if self.has_cleanup_policy("compact") {
            bail!(Invalid, "topic {topic} is compacted, so a replay could not read it again; use replay = 'log'");
        }
        Ok(())
    }

    /// For how long compaction keeps a tombstone, if the topic is compacted.
    pub fn tombstone_retention(&self) -> Option<Duration> {
        let millis = self.0.get("delete.retention.ms")?.parse().ok()?;
        self.has_cleanup_policy("compact").then_some(Duration::from_millis(millis))
    }

    fn has_cleanup_policy(&self, policy: &str) -> bool {
        self.0.get("cleanup.policy").is_some_and(|policies| policies.contains(policy))
    }
}

/// A client that makes metadata requests, and fetches no records. Its offsets count open transactions too.
pub struct MetadataClient {
    client: DropInBackground<BaseConsumer<ErrorContext>>,
    context: ErrorContext,
}

impl MetadataClient {
    /// Starts a client, without waiting for the brokers.
    pub fn new(kafka: &KafkaOptions) -> Result<Self> {
        Self::with_isolation(kafka, "read_uncommitted")
    }

    fn with_isolation(kafka: &KafkaOptions, level: &str) -> Result<Self> {
        let context = ErrorContext::new(Arc::new(kafka.clone()));
        let config = kafka.config(&[("isolation.level", level)]);
        Ok(Self { client: context.create_client(&config)?, context })
    }

    /// Passes the client's events to the error context. They would otherwise pile up.
    fn poll_events(&self, timeout: Duration) {
        for _ in 0..EVENTS_MAX {
            if self.client.poll(timeout).is_none() {
                break;
            }
        }
    }

    fn topic_error(&self, topic: &str, code: Code) -> Error {
        self.poll_events(EVENT_TIMEOUT);
        let brokers = &self.context.options.brokers;
        match code {
            Code::UnknownTopicOrPartition => err!(NotFound, "topic {topic} does not exist at {brokers}"),
            Code::TopicAuthorizationFailed => {
                err!(Invalid, "Kafka at {brokers} denies this user access to topic {topic}")
            }
            code => self.context.explain(code),
        }
    }

    /// A topic's id and number of partitions, or `NotFound`.
    pub fn describe(&self, topic: &str) -> Result<TopicDescription> {
        let description = describe_topic(self.client.client(), topic).map_err(|code| self.topic_error(topic, code))?;
        self.poll_events(Duration::ZERO);
        self.context.clear();
        Ok(description)
    }

    /// A topic's settings. There are none if the brokers do not let this user see them.
    pub fn settings(&self, topic: &str) -> Result<TopicSettings> {
        let admin = self.context.create_client::<AdminClient<_>>(&self.context.options.config(&[]))?;
        let timeout = AdminOptions::new().request_timeout(Some(CALL_TIME_MAX));
        let described =
            futures::executor::block_on(admin.describe_configs([&ResourceSpecifier::Topic(topic)], &timeout));
        let resources = described.map_err(|error| self.context.explain(error))?;
        let entries = resources.into_iter().flatten().flat_map(|resource| resource.entries);
        Ok(TopicSettings(entries.filter_map(|entry| Some((entry.name, entry.value?))).collect()))
    }

    /// Describes a topic, and first creates it if it is missing, with the brokers' defaults for what is not given.
    pub fn describe_or_create(
        &self,
        topic: &str,
        (partitions, replicas): (Option<u16>, Option<u16>),
        config: &[(&str, &str)],
    ) -> Result<TopicDescription> {
        match self.describe(topic) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            described => return described,
        }
        let admin = self.context.create_client::<AdminClient<_>>(&self.context.options.config(&[]))?;
        let layout = TopicLayout { partitions, replicas, config: config.to_vec() };
        let timeouts =
            AdminOptions::new().request_timeout(Some(CREATE_TIME_MAX)).operation_timeout(Some(CREATE_TIME_MAX));
        let failure = futures::executor::block_on(create_topics(&admin, &[topic], layout, &timeouts));
        if let Some((_, code)) = failure.map_err(|error| self.context.explain(error))? {
            bail!(Invalid, "cannot create topic {topic}: {code}; create it yourself, and try again");
        }
        // For a while, brokers may deny that a new topic exists.
        RETRY.call_blocking(Instant::now() + CREATE_TIME_MAX, |_| true, || self.describe(topic))
    }

    /// For each of the first `partitions`, the offset that `target` stands for, if there is one.
    ///
    /// `target` is the beginning, the end, or a time in Unix milliseconds. Partitions that are `skipped` have none.
    fn list_offsets(&self, topic: &str, partitions: u32, skipped: &[i32], target: Offset) -> Result<Vec<Option<u64>>> {
        let request = || -> KafkaResult<_> {
            let mut targets = TopicPartitionList::new();
            for partition in (0..partitions as i32).filter(|partition| !skipped.contains(partition)) {
                targets.add_partition_offset(topic, partition, target)?;
            }
            let reply = self.client.offsets_for_times(targets, CALL_TIME_MAX)?;
            let mut offsets = vec![None; partitions as usize];
            for element in reply.elements() {
                element.error()?;
                if let Offset::Offset(offset) = element.offset()
                    && let Some(slot) = offsets.get_mut(element.partition() as usize)
                {
                    *slot = Some(offset as u64);
                }
            }
            Ok(offsets)
        };
        // librdkafka caches a topic's partitions for minutes, and does not look again for one that it lacks.
        let refresh_if_unknown = |error: &KafkaError| {
            if matches!(error.rdkafka_error_code(), Some(Code::UnknownPartition | Code::UnknownTopicOrPartition)) {
                _ = self.client.fetch_metadata(Some(topic), CALL_TIME_MAX);
            }
        };
        let request = || request().inspect_err(refresh_if_unknown);
        // A partition that is new, or is changing its leader, soon answers.
        RETRY.call_blocking(Instant::now() + CALL_TIME_MAX, |_| true, request).map_err(|error| {
            self.poll_events(EVENT_TIMEOUT);
            self.context.explain(error).at(format_args!("topic {topic}"))
        })
    }

    fn list_all_offsets(&self, topic: &str, partitions: u32, target: Offset) -> Result<Vec<u64>> {
        let offsets: Option<_> = self.list_offsets(topic, partitions, &[], target)?.into_iter().collect();
        offsets.ok_or_else(|| err!(Unavailable, "the brokers do not say where topic {topic} starts and ends"))
    }

    /// The beginning or the end of each of the first `partitions` that has a leader. It fails if none has.
    pub(super) fn list_online_offsets(&self, topic: &str, partitions: u32, target: Offset) -> Result<Vec<Option<u64>>> {
        let metadata = self.client.fetch_metadata(Some(topic), CALL_TIME_MAX).map_err(|error| {
            self.poll_events(EVENT_TIMEOUT);
            self.context.explain(error)
        })?;
        let all = metadata.topics().iter().flat_map(|topic| topic.partitions());
        let offline: Vec<_> =
            all.filter(|it| it.leader() < 0 && it.id() < partitions as i32).map(|it| it.id()).collect();
        if offline.len() == partitions as usize {
            bail!(Unavailable, "no partition of topic {topic} has a leader");
        }
        self.list_offsets(topic, partitions, &offline, target)
    }

    /// Each partition's oldest offset.
    pub fn start_offsets(&self, topic: &str, partitions: u32) -> Result<Vec<u64>> {
        self.list_all_offsets(topic, partitions, Offset::Beginning)
    }

    /// The offset after each partition's newest record.
    pub fn end_offsets(&self, topic: &str, partitions: u32) -> Result<Vec<u64>> {
        self.list_all_offsets(topic, partitions, Offset::End)
    }

    /// Each partition that `start` covers, with the offset to start at. `None` is the oldest when reading begins.
    pub fn resolve_start(
        &self,
        topic: &str,
        partitions: u32,
        start: &StartPosition,
    ) -> Result<Vec<(u32, Option<u64>)>> {
        let every_partition = 0..partitions;
        match start {
            StartPosition::Earliest => Ok(every_partition.map(|partition| (partition, None)).collect()),
            StartPosition::Latest => {
                // The last stable offsets, which are before any transaction that is still open.
                let ends =
                    Self::with_isolation(&self.context.options, "read_committed")?.end_offsets(topic, partitions)?;
                Ok(every_partition.zip(ends.into_iter().map(Some)).collect())
            }
            StartPosition::Time(millis) => {
                // The ends come first, so that no record slips between the two requests.
                let ends = self.end_offsets(topic, partitions)?;
                let found = self.list_offsets(topic, partitions, &[], Offset::Offset(*millis))?;
                Ok(every_partition.zip(found.into_iter().zip(ends).map(|(found, end)| found.or(Some(end)))).collect())
            }
            StartPosition::Offset(offset) => {
                self.check_offsets(topic, partitions, every_partition.map(|partition| (partition, *offset)))
            }
            StartPosition::Offsets(offsets) => self.check_offsets(topic, partitions, offsets.clone()),
        }
    }

    /// Fails unless every offset that a user has given is in its partition's range.
    fn check_offsets(
        &self,
        topic: &str,
        partitions: u32,
        offsets: impl IntoIterator<Item = (u32, u64)>,
    ) -> Result<Vec<(u32, Option<u64>)>> {
        let starts = self.start_offsets(topic, partitions)?;
        let ends = self.end_offsets(topic, partitions)?;
        let mut checked = Vec::new();
        for (partition, offset) in offsets {
            let Some((&start, &end)) = starts.get(partition as usize).zip(ends.get(partition as usize)) else {
                bail!(Invalid, "topic {topic} has no partition {partition}; its last is {}", partitions - 1)
            };
            if !(start..=end).contains(&offset) {
                bail!(Invalid, "partition {partition} of topic {topic} can start at {start} to {end}, not at {offset}");
            }
            checked.push((partition, Some(offset)));
        }
        Ok(checked)
    }
}
