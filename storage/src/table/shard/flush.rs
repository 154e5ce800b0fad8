//! Gives a checkpoint the files of a shard, while the shard goes on.
//!
//! New rows become new files. A file is rewritten once half of it is dead, and small files merge. The shard then takes
//! the new files over, unless an eviction has got in between: it keeps its own in that case, and the next checkpoint lists those.

use std::ops::Range;
use std::sync::Arc;

use roaring::RoaringTreemap;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;

use super::Shard;
use super::evict::SavedShard;
use crate::merge_policy::first_to_merge;
use crate::run::RunsSnapshot;
use crate::slice::{RowId, RowSlice};
use crate::table::cold::{ColdRows, ColdSegment};
use crate::table::lazy_slice::LazySlice;
use crate::table::segment_file::FileSegment;

/// A shard as of a checkpoint's tick.
pub struct ShardSnapshot {
    /// The shard's collection.
    pub collection: Arc<Collection>,
    /// The shard's number.
    pub shard: usize,
    /// The id that the next row will get.
    pub next_id: RowId,
    /// Its cold rows.
    pub cold: Arc<ColdRows>,
    /// The runs of their index.
    pub index: RunsSnapshot,
    /// The ids of the rows that the previous snapshot had, and this one lacks.
    pub removed: RoaringTreemap,
    /// Whether its rows or its files differ from those of the previous snapshot.
    pub has_changed: bool,
    source: Arc<Shard>,
    hot: Vec<RowSlice>,
    files: Vec<Arc<FileSegment>>,
    files_end: RowId,
}

/// One file of a checkpoint.
pub struct FlushedSegment {
    /// The file.
    pub file: Arc<FileSegment>,
    /// How many of its rows are live.
    pub live_rows: usize,
}

/// The live rows in a range of ids.
struct Extent {
    ids: Range<RowId>,
    slices: Vec<LazySlice>,
    is_cold: bool,
    rows: usize,
    bytes: usize,
    /// The file that has the rows, or `None` if they are to be written.
    kept: Option<Arc<FileSegment>>,
}

impl Shard {
    /// The shard as it is now, and what has changed since the last call.
    pub(in crate::table) fn take_snapshot(self: &Arc<Self>) -> ShardSnapshot {
        let mut rows = self.rows.write();
        rows.snapshot_next_id = rows.hot.next_id();
        // An eviction that is under way has added its run, but not yet its rows.
        if rows.cold.segments.is_empty() && self.changing_files.try_lock().is_some() {
            self.index_runs.clear();
        }
        ShardSnapshot {
            collection: rows.collection.clone(),
            shard: self.number,
            next_id: rows.hot.next_id(),
            cold: rows.cold.clone(),
            index: self.index_runs.snapshot(),
            removed: std::mem::take(rows.removed_since_snapshot.all()),
            has_changed: std::mem::take(&mut rows.has_changed),
            source: self.clone(),
            hot: rows.hot.slices(RowId::MAX),
            files: rows.files.clone(),
            files_end: rows.files_end,
        }
    }

    /// Lets go of the files of its hot rows. Only checkpoints need those, and none lists a shard that has been dropped.
    pub(in crate::table) fn release_hot_files(&self) {
        let _changing_files = self.changing_files.lock();
        let mut rows = self.rows.write();
        rows.files.clear();
        rows.files_end = rows.cold.end;
    }

    /// Takes `files` in place of those that it has in a range of ids. They have the rows that were live in `snapshot`.
    fn install(&self, snapshot: &ShardSnapshot, ids: &Range<RowId>, files: &[Arc<FileSegment>]) {
        let _changing_files = self.changing_files.lock();
        let mut rows = self.rows.write();
        let is_replaced = |file: &FileSegment| ids.start <= file.ids.start && file.ids.end <= ids.end;
        let overlaps = |file: &FileSegment| ids.start < file.ids.end && file.ids.start < ids.end;
        let mut own_files = rows.cold.segments.iter().map(|segment| &segment.file).chain(&rows.files);
        if own_files.any(|file| overlaps(file) && !is_replaced(file)) {
            return;
        }
        if ids.start >= rows.cold.end {
            rows.files.retain(|file| !is_replaced(file));
            let position = rows.files.partition_point(|file| file.ids.end <= ids.start);
            rows.files.splice(position..position, files.iter().cloned());
            rows.files_end = rows.files_end.max(ids.end);
        } else if ids.end <= snapshot.files_end && ids.end <= rows.cold.end {
            let removed = rows.removed_since_snapshot.all();
            let segments: Vec<_> = files.iter().map(|file| with_dead_rows(file, removed)).collect();
            let cold = &mut Arc::make_mut(&mut rows.cold).segments;
            cold.retain(|segment| !is_replaced(&segment.file));
            let position = cold.partition_point(|segment| segment.file.ids.end <= ids.start);
            cold.splice(position..position, segments.into_iter().filter(|segment| segment.live_rows > 0));
        }
    }
}

/// A file, of whose rows those that are among `removed` are dead.
fn with_dead_rows(file: &Arc<FileSegment>, removed: &RoaringTreemap) -> ColdSegment {
    let mut dead = RoaringTreemap::new();
    dead.insert_range(file.ids.clone());
    dead &= removed;
    ColdSegment { file: file.clone(), live_rows: file.row_count - dead.len() as usize, dead: dead.into() }
}

impl ShardSnapshot {
    /// Writes what no file has, and returns all the shard's files in id order. Older files are rewritten if they are
    /// `is_lost` and their rows are in memory, or if there is time to.
    pub fn flush(&self, may_merge: bool, is_lost: &dyn Fn(&FileSegment) -> bool) -> Result<Vec<FlushedSegment>> {
        let mut flushed = Vec::new();
        let are_written_together =
            |a: &Extent, b: &Extent| a.kept.is_none() && b.kept.is_none() && a.is_cold == b.is_cold;
        for extents in self.plan(may_merge, is_lost).chunk_by(are_written_together) {
            if let Some(file) = &extents[0].kept {
                flushed.push(FlushedSegment { file: file.clone(), live_rows: extents[0].rows });
                continue;
            }
            let slices = LazySlice::load_all(extents.iter().flat_map(|extent| extent.slices.clone()).collect());
            let files = FileSegment::write_all(slices, &self.collection, self.shard, &self.source.cache)?;
            self.source.install(self, &(extents[0].ids.start..extents[extents.len() - 1].ids.end), &files);
            flushed.extend(files.into_iter().map(|file| FlushedSegment { live_rows: file.row_count, file }));
        }
        Ok(flushed)
    }

    /// The ids of the dead rows in a file that [`flush`](Self::flush) has returned.
    pub fn dead_ids(&self, FlushedSegment { file, live_rows }: &FlushedSegment) -> Result<RoaringTreemap> {
        match self.cold.segment_of(file.ids.start) {
            _ if *live_rows == file.row_count => Ok(RoaringTreemap::new()),
            Some(index) => Ok(RoaringTreemap::clone(&self.cold.segments[index].dead)),
            None => file.ids_except(&RowSlice::within(&self.hot, &file.ids), &self.collection),
        }
    }

    /// Flushes it, and returns what a restore needs. It is for tests, which keep a checkpoint in memory.
    pub fn to_saved(&self) -> Result<SavedShard> {
        let with_dead_ids = |flushed: FlushedSegment| {
            Ok(ColdSegment { dead: self.dead_ids(&flushed)?.into(), file: flushed.file, live_rows: flushed.live_rows })
        };
        Ok(SavedShard {
            collection: self.collection.clone(),
            shard: self.shard,
            next_id: self.next_id,
            segments: self.flush(true, &|_| false)?.into_iter().map(with_dead_ids).collect::<Result<_>>()?,
            cold_end: self.cold.end,
            indexed_end: self.cold.indexed_end,
            index: self.index.to_vec(),
        })
    }

    fn hot_extent(&self, ids: Range<RowId>, kept: Option<Arc<FileSegment>>) -> Extent {
        let slices = RowSlice::within(&self.hot, &ids);
        let rows = slices.iter().map(RowSlice::num_rows).sum();
        let bytes = slices.iter().map(RowSlice::size_in_bytes).sum();
        Extent { ids, slices: slices.into_iter().map(LazySlice::from).collect(), is_cold: false, rows, bytes, kept }
    }

    /// Divides the rows into extents, and decides which of those keep their files.
    fn plan(&self, may_merge: bool, is_lost: &dyn Fn(&FileSegment) -> bool) -> Vec<Extent> {
        let cold = self.cold.segments.iter().map(|segment| Extent {
            ids: segment.file.ids.clone(),
            slices: vec![segment.slice(&self.collection, RowId::MAX)],
            is_cold: true,
            rows: segment.live_rows,
            bytes: segment.live_rows * segment.file.row_bytes,
            kept: Some(segment.file.clone()),
        });
        let hot = self.files.iter().map(|file| self.hot_extent(file.ids.clone(), Some(file.clone())));
        let new = Some(self.hot_extent(self.files_end..self.next_id, None)).filter(|new| new.rows > 0);
        // A file of this size no longer grows by merging.
        let sealed_bytes = self.source.cache.limits.file_bytes_max / 4;
        let can_read = |extent: &Extent| !(extent.is_cold && extent.kept.as_deref().is_some_and(is_lost));

        let mut extents = Vec::<Extent>::new();
        for mut extent in cold.chain(hot).chain(new) {
            let is_due =
                |file: &Arc<FileSegment>| is_lost(file) || extent.rows * 2 <= file.row_count * usize::from(may_merge);
            if extent.kept.as_ref().is_some_and(is_due) && can_read(&extent) {
                extent.kept = None;
                // Otherwise a table whose oldest rows are deleted would leave many tiny files.
                let joins = |before: &&mut Extent| {
                    before.bytes <= sealed_bytes.min(2 * extent.bytes)
                        && before.is_cold == extent.is_cold
                        && can_read(before)
                };
                if let Some(before) = extents.last_mut().filter(joins) {
                    before.kept = None;
                }
            }
            extents.push(extent);
        }
        let is_growing = |extent: &Extent| extent.bytes < sealed_bytes && can_read(extent);
        for growing in
            extents.chunk_by_mut(|a, b| may_merge && a.is_cold == b.is_cold && is_growing(a) && is_growing(b))
        {
            let first = first_to_merge(growing.iter().map(|extent| extent.bytes as u64)).unwrap_or(growing.len());
            for extent in &mut growing[first..] {
                extent.kept = None;
            }
        }
        extents
    }
}
