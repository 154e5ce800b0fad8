//! The data folder: a lock and the KV store; also the log and the checkpoints, unless they are elsewhere.

use std::fs::{self, File, TryLockError};
use std::sync::Arc;

use ticklane_connectors::kv::FileKv;
use ticklane_connectors::log::{CachedLog, EmbeddedLog, KafkaLog, Log};
use ticklane_connectors::{blocking, io_error, objects};
use ticklane_core::{Result, bail, err};

use super::Backend;
use super::identity::Identity;
use crate::clock::Clock;
use crate::settings::Settings;

pub const KV: &str = "kv.redb";
const LOG: &str = "log";

/// Makes the folder if need be, and keeps others out of it for as long as the file is open.
pub fn lock(settings: &Settings) -> Result<File> {
    let lock_path = settings.data.join("lock");
    fs::create_dir_all(&settings.data).map_err(io_error("create", &settings.data))?;
    let lock = File::create(&lock_path).map_err(io_error("create", &lock_path))?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => {
            err!(Unavailable, "it is locked by another Ticklane; stop that one, or give another folder with --data")
        }
        TryLockError::Error(error) => io_error("lock", &lock_path)(error),
    })?;
    Ok(lock)
}

pub async fn open_kv(settings: &Settings) -> Result<FileKv> {
    let (kv_path, log_path) = (settings.data.join(KV), settings.data.join(LOG));
    if log_path.exists() && !kv_path.metadata().is_ok_and(|file| file.len() > 0) {
        bail!(Damaged, "it has a log, but {} is missing or empty; restore the folder from a backup", kv_path.display());
    }
    FileKv::open(&kv_path).await
}

/// The names of new files are durable only once their folders are.
fn sync_names(settings: &Settings) -> Result<()> {
    let folders = std::path::absolute(&settings.data)
        .into_iter()
        .flat_map(|path| [path.parent().map(ToOwned::to_owned), Some(path)]);
    for folder in folders.flatten() {
        File::open(&folder).and_then(|folder| folder.sync_all()).map_err(io_error("sync", &folder))?;
    }
    Ok(())
}

/// Does for a locked folder that is being restored what a first start would do.
pub async fn furnish(settings: &Settings, cluster: u64) -> Result<()> {
    if settings.kafka.is_none() {
        let (path, bytes_max) = (settings.data.join(LOG), settings.message_bytes_max);
        blocking(move || EmbeddedLog::open(&path, cluster, bytes_max).map(drop)).await?;
    }
    sync_names(settings)
}

/// An open data folder.
pub struct Folder {
    pub backend: Backend,
    kv: Arc<FileKv>,
    embedded: Option<Arc<EmbeddedLog>>,
    _lock: File,
}

impl Folder {
    /// Opens the folder that the settings name, or makes it.
    pub async fn open(settings: &Settings) -> Result<Self> {
        Self::open_inner(settings)
            .await
            .map_err(|error| error.at(format_args!("data folder {}", settings.data.display())))
    }

    async fn open_inner(settings: &Settings) -> Result<Self> {
        let (lock, log_path) = (lock(settings)?, settings.data.join(LOG));
        let kv = Arc::new(open_kv(settings).await?);
        let store = objects::open(&settings.store_location(), &settings.s3_options())?;
        let identity = Identity::establish(kv.as_ref(), store.as_ref(), settings, true).await?;

        let (cluster, is_used, bytes_max) = (identity.cluster, identity.is_used, settings.message_bytes_max);
        let (log, embedded): (Arc<dyn Log>, _) = match settings.kafka_options() {
            Some(options) => {
                let log = KafkaLog::open(options, settings.channels, bytes_max, !is_used).await?;
                (Arc::new(CachedLog::new(log, settings.backlog_bytes_max)), None)
            }
            None => {
                let log = blocking(move || EmbeddedLog::open(&log_path, cluster, bytes_max)).await?;
                let log = Arc::new(log.with_cache(settings.backlog_bytes_max));
                (log.clone(), Some(log))
            }
        };
        if !is_used {
            sync_names(settings)?;
        }
        let backend = Backend { identity, log, kv: kv.clone(), store, clock: Clock::system() };
        Ok(Self { backend, kv, embedded, _lock: lock })
    }

    /// Opens the log of a folder that has been used, whatever settings it was made with.
    pub async fn open_existing(mut settings: Settings) -> Result<Self> {
        let path = settings.data.join(KV);
        if !path.exists() {
            bail!(NotFound, "{} is not a data folder", settings.data.display());
        }
        if let Ok(kv) = FileKv::open(&path).await
            && let Some(identity) = Identity::read(&kv).await?
        {
            (settings.channels, settings.key_groups) = (identity.channels, identity.key_groups);
        }
        Self::open(&settings).await
    }
}

impl Drop for Folder {
    /// Nothing may still be writing when the lock is let go.
    fn drop(&mut self) {
        self.embedded.iter().for_each(|log| log.close());
        self.kv.close();
    }
}
