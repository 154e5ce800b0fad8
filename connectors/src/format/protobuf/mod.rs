//! Protobuf. After Confluent's header come the *message indexes*: the path to the record's message within its schema.

mod built_in;
mod decode;
mod dynamic;
mod encode;
mod schema;

pub(super) use decode::decode;
pub(super) use encode::{FIRST_MESSAGE, encode, schema_for};
pub(super) use schema::ProtobufSchema;
