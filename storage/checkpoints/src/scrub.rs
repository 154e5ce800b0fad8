//! Scrubbing: each checkpoint verifies some of the files that it takes over from the last, while there may still be a
//! local copy to mend them from. The files take turns, so every one is verified sooner or later.

use std::collections::BTreeSet;
use std::time::Duration;

use ticklane_connectors::objects::ObjectStore;
use ticklane_core::{ErrorKind, Result};
use tokio::time::Instant;

use crate::file_cache::FileCache;
use crate::files::{CheckpointFiles, StoredFile};

/// However slow the store is, a checkpoint verifies files until it has read this many, or this many bytes.
const FILES_MIN: usize = 16;
const BYTES_MIN: u64 = 4 << 20;

/// Knows whose turn it is, and which files are corrupt.
#[derive(Default)]
pub(crate) struct Scrubber {
    /// The name of the file that was verified last.
    cursor: String,
    corrupt: BTreeSet<String>,
}

impl Scrubber {
    /// Whether the file has been found to be missing or corrupt.
    pub fn is_corrupt(&self, file: &StoredFile) -> bool {
        self.corrupt.contains(&file.name)
    }

    /// The names of the files in use that are known to be corrupt.
    pub fn corrupt_files(&self) -> &BTreeSet<String> {
        &self.corrupt
    }

    /// Writes again those of them that have a local copy.
    pub async fn heal(&mut self, files: &FileCache) -> Result<()> {
        for name in self.corrupt.clone() {
            if files.upload_again(&name).await? {
                tracing::warn!("the checkpoint's file {name} has been written again from the worker's copy");
                self.corrupt.remove(&name);
            }
        }
        Ok(())
    }

    /// Forgets the files that are no longer in use.
    pub fn retain(&mut self, in_use: &CheckpointFiles) {
        if !self.corrupt.is_empty() {
            self.corrupt = in_use.files().filter(|file| self.is_corrupt(file)).map(|file| file.name.clone()).collect();
        }
    }

    /// Finds all missing files at once, by listing the store.
    pub async fn find_missing(&mut self, store: &dyn ObjectStore, in_use: &CheckpointFiles) -> Result<()> {
        let stored: BTreeSet<_> = store.list("").await?.into_iter().collect();
        for file in in_use.files().filter(|file| !stored.contains(&file.name)) {
            self.mark_corrupt(file);
        }
        Ok(())
    }

    /// Verifies the next files for about `time`, and none of them twice.
    ///
    /// It fails at an outage of the store, which says nothing about a file.
    pub async fn scrub(&mut self, store: &dyn ObjectStore, in_use: &CheckpointFiles, time: Duration) -> Result<()> {
        let started = Instant::now();
        let mut files: Vec<_> = in_use.files_of_rows_and_state().filter(|file| !self.is_corrupt(file)).collect();
        files.sort_by_key(|file| &file.name);
        let next = files.partition_point(|file| file.name <= self.cursor);
        files.rotate_left(next);

        let mut bytes = 0;
        for (verified, file) in files.into_iter().enumerate() {
            if (verified >= FILES_MIN || bytes >= BYTES_MIN) && started.elapsed() >= time {
                break;
            }
            self.cursor.clone_from(&file.name);
            bytes += file.bytes;
            match file.get(store).await {
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::Damaged => self.mark_corrupt(file),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn mark_corrupt(&mut self, StoredFile { name, .. }: &StoredFile) {
        if self.corrupt.insert(name.clone()) {
            tracing::warn!("the checkpoint's file {name} is missing or damaged");
        }
    }
}
