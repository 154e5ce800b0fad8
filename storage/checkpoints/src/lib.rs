//! Checkpoints in the object store, the local copies of their files, and the vector indexes of their segments.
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
//! tables/ID/keys/*.run         a run of the index of a shard's cold rows
//! state/*.run                  a run of one operator's state
//! ```

mod backup;
mod file_cache;
mod file_store;
mod files;
mod hnsw;
mod indexes;
mod manifest;
mod parquet;
mod runs;
mod scrub;
mod segments;
mod upload;
pub mod vectors;
mod verify;
mod versioned;
mod writer;

pub use backup::{Backup, BackupStream};
pub use file_cache::{FileCache, FileCacheSettings, FileCacheUsage};
pub use files::{CheckpointFiles, CheckpointId, IndexFile, SegmentFile, ShardFiles, StateFile, StoredFile};
pub use manifest::Manifest;
pub use verify::{CorruptFile, copy_files, find_corrupt_files};
pub use writer::{CheckpointDelta, CheckpointWriter};
