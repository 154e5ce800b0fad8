//! [`Host`]: the engine's only way out.

use ticklane_core::Error;
use ticklane_core::batch::Shipment;

use crate::graph::Delivery;

/// Whoever runs the engine. It is called from the worker threads, and must not block.
// RENAME: EngineHost
pub trait Host: Send + Sync {
    /// The frontier of some table or view has moved.
    fn progressed(&self);
    /// A worker has stopped for good. The frontiers will not pass the tick that it was at.
    fn failed(&self, error: Error);
    /// A user's sink has rows to write. Each sink's ticks come in order.
    // RENAME: sink_output
    fn deliver(&self, rows: Delivery);
    /// The same for a Kafka sink. A host that has none need not implement it.
    // RENAME: kafka_sink_output
    fn ship(&self, _batch: Shipment) {}
}
