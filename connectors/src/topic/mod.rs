//! Users' own Kafka topics, as sources read them and sinks write them.
//!
//! ```text
//! topic -> Reader -> Fetched -> Importer -> Intake        Shipment -> Exporter -> Records -> Lane -> topic
//! ```
//!
//! A reader and a lane each stand on one of two clients, `direct` or `library`.
//!
//! Calls to the brokers block, each for a bounded time, and an outage is always `Unavailable`. Nothing here keeps
//! a position: a source's is in the ticks, and a lane's is in the transaction that it describes.

mod describe;
mod deserializer;
mod fetched;
mod lane;
mod metadata;
mod native;
mod options;
mod progress;
mod rdkafka;
mod reader;
mod serializer;

use std::time::Duration;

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

const CALL_TIME_MAX: Duration = Duration::from_secs(5);
