//! Reading one topic. Each cursor has a consumer of its own, so that one with a full queue never delays another.

use async_trait::async_trait;
use bytes::Bytes;
use rdkafka::Message;
use rdkafka::consumer::{Consumer, StreamConsumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use ticklane_core::message::Offset;
use ticklane_core::{Error, Result, bail, err};

use crate::kafka::{CALL_TIME_MAX, DropInBackground, ErrorContext, partition_list};
use crate::log::Cursor;

pub(super) struct KafkaCursor {
    consumer: DropInBackground<StreamConsumer<ErrorContext>>,
    context: ErrorContext,
    topic: String,
    next: Offset,
    /// The consumer says only once that `next` is not there, and then falls silent.
    is_lost: bool,
}

impl KafkaCursor {
    pub fn new(context: ErrorContext, topic: String, from: Offset) -> Result<Self> {
        let consumer = context.create_client::<StreamConsumer<_>>(&context.options.consumer_config())?;
        partition_list(&topic, &[(0, from)].into())
            .and_then(|assignment| consumer.assign(&assignment))
            .map_err(|error| err!(Invalid, "cannot read topic {topic} from offset {from}: {error}"))?;
        Ok(Self { consumer, context, topic, next: from, is_lost: false })
    }

    async fn describe_loss(&self) -> Error {
        let consumer = self.consumer.clone();
        let topic = self.topic.clone();
        let next = self.next as i64;
        let watermarks = tokio::task::spawn_blocking(move || consumer.fetch_watermarks(&topic, 0, CALL_TIME_MAX)).await;
        let (range, cause) = match watermarks {
            Ok(Ok((start, _))) if next < start => (format!("{next} to {}", start - 1), "trimmed or deleted"),
            Ok(Ok((_, end))) if end < next => (format!("{end} to {}", next - 1), "lost, or the topic was made anew"),
            _ => (format!("from {next} on"), "deleted or lost"),
        };
        err!(Damaged, "offsets {range} are missing from topic {}, partition 0: they were {cause}", self.topic)
    }
}

#[async_trait]
impl Cursor for KafkaCursor {
    async fn next(&mut self) -> Result<(Offset, Bytes)> {
        while !self.is_lost {
            match self.consumer.recv().await {
                Ok(message) => {
                    self.next = message.offset() as Offset + 1;
                    return Ok((self.next - 1, Bytes::copy_from_slice(message.payload().unwrap_or_default())));
                }
                Err(KafkaError::MessageConsumption(
                    RDKafkaErrorCode::AutoOffsetReset | RDKafkaErrorCode::OffsetOutOfRange,
                )) => self.is_lost = true,
                Err(KafkaError::MessageConsumption(RDKafkaErrorCode::TopicAuthorizationFailed)) => {
                    bail!(Invalid, "Kafka denies access to topic {}; give this user the right to read it", self.topic)
                }
                Err(error @ KafkaError::MessageConsumptionFatal(_)) => {
                    bail!(Unavailable, "cannot read topic {}: {error}", self.topic)
                }
                Err(error) => {
                    let refusal = self.context.refusal();
                    self.context.clear();
                    if let Some(refusal) = refusal {
                        return Err(refusal);
                    }
                    tracing::debug!("waiting for topic {}: {error}", self.topic);
                }
            }
        }
        Err(self.describe_loss().await)
    }
}
