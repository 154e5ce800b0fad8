//! The data folder: a lock and the KV store; also the log and the checkpoints, unless they are elsewhere.

use std::fs::{self, File, TryLockError};
use std::sync::Arc;

use ticklane_connectors::kv::FileKv;
use ticklane_connectors::log::{CachedLog, EmbeddedLog, Log};
use ticklane_connectors::{blocking, io_error, objects};
use ticklane_core::{Error, Result, bail, err};

use super::identity::Identity;
use super::{Backend, ownership};
use crate::clock::Clock;
use crate::settings::Settings;

pub const KV_FILE: &str = "kv.redb";
const LOG_FOLDER: &str = "log";

/// Creates the folder if need be, and locks it for as long as the returned file is open.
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
    let kv_path = settings.data.join(KV_FILE);
    let log_path = settings.data.join(LOG_FOLDER);
    if log_path.exists() && !kv_path.metadata().is_ok_and(|file| file.len() > 0) {
        bail!(Damaged, "it has a log, but {} is missing or empty; restore the folder from a backup", kv_path.display());
    }
    FileKv::open(&kv_path).await
}

/// The names of new files are durable only once their folders are.
fn sync_folders(settings: &Settings) -> Result<()> {
    let Ok(data) = std::path::absolute(&settings.data) else { return Ok(()) };
    for folder in data.parent().into_iter().chain([data.as_path()]) {
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(io_error("sync", folder))?;
    }
    Ok(())
}

async fn open_embedded_log(settings: &Settings, cluster: u64) -> Result<EmbeddedLog> {
    let path = settings.data.join(LOG_FOLDER);
    let message_bytes_max = settings.message_bytes_max;
    blocking(move || EmbeddedLog::open(&path, cluster, message_bytes_max)).await
}

/// Does for a locked folder that is being restored what the first startup would do.
pub async fn initialize_restored(settings: &Settings, cluster: u64) -> Result<()> {
    if settings.kafka.is_none() {
        open_embedded_log(settings, cluster).await?;
    }
    sync_folders(settings)
}

fn in_folder(error: Error, settings: &Settings) -> Error {
    error.at(format_args!("data folder {}", settings.data.display()))
}

/// An open data folder.
pub struct DataFolder {
    pub backend: Backend,
    kv: Arc<FileKv>,
    embedded: Option<Arc<EmbeddedLog>>,
    _lock: File,
}

impl DataFolder {
    /// Opens the folder that the settings name, or creates it, to run it. It must own all that it writes to.
    pub async fn open(settings: &Settings) -> Result<Self> {
        let open = async {
            let mut folder = Self::lock_and_open(settings).await?;
            ownership::claim(&mut folder.backend, settings).await?;
            Ok(folder)
        };
        open.await.map_err(|error| in_folder(error, settings))
    }

    async fn lock_and_open(settings: &Settings) -> Result<Self> {
        let lock = lock(settings)?;
        let kv = Arc::new(open_kv(settings).await?);
        let store = objects::open(&settings.store_location(), &settings.s3_options())?;
        let identity = Identity::establish(kv.as_ref(), store.as_ref(), settings, true).await?;

        let is_new = !identity.is_used;
        let (log, embedded): (Arc<dyn Log>, _) = match settings.kafka_options() {
            Some(options) => {
                let log = identity.open_kafka_log(kv.as_ref(), options, settings).await?;
                (Arc::new(CachedLog::new(log, settings.backlog_bytes_max)), None)
            }
            None => {
                let log = open_embedded_log(settings, identity.cluster).await?;
                let log = Arc::new(log.with_cache(settings.backlog_bytes_max));
                (log.clone(), Some(log))
            }
        };
        if is_new {
            sync_folders(settings)?;
        }
        let backend =
            Backend { identity, log, kv: kv.clone(), store, clock: Clock::system(), timelines: Arc::default() };
        Ok(Self { backend, kv, embedded, _lock: lock })
    }

    /// Opens a folder that has been used, to read it, whatever settings it was created with.
    pub async fn open_existing(mut settings: Settings) -> Result<Self> {
        let path = settings.data.join(KV_FILE);
        if !path.exists() {
            bail!(NotFound, "{} is not a data folder", settings.data.display());
        }
        if let Ok(kv) = FileKv::open(&path).await
            && let Some(identity) = Identity::read(&kv).await?
        {
            settings.channels = identity.channels;
            settings.key_groups = identity.key_groups;
        }
        Self::lock_and_open(&settings).await.map_err(|error| in_folder(error, &settings))
    }
}

impl Drop for DataFolder {
    /// Nothing may still be writing when the lock is released.
    fn drop(&mut self) {
        if let Some(log) = &self.embedded {
            log.close();
        }
        self.kv.close();
    }
}
