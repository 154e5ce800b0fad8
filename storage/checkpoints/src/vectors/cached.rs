//! [`CachedIndex`]: an index that is a file, and is in memory only while the cache has room for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use ticklane_core::{ErrorKind, Result};
use ticklane_storage::RunBytes;

use crate::file_cache::CachedFile;
use crate::hnsw::{Hnsw, IndexParams};

/// Loading an index costs a few scans of its rows. So in a full cache, it takes the place of another only after this many.
const MISSES_PER_LOAD: usize = 16;

/// The indexes that are in memory, by the numbers of their files.
pub(super) type LoadedIndexes = quick_cache::sync::Cache<u64, Arc<Hnsw>, IndexWeighter>;

#[derive(Clone)]
pub(super) struct IndexWeighter;

impl quick_cache::Weighter<u64, Arc<Hnsw>> for IndexWeighter {
    fn weight(&self, _: &u64, index: &Arc<Hnsw>) -> u64 {
        index.size_in_bytes() as u64
    }
}

/// One segment's index.
pub struct CachedIndex {
    pub(crate) file: Arc<CachedFile>,
    params: IndexParams,
    loaded: Arc<LoadedIndexes>,
    misses: AtomicUsize,
    is_damaged: AtomicBool,
}

impl CachedIndex {
    pub(super) fn new(file: Arc<CachedFile>, params: IndexParams, loaded: Arc<LoadedIndexes>) -> Self {
        Self { file, params, loaded, misses: 0.into(), is_damaged: false.into() }
    }

    /// The index, unless its rows had better be scanned. It blocks if it loads the index.
    pub fn get(&self) -> Result<Option<Arc<Hnsw>>> {
        if let Some(index) = self.loaded.get(&self.file.number) {
            return Ok(Some(index));
        }
        let size = self.file.size();
        let has_room = self.loaded.weight() + size <= self.loaded.capacity();
        let is_due = (self.misses.fetch_add(1, Relaxed) + 1).is_multiple_of(MISSES_PER_LOAD);
        if self.is_damaged() || size > self.loaded.capacity() || !(has_room || is_due) {
            return Ok(None);
        }
        let load = || Hnsw::decode(self.params, &self.file.read_fetching_all(0..size)?).map(Arc::new);
        match self.loaded.get_or_insert_with(&self.file.number, load) {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                self.mark_damaged();
                Ok(None)
            }
            loaded => loaded.map(Some),
        }
    }

    pub(super) fn loaded_bytes(&self) -> usize {
        self.loaded.peek(&self.file.number).map_or(0, |index| index.size_in_bytes())
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.is_damaged.load(Relaxed)
    }

    /// No checkpoint lists it any more, and another is built.
    pub(crate) fn mark_damaged(&self) {
        if !self.is_damaged.swap(true, Relaxed) {
            tracing::warn!("the index in {} is missing or damaged, and is built again", self.file.name());
        }
    }
}

impl Drop for CachedIndex {
    fn drop(&mut self) {
        self.loaded.remove(&self.file.number);
    }
}
