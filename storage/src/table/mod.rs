//! The rows of tables and views, in memory. The dataflow threads write them, and any other thread can read them.
//!
//! A reader [pins](Tables::pin) a tick, waits until its collection is [complete](Tables::complete_up_to) up to that
//! tick, and takes immutable slices. It holds a shard's lock only while it takes them.

mod added_columns;
mod changefeed;
mod digest_index;
mod distance;
mod key_index;
mod search;
mod search_request;
mod search_results;
mod segments;
mod shard;
mod slice;
mod subscription;
mod tables;

pub use added_columns::AddedColumns;
pub use changefeed::Changefeed;
pub use distance::{DistanceFn, Vectors};
pub use search::{INDEXED_ROWS_MIN, IndexCoverage, SearchCandidates, SegmentIndex};
pub use search_request::VectorSearch;
pub use search_results::{HitRank, SearchResults};
pub use shard::{Shard, ShardSnapshot};
pub use slice::{RowId, RowSlice};
pub use subscription::Subscription;
pub use tables::{MutationCounts, ShardRows, Snapshot, Tables};
