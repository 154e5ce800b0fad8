//! One shard of a table or view: the newest row for each key, and a short history for reading at earlier ticks.
//!
//! There is one current state. The state at an earlier tick is the current one, minus the rows added since (their ids
//! are higher), plus the rows removed since, which the history keeps.
//!
//! The rows with the highest ids are *hot*: in memory, with a hash index. The others are *cold*, and only in files.
//! Only the thread that owns a shard changes its rows, and no file is read while its rows are locked.
//!
//! | module | job |
//! | --- | --- |
//! | `write` | applies writes |
//! | `evict` | makes the hot rows cold, and restores a shard within the cache's limit |
//! | `flush` | gives a checkpoint the shard's files, and merges them |

mod evict;
mod flush;
#[cfg(test)]
mod tests;
mod write;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub use evict::SavedShard;
pub use flush::{FlushedSegment, ShardSnapshot};
use parking_lot::{Mutex, RwLock};
use roaring::RoaringTreemap;
use ticklane_core::catalog::{Collection, WrittenBy};
use ticklane_core::key::Keys;
use ticklane_core::schema::Type;
use ticklane_core::{Result, Timestamp};
pub use write::Displaced;

use super::cold::{ColdIndex, ColdRows, INDEX_GROUP, IndexChanges};
use super::digest_index::RowDigestIndex;
use super::key_index::KeyIndex;
use super::lazy_slice::LazySlice;
use super::removed::{RemovedRows, WantedKeys};
use super::segment_file::FileSegment;
use super::segments::Segments;
use crate::cache::Cache;
use crate::run::{RunKind, RunRef, Runs};
use crate::slice::{RowId, RowSlice};

/// What is needed to read the shard as it was before one write.
struct UndoRecord {
    tick: Timestamp,
    /// The rows that the write added have ids from this one up.
    first_id: RowId,
    removed: Arc<RemovedRows>,
}

/// The memory that the hot rows of all shards take.
#[derive(Default)]
pub(super) struct HotBytes {
    pub evictable: AtomicUsize,
    pub pinned: AtomicUsize,
}

/// One shard.
pub struct Shard {
    number: usize,
    cache: Arc<Cache>,
    totals: Arc<HotBytes>,
    rows: RwLock<Rows>,
    /// The index of the cold rows.
    index_runs: Runs,
    /// Held while the list of files changes, which the owner and the checkpoint both do.
    changing_files: Mutex<()>,
}

struct Rows {
    collection: Arc<Collection>,
    /// Whether its hot rows stay in memory.
    is_pinned: bool,
    hot: Segments,
    index: KeyIndex,
    /// For a shard without a key. It is built when a row is first retracted.
    digest_index: Option<RowDigestIndex>,
    /// The files that have the hot rows with ids below `files_end`, in id order.
    files: Vec<Arc<FileSegment>>,
    files_end: RowId,
    cold: Arc<ColdRows>,
    /// The keys of cold rows that have been removed. They only free space in the index, so a crash may lose them.
    index_removals: IndexChanges,
    history: VecDeque<UndoRecord>,
    /// The rows with lower ids were in the last snapshot.
    snapshot_next_id: RowId,
    /// Those of them that have been removed since.
    removed_since_snapshot: RemovedIds,
    has_changed: bool,
    /// What the totals count for it: evictable and pinned bytes.
    counted: [usize; 2],
}

/// A set of ids, to which it is cheap to add a few.
#[derive(Default)]
struct RemovedIds {
    recent: Vec<RowId>,
    earlier: RoaringTreemap,
}

impl RemovedIds {
    const RECENT_MAX: usize = 1 << 16;

    #[inline]
    fn extend(&mut self, ids: impl Iterator<Item = RowId>) {
        self.recent.extend(ids);
        if self.recent.len() > Self::RECENT_MAX {
            self.all();
        }
    }

    fn all(&mut self) -> &mut RoaringTreemap {
        self.recent.sort_unstable();
        self.earlier |= std::mem::take(&mut self.recent).into_iter().collect::<RoaringTreemap>();
        &mut self.earlier
    }
}

/// `dead_letters` has a bound of its own.
fn is_pinned(collection: &Collection) -> bool {
    collection.writer == WrittenBy::System
}

impl Rows {
    #[inline]
    fn hot_bytes(&self) -> usize {
        self.hot.size_in_bytes()
            + self.index.size_in_bytes()
            + self.digest_index.as_ref().map_or(0, RowDigestIndex::size_in_bytes)
            + self.index_removals.delta.size_in_bytes()
    }

    /// The writes after `tick`, and the id of the first row that they added.
    fn since(&self, tick: Timestamp) -> (impl ExactSizeIterator<Item = &UndoRecord>, RowId) {
        let start = self.history.partition_point(|undo| undo.tick <= tick);
        (self.history.range(start..), self.history.get(start).map_or(self.hot.next_id(), |undo| undo.first_id))
    }

    /// The rows that were live at `tick` and are no longer, or those of them that have one of `keys`.
    fn removed_since(&self, tick: Timestamp, keys: Option<&WantedKeys>) -> Result<Vec<LazySlice>> {
        let (later, limit) = self.since(tick);
        let slice = |undo: &UndoRecord| undo.removed.slice(limit, keys, &self.collection, self.hot.added()).transpose();
        later.filter_map(slice).collect()
    }
}

/// The rows of a shard as of a tick.
#[derive(Default)]
pub struct ShardRows {
    /// The shard's number.
    pub number: usize,
    /// Cold rows that were still live when they were taken, in id order.
    pub cold: Vec<LazySlice>,
    /// Such hot rows, in id order. A vector index that was built earlier has them.
    pub hot: Vec<RowSlice>,
    /// The other rows: those that have been removed since the tick, and hot ones that were looked up by key.
    pub others: Vec<LazySlice>,
}

impl ShardRows {
    /// All the rows.
    pub fn into_slices(self) -> Vec<LazySlice> {
        self.cold.into_iter().chain(self.hot.into_iter().map(LazySlice::from)).chain(self.others).collect()
    }
}

impl Shard {
    pub(super) fn new(
        collection: Arc<Collection>,
        number: usize,
        index: &[RunRef],
        cache: &Arc<Cache>,
        totals: &Arc<HotBytes>,
    ) -> Result<Self> {
        let rows = Rows {
            is_pinned: is_pinned(&collection),
            hot: Segments::new(0, &collection)?,
            collection,
            index: KeyIndex::default(),
            digest_index: None,
            files: Vec::new(),
            files_end: 0,
            cold: Arc::default(),
            index_removals: IndexChanges::default(),
            history: VecDeque::new(),
            snapshot_next_id: 0,
            removed_since_snapshot: RemovedIds::default(),
            has_changed: false,
            counted: [0, 0],
        };
        let groups = Arc::new([INDEX_GROUP.index() as u32].into());
        Ok(Self {
            number,
            cache: cache.clone(),
            totals: totals.clone(),
            rows: RwLock::new(rows),
            index_runs: Runs::new(cache, RunKind::State, groups, index),
            changing_files: Mutex::default(),
        })
    }

    /// Changes the rows under their lock, and keeps the totals right.
    #[inline]
    fn change<T>(&self, change: impl FnOnce(&mut Rows) -> T) -> T {
        let mut rows = self.rows.write();
        let result = change(&mut rows);
        let bytes = rows.hot_bytes();
        let counted = if rows.is_pinned { [0, bytes] } else { [bytes, 0] };
        self.count(std::mem::replace(&mut rows.counted, counted), counted);
        result
    }

    #[inline]
    fn count(&self, old: [usize; 2], new: [usize; 2]) {
        // If the shard has shrunk, the difference wraps, and so does the sum.
        self.totals.evictable.fetch_add(new[0].wrapping_sub(old[0]), Relaxed);
        self.totals.pinned.fetch_add(new[1].wrapping_sub(old[1]), Relaxed);
    }

    pub(super) fn collection(&self) -> Arc<Collection> {
        self.rows.read().collection.clone()
    }

    /// Whether it has a vector column.
    pub fn has_vectors(&self) -> bool {
        self.rows.read().collection.columns.iter().any(|column| matches!(column.data_type, Type::Vector(_)))
    }

    /// The memory that evicting it would free.
    pub fn evictable_bytes(&self) -> usize {
        self.rows.read().counted[0]
    }

    pub(super) fn usage(&self) -> ShardUsage {
        let rows = self.rows.read();
        let cold_rows = rows.cold.segments.iter().map(|segment| segment.live_rows as u64).sum();
        let [evictable_bytes, pinned_bytes] = rows.counted;
        let hot_rows = rows.hot.live_rows();
        ShardUsage { evictable_bytes, pinned_bytes, hot_rows, cold_rows, look_ups: self.index_runs.look_ups() }
    }

    /// The cold rows and their index, if there are any.
    #[inline]
    fn cold_index(&self, rows: &Rows) -> Option<ColdIndex> {
        (!rows.cold.segments.is_empty()).then(|| ColdIndex {
            collection: rows.collection.clone(),
            rows: rows.cold.clone(),
            runs: self.index_runs.snapshot(),
        })
    }

    /// Drops the history that is needed only to read before `horizon`. Returns whether any may be left.
    pub(super) fn trim_history(&self, horizon: Timestamp) -> bool {
        // A busy shard is not waited for: every write trims its history too.
        self.rows.try_write().is_none_or(|mut rows| {
            rows.trim_history(horizon);
            !rows.history.is_empty()
        })
    }

    /// All rows as of `tick`.
    pub fn scan(&self, tick: Timestamp) -> Result<ShardRows> {
        let rows = self.rows.read();
        let (_, limit) = rows.since(tick);
        let cold = rows.cold.segments.iter().take_while(|segment| segment.file.ids.start < limit);
        Ok(ShardRows {
            number: self.number,
            cold: cold.map(|segment| segment.slice(&rows.collection, limit)).collect(),
            hot: rows.hot.slices(limit),
            others: rows.removed_since(tick, None)?,
        })
    }

    /// The rows with these keys as of `tick`, found without a scan.
    pub fn look_up(&self, tick: Timestamp, keys: Keys) -> Result<ShardRows> {
        let rows = self.rows.read();
        let (later, limit) = rows.since(tick);
        let mut ids: Vec<_> = keys.iter().filter_map(|key| rows.index.get(key)).filter(|&id| id < limit).collect();
        ids.sort_unstable();
        ids.dedup();
        let has_all = ids.len() == keys.iter().len();
        let mut found = ShardRows { number: self.number, ..ShardRows::default() };
        if !ids.is_empty() {
            found.others.push(RowSlice::new(rows.hot.row_refs(&ids).read(0..ids.len(), &rows.collection)?, ids).into());
        }
        if !has_all {
            let keys = Arc::new(keys);
            found.cold.extend(self.cold_index(&rows).map(|cold| cold.look_up(keys.clone(), limit)));
            if later.len() > 0 {
                found.others.extend(rows.removed_since(tick, Some(&WantedKeys::new(keys)))?);
            }
        }
        Ok(found)
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        let counted = self.rows.get_mut().counted;
        self.count(counted, [0, 0]);
    }
}

/// What the shards of a collection hold in one process.
#[derive(Clone, Copy, Debug, Default)]
pub struct ShardUsage {
    /// The memory of hot rows and their index, if they can be evicted.
    pub evictable_bytes: usize,
    /// The same if they cannot.
    pub pinned_bytes: usize,
    /// How many live rows are in memory.
    pub hot_rows: u64,
    /// How many live rows are only in files.
    pub cold_rows: u64,
    /// How many keys have been looked for in the index of those.
    pub look_ups: u64,
}

impl std::ops::AddAssign for ShardUsage {
    fn add_assign(&mut self, more: Self) {
        self.evictable_bytes += more.evictable_bytes;
        self.pinned_bytes += more.pinned_bytes;
        self.hot_rows += more.hot_rows;
        self.cold_rows += more.cold_rows;
        self.look_ups += more.look_ups;
    }
}
