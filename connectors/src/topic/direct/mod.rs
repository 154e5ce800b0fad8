//! Moves records in Kafka's own batches, over sockets of our own.
//!
//! librdkafka allocates, locks and queues for each record, which costs more than all that a simple query does with
//! it. So this takes the bulk wherever it understands all of a connection's settings. It judges nothing: an outage is
//! `Unavailable`, and after `Invalid` librdkafka gets the job, and either does it or says what is wrong.

mod access;
mod batch;
mod brokers;
mod link;
mod login;
mod producer;
mod reader;

pub(super) use access::Access;
pub use batch::{pack_batch, unpack_batches};
pub(super) use producer::Producer;
pub(super) use reader::Reader;
