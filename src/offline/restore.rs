//! Makes a new cluster of a backup, in a data folder or on Kafka and etcd. Nothing of it may be running.
//!
//! The new cluster has an id of its own and an empty log, whose first tick follows the backup's. So it can run beside
//! the old one, and neither can fence the other's sinks or take its files.
//!
//! All that can be refused is checked first. Then the identity is written, marked with the backup's id, and no role
//! starts until the last write takes that mark away. Every step between can be repeated, so the same command
//! finishes a restore that was cut off.

use std::sync::Arc;

use bytes::Bytes;
use ticklane_connectors::blocking;
use ticklane_connectors::kv::{EtcdKv, Kv, Txn};
use ticklane_connectors::log::{KafkaLog, Log};
use ticklane_connectors::objects::{self, Objects};
use ticklane_connectors::topic::{Scout, SinkOptions, create_progress_topic};
use ticklane_core::catalog::{Collection, Edit, Kind};
use ticklane_core::message::{Channel, unpack};
use ticklane_core::{Result, bail, err};
use ticklane_storage::checkpoint::{self, Backup, Manifest};

use crate::backend::{Identity, folder};
use crate::clock::Clock;
use crate::coordinator::{Heritage, inherit};
use crate::settings::Settings;

/// etcd takes 1.5 MiB at once.
const TXN_BYTES_MAX: usize = 1 << 20;

/// A backup that has been checked, as it is to be restored.
struct Source {
    files: Arc<dyn Objects>,
    id: String,
    manifest: Manifest,
    heritage: Heritage,
}

impl Source {
    async fn open(location: &str, settings: &Settings) -> Result<Self> {
        let files = objects::open_existing(location, &settings.s3_options())?;
        let Some(Backup { id, mut manifest, meta }) = Backup::read(files.as_ref()).await? else {
            bail!(NotFound, "it has no backup.json, so it is no backup, or one that was cut off")
        };
        let heritage: Heritage = unpack(&meta)?;
        for (key, then, now) in [
            ("channels", heritage.channels.into(), settings.channels.into()),
            ("key_groups", heritage.key_groups, settings.key_groups),
        ] {
            if then != now {
                bail!(Invalid, "it was made with the setting {key} at {then}, not {now}; set that here too");
            }
        }
        for flaw in checkpoint::check(files.as_ref(), &manifest.distinct_files()).await? {
            let shards = manifest.files.shards.iter_mut();
            if shards.flat_map(|shard| shard.indexes.extract_if(.., |index| index.file.name == flaw.file)).count() == 0
            {
                bail!(Damaged, "its file {} is damaged ({}); use another backup", flaw.file, flaw.problem);
            }
            tracing::warn!("the index in {} is missing or damaged, and will be built again", flaw.file);
        }
        Ok(Self { files, id, manifest, heritage })
    }
}

/// The identity that an unfinished restore of this backup has left, or `None` if the KV store and the store are empty.
async fn check_vacant(kv: &dyn Kv, settings: &Settings, id: &str) -> Result<Option<Identity>> {
    let begun = Identity::read(kv).await?;
    match begun.as_ref().map(|identity| identity.restoring.as_deref()) {
        Some(Some(other)) if other != id => bail!(
            Exists,
            "it holds an unfinished restore of another backup, or with other flags; finish that, or restore elsewhere"
        ),
        Some(None) => bail!(Exists, "it is not empty; restore into a new one, with --data or --cluster"),
        _ => {}
    }
    let (place, s3) = (settings.store_location(), settings.s3_options());
    if !objects::is_empty(&place, &s3).await? {
        let owner = Identity::owner_of(objects::open(&place, &s3)?.as_ref()).await?;
        if begun.as_ref().is_none_or(|identity| owner != Some(identity.name())) {
            bail!(Exists, "the store {place} is not empty; give a new one with --store");
        }
    }
    begun.iter().try_for_each(|identity| identity.check(&Identity::new(settings)?))?;
    Ok(begun)
}

async fn create_topics(settings: &Settings) -> Result<()> {
    let Some(kafka) = settings.kafka_options() else { return Ok(()) };
    let log = KafkaLog::open(kafka, settings.channels, settings.message_bytes_max, true).await?;
    for channel in (0..=settings.channels).map(Channel::from) {
        if log.end(channel).await? > 0 {
            bail!(Exists, "the topics {}.* are not empty; give a new name with --cluster", settings.cluster);
        }
    }
    Ok(())
}

/// A running sink never creates its progress topic, as it cannot tell a new cluster from a topic that was lost.
async fn prepare_sink(sink: &Collection, settings: &Settings) -> Result<()> {
    let connector = sink.connector.clone().unwrap_or_default();
    let SinkOptions { endpoint, replicas, .. } = SinkOptions::new(&connector.options, &settings.connections())?;
    blocking(move || {
        let scout = Scout::new(&endpoint.kafka)?;
        scout.describe(&endpoint.topic)?;
        create_progress_topic(&scout, &endpoint.kafka, replicas)
    })
    .await
}

/// Sets keys, while the identity is still the one that this restore has seen.
async fn write(kv: &dyn Kv, guard: &Txn, entries: Vec<(String, Option<Bytes>)>) -> Result<()> {
    let mut entries = entries.into_iter().peekable();
    while let Some(first) = entries.next() {
        let size = |(key, value): &(String, Option<Bytes>)| key.len() + value.as_ref().map_or(0, Bytes::len);
        let (mut bytes, mut set) = (size(&first), vec![first]);
        while let Some(entry) =
            entries.next_if(|next| set.len() < Txn::LENGTH_MAX && bytes + size(next) <= TXN_BYTES_MAX)
        {
            bytes += size(&entry);
            set.push(entry);
        }
        if !kv.commit(Txn { set, ..guard.clone() }).await? {
            bail!(Exists, "another process has begun to use it");
        }
    }
    Ok(())
}

async fn fill(kv: &dyn Kv, settings: &Settings, source: Source, drops_sinks: bool) -> Result<Manifest> {
    let Source { files, id, mut manifest, heritage } = source;
    let id = if drops_sinks { format!("{id} without sinks") } else { id };
    let begun = check_vacant(kv, settings, &id).await?;
    let (catalog, mut drops) = (manifest.bookmark.catalog.clone(), Vec::new());
    for sink in catalog.collections().filter(|collection| collection.kind == Kind::Sink) {
        if drops_sinks {
            drops.push(Edit::Drop { id: sink.id, name: sink.name.clone() });
        } else if let Err(error) = prepare_sink(sink, settings).await {
            bail!(Invalid, "{sink}: {error}; mend that, or restore with --drop-sinks");
        }
    }
    create_topics(settings).await?;

    let store = objects::open(&settings.store_location(), &settings.s3_options())?;
    let (mut identity, is_new) =
        begun.map_or_else(|| Identity::new(settings).map(|new| (new, true)), |old| Ok((old, false)))?;
    identity.restoring = Some(id);
    let (key, marked) = identity.entry();
    if is_new {
        write(kv, &Txn::default().expect(&key, None), vec![identity.entry()]).await?;
    }
    manifest.transplant(identity.cluster, &drops);
    let finish = async {
        identity.claim(store.as_ref()).await?;
        checkpoint::copy(files.as_ref(), store.as_ref(), &manifest.distinct_files()).await?;
        let (file, _) = manifest.write(store.as_ref(), &manifest).await?;
        if settings.etcd.is_none() {
            folder::furnish(settings, identity.cluster).await?;
        }
        let guard = Txn::default().expect(key, marked);
        write(kv, &guard, inherit(heritage, (&manifest, file), &drops, Clock::system().now().wall_ms)?).await?;
        identity.restoring = None;
        write(kv, &guard, vec![identity.entry()]).await
    };
    finish.await.map_err(|error| err!(Io, "{error}; the restore is unfinished, and the same command finishes it"))?;
    Ok(manifest)
}

/// Restores the backup at `location` to where the settings keep things, and gives its checkpoint.
pub async fn restore(location: &str, settings: &Settings, drops_sinks: bool) -> Result<Manifest> {
    if settings.etcd.is_some() && (settings.kafka.is_none() || settings.store.is_none()) {
        bail!(Invalid, "a cluster needs --kafka, --etcd and --store; a data folder needs none of them");
    }
    let source = Source::open(location, settings).await.map_err(|error| error.at(format_args!("backup {location}")))?;
    match settings.etcd_options() {
        Some(etcd) => (fill(&EtcdKv::new(etcd)?, settings, source, drops_sinks).await)
            .map_err(|error| error.at(format_args!("cluster {}", settings.cluster))),
        None => {
            let restored = async {
                let _lock = folder::lock(settings)?;
                fill(&folder::open_kv(settings).await?, settings, source, drops_sinks).await
            };
            restored.await.map_err(|error| error.at(format_args!("data folder {}", settings.data.display())))
        }
    }
}
