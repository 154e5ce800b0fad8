//! The manifest of a checkpoint, and the garbage collection that follows its commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use ticklane_connectors::objects::Objects;
use ticklane_core::catalog::Edit;
use ticklane_core::protocol::Bookmark;
use ticklane_core::{Result, bail, err};

use crate::files::{File, Share, Stamp};
use crate::versioned::decode_versioned;

const FORMAT: u32 = 1;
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
    // RENAME: replay_point
    pub bookmark: Bookmark,
    /// The files of all workers.
    pub files: Share,
}

impl Manifest {
    /// A manifest of all workers' files as of the replay point's tick.
    pub fn new(generation: u64, replay_point: Bookmark, files: Share) -> Self {
        Self { format: FORMAT, generation, bookmark: replay_point, files }
    }

    /// Reads a committed manifest. With no file, it returns the empty state before a cluster's first tick.
    pub async fn read(store: &dyn Objects, file: Option<&File>, cluster: u64) -> Result<Self> {
        match file {
            Some(file) => Self::decode(&file.name, &file.get(store).await?),
            None => Ok(Self::new(0, Bookmark::start(cluster), Share::default())),
        }
    }

    /// The newest manifest in the store, for a reader of the log. Its tick is committed, though the checkpoint may not
    /// be.
    pub async fn newest(store: &dyn Objects) -> Result<Option<Self>> {
        let Some(name) = store.list(FOLDER).await?.into_iter().rfind(|name| Stamp::from_file_name(name).is_some())
        else {
            return Ok(None);
        };
        Self::decode(&name, &store.get(&name).await?).map(Some)
    }

    pub(crate) fn decode(name: &str, bytes: &[u8]) -> Result<Self> {
        decode_versioned(name, bytes, FORMAT)
    }

    /// Each of the checkpoint's files once, ordered by name.
    pub fn distinct_files(&self) -> Vec<File> {
        let by_name: BTreeMap<_, _> = self.files.files().map(|file| (&file.name, file)).collect();
        by_name.into_values().cloned().collect()
    }

    /// Makes the checkpoint the start of another cluster's empty log, without the collections that `drops` drop.
    // RENAME: rebase
    pub fn transplant(&mut self, cluster: u64, drops: &[Edit]) {
        self.bookmark.transplant(cluster);
        for edit in drops {
            Arc::make_mut(&mut self.bookmark.catalog).apply(edit);
        }
        self.files.shards.retain(|shard| self.bookmark.catalog.by_id(shard.collection).is_some());
    }

    fn id(&self) -> Stamp {
        Stamp { generation: self.generation, tick: self.bookmark.tick() }
    }

    fn name(&self) -> String {
        self.id().name(FOLDER, "manifest.json")
    }

    /// Stores the manifest, ready to be committed. Returns its file, and the files that are garbage once it has
    /// committed.
    ///
    /// Garbage is what neither this manifest nor `previous` lists, and what no later checkpoint has written. Each of a
    /// worker's checkpoints builds on its last, so no later manifest can list such a file again.
    pub async fn write(&self, store: &dyn Objects, previous: &Self) -> Result<(File, Vec<String>)> {
        let mut stored: BTreeSet<_> = store.list("").await?.into_iter().collect();
        // The log is about to be trimmed, so these files must exist.
        if let Some(missing) = self.files.files().find(|file| !stored.contains(&file.name)) {
            bail!(Unavailable, "the store has no file {}; all roles must be given the same --store", missing.name);
        }
        for retained in [self, previous] {
            stored.remove(&retained.name());
            for file in retained.files.files() {
                stored.remove(&file.name);
            }
        }
        stored.retain(|name| Stamp::from_file_name(name).is_some_and(|written_by| written_by <= self.id()));
        let json = serde_json::to_vec(self).map_err(|error| err!(Internal, "cannot encode a manifest: {error}"))?;
        Ok((File::put(store, self.name(), json.into()).await?, stored.into_iter().collect()))
    }

    /// Deletes the garbage that [`write`](Self::write) returned. The manifest must have committed.
    // RENAME: delete_garbage
    pub async fn sweep(store: &dyn Objects, garbage: Vec<String>) -> Result<()> {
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
        let manifest = Manifest::new(2, Bookmark::start(0), Share::default());
        let name = |generation, tick: u64| Stamp { generation, tick: tick.into() }.name("state", "file");
        for name in [name(1, 9), name(2, 0), name(2, 1), name(3, 0)] {
            block_on(store.put(&name, "state".into())).unwrap();
        }
        assert_eq!(block_on(manifest.write(store.as_ref(), &manifest)).unwrap().1, [name(1, 9), name(2, 0)]);
    }
}
