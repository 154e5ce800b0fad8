//! Writes and restores the vector indexes of one shard, and finds the segments that still lack one.
//!
//! An index is stored as part of a checkpoint and named after it, like any other file. So garbage collection never
//! deletes an index that is still waiting for its manifest.

use ticklane_core::Result;
use ticklane_core::catalog::Catalog;

use crate::files::{IndexFile, ShardFiles};
use crate::upload::UploadContext;
use crate::vectors::{BuiltIndex, IndexJob, IndexParams, VectorIndexes};

impl VectorIndexes {
    /// Frees the indexes that serve none of these shards' segments, and returns the job that has waited longest.
    pub fn next_job(&self, catalog: &Catalog, shards: &[ShardFiles]) -> Option<IndexJob> {
        let mut wanted = Vec::new();
        for &ShardFiles { collection, shard, ref segments, .. } in shards {
            for params in catalog.indexes(collection).filter_map(IndexParams::of) {
                for segment in segments.iter().filter(|segment| segment.is_worth_indexing()) {
                    let job = IndexJob { collection, shard, params, segment: segment.id, ids: segment.ids.clone() };
                    wanted.push((segment.file.checkpoint_id(), job));
                }
            }
        }
        wanted.sort_by_key(|(flushed_by, _)| *flushed_by);
        let wanted: Vec<_> = wanted.into_iter().map(|(_, job)| job).collect();
        self.reconcile(&wanted).cloned()
    }
}

/// Writes the indexes that `files` lacks, and updates `files` to list exactly the indexes that are in use.
pub(crate) async fn write(
    upload: &UploadContext<'_>,
    catalog: &Catalog,
    indexes: &VectorIndexes,
    files: &mut ShardFiles,
) -> Result<()> {
    files.indexes.clear();
    for BuiltIndex { job, as_of, index } in indexes.of_shard(files.collection, files.shard) {
        if index.file.stored().is_some_and(|file| upload.scrubber.is_corrupt(file)) {
            index.mark_damaged();
        }
        if as_of > upload.checkpoint.tick || !job.is_wanted(catalog) || index.is_damaged() {
            continue;
        }
        let IndexJob { collection, params, segment, ids, .. } = job;
        let file = upload.store_file(&index.file, &format!("tables/{}/indexes", collection.0), "usearch").await?;
        files.indexes.push(IndexFile { file, params, segment, ids });
    }
    Ok(())
}

/// Opens the indexes that `files` lists.
pub(crate) fn restore(indexes: &VectorIndexes, files: &ShardFiles) {
    for IndexFile { params, segment, ids, file } in files.indexes.clone() {
        indexes.open(IndexJob { collection: files.collection, shard: files.shard, params, segment, ids }, &file);
    }
}
