//! Moves records in Kafka's own batches, over sockets of our own.
//!
//! librdkafka allocates, locks and queues for each record, which costs more than all that a simple query does with
//! it. So this takes the bulk wherever it understands all of a connection's settings. It judges nothing: an outage is
//! `Unavailable`, and after `Invalid` librdkafka gets the job, and either does it or says what is wrong.

mod brokers;
mod config;
mod connection;
mod consumer;
mod producer;
mod record_batch;
mod sasl;

pub(super) use config::ClientSettings;
pub(super) use consumer::Reader;
pub(super) use producer::Producer;
pub use record_batch::{pack_batch, unpack_batches};
