//! What every Kafka client shares, whether it serves the channels (`log`) or a source or sink (`topic`).
//!
//! Records are read and written elsewhere: for users' topics, start at [`crate::topic`].

mod background;
mod context;
mod oauth;
mod options;
mod partitions;
mod shared;
mod topics;

use std::time::Duration;

pub(crate) use background::DropInBackground;
pub(crate) use context::ErrorContext;
pub(crate) use oauth::{TokenProvider, is_oauth_setting};
pub use options::KafkaOptions;
pub(crate) use options::{ConnectionKey, is_internal_topic};
pub(crate) use partitions::partition_list;
pub(crate) use shared::SharedClients;
pub(crate) use topics::{TopicLayout, create_topics};

/// The timeout of one request to a broker, and for how long a request is retried.
pub(crate) const CALL_TIME_MAX: Duration = Duration::from_secs(5);
/// For how long a transaction waits for another broker to take over. Kafka takes 9 s to notice that one has died, or 18 s
/// with ZooKeeper.
pub(crate) const FAILOVER_TIME_MAX: Duration = Duration::from_secs(30);
