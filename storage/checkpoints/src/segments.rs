//! Writes and restores the rows of one shard.
//!
//! New rows become a new segment, and removed ones a file of deletes. A segment is rewritten once half of it is dead,
//! and small segments merge. Both are written from memory, so neither reads the store. So is a segment whose file, or
//! whose deletes, are corrupt.

use std::ops::Range;
use std::sync::Arc;

use ticklane_connectors::blocking;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_storage::table::{AddedColumns, RowId, RowSlice, ShardSnapshot};
use xxhash_rust::xxh3::xxh3_64;

use crate::files::{SegmentFile, ShardFiles, StoredFile};
use crate::merge_policy::first_to_merge;
use crate::parquet;
use crate::upload::UploadContext;

const SEGMENT_BYTES_MAX: usize = 32 << 20;
/// A segment of this size is sealed: it no longer grows by merging.
const SEALED_BYTES: usize = SEGMENT_BYTES_MAX / 4;

/// The live rows in a range of ids.
struct Run {
    ids: Range<RowId>,
    slices: Vec<RowSlice>,
    rows: usize,
    bytes: usize,
    /// The existing file that has the rows, or `None` if they are to be written.
    reused: Option<SegmentFile>,
}

impl Run {
    fn new(all: &[RowSlice], ids: Range<RowId>) -> Self {
        let slices = RowSlice::within(all, &ids);
        let rows = slices.iter().map(RowSlice::num_rows).sum();
        let bytes = slices.iter().map(RowSlice::size_in_bytes).sum();
        Self { ids, slices, rows, bytes, reused: None }
    }
}

/// Divides the snapshot's rows into runs, and decides which of them keep their files.
fn plan(upload: &UploadContext<'_>, old: &ShardFiles, snapshot: &ShardSnapshot) -> Vec<Run> {
    let UploadContext { may_merge, scrubber, .. } = *upload;
    let has_lost_deletes = old.deletes.iter().any(|file| scrubber.is_corrupt(file));
    let mut runs = Vec::<Run>::new();
    for segment in &old.segments {
        let mut run = Run::new(&snapshot.slices, segment.ids.clone());
        let is_unusable = scrubber.is_corrupt(&segment.file) || (has_lost_deletes && run.rows < segment.rows);
        let is_half_dead = may_merge && run.rows * 2 <= segment.rows;
        if !is_unusable && !is_half_dead {
            run.reused = Some(SegmentFile { live_rows: run.rows, ..segment.clone() });
        } else if let Some(before) = runs.last_mut().filter(|before| before.bytes <= SEALED_BYTES.min(2 * run.bytes)) {
            // Merge with the previous run. Otherwise a table whose oldest rows are deleted would leave many tiny files.
            before.reused = None;
        }
        if run.rows > 0 {
            runs.push(run);
        }
    }
    let new = Run::new(&snapshot.slices, old.next_id..snapshot.next_id);
    if new.rows > 0 {
        runs.push(new);
    }

    let growing = runs.iter().rposition(|run| run.bytes >= SEALED_BYTES).map_or(0, |sealed| sealed + 1);
    if may_merge && let Some(first) = first_to_merge(runs[growing..].iter().map(|run| run.bytes as u64)) {
        for run in &mut runs[growing + first..] {
            run.reused = None;
        }
    }
    runs
}

/// The rows of a segment file that is to be written.
struct NewSegment {
    ids: Range<RowId>,
    slices: Vec<RowSlice>,
}

/// Splits neighbouring runs into segments of bounded size.
fn split_into_segments(runs: &[Run]) -> Vec<NewSegment> {
    let mut segments = Vec::new();
    let mut room = 0_usize;
    for run in runs {
        for slice in &run.slices {
            if room == 0 {
                segments.push(NewSegment { ids: slice.id_range(), slices: Vec::new() });
                room = SEGMENT_BYTES_MAX;
            }
            if let Some(segment) = segments.last_mut() {
                segment.ids.end = slice.id_range().end.min(run.ids.end);
                segment.slices.push(slice.clone());
            }
            room = room.saturating_sub(slice.size_in_bytes());
        }
    }
    segments
}

/// Writes what the files `old` lack of `snapshot`, and returns all the shard's files.
pub(crate) async fn write(
    upload: &UploadContext<'_>,
    old: &ShardFiles,
    snapshot: &ShardSnapshot,
) -> Result<ShardFiles> {
    let mut segments = Vec::new();
    for runs in plan(upload, old, snapshot).chunk_by(|a, b| a.reused.is_none() && b.reused.is_none()) {
        if let Some(reused) = &runs[0].reused {
            segments.push(reused.clone());
            continue;
        }
        for segment in split_into_segments(runs) {
            segments.push(write_segment(upload, snapshot, segment).await?);
        }
    }
    let deletes = write_deletes(upload, old, snapshot, &segments).await?;
    Ok(ShardFiles {
        collection: snapshot.collection.id,
        name: snapshot.collection.name.clone(),
        shard: snapshot.shard,
        next_id: snapshot.next_id,
        segments,
        deletes,
        indexes: old.indexes.clone(),
    })
}

async fn write_segment(
    upload: &UploadContext<'_>,
    snapshot: &ShardSnapshot,
    segment: NewSegment,
) -> Result<SegmentFile> {
    let NewSegment { ids, slices } = segment;
    let shard = snapshot.shard;
    let schema = snapshot.collection.schema().clone();
    let rows = slices.iter().map(RowSlice::num_rows).sum();
    let folder = format!("tables/{}/rows", snapshot.collection.id.0);
    let name = upload.checkpoint.file_name(&folder, format!("{shard}-{}.parquet", ids.start));
    let file = upload.put(name, move || parquet::encode_segment(&schema, shard, &slices)).await?;
    Ok(SegmentFile { id: xxh3_64(file.name.as_bytes()) >> 11, file, ids, rows, live_rows: rows })
}

/// Writes the ids of the rows that have been removed from `segments`, and returns all the shard's delete files.
async fn write_deletes(
    upload: &UploadContext<'_>,
    old: &ShardFiles,
    snapshot: &ShardSnapshot,
    segments: &[SegmentFile],
) -> Result<Vec<StoredFile>> {
    // A delete matters only to a segment that was written before it.
    let written_by: Vec<_> = segments.iter().map(|segment| segment.file.checkpoint_id()).collect();
    let is_needed = |id: &RowId, deleted_by| {
        let index = segments.partition_point(|segment| segment.ids.end <= *id);
        segments.get(index).is_some_and(|segment| segment.ids.start <= *id && written_by[index] < deleted_by)
    };
    let mut files = old.deletes.clone();
    files.retain(|file| !upload.scrubber.is_corrupt(file));
    files.retain(|file| written_by.iter().any(|&segment| segment < file.checkpoint_id()));
    let mut ids: Vec<_> = snapshot.removed.iter().copied().filter(|id| is_needed(id, upload.checkpoint)).collect();

    if upload.may_merge
        && let Some(first) = first_to_merge(files.iter().map(|file| file.bytes))
    {
        for file in files.split_off(first) {
            let deleted_by = file.checkpoint_id();
            ids.extend(read_deletes(upload.store, &file).await?.into_iter().filter(|id| is_needed(id, deleted_by)));
        }
    }
    if !ids.is_empty() {
        let shard = snapshot.shard;
        let name = upload
            .checkpoint
            .file_name(&format!("tables/{}/deletes", snapshot.collection.id.0), format!("{shard}.parquet"));
        files.push(upload.put(name, move || parquet::encode_deletes(shard, ids)).await?);
    }
    Ok(files)
}

async fn read_deletes(store: &dyn ObjectStore, file: &StoredFile) -> Result<Vec<RowId>> {
    let bytes = file.get(store).await?;
    blocking(move || parquet::decode_deletes(bytes)).await.map_err(|error| error.at(&file.name))
}

pub(crate) async fn restore(
    store: &dyn ObjectStore,
    collection: Arc<Collection>,
    files: &ShardFiles,
) -> Result<ShardSnapshot> {
    let mut deleted = Vec::new();
    for file in &files.deletes {
        deleted.extend(read_deletes(store, file).await?);
    }
    deleted.sort();
    let deleted = Arc::new(deleted);
    let added = AddedColumns::new(&collection)?;
    let mut slices = Vec::new();
    for SegmentFile { file, .. } in &files.segments {
        let bytes = file.get(store).await?;
        let collection = collection.clone();
        let added = added.clone();
        let deleted = deleted.clone();
        let read = blocking(move || parquet::decode_segment(bytes, &collection, &added, &deleted)).await;
        slices.extend(read.map_err(|error| error.at(&file.name))?);
    }
    Ok(ShardSnapshot {
        collection,
        shard: files.shard,
        next_id: files.next_id,
        slices,
        removed: Vec::new(),
        has_changed: false,
    })
}
