//! Avro's binary encoding. Each record is read with its writer's schema, and its fields then find columns by name.

mod read;
mod schema;
mod write;

pub(super) use read::{AvroBatch, AvroSchema};
pub(super) use write::AvroEncoder;
