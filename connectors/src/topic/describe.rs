//! Asks the brokers for a topic's id, the one thing that tells it from an earlier topic of the same name.
//!
//! rdkafka has no safe call for that, so this needs `unsafe`. Without it, a topic that was made
//! anew and filled past the saved offsets would be read on from the middle, and nothing would show.

#![allow(unsafe_code)]

use std::ffi::CString;

use rdkafka::bindings as c;
use rdkafka::client::Client;
use rdkafka::error::RDKafkaErrorCode;

use super::CALL_TIME_MAX;
use crate::kafka::ErrorContext;

/// What a topic is just now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    /// Its id. Brokers before 2.8 give zeros.
    pub id: String,
    /// How many partitions it has.
    pub partitions: u32,
}

/// An object of librdkafka's that this thread has made, and frees once.
pub(super) struct Owned<T>(pub *mut T, unsafe extern "C" fn(*mut T));

impl<T> Owned<T> {
    pub fn new(object: *mut T, free: unsafe extern "C" fn(*mut T)) -> Result<Self, RDKafkaErrorCode> {
        if object.is_null() { Err(RDKafkaErrorCode::OperationTimedOut) } else { Ok(Self(object, free)) }
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: it is not null, it came with its own destructor, and nothing else frees it.
        unsafe { self.1(self.0) }
    }
}

pub(super) fn describe(client: &Client<ErrorContext>, topic: &str) -> Result<Description, RDKafkaErrorCode> {
    let name = CString::new(topic).map_err(|_| RDKafkaErrorCode::InvalidTopic)?;
    let (handle, time_ms, mut reason) = (client.native_ptr(), CALL_TIME_MAX.as_millis() as i32, [0; 128]);
    // SAFETY: `handle` lives as long as `client`, and librdkafka's calls may come from any thread. The request copies
    // the names and options, and holds its own reference to the queue. All that is read below belongs to `event`,
    // which is freed last of all that is used, and every pointer is checked before it is followed.
    unsafe {
        let queue = Owned::new(c::rd_kafka_queue_new(handle), c::rd_kafka_queue_destroy)?;
        let topics = c::rd_kafka_TopicCollection_of_topic_names([name.as_ptr()].as_mut_ptr(), 1);
        let topics = Owned::new(topics, c::rd_kafka_TopicCollection_destroy)?;
        let options = c::rd_kafka_AdminOptions_new(handle, c::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS);
        let options = Owned::new(options, c::rd_kafka_AdminOptions_destroy)?;
        c::rd_kafka_AdminOptions_set_request_timeout(options.0, time_ms, reason.as_mut_ptr(), reason.len());
        c::rd_kafka_DescribeTopics(handle, topics.0, options.0, queue.0);

        let event = Owned::new(c::rd_kafka_queue_poll(queue.0, 2 * time_ms), c::rd_kafka_event_destroy)?;
        let (result, mut count) = (c::rd_kafka_event_DescribeTopics_result(event.0), 0);
        match c::rd_kafka_event_error(event.0).into() {
            RDKafkaErrorCode::NoError if !result.is_null() => {}
            code => return Err(code),
        }
        let described = c::rd_kafka_DescribeTopics_result_topics(result, &mut count);
        if count != 1 || described.is_null() || (*described).is_null() {
            return Err(RDKafkaErrorCode::BadMessage);
        }
        let (error, id) =
            (c::rd_kafka_TopicDescription_error(*described), c::rd_kafka_TopicDescription_topic_id(*described));
        if !error.is_null() {
            return Err(c::rd_kafka_error_code(error).into());
        }
        c::rd_kafka_TopicDescription_partitions(*described, &mut count);
        let (high, low) = match id.is_null() {
            true => (0, 0),
            false => (c::rd_kafka_Uuid_most_significant_bits(id), c::rd_kafka_Uuid_least_significant_bits(id)),
        };
        Ok(Description { id: format!("{high:016x}{low:016x}"), partitions: count as u32 })
    }
}
