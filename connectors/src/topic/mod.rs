//! Users' own Kafka topics, as sources read them and sinks write them.
//!
//! ```text
//! source:  topic -> TopicReader -> FetchedRecords -> RecordDeserializer -> DeserializedBatch
//! replay:  topic -> RangeReader -> the same, for a source that is read in place
//! sink:    SinkBatch -> RecordSerializer -> SerializedRecords -> Lane -> topic
//! ```
//!
//! A record's key and value are decoded in `deserializer` and encoded in `serializer`, by the codecs of
//! [`crate::format`]. A reader and a lane each use one of two clients: `native`, which works on whole record batches,
//! or `rdkafka`, which understands every setting.
//!
//! Each call to the brokers takes a bounded time, and an outage is always `Unavailable`. Nothing here stores
//! a position: a source's is in the ticks, and a lane's is committed in the transaction that it describes.

mod describe;
mod deserializer;
mod fetched;
mod ffi;
mod lane;
mod metadata;
mod native;
mod options;
mod progress;
mod range_reader;
mod rdkafka;
mod reader;
mod serializer;
mod topic_metadata;
mod transaction;

pub use describe::{TopicDescription, is_same_topic, keep_topic_id};
pub use deserializer::{Defaults, DeserializedBatch, RecordDeserializer, StoredRows};
pub use fetched::FetchedRecords;
pub use lane::Lane;
pub use metadata::{MetadataClient, TopicSettings};
pub use native::{decode_record_batches, sample_record_batch};
pub use options::{Connection, Connections, SinkOptions, SourceOptions, StartPosition, TopicOptions};
pub use progress::{LaneProgress, Progress, create_progress_topic, read_progress};
pub use range_reader::RangeReader;
pub use reader::TopicReader;
pub use serializer::{RecordSerializer, SerializedRecords};
pub use topic_metadata::TopicMetadata;
