//! Saves and restores the indexes of one shard.
//!
//! An index is stored with a checkpoint and under its stamp, like any other file. So clean-up never meets one
//! that is still waiting for its manifest.

use ticklane_connectors::blocking;
use ticklane_connectors::objects::Objects;
use ticklane_core::catalog::Catalog;
use ticklane_core::message::packed;
use ticklane_core::{ErrorKind, Result, Timestamp};
use xxhash_rust::xxh3::xxh3_64;

use super::writer::UploadContext;
use super::{IndexFile, ShardFiles};
use crate::vectors::{BuiltIndex, Hnsw, Indexes, Job};

/// Writes the indexes that `files` lacks, and makes it name those that are in use and no others.
pub(super) async fn save(
    upload: &UploadContext<'_>,
    catalog: &Catalog,
    indexes: &Indexes,
    files: &mut ShardFiles,
) -> Result<()> {
    let old = std::mem::take(&mut files.indexes);
    for BuiltIndex { job, as_of, hnsw } in indexes.of_shard(files.collection, files.shard) {
        if as_of > upload.stamp.tick || !job.is_wanted(catalog) {
            continue;
        }
        let Job { collection, shard, recipe, segment, ids } = job;
        let file = match old.iter().find(|old| (old.recipe, old.segment) == (recipe, segment)) {
            Some(old) => old.file.clone(),
            None => {
                let rest = format!("{shard}-{segment}-{:016x}.usearch", xxh3_64(&packed(&recipe)?));
                upload
                    .put(upload.stamp.name(&format!("tables/{}/indexes", collection.0), rest), move || hnsw.encode())
                    .await?
            }
        };
        files.indexes.push(IndexFile { file, recipe, segment, ids });
    }
    Ok(())
}

/// Loads the indexes that `files` names. One that is damaged is struck from it, to be built again.
pub(super) async fn restore(store: &dyn Objects, indexes: &Indexes, files: &mut ShardFiles) -> Result<()> {
    for stored in std::mem::take(&mut files.indexes) {
        let IndexFile { recipe, segment, ids, file } = stored.clone();
        let read = async {
            let bytes = file.get(store).await?;
            blocking(move || Hnsw::decode(recipe, &bytes)).await
        };
        match read.await {
            Ok(hnsw) => {
                indexes.add(
                    Job { collection: files.collection, shard: files.shard, recipe, segment, ids },
                    Timestamp::MIN,
                    hnsw,
                );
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
