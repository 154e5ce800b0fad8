//! Stores the files of one shard, and opens them again.
//!
//! The shard decides which segments it has. This adds the files of deletes, which list the rows of those that are dead.

use std::collections::BTreeSet;
use std::sync::Arc;

use roaring::RoaringTreemap;
use ticklane_connectors::blocking;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_storage::merge_policy::first_to_merge;
use ticklane_storage::table::{ColdSegment, FileSegment, FlushedSegment, RowId, SavedShard, ShardSnapshot};
use xxhash_rust::xxh3::xxh3_64;

use crate::file_store::{CachedFiles, file_of_segment};
use crate::files::{SegmentFile, ShardFiles, StoredFile};
use crate::upload::UploadContext;
use crate::{parquet, runs};

/// A shard's segments as of a checkpoint, some of which the store may lack.
pub(crate) struct FlushedShard {
    segments: Vec<FlushedSegment>,
    /// The dead rows of those that the previous checkpoint's files of deletes do not list.
    deletes: RoaringTreemap,
}

fn is_among(segment: &FileSegment, names: &BTreeSet<String>) -> bool {
    file_of_segment(segment.rows.as_ref()).is_ok_and(|file| file.stored().is_some_and(|it| names.contains(&it.name)))
}

fn ids_within(ids: &RoaringTreemap, range: std::ops::Range<RowId>) -> RoaringTreemap {
    let mut within = RoaringTreemap::new();
    within.insert_range(range);
    within & ids
}

/// Has the shard write its new and its merged segments, locally.
pub(crate) async fn flush(
    upload: &UploadContext<'_>,
    old: &ShardFiles,
    snapshot: &Arc<ShardSnapshot>,
) -> Result<FlushedShard> {
    let names = old.segments.iter().map(|segment| &segment.file);
    let lost = names.clone().filter(|file| upload.scrubber.is_corrupt(file)).map(|file| file.name.clone()).collect();
    let has_deletes = !old.deletes.iter().any(|file| upload.scrubber.is_corrupt(file));
    let listed = names.filter(|_| has_deletes).map(|file| file.name.clone()).collect();
    let (snapshot, may_merge) = (snapshot.clone(), upload.may_merge);
    let flush = move || {
        let segments = snapshot.flush(may_merge, &|file| is_among(file, &lost))?;
        let mut deletes = RoaringTreemap::new();
        for segment in segments.iter().filter(|segment| segment.live_rows < segment.file.row_count) {
            deletes |= if is_among(&segment.file, &listed) {
                ids_within(&snapshot.removed, segment.file.ids.clone())
            } else {
                snapshot.dead_ids(segment)?
            };
        }
        Ok(FlushedShard { segments, deletes })
    };
    upload.compute(flush).await
}

/// Uploads what the store lacks, and returns all the shard's files.
pub(crate) async fn write(
    upload: &UploadContext<'_>,
    old: &ShardFiles,
    snapshot: &ShardSnapshot,
    flushed: &FlushedShard,
) -> Result<ShardFiles> {
    let folder = format!("tables/{}", snapshot.collection.id.0);
    let mut segments = Vec::new();
    for FlushedSegment { file: segment, live_rows } in &flushed.segments {
        let file =
            upload.store_file(file_of_segment(segment.rows.as_ref())?, &format!("{folder}/rows"), "parquet").await?;
        segments.push(SegmentFile {
            id: xxh3_64(file.name.as_bytes()) >> 11,
            file,
            ids: segment.ids.clone(),
            rows: segment.row_count,
            live_rows: *live_rows,
            row_bytes: segment.row_bytes,
            bounds: segment.bounds.clone(),
        });
    }
    Ok(ShardFiles {
        collection: snapshot.collection.id,
        name: snapshot.collection.name.clone(),
        shard: snapshot.shard,
        next_id: snapshot.next_id,
        deletes: write_deletes(upload, old, snapshot, flushed.deletes.clone(), &segments).await?,
        segments,
        indexes: old.indexes.clone(),
        cold_end: snapshot.cold.end,
        indexed_end: snapshot.cold.indexed_end,
        keys: runs::write(upload, &format!("{folder}/keys"), &snapshot.index).await?,
    })
}

/// Writes the `ids` of further rows that have been removed from `segments`, and returns all the shard's delete files.
async fn write_deletes(
    upload: &UploadContext<'_>,
    old: &ShardFiles,
    snapshot: &ShardSnapshot,
    mut ids: RoaringTreemap,
    segments: &[SegmentFile],
) -> Result<Vec<StoredFile>> {
    // A delete matters only to a segment that has dead rows, and that was stored no later than the delete.
    let concerned = |deletes: &StoredFile| {
        let deleted_by = deletes.checkpoint_id();
        segments
            .iter()
            .filter(move |segment| segment.live_rows < segment.rows && segment.file.checkpoint_id() <= deleted_by)
    };
    let mut files = old.deletes.clone();
    files.retain(|file| !upload.scrubber.is_corrupt(file) && concerned(file).next().is_some());
    if upload.may_merge
        && let Some(first) = first_to_merge(files.iter().map(|file| file.bytes))
    {
        for file in files.split_off(first) {
            let older = read_deletes(upload.store, &file).await?;
            for segment in concerned(&file) {
                ids |= ids_within(&older, segment.ids.clone());
            }
        }
    }
    if !ids.is_empty() {
        let shard = snapshot.shard;
        let folder = format!("tables/{}/deletes", snapshot.collection.id.0);
        let name = upload.checkpoint.file_name(&folder, format!("{shard}.parquet"));
        files.push(upload.put(name, move || parquet::encode_deletes(shard, &ids)).await?);
    }
    Ok(files)
}

async fn read_deletes(store: &dyn ObjectStore, file: &StoredFile) -> Result<RoaringTreemap> {
    let bytes = file.get(store).await?;
    blocking(move || parquet::decode_deletes(bytes)).await.map_err(|error| error.at(&file.name))
}

/// Opens the files of a shard. It reads only its deletes.
pub(crate) async fn open(
    store: &dyn ObjectStore,
    cached: &CachedFiles,
    collection: Arc<Collection>,
    files: &ShardFiles,
) -> Result<SavedShard> {
    let mut deleted = RoaringTreemap::new();
    for file in &files.deletes {
        deleted |= read_deletes(store, file).await?;
    }
    let open_segment = |SegmentFile { file, ids, rows, live_rows, row_bytes, bounds, .. }: &SegmentFile| ColdSegment {
        file: FileSegment::open(
            cached.segment(cached.cache.open(file)),
            ids.clone(),
            *rows,
            *row_bytes,
            bounds.clone(),
        ),
        dead: ids_within(&deleted, ids.clone()).into(),
        live_rows: *live_rows,
    };
    Ok(SavedShard {
        collection,
        shard: files.shard,
        next_id: files.next_id,
        segments: files.segments.iter().map(open_segment).collect(),
        cold_end: files.cold_end,
        indexed_end: files.indexed_end,
        index: runs::open(&cached.cache, &files.keys),
    })
}
