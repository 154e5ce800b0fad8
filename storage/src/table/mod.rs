//! The rows of tables and views. The dataflow threads write them, and any other thread can read them.
//!
//! A reader [pins](Tables::pin) a tick, waits until its collection is [complete](Tables::complete_up_to) up to that
//! tick, and takes immutable slices. It holds a shard's lock only while it takes them, and reads any files afterwards.

mod added_columns;
mod changefeed;
mod cold;
mod digest_index;
mod distance;
mod key_index;
mod lazy_slice;
mod removed;
mod search;
mod search_request;
mod search_results;
mod segment_file;
mod segments;
mod shard;
mod subscription;
mod tables;

pub use added_columns::AddedColumns;
pub use changefeed::Changefeed;
pub use cold::{ColdRows, ColdSegment};
pub use distance::{DistanceFn, Vectors};
pub use lazy_slice::LazySlice;
pub use removed::RemovedRows;
pub use search::{INDEXED_ROWS_MIN, IndexCoverage, SearchCandidates, SegmentIndex, proposed_ids};
pub use search_request::VectorSearch;
pub use search_results::{HitRank, SearchResults};
pub use segment_file::{ColumnBounds, FileSegment};
pub use shard::{Displaced, FlushedSegment, SavedShard, Shard, ShardRows, ShardSnapshot, ShardUsage};
pub use subscription::Subscription;
pub use tables::{MutationCounts, Snapshot, Tables};

pub use crate::slice::{RowId, RowSlice};
