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
use ticklane_core::placement::{GenerationLayout, KeyGroup};
use ticklane_core::{ErrorKind, Result, Timestamp, bail};
use ticklane_storage::state::{BROADCAST_PREFIX, SavedState};
use ticklane_storage::table::{ShardSnapshot, Tables};
use ticklane_storage::{Cache, CacheLimits};

use crate::file_cache::{FileCache, FileCacheSettings};
use crate::file_store::CachedFiles;
use crate::files::{CheckpointFiles, CheckpointId, ShardFiles, StoredParts};
use crate::manifest::Manifest;
use crate::parquet::{FooterCache, FooterWeighter};
use crate::scrub::Scrubber;
use crate::segments::FlushedShard;
use crate::upload::UploadContext;
use crate::vectors::VectorIndexes;
use crate::{indexes, runs, segments};

/// Each holds a file in memory.
const CONCURRENT_SHARDS: usize = 2;
/// For how long a checkpoint verifies older files.
const SCRUB_TIME: Duration = Duration::from_millis(50);
/// The same for the last of a generation, after which there are no local copies of them.
const LAST_SCRUB_TIME: Duration = Duration::from_secs(1);

/// One process's rows and state as of a checkpoint's tick.
pub struct CheckpointDelta {
    /// The tick that carried the checkpoint barrier.
    pub tick: Timestamp,
    catalog: Arc<Catalog>,
    /// Each shard, with its segments once they have been written locally.
    shards: Vec<(Arc<ShardSnapshot>, Option<FlushedShard>)>,
    /// The runs of all operators that have state.
    pub nodes: BTreeMap<String, SavedState>,
    /// Whether it is the last of its generation. Somebody then waits for it, so that merging is left for a later one.
    pub is_last: bool,
}

impl CheckpointDelta {
    /// `shards` are all shards of `catalog`. It has no `nodes` yet.
    pub fn new(tick: Timestamp, catalog: Arc<Catalog>, shards: Vec<ShardSnapshot>, is_last: bool) -> Self {
        let shards = shards.into_iter().map(|shard| (shard.into(), None)).collect();
        Self { tick, catalog, shards, nodes: BTreeMap::new(), is_last }
    }
}

/// Writes and restores the checkpoint files of one process of one generation.
pub struct CheckpointWriter {
    store: Arc<dyn ObjectStore>,
    generation: u64,
    layout: GenerationLayout,
    process: usize,
    files: Arc<CachedFiles>,
    cache: Arc<Cache>,
    files_in_use: CheckpointFiles,
    indexes: Arc<VectorIndexes>,
    scrubber: Scrubber,
    /// The tick of the last checkpoint that it has written.
    last_written: Option<Timestamp>,
}

impl CheckpointWriter {
    /// A writer for one process of a generation, with an empty cache.
    pub fn new(
        store: Arc<dyn ObjectStore>,
        generation: u64,
        layout: GenerationLayout,
        process: usize,
        (memory, disk): (CacheLimits, FileCacheSettings),
    ) -> Self {
        let footers = FooterCache::with_weighter(1024, memory.page_bytes_max as u64 / 4, FooterWeighter);
        let files = Arc::new(CachedFiles { cache: FileCache::new(store.clone(), disk), footers: footers.into() });
        Self {
            store,
            generation,
            layout,
            process,
            indexes: VectorIndexes::new(files.cache.clone(), memory.bytes_max).into(),
            cache: Cache::new(files.clone(), memory),
            files,
            files_in_use: CheckpointFiles::default(),
            scrubber: Scrubber::default(),
            last_written: None,
        }
    }

    /// The cache that the process's tables and operators must use.
    pub fn cache(&self) -> Arc<Cache> {
        self.cache.clone()
    }

    /// The files under that cache.
    pub fn file_cache(&self) -> Arc<FileCache> {
        self.files.cache.clone()
    }

    /// The vector indexes that it restores and saves.
    pub fn indexes(&self) -> Arc<VectorIndexes> {
        self.indexes.clone()
    }

    /// The files of the process's shards, as last restored or written.
    pub fn shards(&self) -> Arc<[ShardFiles]> {
        self.files_in_use.shards.as_slice().into()
    }

    /// Restores the process's shards of a checkpoint into `tables`, and opens their vector indexes and the state of
    /// each operator.
    pub async fn restore(&mut self, from: &Manifest, tables: &Arc<Tables>) -> Result<BTreeMap<String, SavedState>> {
        let (store, indexes, cached) = (self.store.as_ref(), self.indexes.as_ref(), self.files.as_ref());
        let mut restores = Vec::new();
        for files in &from.files.shards {
            let Some(collection) = from.replay_point.catalog.by_id(files.collection).cloned() else {
                bail!(Damaged, "the checkpoint has rows of {}, which is not in its catalog", files.name)
            };
            if self.layout.process_of_shard(&collection, files.shard) == self.process {
                let (tables, files) = (tables.clone(), files.clone());
                restores.push(async move {
                    let saved = segments::open(store, cached, collection, &files).await?;
                    blocking(move || tables.restore(saved)).await?;
                    indexes::restore(indexes, &files);
                    Result::<_>::Ok(files)
                });
            }
        }
        self.files_in_use.shards = stream::iter(restores).buffered(2 * CONCURRENT_SHARDS).try_collect().await?;

        let mut nodes = BTreeMap::<_, SavedState>::new();
        for (node, parts) in &from.files.runs {
            let mut own = parts.clone();
            for (_, runs) in own.iter_mut().filter(|(part, _)| !part.starts_with(BROADCAST_PREFIX)) {
                runs.retain(|run| run.groups.iter().any(|&group| self.may_own(group as usize)));
            }
            let opened = own.iter().map(|(part, stored)| (part.clone(), runs::open(&cached.cache, stored)));
            nodes.entry(node.clone()).or_default().parts = opened.collect();
            self.files_in_use.runs.insert(node.clone(), own);
        }
        for (node, files) in &from.files.nodes {
            let records = runs::read_format_1(store, files, |group| self.may_own(group)).await;
            nodes.entry(node.clone()).or_default().format_1 =
                records.map_err(|error| error.at(format_args!("node {node}")))?.into();
        }
        Ok(nodes)
    }

    /// Whether the process owns the key group with this number, or the instance of a node.
    fn may_own(&self, number: usize) -> bool {
        let of_group = self.layout.process_of_worker(self.layout.worker_of_group(KeyGroup(number)));
        of_group == self.process || self.layout.process_of_instance(number) == self.process
    }

    /// Verifies some of the files that the next checkpoint takes over. It fails at an outage of the store.
    pub async fn scrub(&mut self, is_last: bool) -> Result<()> {
        let store = self.store.as_ref();
        let known_corrupt = self.scrubber.corrupt_files().len();
        // The coordinator writes no manifest while a file is missing, so such a file must not wait for its turn.
        if is_last || (self.last_written.is_some() && Manifest::latest_tick(store).await? < self.last_written) {
            self.scrubber.find_missing(store, &self.files_in_use).await?;
        }
        self.scrubber.scrub(store, &self.files_in_use, if is_last { LAST_SCRUB_TIME } else { SCRUB_TIME }).await?;
        // What has damaged one file may have damaged others.
        if !is_last && self.scrubber.corrupt_files().len() > known_corrupt {
            self.scrubber.scrub(store, &self.files_in_use, Duration::MAX).await?;
        }
        Ok(())
    }

    /// The files of the last checkpoint that are missing or damaged, and that could not be written again.
    pub fn lost_files(&self) -> &BTreeSet<String> {
        self.scrubber.corrupt_files()
    }

    /// Writes this process's part of a checkpoint, and returns every file that a restore of that part needs.
    ///
    /// After an error it must be called again with the same `delta`, unless the error is `Damaged` or `NotFound`: then a file
    /// that it needs is lost, in the store or on the local disk.
    pub async fn write(&mut self, delta: &mut CheckpointDelta) -> Result<CheckpointFiles> {
        let mut written = self.write_files(delta).await;
        // A merge has read a corrupt file before its turn to be verified.
        if written.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damaged) {
            self.scrubber.scrub(self.store.as_ref(), &self.files_in_use, Duration::MAX).await?;
            delta.shards.iter_mut().for_each(|(_, flushed)| *flushed = None);
            written = self.write_files(delta).await;
        }
        self.files_in_use = written?;
        self.scrubber.retain(&self.files_in_use);
        self.last_written = Some(delta.tick);

        (delta.shards, delta.nodes) = Default::default();
        let listed: BTreeSet<_> = self.files_in_use.files().map(|file| &file.name).collect();
        let mut retained = self.files.cache.names_in_use();
        retained.retain(|name| !listed.contains(name));
        Ok(CheckpointFiles { retained, ..self.files_in_use.clone() })
    }

    async fn write_files(&mut self, delta: &mut CheckpointDelta) -> Result<CheckpointFiles> {
        self.scrubber.heal(&self.files.cache).await?;
        let checkpoint = CheckpointId { generation: self.generation, tick: delta.tick };
        let upload = UploadContext::new(
            self.store.as_ref(),
            (checkpoint, self.process),
            (&self.cache, &self.files.cache),
            &self.scrubber,
            delta.is_last,
        );
        let shards = self.write_shards(&upload, delta).await?;
        let mut runs = BTreeMap::new();
        for (node, state) in &delta.nodes {
            let mut parts = StoredParts::new();
            for (part, list) in &state.parts {
                parts.insert(part.clone(), runs::write(&upload, "state", list).await?);
            }
            parts.retain(|_, list| !list.is_empty());
            runs.extend((!parts.is_empty()).then(|| (node.clone(), parts)));
        }
        Ok(CheckpointFiles { shards, runs, ..CheckpointFiles::default() })
    }

    async fn write_shards(&self, upload: &UploadContext<'_>, delta: &mut CheckpointDelta) -> Result<Vec<ShardFiles>> {
        let existing = self.files_in_use.shards.iter().filter(|files| delta.catalog.by_id(files.collection).is_some());
        let mut unchanged: BTreeMap<_, _> =
            existing.map(|files| ((files.collection, files.shard), files.clone())).collect();
        let mut writes = Vec::new();
        for (snapshot, flushed) in &mut delta.shards {
            let key = (snapshot.collection.id, snapshot.shard);
            let has_corrupt_file =
                unchanged.get(&key).is_some_and(|old| old.files_of_rows().any(|file| self.scrubber.is_corrupt(file)));
            if snapshot.has_changed || has_corrupt_file {
                let old = unchanged.remove(&key).unwrap_or_default();
                writes.push(async move {
                    let flushed = match flushed {
                        Some(flushed) => flushed,
                        None => flushed.insert(segments::flush(upload, &old, snapshot).await?),
                    };
                    segments::write(upload, &old, snapshot, flushed).await
                });
            }
        }
        let written: Vec<ShardFiles> = stream::iter(writes).buffered(CONCURRENT_SHARDS).try_collect().await?;
        let mut shards: Vec<_> = unchanged.into_values().chain(written).collect();
        for files in &mut shards {
            indexes::write(upload, &delta.catalog, &self.indexes, files).await?;
        }
        Ok(shards)
    }
}

impl Drop for CheckpointWriter {
    /// No merge and no read outlasts the generation.
    fn drop(&mut self) {
        self.cache.close();
        self.files.cache.close();
    }
}
