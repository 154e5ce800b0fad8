//! Saves and restores one shard.
//!
//! New rows become a new segment, and removed ones a file of deletes. A segment is written again once half
//! of it is dead, and small ones merge. Both are written from memory, so neither reads the store.

use std::ops::Range;
use std::sync::Arc;

use ticklane_connectors::blocking;
use ticklane_connectors::objects::Objects;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use xxhash_rust::xxh3::xxh3_64;

use super::writer::UploadContext;
use super::{File, SegmentFile, ShardFiles, first_to_merge, parquet};
use crate::table::{Image, RowId, Slice};

const SEGMENT_BYTES_MAX: usize = 32 << 20;
/// A segment of this size is sealed: it no longer grows by merging.
const SEALED_BYTES: usize = SEGMENT_BYTES_MAX / 4;

/// The live rows of a range of ids, and the file that has them unless they are to be written.
struct Run {
    ids: Range<RowId>,
    slices: Vec<Slice>,
    rows: usize,
    bytes: usize,
    kept: Option<SegmentFile>,
}

impl Run {
    fn new(all: &[Slice], ids: Range<RowId>) -> Self {
        let slices = Slice::within(all, &ids);
        let (rows, bytes) = (slices.iter().map(Slice::count).sum(), slices.iter().map(Slice::size_in_bytes).sum());
        Self { ids, slices, rows, bytes, kept: None }
    }
}

fn plan(old: &ShardFiles, image: &Image, may_merge: bool) -> Vec<Run> {
    let mut runs = Vec::<Run>::new();
    for segment in &old.segments {
        let mut run = Run::new(&image.slices, segment.ids.clone());
        if !may_merge || run.rows * 2 > segment.rows {
            run.kept = Some(SegmentFile { living: run.rows, ..segment.clone() });
        } else if let Some(before) = runs.last_mut().filter(|before| before.bytes <= SEALED_BYTES.min(2 * run.bytes)) {
            // Or a table that is emptied from its old end would leave a trail of tiny files.
            before.kept = None;
        }
        runs.extend((run.rows > 0).then_some(run));
    }
    runs.extend(Some(Run::new(&image.slices, old.next_id..image.next_id)).filter(|new| new.rows > 0));

    let growing = runs.iter().rposition(|run| run.bytes >= SEALED_BYTES).map_or(0, |sealed| sealed + 1);
    if let Some(first) = first_to_merge(runs[growing..].iter().map(|run| run.bytes as u64)).filter(|_| may_merge) {
        runs[growing + first..].iter_mut().for_each(|run| run.kept = None);
    }
    runs
}

/// Cuts neighbouring runs into segments of bounded size.
fn cut(runs: &[Run]) -> Vec<(Range<RowId>, Vec<Slice>)> {
    let (mut segments, mut room) = (Vec::<(Range<RowId>, Vec<Slice>)>::new(), 0_usize);
    for (run, slice) in runs.iter().flat_map(|run| run.slices.iter().map(move |slice| (run, slice))) {
        if room == 0 {
            segments.push((slice.span(), Vec::new()));
            room = SEGMENT_BYTES_MAX;
        }
        if let Some((ids, slices)) = segments.last_mut() {
            ids.end = slice.span().end.min(run.ids.end);
            slices.push(slice.clone());
        }
        room = room.saturating_sub(slice.size_in_bytes());
    }
    segments
}

/// Writes what `old` lacks of `image`, and gives all the files of the shard.
pub(super) async fn save(upload: &UploadContext<'_>, old: &ShardFiles, image: &Image) -> Result<ShardFiles> {
    let (collection, shard) = (&image.collection, image.shard);
    let mut segments = Vec::new();
    for runs in plan(old, image, upload.may_merge).chunk_by(|a, b| a.kept.is_none() && b.kept.is_none()) {
        if let Some(kept) = &runs[0].kept {
            segments.push(kept.clone());
            continue;
        }
        for (ids, slices) in cut(runs) {
            let name = upload
                .stamp
                .name(&format!("tables/{}/rows", collection.id.0), format!("{shard}-{}.parquet", ids.start));
            let (schema, rows) = (collection.schema().clone(), slices.iter().map(Slice::count).sum());
            let file = upload.put(name, move || parquet::write_segment(&schema, shard, &slices)).await?;
            segments.push(SegmentFile { id: xxh3_64(file.name.as_bytes()) >> 11, file, ids, rows, living: rows });
        }
    }
    let deletes = save_deletes(upload, old, image, &segments).await?;
    let (name, indexes) = (collection.name.clone(), old.indexes.clone());
    Ok(ShardFiles { collection: collection.id, name, shard, next_id: image.next_id, segments, deletes, indexes })
}

async fn save_deletes(
    upload: &UploadContext<'_>,
    old: &ShardFiles,
    image: &Image,
    segments: &[SegmentFile],
) -> Result<Vec<File>> {
    // A delete matters only to a segment that was written before it.
    let written: Vec<_> = segments.iter().map(|segment| segment.file.stamp()).collect();
    let matters = |id: &RowId, deleted| {
        let place = segments.partition_point(|segment| segment.ids.end <= *id);
        segments.get(place).is_some_and(|segment| segment.ids.start <= *id && written[place] < deleted)
    };
    let mut files = old.deletes.clone();
    files.retain(|file| written.iter().any(|&segment| segment < file.stamp()));
    let mut ids: Vec<_> = image.removed.iter().copied().filter(|id| matters(id, upload.stamp)).collect();

    if let Some(first) = first_to_merge(files.iter().map(|file| file.bytes)).filter(|_| upload.may_merge) {
        for file in files.split_off(first) {
            let deleted = file.stamp();
            ids.extend(read_deletes(upload.store, &file).await?.into_iter().filter(|id| matters(id, deleted)));
        }
    }
    if !ids.is_empty() {
        let shard = image.shard;
        let name = upload.stamp.name(&format!("tables/{}/deletes", image.collection.id.0), format!("{shard}.parquet"));
        files.push(upload.put(name, move || parquet::write_deletes(shard, ids)).await?);
    }
    Ok(files)
}

async fn read_deletes(store: &dyn Objects, file: &File) -> Result<Vec<RowId>> {
    let bytes = file.get(store).await?;
    blocking(move || parquet::read_deletes(bytes)).await.map_err(|error| error.at(&file.name))
}

pub(super) async fn restore(store: &dyn Objects, collection: Arc<Collection>, files: &ShardFiles) -> Result<Image> {
    let mut deleted = Vec::new();
    for file in &files.deletes {
        deleted.extend(read_deletes(store, file).await?);
    }
    deleted.sort();
    let (deleted, mut slices) = (Arc::new(deleted), Vec::new());
    for SegmentFile { file, .. } in &files.segments {
        let (bytes, collection, deleted) = (file.get(store).await?, collection.clone(), deleted.clone());
        let read = blocking(move || parquet::read_segment(bytes, &collection, &deleted)).await;
        slices.extend(read.map_err(|error| error.at(&file.name))?);
    }
    Ok(Image { collection, shard: files.shard, next_id: files.next_id, slices, removed: Vec::new() })
}
