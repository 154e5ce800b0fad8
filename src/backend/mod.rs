//! Where a cluster keeps its data: a log, a KV store and an object store, tied together by one identity.
//!
//! They are in a data folder, or on Kafka, etcd and S3. The roles see the same traits either way.

pub mod folder;
mod identity;
mod owned_store;
mod ownership;
mod timelines;

use std::sync::Arc;

pub use folder::DataFolder;
pub use identity::Identity;
use ticklane_connectors::kv::Kv;
use ticklane_connectors::log::Log;
use ticklane_connectors::objects::ObjectStore;
pub use timelines::TimelineHistory;

use crate::clock::Clock;

/// The open storage services of one cluster, and its clock.
#[derive(Clone)]
pub struct Backend {
    pub identity: Identity,
    pub log: Arc<dyn Log>,
    pub kv: Arc<dyn Kv>,
    pub store: Arc<dyn ObjectStore>,
    pub clock: Clock,
    pub timelines: Arc<TimelineHistory>,
}
