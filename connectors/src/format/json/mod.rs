//! JSON: a record is one object, bare or in Kafka Connect's wrapper.
//!
//! `decode` tries `fast_path` on each record, and otherwise takes it apart with `split` and converts it with `value`.

mod change;
mod connect;
mod decode;
mod encode;
mod fast_path;
pub(crate) mod split;
mod value;

pub(super) use decode::JsonDecoder;
pub(super) use encode::{row_writer, value_writer};
pub(super) use value::push_scalar_or_json;
