//! JSON: one object a record, bare or as Kafka Connect wraps it.

mod connect;
mod parse;
mod quick;
mod read;
mod write;

pub(super) use read::{JsonDecoder, read_text};
pub(super) use write::{Write, row_writer, writer};
