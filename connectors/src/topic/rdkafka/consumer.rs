//! A consumer on librdkafka. It reads only committed records, and never skips a batch that it cannot read.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use rdkafka::Offset;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer as _};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{BorrowedMessage, Headers, Message};
use ticklane_core::{Result, bail, err};

use crate::kafka::{DropInBackground, ErrorContext, KafkaOptions, partition_list};
use crate::topic::fetched::{
    ConsumerRecord, FETCH_BYTES, FETCH_RECORDS, FetchedRecords, Header, PartitionAssignment, push_bytes,
};

/// A fetch with this many records is likely to fill, and growing by steps would copy it again and again.
const BACKLOG_RECORDS: usize = 1024;

#[derive(Clone)]
pub(in crate::topic) struct Consumer {
    consumer: DropInBackground<BaseConsumer<ErrorContext>>,
    context: ErrorContext,
}

impl Consumer {
    pub fn new(kafka: &KafkaOptions, assignment: &PartitionAssignment) -> Result<Self> {
        let context = ErrorContext::new(Arc::new(kafka.clone()));
        let consumer = context.create_client::<BaseConsumer<_>>(&kafka.config(&[
            ("group.id", &assignment.group),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            ("auto.offset.reset", "error"),
            ("isolation.level", "read_committed"),
            ("check.crcs", "true"),
            ("fetch.error.backoff.ms", "100"),
            ("fetch.queue.backoff.ms", "5"),
            ("fetch.max.bytes", "8388608"),
            ("queued.max.messages.kbytes", "16384"),
        ]))?;
        let topic = &assignment.topic;
        let assigned = partition_list(topic, &assignment.offsets).and_then(|list| consumer.assign(&list));
        assigned.map_err(|error| err!(Invalid, "cannot read topic {topic}: {error}"))?;
        Ok(Self { consumer, context })
    }

    /// Commits offsets to the assignment's group, without waiting.
    pub fn commit(&self, assignment: &PartitionAssignment, offsets: &BTreeMap<u32, u64>) {
        if let Ok(list) = partition_list(&assignment.topic, offsets) {
            _ = self.consumer.commit(&list, CommitMode::Async);
        }
    }

    /// Waits `timeout` for the first record, and not at all for further ones.
    pub fn fetch(&self, assignment: &PartitionAssignment, mut timeout: Duration) -> Result<FetchedRecords> {
        let topic = &assignment.topic;
        let mut fetched = FetchedRecords::default();
        let mut buffer = Vec::new();
        while fetched.len() < FETCH_RECORDS && buffer.len() < FETCH_BYTES {
            let Some(polled) = self.consumer.poll(timeout) else { break };
            timeout = Duration::ZERO;
            match polled {
                Ok(message) => push_record(&mut fetched, &mut buffer, &message, assignment.wants_headers),
                Err(KafkaError::MessageConsumption(code)) => match code {
                    Code::AutoOffsetReset | Code::OffsetOutOfRange => {
                        bail!(Misplaced, "an offset is out of range in topic {topic}")
                    }
                    Code::TopicAuthorizationFailed => {
                        bail!(Invalid, "Kafka denies this user the reading of topic {topic}")
                    }
                    // librdkafka goes on behind a batch that it cannot read, which would lose its records.
                    Code::BadMessage | Code::BadCompression | Code::InvalidMessage | Code::NotImplemented => {
                        bail!(Unavailable, "a batch of topic {topic} cannot be read: {code}")
                    }
                    _ => tracing::debug!("waiting for topic {topic}: {code}"),
                },
                Err(error) => return Err(self.context.explain(error).at(format_args!("topic {topic}"))),
            }
        }
        fetched.push_buffer(buffer.into());
        let positions = self.consumer.position().map_err(|error| self.context.explain(error))?;
        for position in positions.elements() {
            if let Offset::Offset(offset) = position.offset() {
                fetched.next_offsets.insert(position.partition() as u32, offset as u64);
            }
        }
        Ok(fetched)
    }
}

fn push_record(fetched: &mut FetchedRecords, buffer: &mut Vec<u8>, message: &BorrowedMessage<'_>, wants_headers: bool) {
    let key = message.key().map(|key| push_bytes(buffer, key));
    let value = message.payload().map(|value| push_bytes(buffer, value));
    if wants_headers {
        let headers = read_headers(message);
        // Headers count towards the size of the fetch, as they do with the native client.
        for header in &headers {
            push_bytes(buffer, header.name.as_bytes());
            push_bytes(buffer, header.value.as_deref().unwrap_or_default());
        }
        fetched.headers.push(headers);
    }
    fetched.records.push(ConsumerRecord {
        partition: message.partition() as u32,
        buffer: 0,
        offset: message.offset() as u64,
        time_ms: message.timestamp().to_millis(),
        key,
        value,
    });
    if fetched.len() == BACKLOG_RECORDS {
        fetched.records.reserve(FETCH_RECORDS - BACKLOG_RECORDS);
        buffer.reserve(FETCH_BYTES);
    }
}

fn read_headers(message: &BorrowedMessage<'_>) -> Vec<Header> {
    let Some(all) = message.headers() else { return Vec::new() };
    let mut headers = Vec::new();
    for index in 0..all.count() {
        // The `rdkafka` crate panics on a name that is not UTF-8. Such a header is left out.
        if let Ok(Some(header)) = catch_unwind(AssertUnwindSafe(|| all.try_get(index))) {
            headers.push(Header { name: header.key.to_owned(), value: header.value.map(<[u8]>::to_vec) });
        }
    }
    headers
}
