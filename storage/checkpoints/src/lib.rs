//! Checkpoints in the object store, and the vector indexes of their segments.
//!
//! Each worker process writes its changes with a [`CheckpointWriter`], which also restores them. The coordinator then
//! writes a [`Manifest`] that lists the files of all processes, and commits it in the KV store.
//!
//! Files are immutable, and belong to a checkpoint only through its manifest. Each is named `GENERATION-TICK-…` after
//! the checkpoint that wrote it, so a worker that has been replaced overwrites nothing.
//!
//! ```text
//! manifests/*.json             where the replay starts in the log, and every file
//! tables/ID/rows/*.parquet     a segment: rows of one shard
//! tables/ID/deletes/*.parquet  the rows that have been removed from earlier segments
//! tables/ID/indexes/*.usearch  the HNSW index of one column of a segment
//! state/*                      changes to one node's state
//! ```

mod backup;
mod files;
mod indexes;
mod manifest;
mod merge_policy;
mod parquet;
mod scrub;
mod segments;
mod state;
mod upload;
pub mod vectors;
mod verify;
mod versioned;
mod writer;

pub use backup::{Backup, BackupStream};
pub use files::{CheckpointFiles, CheckpointId, IndexFile, SegmentFile, ShardFiles, StateFile, StoredFile};
pub use manifest::Manifest;
pub use verify::{CorruptFile, copy_files, find_corrupt_files};
pub use writer::{CheckpointDelta, CheckpointWriter};
