//! What `status` and the metrics show of each collection on a worker. The fields' names are JSON keys.

use serde::{Deserialize, Serialize};
use ticklane_core::catalog::{Collection, CollectionKind};

use super::RunningGeneration;

/// One worker's share of a table, stream or view.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CollectionFlow {
    pub name: String,
    pub has_event_time: bool,
    /// The rows that it stores, and their memory. A stream has neither.
    pub rows: Option<u64>,
    pub memory_bytes: Option<u64>,
    /// The rows that clients and sources have written since the generation began, and how many of them were late.
    pub written_rows: u64,
    pub late_rows: u64,
    /// The same for about the last minute.
    pub recent_rows: u64,
    pub recent_late_rows: u64,
}

impl RunningGeneration {
    pub(super) fn collection_flows(&self) -> Vec<CollectionFlow> {
        let generation = &self.generation;
        let (catalog, usage) = (generation.catalog(), generation.tables.usage());
        let fed_tick = generation.progress.lock().fed_tick;
        let counts = self.engine.write_counts(&catalog, fed_tick);
        let flow = |collection: &Collection| {
            let id = collection.id;
            let count = counts.get(&id).copied().unwrap_or_default();
            let stored =
                (collection.kind != CollectionKind::Stream).then(|| usage.get(&id).copied().unwrap_or_default());
            CollectionFlow {
                name: collection.name.clone(),
                has_event_time: collection.event_time.is_some(),
                rows: stored.map(|it| it.hot_rows + it.cold_rows),
                memory_bytes: stored
                    .map(|it| (it.evictable_bytes + it.pinned_bytes + generation.indexes.size_of(id)) as u64),
                written_rows: count.total.rows,
                late_rows: count.total.late,
                recent_rows: count.recent.rows,
                recent_late_rows: count.recent.late,
            }
        };
        catalog.collections().filter(|it| it.kind != CollectionKind::Sink).map(|it| flow(it)).collect()
    }
}
