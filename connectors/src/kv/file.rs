//! A key-value store in one file, on redb. Every commit is synced.
//!
//! After a failed write redb refuses every call. If the cause was a full disk, the next call reopens the file,
//! which takes it back to its last whole commit.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use ticklane_core::{Error, Result, bail, err};

use super::{Kv, Txn};
use crate::{blocking, io_error, is_disk_full};

const TABLE: TableDefinition<&str, &[u8]> = TableDefinition::new("entries");
const CACHE_BYTES: usize = 4 << 20;

/// A [`Kv`] in a file.
pub struct FileKv {
    path: PathBuf,
    handle: Arc<RwLock<Handle>>,
    /// Whether a write has found the disk full since the file was opened.
    is_stale: Arc<AtomicBool>,
}

struct Handle {
    database: Option<Database>,
    is_closed: bool,
}

impl Handle {
    fn reopen_if_stale(&mut self, path: &Path, is_stale: &AtomicBool) -> Result<(), redb::Error> {
        if !self.is_closed && is_stale.load(Relaxed) {
            // The old database has the file locked.
            self.database = None;
            self.database = Some(Database::builder().set_cache_size(CACHE_BYTES).open(path)?);
            is_stale.store(false, Relaxed);
        }
        Ok(())
    }
}

fn redb_error(path: &Path, error: redb::Error) -> Error {
    match error {
        redb::Error::Io(error) if is_disk_full(&error) => {
            err!(Io, "the disk is full at {} ({error}); make some space", path.display())
        }
        redb::Error::PreviousIo => err!(Io, "cannot use {}, as an earlier write to it has failed", path.display()),
        redb::Error::Io(error) if error.kind() != std::io::ErrorKind::InvalidData => {
            err!(Io, "cannot use {}: {error}", path.display())
        }
        other => err!(Damaged, "{} is damaged: {other}", path.display()),
    }
}

impl FileKv {
    /// Opens or creates the file.
    pub async fn open(path: &Path) -> Result<Self> {
        let owned_path = path.to_owned();
        let open = move || {
            let database = Database::builder().set_cache_size(CACHE_BYTES).create(&owned_path)?;
            let txn = database.begin_write()?;
            txn.open_table(TABLE)?;
            txn.commit()?;
            Ok(database)
        };
        // redb panics on some kinds of damage.
        let opened =
            tokio::task::spawn_blocking(open).await.map_err(|_| err!(Damaged, "{} is damaged", path.display()))?;
        let database = opened.map_err(|error| redb_error(path, error))?;
        let handle = Arc::new(RwLock::new(Handle { database: Some(database), is_closed: false }));
        Ok(Self { path: path.to_owned(), handle, is_stale: Arc::default() })
    }

    /// Checks every page of a file that is not open. It works on a copy, as redb repairs what it can.
    pub async fn check(path: &Path) -> Result<()> {
        let copy = tempfile::NamedTempFile::new().map_err(io_error("copy", path))?;
        std::fs::copy(path, &copy).map_err(io_error("copy", path))?;
        let check = move || Ok(Database::builder().set_cache_size(CACHE_BYTES).open(&copy)?.check_integrity()?);
        // A panic in redb counts as damage.
        let is_intact = tokio::task::spawn_blocking(check).await.unwrap_or(Ok(false));
        if !is_intact.map_err(|error| redb_error(path, error))? {
            bail!(Damaged, "{} is damaged; restore from a backup", path.display());
        }
        Ok(())
    }

    /// Waits for the calls in flight, and refuses further ones. After this the file may be opened again.
    pub fn close(&self) {
        *self.handle.write() = Handle { database: None, is_closed: true };
    }

    /// Runs `work` on a blocking thread, after reopening the file if it is stale.
    async fn with_database<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T> {
        let handle = self.handle.clone();
        let path = self.path.clone();
        let is_stale = self.is_stale.clone();
        blocking(move || {
            if is_stale.load(Relaxed) {
                handle.write().reopen_if_stale(&path, &is_stale).map_err(|error| redb_error(&path, error))?;
            }
            let handle = handle.read();
            let Some(database) = &handle.database else { bail!(Unavailable, "{} is closed", path.display()) };
            work(database).map_err(|error| {
                if matches!(&error, redb::Error::Io(error) if is_disk_full(error)) {
                    is_stale.store(true, Relaxed);
                }
                redb_error(&path, error)
            })
        })
        .await
    }
}

#[async_trait]
impl Kv for FileKv {
    async fn get(&self, key: &str) -> Result<Option<Bytes>> {
        let key = key.to_owned();
        self.with_database(move |database| {
            let table = database.begin_read()?.open_table(TABLE)?;
            Ok(table.get(key.as_str())?.map(|value| Bytes::copy_from_slice(value.value())))
        })
        .await
    }

    async fn list(&self, prefix: &str) -> Result<Vec<(String, Bytes)>> {
        let prefix = prefix.to_owned();
        self.with_database(move |database| {
            let mut entries = Vec::new();
            for entry in database.begin_read()?.open_table(TABLE)?.range(prefix.as_str()..)? {
                let (key, value) = entry?;
                if !key.value().starts_with(&prefix) {
                    break;
                }
                entries.push((key.value().to_owned(), Bytes::copy_from_slice(value.value())));
            }
            Ok(entries)
        })
        .await
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        self.with_database(move |database| {
            let write = database.begin_write()?;
            let mut table = write.open_table(TABLE)?;
            for (key, expected) in &txn.expect {
                if table.get(key.as_str())?.as_ref().map(|value| value.value()) != expected.as_deref() {
                    return Ok(false);
                }
            }
            for (key, value) in &txn.set {
                match value {
                    Some(value) => table.insert(key.as_str(), &value[..])?,
                    None => table.remove(key.as_str())?,
                };
            }
            drop(table);
            write.commit()?;
            Ok(true)
        })
        .await
    }
}
