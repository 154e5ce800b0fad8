//! Writes one worker process's part of each checkpoint, and restores that part at the start of a generation.
//!
//! Each checkpoint builds on the files of the one before, whether that committed or not. So an abandoned checkpoint
//! loses nothing, and the next one still writes only what has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use ticklane_connectors::blocking;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::catalog::Catalog;
use ticklane_core::placement::GenerationLayout;
use ticklane_core::{ErrorKind, Result, Timestamp, bail};
use ticklane_storage::state::{EncodedDelta, StateRecord};
use ticklane_storage::table::{ShardSnapshot, Tables};

use crate::files::{CheckpointFiles, CheckpointId, ShardFiles, StateFile};
use crate::manifest::Manifest;
use crate::scrub::Scrubber;
use crate::upload::UploadContext;
use crate::vectors::VectorIndexes;
use crate::{indexes, segments, state};

const CONCURRENT_SHARDS: usize = 4;
/// For how long a checkpoint verifies older files.
const SCRUB_TIME: Duration = Duration::from_millis(50);
/// The same for the last of a generation, after which memory no longer has their contents.
const LAST_SCRUB_TIME: Duration = Duration::from_secs(1);

/// What has changed in one process since its previous checkpoint.
pub struct CheckpointDelta {
    /// The tick that carried the checkpoint barrier.
    pub tick: Timestamp,
    /// The catalog as of that tick.
    pub catalog: Arc<Catalog>,
    /// All its shards. One that has not changed is written only if a file of it is corrupt.
    pub shards: Vec<ShardSnapshot>,
    /// The changes of every node that has state, including those that have none.
    pub nodes: BTreeMap<String, EncodedDelta>,
    /// The nodes whose changes are all of their state, and replace their older files.
    pub whole_nodes: BTreeSet<String>,
    /// Whether it is the last of its generation. Somebody then waits for it, so that merging is left for a later one.
    pub is_last: bool,
}

/// Writes and restores the checkpoint files of one process of one generation.
pub struct CheckpointWriter {
    store: Arc<dyn ObjectStore>,
    generation: u64,
    process: usize,
    files_in_use: CheckpointFiles,
    indexes: Arc<VectorIndexes>,
    scrubber: Scrubber,
    /// The tick of the last checkpoint that it has written.
    last_written: Option<Timestamp>,
}

impl CheckpointWriter {
    /// Takes over the files of checkpoint `from` that belong to `process`.
    pub fn new(
        store: Arc<dyn ObjectStore>,
        from: &Manifest,
        generation: u64,
        layout: GenerationLayout,
        process: usize,
    ) -> Result<Self> {
        let mut files_in_use = CheckpointFiles::default();
        for files in &from.files.shards {
            let Some(collection) = from.replay_point.catalog.by_id(files.collection) else {
                bail!(Damaged, "the checkpoint has rows of {}, which is not in its catalog", files.name)
            };
            if layout.process_of_shard(collection, files.shard) == process {
                files_in_use.shards.push(files.clone());
            }
        }
        for (node, files) in &from.files.nodes {
            let mut files = files.clone();
            for state in &mut files {
                state.groups.retain(|&group| layout.process_of(group) == process);
            }
            files.retain(|state| !state.groups.is_empty());
            files_in_use.nodes.insert(node.clone(), files);
        }
        Ok(Self {
            store,
            generation,
            process,
            files_in_use,
            indexes: Arc::default(),
            scrubber: Scrubber::default(),
            last_written: None,
        })
    }

    /// The vector indexes that it restores and saves.
    pub fn indexes(&self) -> Arc<VectorIndexes> {
        self.indexes.clone()
    }

    /// The files of the process's shards, as last restored or written.
    pub fn shards(&self) -> Arc<[ShardFiles]> {
        self.files_in_use.shards.as_slice().into()
    }

    /// Restores the process's shards into `tables`, loads their vector indexes, and returns the state of each node.
    pub async fn restore(
        &mut self,
        catalog: &Catalog,
        tables: &Arc<Tables>,
    ) -> Result<BTreeMap<String, Vec<StateRecord>>> {
        let store = self.store.as_ref();
        let indexes = self.indexes.as_ref();
        let mut restores = Vec::new();
        for files in &mut self.files_in_use.shards {
            let Some(collection) = catalog.by_id(files.collection).cloned() else { continue };
            let tables = tables.clone();
            restores.push(async move {
                let snapshot = segments::restore(store, collection, files).await?;
                blocking(move || tables.restore(snapshot)).await?;
                indexes::restore(store, indexes, files).await
            });
        }
        stream::iter(restores).buffer_unordered(CONCURRENT_SHARDS).try_collect::<()>().await?;
        let mut nodes = BTreeMap::new();
        for (node, files) in &self.files_in_use.nodes {
            let records = state::restore(store, files).await.map_err(|error| error.at(format_args!("node {node}")))?;
            nodes.insert(node.clone(), records);
        }
        Ok(nodes)
    }

    /// Verifies some of the files that the next checkpoint takes over. It fails at an outage of the store.
    pub async fn scrub(&mut self, is_last: bool) -> Result<()> {
        let store = self.store.as_ref();
        let known_corrupt = self.scrubber.corrupt_files();
        // The coordinator writes no manifest while a file is missing, so such a file must not wait for its turn.
        if is_last || (self.last_written.is_some() && Manifest::latest_tick(store).await? < self.last_written) {
            self.scrubber.find_missing(store, &self.files_in_use).await?;
        }
        self.scrubber.scrub(store, &self.files_in_use, if is_last { LAST_SCRUB_TIME } else { SCRUB_TIME }).await?;
        // What has damaged one file may have damaged others.
        if !is_last && self.scrubber.corrupt_files() > known_corrupt {
            self.scrubber.scrub(store, &self.files_in_use, Duration::MAX).await?;
        }
        Ok(())
    }

    /// The nodes that have a corrupt file. They cannot be restored until a checkpoint has their whole state.
    pub fn damaged_nodes(&self) -> BTreeSet<String> {
        let is_damaged = |files: &[StateFile]| files.iter().any(|state| self.scrubber.is_corrupt(&state.file));
        self.files_in_use.nodes.iter().filter(|(_, files)| is_damaged(files)).map(|(node, _)| node.clone()).collect()
    }

    /// Writes this process's part of a checkpoint, and returns every file that a restore of that part needs.
    ///
    /// After an error it must be called again with the same `delta`.
    pub async fn write(&mut self, delta: &CheckpointDelta) -> Result<CheckpointFiles> {
        let mut written = self.write_files(delta).await;
        // A merge has read a corrupt file before its turn to be verified.
        if written.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damaged) {
            self.scrubber.scrub(self.store.as_ref(), &self.files_in_use, Duration::MAX).await?;
            written = self.write_files(delta).await;
        }
        self.files_in_use = written?;
        self.scrubber.retain(&self.files_in_use);
        self.last_written = Some(delta.tick);
        Ok(self.files_in_use.clone())
    }

    async fn write_files(&self, delta: &CheckpointDelta) -> Result<CheckpointFiles> {
        let checkpoint = CheckpointId { generation: self.generation, tick: delta.tick };
        let upload = UploadContext::new(self.store.as_ref(), checkpoint, &self.scrubber, delta.is_last);
        let shards = self.write_shards(&upload, delta).await?;
        let nodes = self.write_node_state(&upload, delta).await?;
        Ok(CheckpointFiles { shards, nodes })
    }

    async fn write_shards(&self, upload: &UploadContext<'_>, delta: &CheckpointDelta) -> Result<Vec<ShardFiles>> {
        let existing = self.files_in_use.shards.iter().filter(|files| delta.catalog.by_id(files.collection).is_some());
        let mut unchanged: BTreeMap<_, _> =
            existing.map(|files| ((files.collection, files.shard), files.clone())).collect();
        let mut writes = Vec::new();
        for snapshot in &delta.shards {
            let key = (snapshot.collection.id, snapshot.shard);
            let has_corrupt_file =
                unchanged.get(&key).is_some_and(|old| old.files_of_rows().any(|file| self.scrubber.is_corrupt(file)));
            if snapshot.has_changed || has_corrupt_file {
                let old = unchanged.remove(&key).unwrap_or_default();
                writes.push(async move { segments::write(upload, &old, snapshot).await });
            }
        }
        let written: Vec<ShardFiles> = stream::iter(writes).buffered(CONCURRENT_SHARDS).try_collect().await?;
        let mut shards: Vec<_> = unchanged.into_values().chain(written).collect();
        for files in &mut shards {
            indexes::write(upload, &delta.catalog, &self.indexes, files).await?;
        }
        Ok(shards)
    }

    async fn write_node_state(
        &self,
        upload: &UploadContext<'_>,
        delta: &CheckpointDelta,
    ) -> Result<BTreeMap<String, Vec<StateFile>>> {
        let mut nodes = BTreeMap::new();
        for (number, (node, changes)) in delta.nodes.iter().enumerate() {
            let name = upload.checkpoint.file_name("state", format!("{}-{number}", self.process));
            let old = self.files_in_use.nodes.get(node).filter(|_| !delta.whole_nodes.contains(node));
            let files = state::write(upload, name, old.map_or(&[], Vec::as_slice), changes).await?;
            if !files.is_empty() {
                nodes.insert(node.clone(), files);
            }
        }
        Ok(nodes)
    }
}
