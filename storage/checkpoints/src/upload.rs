//! Encodes and uploads the files of one checkpoint.

use std::sync::Arc;

use bytes::Bytes;
use ticklane_connectors::blocking;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::Result;
use ticklane_storage::Cache;
use tokio::sync::Mutex;

use crate::file_cache::{CachedFile, FileCache};
use crate::files::{CheckpointId, StoredFile};
use crate::scrub::Scrubber;

/// What all the uploads of one checkpoint share.
pub(crate) struct UploadContext<'a> {
    pub store: &'a dyn ObjectStore,
    pub checkpoint: CheckpointId,
    process: usize,
    pub cache: &'a Arc<Cache>,
    files: &'a Arc<FileCache>,
    /// Knows which of the older files are corrupt.
    pub scrubber: &'a Scrubber,
    /// Whether there is time to merge and rewrite older files.
    pub may_merge: bool,
    /// Unless the checkpoint is urgent, encoding takes at most one core, and leaves the others to the dataflow.
    encoder_lock: Option<Mutex<()>>,
}

impl<'a> UploadContext<'a> {
    pub fn new(
        store: &'a dyn ObjectStore,
        (checkpoint, process): (CheckpointId, usize),
        (cache, files): (&'a Arc<Cache>, &'a Arc<FileCache>),
        scrubber: &'a Scrubber,
        is_last: bool,
    ) -> Self {
        let encoder_lock = (!is_last).then(Mutex::default);
        Self { store, checkpoint, process, cache, files, scrubber, may_merge: !is_last, encoder_lock }
    }

    /// Uploads a file into a folder, unless the store has it already.
    pub async fn store_file(&self, file: &Arc<CachedFile>, folder: &str, extension: &str) -> Result<StoredFile> {
        let name = self.checkpoint.file_name(folder, format!("{}-{}.{extension}", self.process, file.number));
        self.files.upload(file, name).await
    }

    /// Runs CPU-bound work on a blocking thread.
    pub async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let _guard = match &self.encoder_lock {
            Some(lock) => Some(lock.lock().await),
            None => None,
        };
        blocking(work).await
    }

    /// Encodes a file on a blocking thread, and uploads it.
    pub async fn put(
        &self,
        name: String,
        encode: impl FnOnce() -> Result<Bytes> + Send + 'static,
    ) -> Result<StoredFile> {
        StoredFile::put(self.store, name, self.compute(encode).await?).await
    }
}
