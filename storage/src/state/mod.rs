//! The state of operators: [`KeyedState`] in memory, and [`Delta`]s of it in checkpoints.
//!
//! Keyed nodes and the operators of views all keep their keys, timers and dirty set in a [`KeyedState`]. What a key's
//! value is, and how it becomes bytes, is up to the operator.

mod delta;
mod keyed;
mod slot_set;
mod timers;

pub use delta::{Delta, EncodedDelta, StateRecord, merge, records};
pub use keyed::{DirtyKey, KeyHash, KeyedState};
pub use timers::Timers;

/// The number under which a [`KeyedState`] holds a key. It is reused once the key has been removed.
pub type Slot = u32;
