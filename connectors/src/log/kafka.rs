//! Channels as one-partition Kafka topics: `NAME.ticks`, and `NAME.channel-0` and up.
//!
//! Topics are created with unlimited retention, and every append waits for all in-sync replicas.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{Consumer, ConsumerContext, StreamConsumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{FutureProducer, FutureRecord, Producer};
use rdkafka::{ClientConfig, ClientContext, Message, TopicPartitionList};
use ticklane_dataflows::message::{Channel, Offset};
use ticklane_dataflows::{Error, Result, bail, err};

use super::{Cursor, Log};
use crate::blocking;

const CALL_TIME_MAX: Duration = Duration::from_secs(5);
const ADMIN_TIME_MAX: Duration = Duration::from_secs(30);
/// What Kafka adds to a message in a batch, with room to spare.
const FRAMING_BYTES: usize = 512;

/// Where a cluster's topics are.
#[derive(Clone, Debug)]
pub struct KafkaOptions {
    /// `HOST:PORT` of one or more brokers, separated by commas.
    pub brokers: String,
    /// What the topics' names start with.
    pub prefix: String,
}

impl KafkaOptions {
    fn topic(&self, channel: Channel) -> String {
        match channel {
            Channel::Ticks => format!("{}.ticks", self.prefix),
            Channel::Data(number) => format!("{}.channel-{number}", self.prefix),
        }
    }

    fn topics(&self, channels: u16) -> Vec<String> {
        (0..=channels).map(|number| self.topic(number.into())).collect()
    }

    fn config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers).set("client.id", "ticklane");
        config.set("socket.nagle.disable", "true").set("allow.auto.create.topics", "false");
        config.set("reconnect.backoff.max.ms", "1000").set("enable.metrics.push", "false");
        config
    }

    fn unreachable(&self, error: impl std::fmt::Display) -> Error {
        err!(Unavailable, "cannot reach Kafka at {}: {error}", self.brokers)
    }

    fn producer(&self, message_bytes_max: usize) -> Result<FutureProducer<Quiet>> {
        let mut config = self.config();
        config.set("enable.idempotence", "true").set("acks", "all").set("linger.ms", "0");
        config.set("message.timeout.ms", CALL_TIME_MAX.as_millis().to_string());
        config.set("message.max.bytes", (message_bytes_max + FRAMING_BYTES).to_string());
        config.set("batch.size", message_bytes_max.to_string());
        config.create_with_context(Quiet).map_err(bad_config)
    }

    async fn admin(&self) -> Result<(Arc<AdminClient<Quiet>>, AdminOptions)> {
        let admin: Arc<AdminClient<Quiet>> = Arc::new(self.config().create_with_context(Quiet).map_err(bad_config)?);
        // An admin call would wait out its whole, longer, timeout for brokers that are not there.
        let (probe, options) = (admin.clone(), self.clone());
        blocking(move || {
            probe.inner().fetch_metadata(None, CALL_TIME_MAX).map(drop).map_err(|error| options.unreachable(error))
        })
        .await?;
        Ok((admin, AdminOptions::new().request_timeout(Some(ADMIN_TIME_MAX)).operation_timeout(Some(ADMIN_TIME_MAX))))
    }

    /// Deletes the topics of a cluster with this many channels, and all that they hold.
    pub async fn delete_topics(&self, channels: u16) -> Result<()> {
        let (admin, options) = self.admin().await?;
        let topics = self.topics(channels);
        let deleted = admin.delete_topics(&Vec::from_iter(topics.iter().map(String::as_str)), &options).await;
        let failure = deleted.map_err(|error| self.unreachable(error))?.into_iter().find_map(Result::err);
        failure.map_or(Ok(()), |(topic, code)| bail!(Unavailable, "cannot delete topic {topic}: {code}"))
    }
}

fn bad_config(error: KafkaError) -> Error {
    err!(Invalid, "cannot set up a Kafka client: {error}")
}

/// Keeps librdkafka's chatter out of the log: whatever matters comes back from a call, with its context.
#[derive(Clone)]
struct Quiet;

impl ClientContext for Quiet {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka: {facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!("librdkafka: {error}: {reason}");
    }
}

impl ConsumerContext for Quiet {}

/// Channels on Kafka.
pub struct KafkaLog {
    options: KafkaOptions,
    message_bytes_max: usize,
    /// One for parts and one for ticks: a broker serves each connection in order, and ticks must not queue behind bulk.
    producers: [parking_lot::Mutex<FutureProducer<Quiet>>; 2],
}

impl KafkaLog {
    /// Connects to a cluster's topics, and with `create` makes those that are missing.
    ///
    /// Messages are kept within both `message_bytes_max` and the topics' own limits.
    pub async fn open(options: KafkaOptions, channels: u16, message_bytes_max: usize, create: bool) -> Result<Self> {
        let (admin, timeouts) = options.admin().await?;
        let topics = options.topics(channels);
        if create {
            let limit = (message_bytes_max + FRAMING_BYTES).to_string();
            let settings = vec![
                ("cleanup.policy", "delete"),
                ("retention.ms", "-1"),
                ("retention.bytes", "-1"),
                ("max.message.bytes", &limit),
            ];
            let brokers_default = || TopicReplication::Fixed(-1);
            let new: Vec<_> = topics
                .iter()
                .map(|name| NewTopic { config: settings.clone(), ..NewTopic::new(name, 1, brokers_default()) })
                .collect();
            let results = admin.create_topics(&new, &timeouts).await.map_err(|error| options.unreachable(error))?;
            if let Some((topic, code)) = results
                .into_iter()
                .filter_map(Result::err)
                .find(|(_, code)| *code != RDKafkaErrorCode::TopicAlreadyExists)
            {
                bail!(Invalid, "cannot create topic {topic} at {}: {code}", options.brokers);
            }
        }
        blocking({
            let (admin, topics) = (admin.clone(), topics.clone());
            move || topics.iter().try_for_each(|topic| await_leader(&admin, topic, create))
        })
        .await?;

        let resources: Vec<_> = topics.iter().map(|topic| ResourceSpecifier::Topic(topic)).collect();
        let mut limit = message_bytes_max;
        for (topic, config) in topics
            .iter()
            .zip(admin.describe_configs(&resources, &timeouts).await.map_err(|error| options.unreachable(error))?)
        {
            let config =
                config.map_err(|code| err!(Unavailable, "cannot read the settings of topic {topic}: {code}"))?;
            let own = config.get("max.message.bytes").and_then(|entry| entry.value.as_ref()?.parse::<usize>().ok());
            limit = limit.min(own.map_or(usize::MAX, |own| own.saturating_sub(FRAMING_BYTES)));
        }
        _ = tokio::task::spawn_blocking(move || drop(admin)).await;
        Self::connect(options, limit)
    }

    /// Connects without looking at the topics, as is enough for reading.
    pub fn connect(options: KafkaOptions, message_bytes_max: usize) -> Result<Self> {
        let producers = [options.producer(message_bytes_max)?.into(), options.producer(message_bytes_max)?.into()];
        Ok(Self { options, message_bytes_max, producers })
    }

    fn producer(&self, channel: Channel) -> &parking_lot::Mutex<FutureProducer<Quiet>> {
        &self.producers[usize::from(channel == Channel::Ticks)]
    }
}

/// A broker may deny a new topic for a while, so one that was just created is waited for.
fn await_leader(admin: &AdminClient<Quiet>, topic: &str, is_new: bool) -> Result<()> {
    const PAUSE: Duration = Duration::from_millis(50);
    let deadline = std::time::Instant::now() + if is_new { ADMIN_TIME_MAX } else { CALL_TIME_MAX };
    loop {
        let metadata = admin.inner().fetch_metadata(Some(topic), CALL_TIME_MAX);
        let late = std::time::Instant::now() > deadline;
        match metadata.as_ref().map(|metadata| metadata.topics().first().map_or(&[][..], |topic| topic.partitions())) {
            Ok([only]) if only.leader() >= 0 => return Ok(()),
            Ok(several @ [_, _, ..]) => {
                bail!(Invalid, "topic {topic} has {} partitions, but a channel must have one", several.len())
            }
            Ok([]) if late => bail!(
                Damaged,
                "topic {topic} does not exist, so its part of the log is lost; are these the right brokers?"
            ),
            _ if late => bail!(Unavailable, "topic {topic} has no leader"),
            _ => std::thread::sleep(PAUSE),
        }
    }
}

#[async_trait]
impl Log for KafkaLog {
    fn message_bytes_max(&self) -> usize {
        self.message_bytes_max
    }

    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset> {
        if message.len() > self.message_bytes_max {
            bail!(
                Invalid,
                "a message of {} bytes is over the log's limit of {}",
                message.len(),
                self.message_bytes_max
            );
        }
        let (topic, producer) = (self.options.topic(channel), self.producer(channel).lock().clone());
        let record = FutureRecord::<(), [u8]>::to(&topic).partition(0).payload(&message);
        let error = match producer.send(record, Duration::ZERO).await {
            Ok(delivery) if delivery.offset >= 0 => return Ok(delivery.offset as Offset),
            // A broker that recognises a repeat of an old request does not say where the first landed.
            Ok(_) => "the broker gave no offset".to_owned(),
            Err((error, _)) => error.to_string(),
        };
        let mut current = self.producer(channel).lock();
        if current.client().fatal_error().is_some() {
            *current = self.options.producer(self.message_bytes_max)?;
        }
        bail!(Unavailable, "cannot append to topic {topic} at {}: {error}", self.options.brokers)
    }

    fn read(&self, channel: Channel, from: Offset) -> Result<Box<dyn Cursor>> {
        let topic = self.options.topic(channel);
        // Each channel has a consumer of its own, so that one with a full queue never delays another's fetch.
        let mut config = self.options.config();
        config.set("group.id", format!("{}.unused", self.options.prefix));
        config
            .set("enable.auto.commit", "false")
            .set("enable.auto.offset.store", "false")
            .set("auto.offset.reset", "error");
        config
            .set("isolation.level", "read_uncommitted")
            .set("fetch.wait.max.ms", "5000")
            .set("fetch.error.backoff.ms", "100");
        config
            .set("queued.max.messages.kbytes", "8192")
            .set("max.partition.fetch.bytes", "4194304")
            .set("fetch.queue.backoff.ms", "5");
        let consumer: StreamConsumer<Quiet> = config.create_with_context(Quiet).map_err(bad_config)?;
        let mut assignment = TopicPartitionList::new();
        assignment.add_partition_offset(&topic, 0, rdkafka::Offset::Offset(from as i64)).map_err(bad_config)?;
        consumer.assign(&assignment).map_err(bad_config)?;
        Ok(Box::new(KafkaCursor { consumer: Some(consumer), topic, next: from }))
    }

    async fn end(&self, channel: Channel) -> Result<Offset> {
        let (options, producer) = (self.options.clone(), self.producer(channel).lock().clone());
        blocking(move || {
            let marks = producer.client().fetch_watermarks(&options.topic(channel), 0, CALL_TIME_MAX);
            marks.map(|(_, high)| high as Offset).map_err(|error| options.unreachable(error))
        })
        .await
    }
}

struct KafkaCursor {
    consumer: Option<StreamConsumer<Quiet>>,
    topic: String,
    next: Offset,
}

#[async_trait]
impl Cursor for KafkaCursor {
    async fn next(&mut self) -> Result<(Offset, Bytes)> {
        let Some(consumer) = &self.consumer else { bail!(Internal, "the cursor is closed") };
        loop {
            match consumer.recv().await {
                Ok(message) => {
                    self.next = message.offset() as Offset + 1;
                    return Ok((self.next - 1, Bytes::copy_from_slice(message.payload().unwrap_or_default())));
                }
                Err(KafkaError::MessageConsumption(
                    RDKafkaErrorCode::AutoOffsetReset | RDKafkaErrorCode::OffsetOutOfRange,
                )) => {
                    bail!(
                        Damaged,
                        "offset {} is missing from topic {}: its records were deleted or lost",
                        self.next,
                        self.topic
                    )
                }
                Err(error @ KafkaError::MessageConsumptionFatal(_)) => {
                    bail!(Unavailable, "cannot read topic {}: {error}", self.topic)
                }
                Err(error) => tracing::debug!("waiting for topic {}: {error}", self.topic),
            }
        }
    }
}

impl Drop for KafkaCursor {
    fn drop(&mut self) {
        // Closing a consumer has no deadline, so nobody waits for it.
        let consumer = self.consumer.take();
        _ = std::thread::Builder::new().name("kafka-close".into()).spawn(move || drop(consumer));
    }
}
