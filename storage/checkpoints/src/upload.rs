//! Encodes and uploads the files of one checkpoint.

use std::sync::Arc;

use bytes::Bytes;
use ticklane_connectors::blocking;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::{Result, err};
use ticklane_storage::{Cache, lower_thread_priority};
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
    /// Unless the checkpoint is urgent, encoding takes at most one core, at a low priority, and leaves the others to the dataflow.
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
        let Some(lock) = &self.encoder_lock else { return blocking(work).await };
        let _guard = lock.lock().await;
        blocking(move || {
            // The priority of a thread cannot be raised again, so it is none of the pool's.
            let thread = std::thread::Builder::new().name("checkpoint".to_owned()).spawn(|| {
                lower_thread_priority();
                work()
            });
            let thread = thread.map_err(|error| err!(Io, "cannot start a thread for a checkpoint: {error}"))?;
            thread.join().map_err(|_| err!(Internal, "a checkpoint's thread has panicked"))?
        })
        .await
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
