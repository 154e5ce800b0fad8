//! The identity that ties a cluster's KV store, log and object store together.
//!
//! All three carry one cluster id, and the settings that stored data depends on are kept with it. A
//! mismatch is rejected before anything is written.

use std::io::Read;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_connectors::kafka::KafkaOptions;
use ticklane_connectors::kv::{Kv, Txn};
use ticklane_connectors::log::KafkaLog;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::{ErrorKind, Result, bail, err};

use crate::coordinator::has_ticked;
use crate::settings::Settings;

/// Its key in the KV store, and the name of the object that holds the cluster id in the object store.
const IDENTITY: &str = "identity";
const FORMAT: u32 = 1;

/// It is stored as JSON. Once a cluster has committed a tick, only `channels` can change.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    /// The version of all stored formats.
    format: u32,
    /// The cluster id, which is random.
    pub cluster: u64,
    /// Proves to other processes that this one can read the KV store.
    secret: [u64; 2],
    /// On Kafka, how many data channels have their topics.
    pub channels: u16,
    /// The setting `key_groups`.
    pub key_groups: usize,
    /// The prefix of its topics, if its log is on Kafka.
    topics: Option<String>,
    /// The backup that is being restored into it. Nothing may start until this is gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restoring: Option<String>,
    /// Whether the cluster had committed a tick when this was read.
    #[serde(skip)]
    pub is_used: bool,
}

pub(super) fn random_u64() -> Result<u64> {
    let mut bytes = [0; 8];
    std::fs::File::open("/dev/urandom")
        .and_then(|mut source| source.read_exact(&mut bytes))
        .map_err(|error| err!(Io, "cannot read /dev/urandom: {error}"))?;
    Ok(u64::from_le_bytes(bytes))
}

impl Identity {
    /// The identity of a new cluster.
    pub fn new(settings: &Settings) -> Result<Self> {
        Ok(Self {
            format: FORMAT,
            cluster: random_u64()?,
            secret: [random_u64()?, random_u64()?],
            channels: settings.channels,
            key_groups: settings.key_groups,
            topics: settings.kafka.is_some().then(|| settings.cluster.clone()),
            restoring: None,
            is_used: false,
        })
    }

    /// The cluster id, as the object store has it.
    pub fn cluster_hex(&self) -> String {
        format!("{:016x}", self.cluster)
    }

    /// Its key and value in the KV store.
    pub fn entry(&self) -> (String, Option<Bytes>) {
        (IDENTITY.to_owned(), Some(serde_json::json!(self).to_string().into()))
    }

    /// The id of the cluster that an object store belongs to, if any.
    pub async fn owner_of(store: &dyn ObjectStore) -> Result<Option<String>> {
        match store.get(IDENTITY).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => Ok(Some(String::from_utf8_lossy(&found?).trim().to_owned())),
        }
    }

    /// Marks an object store as this cluster's.
    pub async fn mark_owner(&self, store: &dyn ObjectStore) -> Result<()> {
        store.put(IDENTITY, format!("{}\n", self.cluster_hex()).into()).await
    }

    /// The password that the cluster's processes present to each other.
    pub fn password(&self, settings: &Settings) -> Result<u128> {
        crate::access::cluster_password(
            u128::from(self.secret[0]) << 64 | u128::from(self.secret[1]),
            settings.token.as_ref(),
        )
    }

    pub async fn read(kv: &dyn Kv) -> Result<Option<Self>> {
        let Some(bytes) = kv.get(IDENTITY).await? else { return Ok(None) };
        let fields: serde_json::Value = serde_json::from_slice(&bytes).unwrap_or_default();
        if fields["format"] != FORMAT {
            bail!(Damaged, "it has format {}, and this Ticklane reads format {FORMAT}", fields["format"]);
        }
        serde_json::from_value(fields).map_err(|error| err!(Damaged, "its identity cannot be read: {error}"))
    }

    /// Reads and checks the identity, or creates it. Unless this process `is_standalone`, others may be doing the same.
    pub async fn establish(
        kv: &dyn Kv,
        store: &dyn ObjectStore,
        settings: &Settings,
        is_standalone: bool,
    ) -> Result<Self> {
        // These are written in the reverse order, so whatever is found here implies all that is written before it.
        let is_used = has_ticked(kv).await?;
        let owner = Self::owner_of(store).await?;
        let stored = Self::read(kv).await?;
        if let Some(stored) = &stored {
            stored.check_not_restoring()?;
        }
        let location = settings.store_location();
        match (&owner, stored.as_ref().map(Self::cluster_hex)) {
            (Some(owner), ours) if ours.as_ref() != Some(owner) => bail!(
                Invalid,
                "the store {location} belongs to another cluster ({owner}); give a store of its own to this one with --store"
            ),
            (None, _) if is_used => {
                bail!(Damaged, "the store {location} is not the one that it has used; give that one with --store")
            }
            _ => {}
        }

        let mut wanted = Self::new(settings)?;
        if let Some(stored) = &stored {
            wanted.cluster = stored.cluster;
            wanted.secret = stored.secret;
        }
        // A folder whose first startup failed may still be given other settings.
        if stored.is_none() || (is_standalone && !is_used) {
            let condition = if is_standalone { Txn::default() } else { Txn::default().expect(IDENTITY, None) };
            kv.commit(Txn { set: vec![wanted.entry()], ..condition }).await?;
        }
        let identity = Self::read(kv).await?.ok_or_else(|| err!(Damaged, "its identity has vanished"))?;
        identity.check_not_restoring()?;
        identity.check_settings(&wanted)?;
        if owner.is_none() {
            identity.mark_owner(store).await?;
        }
        Ok(Self { is_used, ..identity })
    }

    /// Opens the cluster's log on Kafka, and first adds the channels that the settings ask for beyond those that it has.
    ///
    /// The topic of any other channel is never created again: if it is missing, it has been lost.
    pub async fn open_kafka_log(&self, kv: &dyn Kv, kafka: KafkaOptions, settings: &Settings) -> Result<KafkaLog> {
        if settings.channels > self.channels {
            kafka.create_channels(self.channels..settings.channels, settings.message_bytes_max).await?;
            // If another process has changed it first, a later start records the channels.
            let unchanged = Txn::default().expect(IDENTITY, self.entry().1);
            let grown = Self { channels: settings.channels, ..self.clone() };
            kv.commit(Txn { set: vec![grown.entry()], ..unchanged }).await?;
        }
        KafkaLog::open(kafka, settings.channels.max(self.channels), settings.message_bytes_max, !self.is_used).await
    }

    fn check_not_restoring(&self) -> Result<()> {
        if self.restoring.is_some() {
            bail!(Invalid, "a restore into it has not finished; if that was cut off, repeat `ticklane restore`");
        }
        Ok(())
    }

    /// Fails if a setting that cannot change differs from the one that is `wanted` now.
    pub fn check_settings(&self, wanted: &Self) -> Result<()> {
        if self.key_groups != wanted.key_groups {
            let (stored, wanted) = (self.key_groups, wanted.key_groups);
            bail!(Invalid, "it was made with the setting key_groups at {stored}, which cannot change to {wanted}");
        }
        match &self.topics {
            stored if *stored == wanted.topics => Ok(()),
            Some(name) => bail!(Invalid, "its log is on Kafka; give --kafka with its brokers, and --cluster {name}"),
            None => bail!(Invalid, "it has a log of its own; leave out --kafka, or give another folder with --data"),
        }
    }
}
