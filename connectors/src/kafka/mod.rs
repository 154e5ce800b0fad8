//! What every Kafka client shares, whether it serves the channels (`log`) or a source or sink (`topic`).
//!
//! Records are read and written elsewhere: for users' topics, start at [`crate::topic`].

mod background;
mod context;
mod options;
mod partitions;
mod shared;

use std::time::Duration;

pub(crate) use background::DropInBackground;
pub(crate) use context::ErrorContext;
pub use options::KafkaOptions;
pub(crate) use options::{ConnectionKey, is_internal_topic};
pub(crate) use partitions::partition_list;
pub(crate) use shared::SharedClients;

/// The timeout of one request to a broker, and for how long a request is retried.
pub(crate) const CALL_TIME_MAX: Duration = Duration::from_secs(5);
