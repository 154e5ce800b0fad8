//! Writes and restores the vector indexes of one shard, and finds the segments that still lack one.
//!
//! An index is stored as part of a checkpoint and named after it, like any other file. So garbage collection never
//! deletes an index that is still waiting for its manifest.

use ticklane_connectors::blocking;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::catalog::Catalog;
use ticklane_core::message::to_msgpack;
use ticklane_core::{ErrorKind, Result, Timestamp};
use xxhash_rust::xxh3::xxh3_64;

use crate::files::{IndexFile, ShardFiles};
use crate::upload::UploadContext;
use crate::vectors::{BuiltIndex, Hnsw, IndexJob, IndexParams, VectorIndexes};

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
    let old = std::mem::take(&mut files.indexes);
    for BuiltIndex { job, as_of, hnsw } in indexes.of_shard(files.collection, files.shard) {
        if as_of > upload.checkpoint.tick || !job.is_wanted(catalog) {
            continue;
        }
        let IndexJob { collection, shard, params, segment, ids } = job;
        let stored = old.iter().find(|old| old.params == params && old.segment == segment);
        let file = match stored.filter(|old| !upload.scrubber.is_corrupt(&old.file)) {
            Some(old) => old.file.clone(),
            None => {
                let folder = format!("tables/{}/indexes", collection.0);
                let rest = format!("{shard}-{segment}-{:016x}.usearch", xxh3_64(&to_msgpack(&params)?));
                upload.put(upload.checkpoint.file_name(&folder, rest), move || hnsw.encode()).await?
            }
        };
        files.indexes.push(IndexFile { file, params, segment, ids });
    }
    Ok(())
}

/// Loads the indexes that `files` lists. A damaged one is removed from the list, so that it is built again.
pub(crate) async fn restore(store: &dyn ObjectStore, indexes: &VectorIndexes, files: &mut ShardFiles) -> Result<()> {
    for stored in std::mem::take(&mut files.indexes) {
        let IndexFile { params, segment, ids, file } = stored.clone();
        let read = async {
            let bytes = file.get(store).await?;
            blocking(move || Hnsw::decode(params, &bytes)).await
        };
        match read.await {
            Ok(hnsw) => {
                let job = IndexJob { collection: files.collection, shard: files.shard, params, segment, ids };
                indexes.add(job, Timestamp::MIN, hnsw);
                files.indexes.push(stored);
            }
            Err(error) if error.kind() == ErrorKind::Damaged => {
                tracing::warn!("the index in {} is missing or damaged, and is built again", file.name);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
