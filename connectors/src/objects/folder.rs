//! Objects as files in a folder, which several processes may share.
//!
//! A put writes `NAME#N`, syncs it and renames it, so a killed process leaves such staging files behind.
//! Listings sweep them away, and empty folders with them. Every put holds a shared lock on the root
//! folder, which dies with its process: a staging file that outlasts a moment with no lock is nobody's.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use object_store::local::LocalFileSystem;
use parking_lot::Mutex;
use ticklane_core::{ErrorKind, Result, err};

use super::Objects;
use super::adapter::StoreAdapter;
use crate::{blocking, io_error};

const SWEEP_INTERVAL: Duration = Duration::from_secs(10);
/// When a staging file is given up even though puts never pause, or the file system has no locks.
const STAGING_AGE_MAX: Duration = Duration::from_secs(3600);
const PUT_TRIES: usize = 4;

pub(super) struct FolderStore {
    root: PathBuf,
    store: StoreAdapter,
    swept: Mutex<Option<Instant>>,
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
        Ok(Self { root, store, swept: Mutex::default() })
    }
}

fn modified(path: &Path) -> Option<SystemTime> {
    fs::symlink_metadata(path).and_then(|metadata| metadata.modified()).ok()
}

/// Removes what no put will finish. Whatever cannot be removed is left for the next sweep.
fn sweep(root: &Path) {
    let (mut folders, mut staged, mut next) = (vec![root.to_owned()], Vec::new(), 0);
    while let Some(folder) = folders.get(next) {
        next += 1;
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            let name = entry.file_name();
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(entry.path());
            } else if name.to_str().and_then(|name| name.split_once('#')?.1.parse::<u32>().ok()).is_some() {
                staged.extend(modified(&entry.path()).map(|time| (entry.path(), time)));
            }
        }
    }
    // The lock is let go at once, so that a process frozen here holds up nobody.
    let idle = File::open(root).is_ok_and(|root| root.try_lock().is_ok());
    for (path, time) in staged {
        if (idle || time.elapsed().is_ok_and(|age| age > STAGING_AGE_MAX)) && modified(&path) == Some(time) {
            _ = fs::remove_file(path);
        }
    }
    // Only an empty folder can be removed, and children come after their parents.
    folders.iter().skip(1).rev().filter(|_| idle).for_each(|folder| _ = fs::remove_dir(folder));
}

#[async_trait]
impl Objects for FolderStore {
    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let mut tries = 0;
        loop {
            let root = self.root.clone();
            let lock =
                move || File::open(&root).inspect(|root| _ = root.try_lock_shared()).map_err(io_error("open", &root));
            let _lock = blocking(lock).await?;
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

    async fn list(&self, prefix: &str) -> Result<Vec<String>> {
        if self.swept.lock().is_none_or(|swept| swept.elapsed() > SWEEP_INTERVAL) {
            *self.swept.lock() = Some(Instant::now());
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
        let (fresh, old) = (root.path().join("a/b/fresh#1"), root.path().join("old#2"));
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
