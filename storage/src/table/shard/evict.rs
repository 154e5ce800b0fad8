//! Makes all hot rows of a shard cold, and restores a shard with no more hot rows than the cache may hold.
//!
//! Only cold rows are in the index's runs, so a shard that fits in memory writes none. A restore loads the rows that
//! were hot, and so takes a time that follows the cache's limit and not the size of the shard.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::key::Keys;

use super::Shard;
use crate::run::RunRef;
use crate::slice::{RowId, RowSlice};
use crate::table::cold::{ColdRows, ColdSegment};
use crate::table::key_index::KeyIndex;
use crate::table::segment_file::FileSegment;
use crate::table::segments::Segments;

/// A shard as a checkpoint has it.
#[derive(Clone)]
pub struct SavedShard {
    /// The shard's collection.
    pub collection: Arc<Collection>,
    /// The shard's number.
    pub shard: usize,
    /// The id that the next row will get.
    pub next_id: RowId,
    /// All its segments, in id order.
    pub segments: Vec<ColdSegment>,
    /// The rows with lower ids were cold. No segment has ids on both sides of it.
    pub cold_end: RowId,
    /// The index has the cold rows with ids below this.
    pub indexed_end: RowId,
    /// The runs of that index.
    pub index: Vec<RunRef>,
}

impl Shard {
    /// Writes the hot rows that no file has, and their index, and frees them. Only the shard's owner may call it.
    pub fn evict(&self) -> Result<()> {
        let _changing_files = self.changing_files.lock();
        let mut changes = self.change(|rows| std::mem::take(&mut rows.index_removals));
        let rows = self.rows.read();
        let (collection, next_id, hot) = (rows.collection.clone(), rows.hot.next_id(), rows.hot.slices(RowId::MAX));
        let (mut files, unwritten) = (rows.files.clone(), rows.files_end..next_id);
        if rows.cold.segments.is_empty() {
            changes = Default::default();
            self.index_runs.clear();
        }
        rows.index.for_each(|key, id| changes.insert_key(key, id));
        drop(rows);

        self.index_runs.add(changes.delta);
        let unwritten = RowSlice::within(&hot, &unwritten).into_iter().map(Ok);
        files.extend(FileSegment::write_all(unwritten, &collection, self.number, &self.cache)?);
        let mut segments = Vec::new();
        for file in files {
            let live = RowSlice::within(&hot, &file.ids);
            let live_rows = live.iter().map(RowSlice::num_rows).sum();
            if live_rows > 0 {
                segments.push(ColdSegment { dead: file.ids_except(&live, &collection)?.into(), file, live_rows });
            }
        }
        drop(hot);
        self.index_runs.write_out()?;

        let emptied = Segments::new(next_id, &collection)?;
        // What is replaced is freed after the lock has been released.
        let _freed = self.change(|rows| {
            let cold = Arc::make_mut(&mut rows.cold);
            cold.segments.extend(segments);
            cold.end = next_id;
            if !collection.key.is_empty() {
                cold.indexed_end = next_id;
            }
            rows.files.clear();
            (rows.files_end, rows.has_changed) = (next_id, true);
            (std::mem::replace(&mut rows.hot, emptied), std::mem::take(&mut rows.index), rows.digest_index.take())
        });
        Ok(())
    }

    /// Gives a new shard the rows of a checkpoint. It must have been made with that checkpoint's index.
    pub(in crate::table) fn restore(&self, saved: SavedShard) -> Result<()> {
        let SavedShard { collection, next_id, mut segments, cold_end, indexed_end, .. } = saved;
        let hot = segments.split_off(segments.partition_point(|segment| segment.file.ids.end <= cold_end));
        self.change(|rows| {
            rows.cold = Arc::new(ColdRows { segments, end: cold_end, indexed_end });
            rows.hot.skip_to(cold_end);
        });
        for ColdSegment { file, dead, live_rows } in hot {
            let mut bytes = 0;
            for slice in (ColdSegment { file: file.clone(), dead, live_rows }).slice(&collection, RowId::MAX).load(None)
            {
                let slice = slice?;
                let slice = RowSlice::new(slice.read(None)?, slice.ids());
                bytes += slice.size_in_bytes();
                self.change(|rows| {
                    add_keys(&slice, &collection, &mut rows.index)?;
                    rows.hot.restore(slice)
                })?;
            }
            // A manifest of format 1 does not have the size of rows.
            let (ids, row_bytes) = (file.ids.clone(), bytes.div_ceil(live_rows.max(1)));
            let file =
                FileSegment::open(file.rows.clone(), ids.clone(), file.row_count, row_bytes, file.bounds.clone());
            self.change(|rows| {
                rows.files.push(file);
                rows.files_end = ids.end;
                rows.hot.skip_to(ids.end);
            });
            if self.totals.evictable.load(Relaxed) > self.cache.limits.bytes_max && self.evictable_bytes() > 0 {
                self.evict()?;
            }
        }
        self.change(|rows| {
            rows.hot.skip_to(next_id);
            (rows.files_end, rows.snapshot_next_id) = (next_id, next_id);
        });
        Ok(())
    }
}

fn add_keys(slice: &RowSlice, collection: &Collection, index: &mut KeyIndex) -> Result<()> {
    if !collection.key.is_empty() {
        for (key, id) in Keys::encode(slice.batch(), &collection.key)?.iter().zip(slice.ids()) {
            index.insert(key, key.hash(), id);
        }
    }
    Ok(())
}
