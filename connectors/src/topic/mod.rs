//! Users' own Kafka topics, as sources read them and sinks write them.
//!
//! ```text
//! source:  topic -> TopicReader -> FetchedRecords -> RecordDeserializer -> DeserializedBatch
//! sink:    SinkBatch -> RecordSerializer -> SerializedRecords -> Lane -> topic
//! ```
//!
//! A record's key and value are decoded in `deserializer` and encoded in `serializer`, by the codecs of
//! [`crate::format`]. A reader and a lane each use one of two clients: `native`, which works on whole record batches,
//! or `rdkafka`, which understands every setting.
//!
//! Calls to the brokers block, each for a bounded time, and an outage is always `Unavailable`. Nothing here stores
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
mod rdkafka;
mod reader;
mod serializer;
mod transaction;

pub use describe::Description;
pub use deserializer::{Importer, Intake};
pub use fetched::Fetched;
pub use lane::Lane;
pub use metadata::Scout;
pub use native::{pack_batch, unpack_batches};
pub use options::{Connection, Connections, Endpoint, Mode, SinkOptions, SourceOptions, Start};
pub use progress::{create_progress_topic, read_progress};
pub use reader::Reader;
pub use serializer::{Exporter, SerializedRecords};
