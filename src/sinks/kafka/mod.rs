//! Kafka sinks.

mod writer;

pub(super) use writer::KafkaSinkWriter;
