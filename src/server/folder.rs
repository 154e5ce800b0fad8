//! The data folder: a lock, the KV store, and the log unless that is on Kafka.
//!
//! The folder and its log carry one cluster id, and the settings that stored data depends on are kept
//! with it. A mismatch is refused before anything is written.

use std::fs::{self, File, TryLockError};
use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use ticklane_connectors::kv::{FileKv, Kv, Txn};
use ticklane_connectors::log::{EmbeddedLog, KafkaLog, Log};
use ticklane_connectors::{blocking, io_error};
use ticklane_dataflows::{Result, bail, err};

use crate::coordinator::{Lease, has_ticked};
use crate::settings::Settings;

const IDENTITY: &str = "identity";
const FORMAT: u32 = 1;

/// What is fixed once a cluster has ticked.
#[derive(Debug, Serialize, Deserialize)]
struct Identity {
    format: u32,
    cluster: u64,
    channels: u16,
    key_groups: usize,
    /// The prefix of its topics, if its log is on Kafka.
    topics: Option<String>,
}

impl Identity {
    async fn read(kv: &dyn Kv) -> Result<Option<Self>> {
        let Some(bytes) = kv.get(IDENTITY).await? else { return Ok(None) };
        let fields: serde_json::Value = serde_json::from_slice(&bytes).unwrap_or_default();
        if fields["format"] != FORMAT {
            bail!(Damaged, "it has format {}, and this Ticklane reads format {FORMAT}", fields["format"]);
        }
        serde_json::from_value(fields).map_err(|error| err!(Damaged, "its identity cannot be read: {error}"))
    }

    fn check(&self, now: &Self) -> Result<()> {
        for (key, then, now) in
            [("channels", self.channels.into(), now.channels.into()), ("key_groups", self.key_groups, now.key_groups)]
        {
            if then != now {
                bail!(Invalid, "it was made with the setting {key} at {then}, which cannot change to {now}");
            }
        }
        match &self.topics {
            then if *then == now.topics => Ok(()),
            Some(name) => bail!(Invalid, "its log is on Kafka; give --kafka with its brokers, and --cluster {name}"),
            None => bail!(Invalid, "it has a log of its own; leave out --kafka, or give another folder with --data"),
        }
    }
}

/// An open data folder.
pub struct Folder {
    pub cluster: u64,
    pub kv: Arc<FileKv>,
    pub log: Arc<dyn Log>,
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
        let [lock_path, kv_path, log_path] = ["lock", "kv.redb", "log"].map(|name| settings.data.join(name));
        fs::create_dir_all(&settings.data).map_err(io_error("create", &settings.data))?;
        let lock = File::create(&lock_path).map_err(io_error("create", &lock_path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                err!(Unavailable, "it is locked by another Ticklane; stop that one, or give another folder with --data")
            }
            TryLockError::Error(error) => io_error("lock", &lock_path)(error),
        })?;
        if log_path.exists() && !kv_path.metadata().is_ok_and(|file| file.len() > 0) {
            bail!(
                Damaged,
                "it has a log, but {} is missing or empty; restore the folder from a backup",
                kv_path.display()
            );
        }

        let kv = Arc::new(FileKv::open(&kv_path).await?);
        let (stored, is_used) = (Identity::read(kv.as_ref()).await?, has_ticked(kv.as_ref()).await?);
        let identity = Identity {
            format: FORMAT,
            cluster: stored.as_ref().map_or_else(|| fastrand::u64(..), |stored| stored.cluster),
            channels: settings.channels,
            key_groups: settings.key_groups,
            topics: settings.kafka.is_some().then(|| settings.cluster.clone()),
        };
        match stored {
            Some(stored) if is_used => stored.check(&identity)?,
            _ => _ = kv.commit(Txn::default().put(IDENTITY, serde_json::json!(identity).to_string())).await?,
        }

        let (cluster, bytes_max) = (identity.cluster, settings.message_bytes_max);
        let (log, embedded): (Arc<dyn Log>, _) = match settings.kafka_options() {
            Some(options) => (Arc::new(KafkaLog::open(options, settings.channels, bytes_max, !is_used).await?), None),
            None => {
                let log = Arc::new(blocking(move || EmbeddedLog::open(&log_path, cluster, bytes_max)).await?);
                (log.clone(), Some(log))
            }
        };
        // The names of new files are durable only once their folders are.
        let folders = std::path::absolute(&settings.data)
            .into_iter()
            .flat_map(|path| [path.parent().map(ToOwned::to_owned), Some(path)]);
        for folder in folders.flatten().filter(|_| !is_used) {
            File::open(&folder).and_then(|folder| folder.sync_all()).map_err(io_error("sync", &folder))?;
        }
        Ok(Self { cluster, kv, log, embedded, _lock: lock })
    }

    /// Opens the log of a folder that has been used, whatever settings it was made with.
    pub async fn open_existing(mut settings: Settings) -> Result<Self> {
        let path = settings.data.join("kv.redb");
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

/// In one process, the lock on the folder is the coordinator's lease.
pub struct Locked;

#[async_trait]
impl Lease for Locked {
    async fn acquire(&self) -> Result<()> {
        Ok(())
    }

    fn condition(&self) -> Txn {
        Txn::default()
    }

    fn is_held(&self) -> bool {
        true
    }
}
