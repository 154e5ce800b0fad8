//! The formats of Kafka records. `decoder` turns records into rows, and `encoder` turns rows into records.
//!
//! | layer | modules |
//! | --- | --- |
//! | a batch of records | `decoder`, `encoder` |
//! | one record | `json`, `avro`, `protobuf`, `csv`, `raw`, and the envelope `debezium` |
//! | the schema of a record | `writer_schemas`, `registry` |
//! | one value | `values` |
//!
//! Every format decodes into the same column builders, so one set of rules decides whether a value fits its column.
//! A bad record affects no other: the values that it had already added are rolled back.
//!
//! Data [files](crate::files) are read with the same CSV splitter, JSON splitter and value conversion.

mod avro;
pub(crate) mod csv;
mod datum;
mod debezium;
mod decoder;
mod effect;
mod encoder;
pub(crate) mod json;
mod options;
mod protobuf;
mod raw;
mod registry;
pub(crate) mod values;
mod writer_schemas;

pub use decoder::{DecodedBatch, RecordDecoder, columns_from_schema};
pub use encoder::RecordEncoder;
pub use options::RecordFormat;
pub use registry::SchemaRegistry;
pub use writer_schemas::SchemaLookups;
