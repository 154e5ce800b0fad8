//! Moves records one by one through librdkafka, which has every setting, login and old format that Kafka has.

mod consumer;
mod produce_batch;
mod producer;

pub(super) use consumer::Reader;
pub(super) use producer::Producer;
