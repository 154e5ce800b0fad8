//! [`Accumulator`]: the running totals of an aggregate, which views and one-off queries share.

use std::sync::Arc;

use arrow_array::ArrayRef;

use crate::Result;

/// One aggregate of many groups, which are known by the numbers of their slots.
pub trait Accumulator: Send + Sync {
    /// Makes room for slots below `slots`.
    fn grow(&mut self, slots: usize);
    /// Adds each value that is not NULL to the group in its slot, as many times as its difference says.
    fn update(&mut self, slots: &[u32], values: &ArrayRef, diffs: &[i64]) -> Result<()>;
    /// The results of these groups. It fails if any does not fit its type.
    fn finish(&self, slots: &[u32]) -> Result<ArrayRef>;
    /// Empties a group.
    fn reset(&mut self, slot: u32);
    /// Appends a group's state to `into`.
    fn write(&self, slot: u32, into: &mut Vec<u8>) -> Result<()>;
    /// Takes what [`Self::write`] wrote off `from`, and adds it to a group.
    fn read(&mut self, slot: u32, from: &mut &[u8]) -> Result<()>;
    /// About how much memory it holds for this many groups.
    fn size_in_bytes(&self, slots: usize) -> usize;
}

/// Makes empty accumulators of one aggregate.
pub type MakeAccumulator = Arc<dyn Fn() -> Box<dyn Accumulator> + Send + Sync>;
