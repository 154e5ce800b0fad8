//! Creating, checking, trimming and deleting a cluster's topics.

use std::time::{Duration, Instant};

use rdkafka::admin::{AdminClient, AdminOptions, ResourceSpecifier};
use rdkafka::error::RDKafkaErrorCode;
use ticklane_core::message::Offset;
use ticklane_core::{Result, bail, err};

use super::config::FRAMING_BYTES;
use crate::blocking;
use crate::kafka::{CALL_TIME_MAX, DropInBackground, ErrorContext, TopicLayout, create_topics, partition_list};
use crate::retry::Retry;

const RETRY: Retry = Retry::from_millis(25, 50);
pub(super) const ADMIN_TIME_MAX: Duration = Duration::from_secs(30);
/// Kafka frees only whole segments, and never the one that it is writing.
const SEGMENT_BYTES: usize = 128 << 20;
const SEGMENT_TIME: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub(super) struct Admin {
    client: DropInBackground<AdminClient<ErrorContext>>,
    context: ErrorContext,
}

fn timeouts(time: Duration) -> AdminOptions {
    AdminOptions::new().request_timeout(Some(time)).operation_timeout(Some(time))
}

impl Admin {
    pub fn new(context: &ErrorContext) -> Result<Self> {
        Ok(Self { client: context.create_client(&context.options.config(&[]))?, context: context.clone() })
    }

    /// Creates the topics that are missing. Others may be doing the same.
    pub async fn create(&self, topics: &[String], message_bytes_max: usize) -> Result<()> {
        let options = &self.context.options;
        let limit = message_bytes_max + FRAMING_BYTES;
        let computed = [
            ("max.message.bytes", Some(limit.to_string())),
            ("segment.bytes", Some(SEGMENT_BYTES.max(limit).to_string())),
            ("segment.ms", Some(SEGMENT_TIME.as_millis().to_string())),
            ("min.insync.replicas", options.min_insync_replicas.map(|count| count.to_string())),
        ];
        let mut config = vec![("cleanup.policy", "delete"), ("retention.ms", "-1"), ("retention.bytes", "-1")];
        config.extend(computed.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?))));
        let names: Vec<_> = topics.iter().map(String::as_str).collect();
        let layout = TopicLayout { partitions: Some(1), replicas: options.replicas, config };
        let failure = create_topics(&self.client, &names, layout, &timeouts(ADMIN_TIME_MAX)).await;
        match failure.map_err(|error| self.context.explain(error))? {
            None => Ok(()),
            Some((_, code @ (RDKafkaErrorCode::RequestTimedOut | RDKafkaErrorCode::NotController))) => {
                Err(self.context.explain(code))
            }
            Some((topic, RDKafkaErrorCode::InvalidReplicationFactor)) => {
                bail!(
                    Invalid,
                    "topic {topic} needs more brokers than are up at {}; ask for fewer replicas",
                    options.brokers
                )
            }
            Some((topic, code)) => bail!(Invalid, "cannot create topic {topic} at {}: {code}", options.brokers),
        }
    }

    /// Checks that the topics can be channels, and returns the size of the largest message that they all take.
    pub async fn validate(&self, topics: &[String], are_new: bool) -> Result<usize> {
        let admin = self.clone();
        let names = topics.to_vec();
        blocking(move || names.iter().try_for_each(|topic| admin.await_leader(topic, are_new))).await?;
        let resources: Vec<_> = topics.iter().map(|topic| ResourceSpecifier::Topic(topic)).collect();
        let configs = self.client.describe_configs(&resources, &timeouts(ADMIN_TIME_MAX)).await;
        let mut limit = usize::MAX;
        for (topic, config) in topics.iter().zip(configs.map_err(|error| self.context.explain(error))?) {
            let config =
                config.map_err(|code| err!(Unavailable, "cannot read the settings of topic {topic}: {code}"))?;
            let topic_limit =
                config.get("max.message.bytes").and_then(|entry| entry.value.as_ref()?.parse::<usize>().ok());
            limit = limit.min(topic_limit.map_or(usize::MAX, |topic_limit| topic_limit.saturating_sub(FRAMING_BYTES)));
        }
        Ok(limit)
    }

    /// Waits until a topic's one partition has a leader. For a while, a broker may deny that a new topic exists.
    fn await_leader(&self, topic: &str, is_new: bool) -> Result<()> {
        let mut backoff = RETRY.backoff();
        let started = Instant::now();
        let denial_time_max = if is_new { ADMIN_TIME_MAX } else { CALL_TIME_MAX };
        loop {
            let metadata = self.client.inner().fetch_metadata(Some(topic), CALL_TIME_MAX);
            let found = metadata.as_ref().ok().and_then(|metadata| metadata.topics().first());
            if found.and_then(|topic| topic.error()).map(Into::into) == Some(RDKafkaErrorCode::TopicAuthorizationFailed)
            {
                bail!(Invalid, "Kafka denies access to topic {topic}; give this user rights to the cluster's topics");
            }
            match found.map(|topic| topic.partitions()) {
                Some([only]) if only.leader() >= 0 => return Ok(()),
                Some(several @ [_, _, ..]) => {
                    bail!(Invalid, "topic {topic} has {} partitions, but a channel must have one", several.len())
                }
                Some([]) if started.elapsed() > denial_time_max => bail!(
                    Damaged,
                    "topic {topic} does not exist, so its part of the log is lost; are these the right brokers?"
                ),
                // An election, or a broker under load, can outlast one request.
                _ if started.elapsed() <= ADMIN_TIME_MAX => backoff.sleep_blocking(),
                _ => match metadata {
                    Ok(_) => bail!(Unavailable, "topic {topic} has no leader"),
                    Err(error) => return Err(self.context.explain(error)),
                },
            }
        }
    }

    pub async fn delete_records(&self, topic: &str, before: Offset) -> Result<()> {
        let delete = async {
            let offsets = partition_list(topic, &[(0, before)].into())?;
            let results = self.client.delete_records(&offsets, &timeouts(CALL_TIME_MAX)).await?;
            results.elements().iter().try_for_each(|partition| partition.error())
        };
        delete.await.map_err(|error| match error.rdkafka_error_code() {
            Some(code @ (RDKafkaErrorCode::TopicAuthorizationFailed | RDKafkaErrorCode::PolicyViolation)) => {
                err!(Invalid, "cannot trim topic {topic}: {code}; it needs cleanup.policy=delete, and this user the right to delete")
            }
            _ => self.context.explain(error).at(format_args!("cannot trim topic {topic}")),
        })
    }

    pub async fn delete(&self, topics: &[String]) -> Result<()> {
        let names: Vec<_> = topics.iter().map(String::as_str).collect();
        let deleted = self.client.delete_topics(&names, &timeouts(ADMIN_TIME_MAX)).await;
        match deleted.map_err(|error| self.context.explain(error))?.into_iter().find_map(Result::err) {
            Some((topic, code)) => bail!(Unavailable, "cannot delete topic {topic}: {code}"),
            None => Ok(()),
        }
    }
}
