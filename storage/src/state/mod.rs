//! The state of operators: [`KeyedState`], a write-back cache over sorted [runs](crate::run).
//!
//! Keyed nodes and the operators of views all keep their keys, timers and dirty set in a [`KeyedState`]. What a key's
//! value is, and how it becomes bytes, is up to the operator. An [`OperatorState`] has all runs of one operator on one
//! worker, and a [`SavedState`] those of all workers as of a checkpoint.

mod entries;
pub mod format_1;
mod keyed;
mod operator;
mod slot_set;
mod timers;

pub use entries::{EntryReader, StoredEntries};
pub use keyed::{DirtyKey, KeyHash, KeyedState, SaveStep};
pub use operator::{BROADCAST_GROUP, BROADCAST_PREFIX, OperatorState, SavedState};
pub use timers::{Deadline, Timers};

pub use crate::run::{Delta, StateRecord};

/// The number under which a [`KeyedState`] holds a key. It is reused once the key has been removed.
pub type Slot = u32;
