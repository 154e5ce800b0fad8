//! Hands a producer many records in one call.
//!
//! rdkafka's safe call copies the topic's name, looks the topic up, reads two clocks and takes three locks for each
//! record. In a profile of `ticklane bench topics` that was about a twentieth of all CPU time.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::ptr::null_mut;

use rdkafka::bindings as c;
use rdkafka::client::Client;
use rdkafka::error::RDKafkaErrorCode as Code;

use crate::kafka::ErrorContext;
use crate::topic::describe::Owned;
use crate::topic::lane::{Pair, Place};

/// Queues records for one partition, in order. An error has the place of the first that was refused.
///
/// After `QueueFull`, none from there on was taken. After any other error, some may have been.
pub(super) fn enqueue(
    producer: &Client<ErrorContext>,
    (topic, partition): Place<'_>,
    records: &[Pair<'_>],
) -> Result<(), (usize, Code)> {
    let name = CString::new(topic).map_err(|_| (0, Code::InvalidTopic))?;
    let count = i32::try_from(records.len()).map_err(|_| (0, Code::InvalidArgument))?;
    let raw = |bytes: Option<&[u8]>| bytes.map_or((null_mut(), 0), |it| (it.as_ptr().cast_mut().cast(), it.len()));
    let mut messages = Vec::from_iter(records.iter().map(|record| {
        let [(key, key_len), (payload, len)] = record.map(raw);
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
    }));
    // SAFETY: the client outlives the topic's handle, which is not null. `messages` has `count` entries, whose pointers
    // are null or come with their slice's length. With this flag librdkafka copies those bytes before it returns, and
    // writes only to `err`. A null `_private` is what rdkafka makes of `()`, the witness's `DeliveryOpaque`.
    unsafe {
        let handle = c::rd_kafka_topic_new(producer.native_ptr(), name.as_ptr(), null_mut());
        let handle = Owned::new(handle, c::rd_kafka_topic_destroy).map_err(|_| (0, Code::InvalidTopic))?;
        c::rd_kafka_produce_batch(handle.0, partition as i32, c::RD_KAFKA_MSG_F_COPY, messages.as_mut_ptr(), count);
    }
    let mut codes = messages.iter().map(|message| Code::from(message.err)).enumerate();
    codes.find(|(_, code)| *code != Code::NoError).map_or(Ok(()), Err)
}
