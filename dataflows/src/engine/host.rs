//! [`EngineHost`]: the engine's calls to whoever runs it.

use std::sync::Arc;

use arrow_array::RecordBatch;
use ticklane_core::batch::SinkBatch;
use ticklane_core::catalog::{Collection, CollectionId, ViewFailure};
use ticklane_core::{Error, err};

use crate::graph::{CallChanges, SinkRows};

/// Gives the partition of each of a Kafka sink's rows, in a topic with so many, if it can tell just now.
pub type SinkPartitioner = Box<dyn FnMut(&RecordBatch, u32) -> Option<Vec<u32>>>;

/// Whoever runs the engine. It is called from the worker threads, and must not block.
pub trait EngineHost: Send + Sync {
    /// The frontier of some table or view has moved.
    fn progressed(&self);
    /// A worker has stopped for good. The frontiers will not pass the tick that it was at.
    fn failed(&self, error: Error);
    /// A view's frontier has stopped at the tick of its failure, until it is [abandoned](super::Engine::abandon_views).
    ///
    /// A host that cannot log the failure need not implement this, and takes it as the engine's.
    fn view_failed(&self, failure: ViewFailure) {
        self.failed(err!(Invalid, "a view has failed at tick {}: {}", failure.tick, failure.cause));
    }
    /// A view will never finish its ticks, and so its state must not be saved. The engine no longer waits for it.
    fn view_abandoned(&self, _view: CollectionId) {}
    /// Whether a view that a later tick drops is to run none of its ticks. It then stalls until it is abandoned.
    fn skips_view(&self, _view: CollectionId) -> bool {
        false
    }
    /// A user's sink has rows to write. Each sink's ticks come in order.
    fn sink_output(&self, rows: SinkRows);
    /// Calls of the service with this name have started or ended. A host whose graphs have none need not implement it.
    fn calls_changed(&self, _service: &str, _changes: CallChanges) {}
    /// A connector sink has rows to write, which have the columns of this version of it. A host that has none need not implement it.
    fn connector_output(&self, _batch: SinkBatch, _version: &Arc<Collection>) {}
    /// Lets the engine send a Kafka sink's rows only to the processes that write their partitions.
    fn kafka_sink_partitioner(&self, _sink: &Collection) -> SinkPartitioner {
        Box::new(|_, _| None)
    }
}
