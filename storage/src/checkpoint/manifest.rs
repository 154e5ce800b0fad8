//! The manifest of a checkpoint, and the clean-up that follows its commit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use ticklane_connectors::objects::Objects;
use ticklane_core::catalog::Edit;
use ticklane_core::protocol::Bookmark;
use ticklane_core::{Result, bail, err};

use super::{File, Share, Stamp, decode_versioned};

const FORMAT: u32 = 1;
const FOLDER: &str = "manifests";
const CONCURRENT_DELETES: usize = 8;

/// Everything as of one tick.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Manifest {
    format: u32,
    /// The generation that wrote it.
    pub generation: u64,
    /// Its tick, the catalog, the sources' positions, and where replay starts.
    pub bookmark: Bookmark,
    /// The files of all workers.
    pub files: Share,
}

impl Manifest {
    /// Takes all workers' files as of the bookmark's tick.
    pub fn new(generation: u64, bookmark: Bookmark, files: Share) -> Self {
        Self { format: FORMAT, generation, bookmark, files }
    }

    /// The manifest that a committed file holds; or with none, the empty state before a cluster's first tick.
    pub async fn read(store: &dyn Objects, file: Option<&File>, cluster: u64) -> Result<Self> {
        match file {
            Some(file) => Self::decode(&file.name, &file.get(store).await?),
            None => Ok(Self::new(0, Bookmark::start(cluster), Share::default())),
        }
    }

    /// The newest in the store, for a reader of the log. Its tick has counted, though it may not have committed.
    pub async fn newest(store: &dyn Objects) -> Result<Option<Self>> {
        let Some(name) = store.list(FOLDER).await?.into_iter().rfind(|name| Stamp::of(name).is_some()) else {
            return Ok(None);
        };
        Self::decode(&name, &store.get(&name).await?).map(Some)
    }

    pub(super) fn decode(name: &str, bytes: &[u8]) -> Result<Self> {
        decode_versioned(name, bytes, FORMAT)
    }

    /// Each of its files once, by name.
    pub fn distinct_files(&self) -> Vec<File> {
        BTreeMap::from_iter(self.files.files().map(|file| (&file.name, file))).into_values().cloned().collect()
    }

    /// Makes it the start of another cluster's empty log, without the collections that `drops` name.
    pub fn transplant(&mut self, cluster: u64, drops: &[Edit]) {
        self.bookmark.transplant(cluster);
        drops.iter().for_each(|edit| Arc::make_mut(&mut self.bookmark.catalog).apply(edit));
        self.files.shards.retain(|shard| self.bookmark.catalog.by_id(shard.collection).is_some());
    }

    fn stamp(&self) -> Stamp {
        Stamp { generation: self.generation, tick: self.bookmark.tick() }
    }

    fn name(&self) -> String {
        self.stamp().name(FOLDER, "manifest.json")
    }

    /// Stores it, ready to be committed, and gives the files that nobody will need once it is.
    ///
    /// Those are the files that neither it nor `previous` names, and that are not for a later checkpoint.
    /// Workers build each share on their last, so no later manifest can name one of them again.
    pub async fn write(&self, store: &dyn Objects, previous: &Self) -> Result<(File, Vec<String>)> {
        let mut stored = BTreeSet::from_iter(store.list("").await?);
        // The log is about to be trimmed on the strength of these files.
        if let Some(missing) = self.files.files().find(|file| !stored.contains(&file.name)) {
            bail!(Unavailable, "the store has no file {}; all roles must be given the same --store", missing.name);
        }
        for retained in [self, previous] {
            stored.remove(&retained.name());
            retained.files.files().for_each(|file| _ = stored.remove(&file.name));
        }
        stored.retain(|name| Stamp::of(name).is_some_and(|stamp| stamp <= self.stamp()));
        let json = serde_json::to_vec(self).map_err(|error| err!(Internal, "cannot encode a manifest: {error}"))?;
        Ok((File::put(store, self.name(), json.into()).await?, stored.into_iter().collect()))
    }

    /// Removes what [`write`](Self::write) gave. The manifest must have committed.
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
        let (store, manifest) = (objects::memory(), Manifest::new(2, Bookmark::start(0), Share::default()));
        let name = |generation, tick: u64| Stamp { generation, tick: tick.into() }.name("state", "file");
        for name in [name(1, 9), name(2, 0), name(2, 1), name(3, 0)] {
            block_on(store.put(&name, "state".into())).unwrap();
        }
        assert_eq!(block_on(manifest.write(store.as_ref(), &manifest)).unwrap().1, [name(1, 9), name(2, 0)]);
    }
}
