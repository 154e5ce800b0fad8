//! What a worker holds: the rows of tables and views, and the keyed state of operators.
//!
//! Both live in immutable files, and memory is a write-back cache over them. Nothing here does I/O itself:
//! `ticklane-checkpoints`, in the folder `checkpoints`, implements [`FileStore`] on the local disk and the object store.
//! This crate is internal: programs depend on `ticklane`.
//!
//! | module | holds |
//! | --- | --- |
//! | `table` | shards: hot rows in memory, cold rows in segment files, and an index of their keys |
//! | `state` | the keys and timers of one operator |
//! | `run` | sorted runs, which have the state of operators and the keys of cold rows |
//! | `cache`, `file`, `priority`, `slice` | what those share |

mod cache;
mod file;
pub mod merge_policy;
mod priority;
pub mod run;
mod slice;
pub mod state;
pub mod table;

pub use cache::{Cache, CacheLimits};
pub use file::{Access, FileStore, RunBytes, SegmentRows, Slices};
pub use priority::lower_thread_priority;
