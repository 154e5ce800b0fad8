//! Changefeeds: the streams of changes whose frontiers a process tracks.

use ticklane_core::catalog::{Collection, CollectionId, CollectionKind, WrittenBy};

/// A source of changes with one frontier. All the collections that clients write share two, so an idle one costs
/// nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Changefeed {
    /// The parts from the log.
    Log,
    /// All the streams that clients write.
    Streams,
    /// All the tables that clients write.
    Tables,
    /// Failed rows, on their way to `dead_letters`.
    RowErrors,
    /// The rows that those streams have rejected as late.
    LateRows,
    /// A collection that a dataflow writes.
    Derived(CollectionId),
}

impl Changefeed {
    /// The changefeed that carries a collection's changes.
    #[inline]
    pub fn of(collection: &Collection) -> Self {
        match (&collection.writer, collection.kind) {
            (WrittenBy::Clients, CollectionKind::Stream) => Self::Streams,
            (WrittenBy::Clients, _) => Self::Tables,
            _ => Self::Derived(collection.id),
        }
    }
}
