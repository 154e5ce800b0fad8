//! What ties a cluster's KV store, log and object store together.
//!
//! All three carry one cluster id, and the settings that stored data depends on are kept with it. A
//! mismatch is refused before anything is written.

use std::io::Read;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_connectors::kv::{Kv, Txn};
use ticklane_connectors::objects::Objects;
use ticklane_core::{ErrorKind, Result, bail, err};

use crate::coordinator::has_ticked;
use crate::settings::Settings;

/// Its name in the KV store, and that of the cluster id in the object store.
const IDENTITY: &str = "identity";
const FORMAT: u32 = 1;

/// What is fixed once a cluster has ticked.
#[derive(Clone, Serialize, Deserialize)]
pub struct Identity {
    format: u32,
    pub cluster: u64,
    /// Proves to other processes that this one can read the KV store.
    secret: [u64; 2],
    pub channels: u16,
    pub key_groups: usize,
    /// The prefix of its topics, if its log is on Kafka.
    topics: Option<String>,
    /// The backup that is being restored into it. Nothing may start until this is gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restoring: Option<String>,
    /// Whether it had ticked when this was read.
    #[serde(skip)]
    pub is_used: bool,
}

fn random_word() -> Result<u64> {
    let mut bytes = [0; 8];
    let read = std::fs::File::open("/dev/urandom").and_then(|mut source| source.read_exact(&mut bytes));
    read.map(|()| u64::from_le_bytes(bytes)).map_err(|error| err!(Io, "cannot read /dev/urandom: {error}"))
}

impl Identity {
    /// That of a new cluster.
    pub fn new(settings: &Settings) -> Result<Self> {
        let (cluster, secret) = (random_word()?, [random_word()?, random_word()?]);
        let (channels, key_groups) = (settings.channels, settings.key_groups);
        let topics = settings.kafka.is_some().then(|| settings.cluster.clone());
        Ok(Self { format: FORMAT, cluster, secret, channels, key_groups, topics, restoring: None, is_used: false })
    }

    /// Its cluster id, as a store has it.
    pub fn name(&self) -> String {
        format!("{:016x}", self.cluster)
    }

    /// Its key and value in the KV store.
    pub fn entry(&self) -> (String, Option<Bytes>) {
        (IDENTITY.to_owned(), Some(serde_json::json!(self).to_string().into()))
    }

    /// The cluster that a store belongs to, if any.
    pub async fn owner_of(store: &dyn Objects) -> Result<Option<String>> {
        match store.get(IDENTITY).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => Ok(Some(String::from_utf8_lossy(&found?).trim().to_owned())),
        }
    }

    /// Makes a store this cluster's.
    pub async fn claim(&self, store: &dyn Objects) -> Result<()> {
        store.put(IDENTITY, format!("{}\n", self.name()).into()).await
    }

    /// What its roles show each other.
    pub fn password(&self, settings: &Settings) -> Result<u128> {
        crate::access::password(u128::from(self.secret[0]) << 64 | u128::from(self.secret[1]), settings.token.as_ref())
    }

    pub async fn read(kv: &dyn Kv) -> Result<Option<Self>> {
        let Some(bytes) = kv.get(IDENTITY).await? else { return Ok(None) };
        let fields: serde_json::Value = serde_json::from_slice(&bytes).unwrap_or_default();
        if fields["format"] != FORMAT {
            bail!(Damaged, "it has format {}, and this Ticklane reads format {FORMAT}", fields["format"]);
        }
        serde_json::from_value(fields).map_err(|error| err!(Damaged, "its identity cannot be read: {error}"))
    }

    /// Reads and checks the identity, or makes it. Unless this process `is_alone`, others may be doing the same.
    pub async fn establish(kv: &dyn Kv, store: &dyn Objects, settings: &Settings, is_alone: bool) -> Result<Self> {
        // They are written in the other order, so whatever is read here has all that comes before it.
        let is_used = has_ticked(kv).await?;
        let owner = Self::owner_of(store).await?;
        let stored = Self::read(kv).await?;
        stored.iter().try_for_each(Self::check_whole)?;
        let place = settings.store_location();
        match (&owner, stored.as_ref().map(Self::name)) {
            (Some(owner), ours) if ours.as_ref() != Some(owner) => bail!(
                Invalid,
                "the store {place} belongs to another cluster ({owner}); give a store of its own to this one with --store"
            ),
            (None, _) if is_used => {
                bail!(Damaged, "the store {place} is not the one that it has used; give that one with --store")
            }
            _ => {}
        }

        let mut wanted = Self::new(settings)?;
        if let Some(stored) = &stored {
            (wanted.cluster, wanted.secret) = (stored.cluster, stored.secret);
        }
        // A folder whose first start failed may still be given other settings.
        if stored.is_none() || (is_alone && !is_used) {
            let first = if is_alone { Txn::default() } else { Txn::default().expect(IDENTITY, None) };
            kv.commit(Txn { set: vec![wanted.entry()], ..first }).await?;
        }
        let identity = Self::read(kv).await?.ok_or_else(|| err!(Damaged, "its identity has vanished"))?;
        identity.check_whole()?;
        identity.check(&wanted)?;
        if owner.is_none() {
            identity.claim(store).await?;
        }
        Ok(Self { is_used, ..identity })
    }

    fn check_whole(&self) -> Result<()> {
        if self.restoring.is_some() {
            bail!(Invalid, "a restore into it has not finished; if that was cut off, repeat `ticklane restore`");
        }
        Ok(())
    }

    /// Fails if a fixed setting differs.
    pub fn check(&self, now: &Self) -> Result<()> {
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
