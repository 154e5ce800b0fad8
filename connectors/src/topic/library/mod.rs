//! Moves records one by one through librdkafka, which has every setting, login and old format that Kafka has.

mod burst;
mod producer;
mod reader;

pub(super) use producer::Producer;
pub(super) use reader::Reader;
