//! Channels as one-partition Kafka topics: `NAME.ticks`, and `NAME.channel-0` and up.
//!
//! Topics are created with unlimited retention, and every append waits for all in-sync replicas. Each
//! client costs threads and connections, so none is started before it is needed.

mod admin;
mod config;
mod cursor;

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{FutureProducer, FutureRecord, Producer};
use ticklane_core::message::{Channel, Message, Offset};
use ticklane_core::{Result, bail};

use self::admin::{ADMIN_TIME_MAX, Admin};
use self::cursor::KafkaCursor;
use super::{Cursor, Log};
use crate::blocking;
use crate::compute::compute;
use crate::kafka::{CALL_TIME_MAX, DropInBackground, ErrorContext, KafkaOptions};
use crate::retry::Retry;

const RETRY: Retry = Retry::from_millis(5, 10);
const INLINE_COMPRESSION_BYTES_MAX: usize = 128 << 10;

/// Channels on Kafka.
pub struct KafkaLog {
    context: ErrorContext,
    message_bytes_max: usize,
    /// One for parts and one for ticks: a broker serves each connection in order, and ticks must not queue behind bulk.
    producers: [Mutex<Option<DropInBackground<FutureProducer<ErrorContext>>>>; 2],
    /// The admin client of the last trim, if that succeeded.
    trim_admin: Mutex<Option<Admin>>,
}

impl KafkaOptions {
    /// Creates the topics of the data channels with these numbers, unless they exist.
    pub async fn create_channels(&self, numbers: Range<u16>, message_bytes_max: usize) -> Result<()> {
        let topics: Vec<_> = numbers.map(|number| self.topic(Channel::Data(number))).collect();
        let admin = KafkaLog::connect(self.clone(), message_bytes_max)?.admin().await?;
        admin.create(&topics, message_bytes_max).await?;
        admin.validate(&topics, true).await.map(drop)
    }

    /// Deletes the topics of a cluster with this many channels, and all that they hold.
    pub async fn delete_topics(&self, channels: u16) -> Result<()> {
        KafkaLog::connect(self.clone(), 1 << 20)?.admin().await?.delete(&self.topics(channels)).await
    }
}

impl KafkaLog {
    /// Connects to a cluster's topics, and with `create` makes those that are missing, as others may at the same time.
    ///
    /// Messages are kept within both `message_bytes_max` and the topics' own limits.
    pub async fn open(options: KafkaOptions, channels: u16, message_bytes_max: usize, create: bool) -> Result<Self> {
        let topics = options.topics(channels);
        let mut log = Self::connect(options.clone(), message_bytes_max)?;
        let admin = log.admin().await?;
        if create {
            admin.create(&topics, message_bytes_max).await?;
        }
        let limit = admin.validate(&topics, create).await?;
        if limit < message_bytes_max {
            log = Self::connect(options, limit)?;
        }
        // A producer takes a while to get going, and the first write has a deadline.
        log.producer(Channel::Ticks)?;
        log.producer(Channel::Data(0))?;
        Ok(log)
    }

    /// Checks the options, but makes no request and starts no client. That is enough for reading.
    pub fn connect(options: KafkaOptions, message_bytes_max: usize) -> Result<Self> {
        options.check()?;
        let context = ErrorContext::new(Arc::new(options));
        Ok(Self { context, message_bytes_max, producers: Default::default(), trim_admin: Mutex::default() })
    }

    fn producer(&self, channel: Channel) -> Result<DropInBackground<FutureProducer<ErrorContext>>> {
        let mut slot = self.producers[usize::from(channel == Channel::Ticks)].lock();
        // A producer that has lost track of its sequence numbers never works again.
        if let Some(producer) = slot.as_ref().filter(|producer| producer.client().fatal_error().is_none()) {
            return Ok(producer.clone());
        }
        let producer = self.context.create_client(&self.context.options.producer_config(self.message_bytes_max))?;
        Ok(slot.insert(producer).clone())
    }

    /// An admin client, once the brokers have answered. By itself it would wait out its long timeout, and not say why.
    async fn admin(&self) -> Result<Admin> {
        let producer = self.producer(Channel::Ticks)?;
        let context = self.context.clone();
        blocking(move || {
            let started = Instant::now();
            let mut backoff = RETRY.backoff();
            // Short at first, so that a refused password is noticed early.
            let mut timeout = CALL_TIME_MAX / 20;
            while let Err(error) = producer.client().fetch_metadata(None, timeout) {
                // A broker that has only been silent may be under load, and gets more time.
                let time_max = if context.has_error() { CALL_TIME_MAX } else { ADMIN_TIME_MAX };
                if context.refusal().is_some() || started.elapsed() >= time_max {
                    return Err(context.explain(error));
                }
                backoff.sleep_blocking();
                timeout = (2 * timeout).min(CALL_TIME_MAX).min(time_max.saturating_sub(started.elapsed()));
            }
            context.clear();
            Admin::new(&context)
        })
        .await
    }

    /// A channel's low and high watermarks in Kafka's sense: its start and end offsets.
    async fn watermarks(&self, channel: Channel) -> Result<(Offset, Offset)> {
        let producer = self.producer(Channel::Ticks)?;
        let context = self.context.clone();
        blocking(move || {
            let topic = context.options.topic(channel);
            // A topic that is new, or is changing its leader, soon answers.
            let has_no_leader = |error: &KafkaError| {
                matches!(error, KafkaError::MetadataFetch(Code::NotLeaderForPartition | Code::LeaderNotAvailable))
            };
            let request = || producer.client().fetch_watermarks(&topic, 0, CALL_TIME_MAX);
            let watermarks = RETRY.call_blocking(Instant::now() + CALL_TIME_MAX, has_no_leader, request);
            let (start, end) = watermarks.map_err(|error| context.explain(error))?;
            context.clear();
            Ok((start as Offset, end as Offset))
        })
        .await
    }
}

/// Compresses a part if that pays. The large parts of one write are compressed side by side.
async fn compress(message: Bytes) -> Result<Bytes> {
    let is_large = message.len() > INLINE_COMPRESSION_BYTES_MAX;
    let compressed = async move { Ok(Message::compress(&message).map_or(message, Bytes::from)) };
    if is_large { compute(compressed).await } else { compressed.await }
}

#[async_trait]
impl Log for KafkaLog {
    fn message_bytes_max(&self) -> usize {
        self.message_bytes_max
    }

    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset> {
        super::check_size(&message, self.message_bytes_max)?;
        let message = compress(message).await?;
        let topic = self.context.options.topic(channel);
        let producer = self.producer(channel)?;
        let record = FutureRecord::<(), [u8]>::to(&topic).partition(0).payload(&message);
        let cause = match producer.send(record, Duration::ZERO).await {
            Ok(delivery) if delivery.offset >= 0 => {
                self.context.clear();
                return Ok(delivery.offset as Offset);
            }
            // A broker that recognises a repeat of an old request does not say where the first landed.
            Ok(_) => "the broker gave no offset".to_owned(),
            Err((error, _)) => error.to_string(),
        };
        // Whatever the cause, the message may have landed before it.
        bail!(Unavailable, "cannot append to topic {topic}: {}", self.context.explain(cause))
    }

    fn read(&self, channel: Channel, from: Offset) -> Result<Box<dyn Cursor>> {
        let options = &self.context.options;
        Ok(Box::new(KafkaCursor::new(ErrorContext::new(options.clone()), options.topic(channel), from)?))
    }

    async fn end(&self, channel: Channel) -> Result<Offset> {
        Ok(self.watermarks(channel).await?.1)
    }

    async fn start(&self, channel: Channel) -> Result<Offset> {
        Ok(self.watermarks(channel).await?.0)
    }

    async fn trim(&self, channel: Channel, before: Offset) -> Result<()> {
        // Kept only while it works: nothing drains the error events that an admin client queues during an outage.
        let mut trim_admin = self.trim_admin.lock().take();
        let (start, end) = self.watermarks(channel).await?;
        if start < before.min(end) {
            let admin = match trim_admin {
                Some(admin) => admin,
                None => Admin::new(&self.context)?,
            };
            admin.delete_records(&self.context.options.topic(channel), before.min(end)).await?;
            trim_admin = Some(admin);
        }
        *self.trim_admin.lock() = trim_admin;
        Ok(())
    }
}
