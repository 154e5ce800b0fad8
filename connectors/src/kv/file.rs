//! A store in one file, on redb. Every commit is synced.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use ticklane_dataflows::{Error, Result, err};

use super::{Kv, Txn};
use crate::blocking;

const TABLE: TableDefinition<&str, &[u8]> = TableDefinition::new("entries");
const CACHE_BYTES: usize = 4 << 20;

/// A [`Kv`] in a file.
pub struct FileKv {
    path: PathBuf,
    database: Arc<RwLock<Option<Database>>>,
}

fn describe(path: &Path, error: redb::Error) -> Error {
    match error {
        redb::Error::Io(error) if error.kind() != std::io::ErrorKind::InvalidData => {
            err!(Io, "cannot use {}: {error}", path.display())
        }
        other => err!(Damaged, "{} is damaged: {other}", path.display()),
    }
}

impl FileKv {
    /// Opens or creates the file.
    pub async fn open(path: &Path) -> Result<Self> {
        let owned = path.to_owned();
        let open = move || {
            let database = Database::builder().set_cache_size(CACHE_BYTES).create(&owned)?;
            let txn = database.begin_write()?;
            txn.open_table(TABLE)?;
            txn.commit()?;
            Ok(database)
        };
        // redb panics on some kinds of damage.
        let opened =
            tokio::task::spawn_blocking(open).await.map_err(|_| err!(Damaged, "{} is damaged", path.display()))?;
        let database = opened.map_err(|error| describe(path, error))?;
        Ok(Self { path: path.to_owned(), database: Arc::new(RwLock::new(Some(database))) })
    }

    /// Waits for the calls under way, and refuses further ones. After this the file may be opened again.
    pub fn close(&self) {
        self.database.write().take();
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T> {
        let (database, path) = (self.database.clone(), self.path.clone());
        blocking(move || match database.read().as_ref() {
            Some(database) => work(database).map_err(|error| describe(&path, error)),
            None => Err(err!(Unavailable, "{} is closed", path.display())),
        })
        .await
    }
}

#[async_trait]
impl Kv for FileKv {
    async fn get(&self, key: &str) -> Result<Option<Bytes>> {
        let key = key.to_owned();
        self.with(move |database| {
            Ok(database
                .begin_read()?
                .open_table(TABLE)?
                .get(key.as_str())?
                .map(|value| Bytes::copy_from_slice(value.value())))
        })
        .await
    }

    async fn list(&self, prefix: &str) -> Result<Vec<(String, Bytes)>> {
        let prefix = prefix.to_owned();
        self.with(move |database| {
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
        self.with(move |database| {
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
