//! Protobuf. After a registry's framing come the *indexes*: the path to the record's message within its schema.

mod read;
mod schema;
mod write;

pub(super) use read::read;
pub(super) use schema::ProtobufSchema;
pub(super) use write::{FIRST_MESSAGE, schema_of, write};
