//! The native client: it moves records in whole Kafka record batches, over sockets of our own.
//!
//! librdkafka allocates, locks and queues for each record, which costs more than all that a simple query does with
//! it, and it has no interface for whole batches. The `kafka-protocol` crate encodes our requests, but its record
//! codec also makes an object of each record. So batches are read and written here, in `record_batch`.
//!
//! It has no threads of its own. Its sockets are asynchronous, and its CPU work goes through [`crate::compute`].
//!
//! This client is used wherever it understands all of a connection's settings. It diagnoses nothing: an outage is
//! `Unavailable`, and after `Invalid` the caller turns to librdkafka, which either succeeds or says what is wrong.

mod brokers;
mod config;
mod connection;
mod consumer;
mod group;
mod metadata;
mod pool;
mod producer;
mod record_batch;
mod resolver;
mod sasl;
mod varint;

pub(super) use config::ClientSettings;
pub(super) use consumer::Consumer;
pub(super) use metadata::MetadataClient;
pub(super) use producer::Producer;
pub use record_batch::{decode_record_batches, sample_record_batch};
