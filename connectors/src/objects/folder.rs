//! Objects as files in a folder, which several processes may share.
//!
//! A put writes `NAME#N`, syncs it and renames it, so a killed process leaves such staging files behind.
//! Listings sweep them away, and empty folders with them. Every put holds a shared lock on the root
//! folder, which dies with its process: a staging file that outlasts a moment with no lock is abandoned.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use object_store::local::LocalFileSystem;
use parking_lot::Mutex;
use ticklane_core::{ErrorKind, Result, err};

use super::ObjectStore;
use super::adapter::StoreAdapter;
use crate::{blocking, io_error};

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
/// When a staging file counts as abandoned even though puts never pause, or the file system has no locks.
const STAGING_AGE_MAX: Duration = Duration::from_secs(3600);
const PUT_TRIES: usize = 4;

pub(super) struct FolderStore {
    root: PathBuf,
    store: StoreAdapter,
    last_sweep: Mutex<Option<Instant>>,
}

impl FolderStore {
    pub fn open(root: &Path) -> Result<Self> {
        let root = std::path::absolute(root).map_err(io_error("find", root))?;
        let missing = root.ancestors().take_while(|folder| !folder.exists()).count();
        fs::create_dir_all(&root).map_err(io_error("create", &root))?;
        for parent in root.ancestors().skip(1).take(missing) {
            File::open(parent).and_then(|parent| parent.sync_all()).map_err(io_error("sync", parent))?;
        }
        let files = LocalFileSystem::new_with_prefix(&root);
        let files = files.map_err(|error| err!(Io, "cannot open {}: {error}", root.display()))?;
        let files = files.with_fsync(true).with_automatic_cleanup(true);
        let store = StoreAdapter::new(files, root.display().to_string(), |error| err!(Io, "{error}"));
        Ok(Self { root, store, last_sweep: Mutex::default() })
    }
}

fn is_staging_file(name: &OsStr) -> bool {
    let suffix = name.to_str().and_then(|name| name.split_once('#'));
    suffix.is_some_and(|(_, number)| number.parse::<u32>().is_ok())
}

fn modified(path: &Path) -> Option<SystemTime> {
    fs::symlink_metadata(path).and_then(|metadata| metadata.modified()).ok()
}

/// Removes abandoned staging files and empty folders. Whatever cannot be removed is left for the next sweep.
fn sweep(root: &Path) {
    let mut folders = vec![root.to_owned()];
    let mut staged = Vec::new();
    let mut next = 0;
    while let Some(folder) = folders.get(next) {
        next += 1;
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(entry.path());
            } else if is_staging_file(&entry.file_name())
                && let Some(time) = modified(&entry.path())
            {
                staged.push((entry.path(), time));
            }
        }
    }
    // The lock is released at once, so that a process frozen here holds up nobody.
    let is_idle = File::open(root).is_ok_and(|root| root.try_lock().is_ok());
    for (path, time) in staged {
        if (is_idle || time.elapsed().is_ok_and(|age| age > STAGING_AGE_MAX)) && modified(&path) == Some(time) {
            _ = fs::remove_file(path);
        }
    }
    if is_idle {
        // Only an empty folder can be removed, and children come after their parents.
        for folder in folders[1..].iter().rev() {
            _ = fs::remove_dir(folder);
        }
    }
}

/// Marks a put as in flight until the file is dropped. A put goes ahead without the lock if it cannot be had.
fn lock_shared(root: &Path) -> Result<File> {
    let file = File::open(root).map_err(io_error("open", root))?;
    _ = file.try_lock_shared();
    Ok(file)
}

#[async_trait]
impl ObjectStore for FolderStore {
    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let mut tries = 0;
        loop {
            let root = self.root.clone();
            let _lock = blocking(move || lock_shared(&root)).await?;
            tries += 1;
            match self.store.put(name, bytes.clone()).await {
                // Someone may have removed the file's folder just as it was made. Each try writes a new file.
                Err(error) if error.kind() != ErrorKind::Invalid && tries < PUT_TRIES => {}
                outcome => return outcome,
            }
        }
    }

    async fn get(&self, name: &str) -> Result<Bytes> {
        self.store.get(name).await
    }

    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Bytes> {
        self.store.get_range(name, range).await
    }

    async fn list(&self, prefix: &str) -> Result<Vec<String>> {
        if self.last_sweep.lock().is_none_or(|last_sweep| last_sweep.elapsed() > SWEEP_INTERVAL) {
            *self.last_sweep.lock() = Some(Instant::now());
            let root = self.root.clone();
            _ = tokio::task::spawn_blocking(move || sweep(&root)).await;
        }
        self.store.list(prefix).await
    }

    async fn delete(&self, name: &str) -> Result<()> {
        self.store.delete(name).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn leftovers_are_swept_but_not_while_a_put_is_under_way() {
        let root = tempfile::tempdir().unwrap();
        let list = async || FolderStore::open(root.path()).unwrap().list("").await.unwrap();
        let fresh = root.path().join("a/b/fresh#1");
        let old = root.path().join("old#2");
        fs::create_dir_all(root.path().join("a/b")).unwrap();
        fs::write(&fresh, "half").unwrap();
        fs::write(root.path().join("kept"), "whole").unwrap();
        File::create(&old).unwrap().set_modified(SystemTime::now() - 2 * STAGING_AGE_MAX).unwrap();

        let putter = File::open(root.path()).unwrap();
        putter.lock_shared().unwrap();
        assert_eq!(list().await, ["kept"]);
        assert_eq!((fresh.exists(), old.exists()), (true, false));
        drop(putter);
        assert_eq!(list().await, ["kept"]);
        assert!(!root.path().join("a").exists());
    }
}
