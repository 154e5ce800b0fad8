//! A consumer on librdkafka.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use rdkafka::Offset;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{BorrowedMessage, Headers, Message};
use ticklane_core::{Result, bail, err};

use crate::kafka::{DropInBackground, ErrorContext, KafkaOptions};
use crate::topic::Fetched;
use crate::topic::fetched::{BATCH_BYTES, Record};
use crate::topic::metadata::listed;
use crate::topic::reader::PartitionAssignment;

const BATCH_RECORDS_MAX: usize = 32 << 10;
/// With so many at once, the batch is likely to fill, and growing by steps would copy it again and again.
const BACKLOG_RECORDS: usize = 1024;

pub(in crate::topic) struct Reader {
    consumer: DropInBackground<BaseConsumer<ErrorContext>>,
    context: ErrorContext,
}

fn keep(message: &BorrowedMessage<'_>, has_headers: bool, fetched: &mut Fetched) {
    let mut keep = |bytes: &[u8]| {
        fetched.bytes.extend_from_slice(bytes);
        (fetched.bytes.len() - bytes.len()) as u32..fetched.bytes.len() as u32
    };
    let (key, value) = (message.key().map(&mut keep), message.payload().map(&mut keep));
    let (partition, offset) = (message.partition() as u32, message.offset() as u64);
    if has_headers {
        let all = message.headers().into_iter().flat_map(|all| (0..all.count()).map(move |at| (all, at)));
        // The client panics on a name that is not UTF-8. Such a header is left out.
        let read = all.filter_map(|(all, at)| catch_unwind(AssertUnwindSafe(|| all.try_get(at))).ok()?);
        let own = Vec::from_iter(read.map(|header| (header.key.to_owned(), header.value.map(<[u8]>::to_vec))));
        // So that they count towards the batch's size, as they do when it comes whole.
        own.iter().for_each(|(name, value)| _ = [keep(name.as_bytes()), keep(value.as_deref().unwrap_or_default())]);
        fetched.headers.push(own);
    }
    fetched.records.push(Record { partition, offset, time_ms: message.timestamp().to_millis(), key, value });
    if fetched.len() == BACKLOG_RECORDS {
        fetched.records.reserve(BATCH_RECORDS_MAX - BACKLOG_RECORDS);
        fetched.bytes.reserve(BATCH_BYTES);
    }
}

impl Reader {
    pub fn new(kafka: &KafkaOptions, PartitionAssignment { topic, from, .. }: &PartitionAssignment) -> Result<Self> {
        let context = ErrorContext::new(Arc::new(kafka.clone()));
        let consumer: DropInBackground<BaseConsumer<_>> = DropInBackground::new(context.start(&kafka.config(&[
            ("group.id", &format!("{}.unused", kafka.prefix)),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            ("auto.offset.reset", "error"),
            ("isolation.level", "read_committed"),
            ("check.crcs", "true"),
            ("fetch.error.backoff.ms", "100"),
            ("fetch.queue.backoff.ms", "5"),
            ("fetch.max.bytes", "8388608"),
            ("queued.max.messages.kbytes", "16384"),
        ]))?);
        let assigned = listed(topic, from).and_then(|list| consumer.assign(&list));
        assigned.map_err(|error| err!(Invalid, "cannot read topic {topic}: {error}"))?;
        Ok(Self { consumer, context })
    }

    pub fn fetch(
        &self,
        PartitionAssignment { topic, has_headers, .. }: &PartitionAssignment,
        mut patience: Duration,
    ) -> Result<Fetched> {
        let mut fetched = Fetched::default();
        while fetched.len() < BATCH_RECORDS_MAX && fetched.size_in_bytes() < BATCH_BYTES {
            match self.consumer.poll(std::mem::take(&mut patience)) {
                None => break,
                Some(Ok(message)) => keep(&message, *has_headers, &mut fetched),
                Some(Err(KafkaError::MessageConsumption(code))) => match code {
                    Code::AutoOffsetReset | Code::OffsetOutOfRange => {
                        bail!(Misplaced, "an offset is out of range in topic {topic}")
                    }
                    Code::TopicAuthorizationFailed => {
                        bail!(Invalid, "Kafka denies this user the reading of topic {topic}")
                    }
                    // The client goes on behind a batch that it cannot read, which would lose its records.
                    Code::BadMessage | Code::BadCompression | Code::InvalidMessage | Code::NotImplemented => {
                        bail!(Unavailable, "a batch of topic {topic} cannot be read: {code}")
                    }
                    _ => tracing::debug!("waiting for topic {topic}: {code}"),
                },
                Some(Err(error)) => return Err(self.context.explain(error).at(format_args!("topic {topic}"))),
            }
        }
        let positions = self.consumer.position().map_err(|error| self.context.explain(error))?;
        fetched.next.extend(positions.elements().iter().filter_map(|one| match one.offset() {
            Offset::Offset(offset) => Some((one.partition() as u32, offset as u64)),
            _ => None,
        }));
        Ok(fetched)
    }
}
