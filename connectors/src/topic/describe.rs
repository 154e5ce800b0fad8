//! Asks the brokers for a topic's id, the one thing that distinguishes it from an earlier topic of the same name.
//!
//! The `rdkafka` crate has no safe call for that, so this needs `unsafe`. Without the id, a topic that was recreated
//! and filled past the saved offsets would be read on from the middle, unnoticed.

#![allow(unsafe_code)]

use std::ffi::CString;

use rdkafka::bindings as c;
use rdkafka::client::Client;
use rdkafka::error::RDKafkaErrorCode;
use ticklane_core::catalog::SourceCommand;

use super::ffi::Owned;
use crate::kafka::{CALL_TIME_MAX, ErrorContext};

/// A topic's metadata, as of one request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TopicDescription {
    /// The topic's id, in hex. Brokers before 2.8 give zeros.
    pub id: String,
    /// The number of partitions.
    pub partitions: u32,
}

/// Whether two ids may be of one topic. A topic gains its id when its brokers are upgraded to 2.8, one after the other.
pub fn is_same_topic(id: &str, other: &str) -> bool {
    let is_missing = |id: &str| !id.is_empty() && id.bytes().all(|digit| digit == b'0');
    id == other || is_missing(id) || is_missing(other)
}

/// Has a reset of some partitions keep the id that their topic is known by. With another, the rest would restart too.
pub fn keep_topic_id(mut reset: SourceCommand, known_id: &str) -> SourceCommand {
    if let SourceCommand::Reset { topic_id, partitions, offsets } = &mut reset
        && offsets.len() < *partitions as usize
        && is_same_topic(topic_id, known_id)
    {
        known_id.clone_into(topic_id);
    }
    reset
}

pub(super) fn describe_topic(client: &Client<ErrorContext>, topic: &str) -> Result<TopicDescription, RDKafkaErrorCode> {
    let name = CString::new(topic).map_err(|_| RDKafkaErrorCode::InvalidTopic)?;
    let handle = client.native_ptr();
    let time_ms = CALL_TIME_MAX.as_millis() as i32;
    let mut reason = [0; 128];
    // SAFETY: `handle` lives as long as `client`, and librdkafka's calls may come from any thread. The request copies
    // the names and options, and holds its own reference to the queue. All that is read below belongs to `event`,
    // which is freed last of all that is used, and every pointer is checked before it is followed.
    unsafe {
        let queue = Owned::new(c::rd_kafka_queue_new(handle), c::rd_kafka_queue_destroy)?;
        let topics = c::rd_kafka_TopicCollection_of_topic_names([name.as_ptr()].as_mut_ptr(), 1);
        let topics = Owned::new(topics, c::rd_kafka_TopicCollection_destroy)?;
        let options = c::rd_kafka_AdminOptions_new(handle, c::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS);
        let options = Owned::new(options, c::rd_kafka_AdminOptions_destroy)?;
        c::rd_kafka_AdminOptions_set_request_timeout(options.as_ptr(), time_ms, reason.as_mut_ptr(), reason.len());
        c::rd_kafka_DescribeTopics(handle, topics.as_ptr(), options.as_ptr(), queue.as_ptr());

        let event = Owned::new(c::rd_kafka_queue_poll(queue.as_ptr(), 2 * time_ms), c::rd_kafka_event_destroy)?;
        let result = c::rd_kafka_event_DescribeTopics_result(event.as_ptr());
        match c::rd_kafka_event_error(event.as_ptr()).into() {
            RDKafkaErrorCode::NoError if !result.is_null() => {}
            code => return Err(code),
        }
        let mut count = 0;
        let described = c::rd_kafka_DescribeTopics_result_topics(result, &mut count);
        if count != 1 || described.is_null() || (*described).is_null() {
            return Err(RDKafkaErrorCode::BadMessage);
        }
        let error = c::rd_kafka_TopicDescription_error(*described);
        if !error.is_null() {
            return Err(c::rd_kafka_error_code(error).into());
        }
        c::rd_kafka_TopicDescription_partitions(*described, &mut count);
        let id = c::rd_kafka_TopicDescription_topic_id(*described);
        let (high, low) = if id.is_null() {
            (0, 0)
        } else {
            (c::rd_kafka_Uuid_most_significant_bits(id), c::rd_kafka_Uuid_least_significant_bits(id))
        };
        Ok(TopicDescription { id: format!("{high:016x}{low:016x}"), partitions: count as u32 })
    }
}
