//! [`EngineHost`]: the engine's only way out.

use ticklane_core::Error;
use ticklane_core::batch::SinkBatch;

use crate::graph::SinkRows;

/// Whoever runs the engine. It is called from the worker threads, and must not block.
pub trait EngineHost: Send + Sync {
    /// The frontier of some table or view has moved.
    fn progressed(&self);
    /// A worker has stopped for good. The frontiers will not pass the tick that it was at.
    fn failed(&self, error: Error);
    /// A user's sink has rows to write. Each sink's ticks come in order.
    fn sink_output(&self, rows: SinkRows);
    /// The same for a Kafka sink. A host that has none need not implement it.
    fn kafka_sink_output(&self, _batch: SinkBatch) {}
}
