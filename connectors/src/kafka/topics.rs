//! Creates topics, also on hosted services, each of which refuses some settings or values of its own choice.

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::error::{KafkaResult, RDKafkaErrorCode as Code};

use super::ErrorContext;

/// The settings that only free disk space sooner. No guarantee depends on them.
const TUNING_SETTINGS: [&str; 3] = ["segment.bytes", "segment.ms", "min.cleanable.dirty.ratio"];

/// How new topics are to be. The brokers decide what is not given.
pub(crate) struct TopicLayout<'a> {
    pub partitions: Option<u16>,
    pub replicas: Option<u16>,
    pub config: Vec<(&'a str, &'a str)>,
}

/// Creates those of the topics that are missing, and returns the first that is refused, with the cause.
///
/// If the brokers refuse the settings, it tries once more without those that are only tuning.
pub(crate) async fn create_topics(
    admin: &AdminClient<ErrorContext>,
    names: &[&str],
    TopicLayout { partitions, replicas, mut config }: TopicLayout<'_>,
    timeouts: &AdminOptions,
) -> KafkaResult<Option<(String, Code)>> {
    let is_tuning = |(name, _): &(&str, &str)| TUNING_SETTINGS.contains(name);
    loop {
        let mut topics = Vec::new();
        for name in names {
            let replication = TopicReplication::Fixed(replicas.map_or(-1, i32::from));
            let topic = NewTopic::new(name, partitions.map_or(-1, i32::from), replication);
            topics.push(NewTopic { config: config.clone(), ..topic });
        }
        let mut failures = admin.create_topics(&topics, timeouts).await?.into_iter().filter_map(Result::err);
        match failures.find(|(_, code)| *code != Code::TopicAlreadyExists) {
            Some((topic, Code::PolicyViolation | Code::InvalidConfig | Code::InvalidRequest))
                if config.iter().any(is_tuning) =>
            {
                tracing::info!("Kafka refuses the settings of topic {topic}; trying with its own for segments");
                config.retain(|setting| !is_tuning(setting));
            }
            failure => return Ok(failure),
        }
    }
}
