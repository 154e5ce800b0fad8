//! Avro's binary encoding. Each record is decoded with its writer's schema, and its fields then find columns by name.

mod decode;
mod encode;
mod schema;

pub(super) use decode::{AvroSchema, decode};
pub(super) use encode::AvroEncoder;
