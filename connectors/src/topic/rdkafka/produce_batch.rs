//! Hands a librdkafka producer many records in one call.
//!
//! The `rdkafka` crate's safe call copies the topic's name, looks the topic up, reads two clocks and takes three
//! locks for each record. In a profile of `ticklane bench topics` that was about a twentieth of all CPU time.

#![allow(unsafe_code)]

use std::ffi::{CString, c_void};
use std::ptr::null_mut;

use rdkafka::bindings as c;
use rdkafka::client::Client;
use rdkafka::error::RDKafkaErrorCode as Code;

use crate::kafka::ErrorContext;
use crate::topic::ffi::Owned;
use crate::topic::transaction::{ProducerRecord, TopicPartition};

/// The first record that librdkafka has refused.
///
/// After `QueueFull`, no record from there on was queued. After any other error, some may have been.
pub(super) struct Refused {
    pub index: usize,
    pub code: Code,
}

fn raw_parts(bytes: Option<&[u8]>) -> (*mut c_void, usize) {
    match bytes {
        Some(bytes) => (bytes.as_ptr().cast_mut().cast(), bytes.len()),
        None => (null_mut(), 0),
    }
}

fn raw_message(record: &ProducerRecord<'_>) -> c::rd_kafka_message_t {
    let (key, key_len) = raw_parts(record.key);
    let (payload, len) = raw_parts(record.value);
    let err = c::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR;
    c::rd_kafka_message_t {
        err,
        rkt: null_mut(),
        partition: 0,
        payload,
        len,
        key,
        key_len,
        offset: 0,
        _private: null_mut(),
    }
}

/// Queues records for one partition, in order.
pub(super) fn enqueue(
    producer: &Client<ErrorContext>,
    TopicPartition { topic, partition }: TopicPartition<'_>,
    records: &[ProducerRecord<'_>],
) -> Result<(), Refused> {
    let all_refused = |code| Refused { index: 0, code };
    let name = CString::new(topic).map_err(|_| all_refused(Code::InvalidTopic))?;
    let count = i32::try_from(records.len()).map_err(|_| all_refused(Code::InvalidArgument))?;
    let mut messages: Vec<_> = records.iter().map(raw_message).collect();
    // SAFETY: the client outlives the topic's handle, which is not null. `messages` has `count` entries, whose pointers
    // are null or come with their slice's length. With this flag librdkafka copies those bytes before it returns, and
    // writes only to `err`. A null `_private` is what rdkafka makes of `()`, the error context's `DeliveryOpaque`.
    unsafe {
        let handle = c::rd_kafka_topic_new(producer.native_ptr(), name.as_ptr(), null_mut());
        let handle = Owned::new(handle, c::rd_kafka_topic_destroy).map_err(|_| all_refused(Code::InvalidTopic))?;
        c::rd_kafka_produce_batch(
            handle.as_ptr(),
            partition as i32,
            c::RD_KAFKA_MSG_F_COPY,
            messages.as_mut_ptr(),
            count,
        );
    }
    for (index, message) in messages.iter().enumerate() {
        let code = Code::from(message.err);
        if code != Code::NoError {
            return Err(Refused { index, code });
        }
    }
    Ok(())
}
