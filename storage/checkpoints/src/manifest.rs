//! The manifest of a checkpoint, and the garbage collection that follows its commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::catalog::Edit;
use ticklane_core::protocol::ReplayPoint;
use ticklane_core::{Result, Timestamp, bail, err};

use crate::files::{CheckpointFiles, CheckpointId, StoredFile};
use crate::versioned::decode_versioned;

const FORMAT: u32 = 2;
const FOLDER: &str = "manifests";
const CONCURRENT_DELETES: usize = 8;

/// Describes the whole state as of one tick. It is stored as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    /// The version of the manifest's format.
    format: u32,
    /// The generation that wrote it.
    pub generation: u64,
    /// Its tick, the catalog, the sources' positions, and where the replay starts.
    #[serde(rename = "bookmark")]
    pub replay_point: ReplayPoint,
    /// The files of all workers.
    pub files: CheckpointFiles,
}

impl Manifest {
    /// A manifest of all workers' files as of the replay point's tick.
    pub fn new(generation: u64, replay_point: ReplayPoint, files: CheckpointFiles) -> Self {
        Self { format: FORMAT, generation, replay_point, files }
    }

    /// Reads a committed manifest. With no file, it returns the empty state before a cluster's first tick.
    pub async fn read(store: &dyn ObjectStore, file: Option<&StoredFile>, cluster: u64) -> Result<Self> {
        match file {
            Some(file) => Self::decode(&file.name, &file.get(store).await?),
            None => Ok(Self::new(0, ReplayPoint::start(cluster), CheckpointFiles::default())),
        }
    }

    /// The newest manifest in the store, for a reader of the log. Its tick is committed, though the checkpoint may not
    /// be.
    pub async fn newest(store: &dyn ObjectStore) -> Result<Option<Self>> {
        let Some(name) =
            store.list(FOLDER).await?.into_iter().rfind(|name| CheckpointId::from_file_name(name).is_some())
        else {
            return Ok(None);
        };
        Self::decode(&name, &store.get(&name).await?).map(Some)
    }

    /// The latest tick that the store has a manifest of, whether that manifest can be read or not.
    pub async fn latest_tick(store: &dyn ObjectStore) -> Result<Option<Timestamp>> {
        let names = store.list(FOLDER).await?;
        Ok(names.iter().filter_map(|name| CheckpointId::from_file_name(name)).map(|id| id.tick).max())
    }

    pub(crate) fn decode(name: &str, bytes: &[u8]) -> Result<Self> {
        decode_versioned(name, bytes, FORMAT)
    }

    /// Each of the checkpoint's files once, ordered by name.
    pub fn distinct_files(&self) -> Vec<StoredFile> {
        let by_name: BTreeMap<_, _> = self.files.files().map(|file| (&file.name, file)).collect();
        by_name.into_values().cloned().collect()
    }

    /// Makes the checkpoint the start of another cluster's empty log, without the collections that `drops` drop.
    pub fn rebase(&mut self, cluster: u64, drops: &[Edit]) {
        self.replay_point.rebase(cluster);
        self.files.retained.clear();
        for edit in drops {
            Arc::make_mut(&mut self.replay_point.catalog).apply(edit);
        }
        self.files.shards.retain(|shard| self.replay_point.catalog.by_id(shard.collection).is_some());
    }

    fn id(&self) -> CheckpointId {
        CheckpointId { generation: self.generation, tick: self.replay_point.tick() }
    }

    fn name(&self) -> String {
        self.id().file_name(FOLDER, "manifest.json")
    }

    /// Stores the manifest, ready to be committed. Returns its file, and the files that are garbage once it has
    /// committed.
    ///
    /// Garbage is what neither this manifest nor `previous` lists or retains, and what no later checkpoint has written. Each of a
    /// worker's checkpoints lists only new files and those that its last listed or retained, so no later manifest can list such a file again.
    pub async fn write(&self, store: &dyn ObjectStore, previous: &Self) -> Result<(StoredFile, Vec<String>)> {
        let mut stored: BTreeSet<_> = store.list("").await?.into_iter().collect();
        // The log is about to be trimmed, so these files must exist.
        if let Some(missing) = self.files.files().find(|file| !stored.contains(&file.name)) {
            bail!(
                Unavailable,
                "the store has no file {}. If it was removed, a worker writes it again for the next checkpoint; \
                 if no checkpoint commits, check that all roles have the same --store",
                missing.name
            );
        }
        for retained in [self, previous] {
            stored.remove(&retained.name());
            for name in retained.files.files().map(|file| &file.name).chain(&retained.files.retained) {
                stored.remove(name);
            }
        }
        stored.retain(|name| CheckpointId::from_file_name(name).is_some_and(|written_by| written_by <= self.id()));
        let json = serde_json::to_vec(self).map_err(|error| err!(Internal, "cannot encode a manifest: {error}"))?;
        Ok((StoredFile::put(store, self.name(), json.into()).await?, stored.into_iter().collect()))
    }

    /// Deletes the garbage that [`write`](Self::write) returned. The manifest must have committed.
    pub async fn delete_garbage(store: &dyn ObjectStore, garbage: Vec<String>) -> Result<()> {
        let deletes = stream::iter(garbage).map(|name| async move { store.delete(&name).await });
        deletes.buffered(CONCURRENT_DELETES).try_collect().await
    }
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;
    use ticklane_connectors::objects;

    use super::*;

    #[test]
    fn clean_up_spares_the_files_of_later_checkpoints() {
        let store = objects::memory();
        let manifest = Manifest::new(2, ReplayPoint::start(0), CheckpointFiles::default());
        let name = |generation, tick: u64| CheckpointId { generation, tick: tick.into() }.file_name("state", "file");
        for name in [name(1, 9), name(2, 0), name(2, 1), name(3, 0)] {
            block_on(store.put(&name, "state".into())).unwrap();
        }
        assert_eq!(block_on(manifest.write(store.as_ref(), &manifest)).unwrap().1, [name(1, 9), name(2, 0)]);
    }
}
