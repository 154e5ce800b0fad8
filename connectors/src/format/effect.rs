//! What a decoded record does to its table or stream.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RecordEffect {
    /// Inserts its row, or replaces the row with the same key.
    Put,
    /// Deletes by the key of its row.
    Delete,
    /// The record is valid, but has no row.
    Nothing,
}
