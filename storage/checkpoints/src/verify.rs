//! Verifies a checkpoint's files against its manifest, and copies them.
//!
//! Verification reads every byte, and continues after a bad file, so that one run reports all of them.

use futures::{StreamExt, TryStreamExt, stream};
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::{ErrorKind, Result};

use crate::files::StoredFile;

/// How many files are in flight at once. Each is held in memory whole.
pub(crate) const CONCURRENT_FILES: usize = 4;

/// A file that is missing, or differs from what was written.
#[derive(Clone, Debug)]
pub struct CorruptFile {
    /// Its name in the store.
    pub file: String,
    /// What is wrong, in a few words.
    pub problem: &'static str,
}

/// Returns those of `files` that are missing or corrupt. An error means that the store could not be read, and says
/// nothing about the files.
pub async fn find_corrupt_files(store: &dyn ObjectStore, files: &[StoredFile]) -> Result<Vec<CorruptFile>> {
    let checks = stream::iter(files).map(|file| async move {
        let problem = match store.get(&file.name).await {
            Ok(bytes) if file.matches(&bytes) => return Ok(None),
            Ok(bytes) if bytes.len() as u64 == file.bytes => "wrong checksum",
            Ok(_) => "wrong size",
            Err(error) if error.kind() == ErrorKind::NotFound => "missing",
            Err(error) => return Err(error),
        };
        Ok(Some(CorruptFile { file: file.name.clone(), problem }))
    });
    checks.buffered(CONCURRENT_FILES).try_filter_map(async |corrupt| Ok(corrupt)).try_collect().await
}

/// Copies files from one store to another, and verifies each on the way.
pub async fn copy_files(from: &dyn ObjectStore, to: &dyn ObjectStore, files: &[StoredFile]) -> Result<()> {
    let copies = stream::iter(files).map(|file| async move { to.put(&file.name, file.get(from).await?).await });
    copies.buffer_unordered(CONCURRENT_FILES).try_collect().await
}
