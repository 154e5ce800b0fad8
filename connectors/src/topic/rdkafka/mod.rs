//! The fallback client: it moves records one by one through librdkafka, which has every setting, authentication
//! mechanism and old record format that Kafka has.

mod consumer;
mod produce_batch;
mod producer;

pub(super) use consumer::Consumer;
pub(super) use producer::Producer;
