//! One worker process's files: it restores them at the start of a generation, and adds to them at each checkpoint.
//!
//! Each share builds on the one before, whether that committed or not. So a checkpoint that is given up
//! loses nothing, and the next one still writes only what has changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use ticklane_connectors::blocking;
use ticklane_connectors::objects::Objects;
use ticklane_core::catalog::Catalog;
use ticklane_core::placement::Layout;
use ticklane_core::{Result, Timestamp, bail};
use tokio::sync::Mutex;

use super::{File, Manifest, ShardFiles, Share, Stamp, indexes, segments, state};
use crate::state::{Layer, Record};
use crate::table::{Image, Store};
use crate::vectors::Indexes;

const CONCURRENT_SHARDS: usize = 4;

/// What has changed in one process since the capture before.
pub struct Capture {
    /// The flagged tick.
    pub tick: Timestamp,
    /// The catalog as of it.
    pub catalog: Arc<Catalog>,
    /// The shards that have changed.
    pub shards: Vec<Image>,
    /// Every node that has state, changed or not.
    pub nodes: BTreeMap<String, Layer>,
    /// Whether somebody waits for it, so that merging is left for later.
    pub is_urgent: bool,
}

/// The writing of one capture.
pub(super) struct UploadContext<'a> {
    pub store: &'a dyn Objects,
    pub stamp: Stamp,
    pub may_merge: bool,
    /// Unless it is urgent, encoding takes one core at most, and leaves the rest to the dataflow.
    core: Option<Mutex<()>>,
}

impl UploadContext<'_> {
    pub async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let _turn = futures::future::OptionFuture::from(self.core.as_ref().map(Mutex::lock)).await;
        blocking(work).await
    }

    pub async fn put(&self, name: String, encode: impl FnOnce() -> Result<Bytes> + Send + 'static) -> Result<File> {
        File::put(self.store, name, self.compute(encode).await?).await
    }
}

/// The files of one process of one generation.
pub struct Shelf {
    store: Arc<dyn Objects>,
    generation: u64,
    process: usize,
    files_in_use: Share,
    indexes: Arc<Indexes>,
}

impl Shelf {
    /// Takes on the part of a checkpoint that falls to `process`.
    pub fn new(
        store: Arc<dyn Objects>,
        from: &Manifest,
        generation: u64,
        layout: Layout,
        process: usize,
    ) -> Result<Self> {
        let mut files_in_use = Share::default();
        for files in &from.files.shards {
            let Some(collection) = from.bookmark.catalog.by_id(files.collection) else {
                bail!(Damaged, "the checkpoint has rows of {}, which is not in its catalog", files.name)
            };
            if layout.process_of_shard(collection, files.shard) == process {
                files_in_use.shards.push(files.clone());
            }
        }
        for (node, files) in &from.files.nodes {
            let mut files = files.clone();
            files.retain_mut(|state| {
                state.groups.retain(|&group| layout.process_of(group) == process);
                !state.groups.is_empty()
            });
            files_in_use.nodes.insert(node.clone(), files);
        }
        Ok(Self { store, generation, process, files_in_use, indexes: Arc::default() })
    }

    /// The indexes that it restores and saves.
    pub fn indexes(&self) -> Arc<Indexes> {
        self.indexes.clone()
    }

    /// The files of its shards, as last restored or saved.
    pub fn shards(&self) -> Arc<[ShardFiles]> {
        self.files_in_use.shards.as_slice().into()
    }

    /// Puts its rows into `rows`, and gives the state of its nodes.
    pub async fn restore(&mut self, catalog: &Catalog, rows: &Arc<Store>) -> Result<BTreeMap<String, Vec<Record>>> {
        let (store, indexes) = (self.store.as_ref(), self.indexes.as_ref());
        let shards = self.files_in_use.shards.iter_mut().filter_map(|files| {
            let (collection, rows) = (catalog.by_id(files.collection)?.clone(), rows.clone());
            Some(async move {
                let image = segments::restore(store, collection, files).await?;
                blocking(move || rows.restore(image)).await?;
                indexes::restore(store, indexes, files).await
            })
        });
        stream::iter(Vec::from_iter(shards)).buffer_unordered(CONCURRENT_SHARDS).try_collect::<()>().await?;
        let mut nodes = BTreeMap::new();
        for (node, files) in &self.files_in_use.nodes {
            let records = state::restore(store, files).await.map_err(|error| error.at(format_args!("node {node}")))?;
            nodes.insert(node.clone(), records);
        }
        Ok(nodes)
    }

    /// Writes a capture, and gives every file that this process then needs. After an error it must be given again.
    pub async fn save(&mut self, delta: &Capture) -> Result<Share> {
        let (stamp, may_merge) = (Stamp { generation: self.generation, tick: delta.tick }, !delta.is_urgent);
        let upload =
            UploadContext { store: self.store.as_ref(), stamp, may_merge, core: may_merge.then(Mutex::default) };

        let living = self.files_in_use.shards.iter().filter(|files| delta.catalog.by_id(files.collection).is_some());
        let mut shards: BTreeMap<_, _> = living.map(|files| ((files.collection, files.shard), files.clone())).collect();
        let saves = delta.shards.iter().map(|image| {
            let (old, upload) = (shards.remove(&(image.collection.id, image.shard)).unwrap_or_default(), &upload);
            async move { segments::save(upload, &old, image).await }
        });
        let saved: Vec<ShardFiles> =
            stream::iter(Vec::from_iter(saves)).buffered(CONCURRENT_SHARDS).try_collect().await?;
        let mut shards: Vec<_> = shards.into_values().chain(saved).collect();
        for files in &mut shards {
            indexes::save(&upload, &delta.catalog, &self.indexes, files).await?;
        }

        let mut nodes = BTreeMap::new();
        for (number, (node, changes)) in delta.nodes.iter().enumerate() {
            let old = self.files_in_use.nodes.get(node).map_or(&[][..], Vec::as_slice);
            let files =
                state::save(&upload, stamp.name("state", format!("{}-{number}", self.process)), old, changes).await?;
            nodes.extend((!files.is_empty()).then(|| (node.clone(), files)));
        }
        self.files_in_use = Share { shards, nodes };
        Ok(self.files_in_use.clone())
    }
}
