//! What ties a cluster's KV store, log and object store together.
//!
//! All three carry one cluster id, and the settings that stored data depends on are kept with it. A
//! mismatch is refused before anything is written.

use std::io::Read;

use serde::{Deserialize, Serialize};
use ticklane_connectors::kv::{Kv, Txn};
use ticklane_connectors::objects::Objects;
use ticklane_dataflows::{ErrorKind, Result, bail, err};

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
    /// What its roles show each other.
    pub fn password(&self, settings: &Settings) -> u128 {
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
        let owner = match store.get(IDENTITY).await {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => Some(String::from_utf8_lossy(&found?).trim().to_owned()),
        };
        let stored = Self::read(kv).await?;
        let place = settings.store_location();
        match (&owner, stored.as_ref().map(|stored| format!("{:016x}", stored.cluster))) {
            (Some(owner), ours) if ours.as_ref() != Some(owner) => bail!(
                Invalid,
                "the store {place} belongs to another cluster ({owner}); give a store of its own to this one with --store"
            ),
            (None, _) if is_used => {
                bail!(Damaged, "the store {place} is not the one that it has used; give that one with --store")
            }
            _ => {}
        }

        let (cluster, secret) = match &stored {
            Some(stored) => (stored.cluster, stored.secret),
            None => (random_word()?, [random_word()?, random_word()?]),
        };
        let (channels, key_groups) = (settings.channels, settings.key_groups);
        let topics = settings.kafka.is_some().then(|| settings.cluster.clone());
        let wanted = Self { format: FORMAT, cluster, secret, channels, key_groups, topics, is_used };
        // A folder whose first start failed may still be given other settings.
        if stored.is_none() || (is_alone && !is_used) {
            let first = if is_alone { Txn::default() } else { Txn::default().expect(IDENTITY, None) };
            kv.commit(first.put(IDENTITY, serde_json::json!(wanted).to_string())).await?;
        }
        let identity = Self::read(kv).await?.ok_or_else(|| err!(Damaged, "its identity has vanished"))?;
        identity.check(&wanted)?;
        if owner.is_none() {
            store.put(IDENTITY, format!("{:016x}\n", identity.cluster).into()).await?;
        }
        Ok(Self { is_used, ..identity })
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
