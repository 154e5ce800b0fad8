//! Creates a new cluster from a backup, in a data folder or on Kafka and etcd. None of its processes may be running.
//!
//! The new cluster has an id of its own and an empty log, whose first tick follows the backup's. So it can run beside
//! the old one, and neither can fence the other's sinks or take its files.
//!
//! All checks come first. Then the identity is written, marked with the backup's id, and no role
//! starts until the last write removes that mark. Every step between is idempotent, so the same command
//! finishes a restore that was interrupted.

use std::sync::Arc;

use bytes::Bytes;
use ticklane_checkpoints::{Backup, Manifest};
use ticklane_connectors::blocking;
use ticklane_connectors::file_sink;
use ticklane_connectors::kv::{EtcdKv, Kv, Txn};
use ticklane_connectors::log::{KafkaLog, Log};
use ticklane_connectors::objects::{self, ObjectStore};
use ticklane_connectors::postgres::{self, PostgresOptions};
use ticklane_connectors::topic::{MetadataClient, SinkOptions, create_progress_topic};
use ticklane_core::catalog::{Catalog, Collection, CollectionKind, Connector, ConnectorKind, Edit};
use ticklane_core::message::{Channel, from_msgpack};
use ticklane_core::{Result, bail, err};

use crate::backend::{Identity, folder};
use crate::clock::Clock;
use crate::coordinator::{BackupMetadata, restored_entries};
use crate::settings::Settings;

/// etcd takes 1.5 MiB in one transaction.
const TXN_BYTES_MAX: usize = 1 << 20;

/// A backup whose files and settings have been checked.
struct CheckedBackup {
    files: Arc<dyn ObjectStore>,
    id: String,
    manifest: Manifest,
    metadata: BackupMetadata,
}

impl CheckedBackup {
    async fn open(location: &str, settings: &Settings) -> Result<Self> {
        let files = objects::open_existing(location, &settings.s3_options())?;
        let Some(Backup { id, mut manifest, meta }) = Backup::read(files.as_ref()).await? else {
            bail!(NotFound, "it has no backup.json, so it is no backup, or one that was cut off")
        };
        let metadata: BackupMetadata = from_msgpack(&meta)?;
        if metadata.key_groups != settings.key_groups {
            let (stored, wanted) = (metadata.key_groups, settings.key_groups);
            bail!(Invalid, "it was made with the setting key_groups at {stored}, not {wanted}; set that here too");
        }
        for corrupt in ticklane_checkpoints::find_corrupt_files(files.as_ref(), &manifest.distinct_files()).await? {
            let was_index = remove_index(&mut manifest, &corrupt.file);
            if !was_index {
                bail!(Damaged, "its file {} is damaged ({}); use another backup", corrupt.file, corrupt.problem);
            }
            tracing::warn!("the index in {} is missing or damaged, and will be built again", corrupt.file);
        }
        Ok(Self { files, id, manifest, metadata })
    }
}

/// Removes the vector index in this file from a manifest, and returns whether there was one.
fn remove_index(manifest: &mut Manifest, file: &str) -> bool {
    let mut was_found = false;
    for shard in &mut manifest.files.shards {
        was_found |= shard.indexes.iter().any(|index| index.file.name == file);
        shard.indexes.retain(|index| index.file.name != file);
    }
    was_found
}

/// Fails unless the KV store and the object store are empty, or hold an unfinished restore of this backup.
/// Returns that restore's identity.
async fn check_empty(kv: &dyn Kv, settings: &Settings, id: &str) -> Result<Option<Identity>> {
    let unfinished = Identity::read(kv).await?;
    match unfinished.as_ref().map(|identity| identity.restoring.as_deref()) {
        Some(Some(other)) if other != id => bail!(
            Exists,
            "it holds an unfinished restore of another backup, or with other flags; finish that, or restore elsewhere"
        ),
        Some(None) => bail!(Exists, "it is not empty; restore into a new one, with --data or --cluster"),
        _ => {}
    }
    let location = settings.store_location();
    let s3 = settings.s3_options();
    if !objects::is_empty(&location, &s3).await? {
        let owner = Identity::owner_of(objects::open(&location, &s3)?.as_ref()).await?;
        if unfinished.as_ref().is_none_or(|identity| owner != Some(identity.cluster_hex())) {
            bail!(Exists, "the store {location} is not empty; give a new one with --store");
        }
    }
    if let Some(identity) = &unfinished {
        identity.check_settings(&Identity::new(settings)?)?;
    }
    Ok(unfinished)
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

async fn prepare_sink(sink: &Collection, settings: &Settings) -> Result<()> {
    let connector = sink.connector.clone().unwrap_or_default();
    let (options, registration) = (&connector.options, &connector.state.topic_id);
    match connector.kind() {
        ConnectorKind::Kafka => prepare_kafka_sink(&connector, settings).await,
        ConnectorKind::Postgres => {
            let options = PostgresOptions::new(options, &settings.connections())?;
            postgres::register(&options, sink, registration).await.map(drop)
        }
        ConnectorKind::File => {
            let options = settings.file_sink_options(&connector)?;
            file_sink::register(&options, &sink.name, registration).await?;
            // The restored sink has lanes of its own, which start after the backup's tick.
            file_sink::publish_staged(&options, registration).await
        }
    }
}

/// A running sink never creates its progress topic, as it cannot tell a new cluster from a topic that was lost.
async fn prepare_kafka_sink(connector: &Connector, settings: &Settings) -> Result<()> {
    let SinkOptions { endpoint, replicas, .. } = SinkOptions::new(&connector.options, &settings.connections())?;
    blocking(move || {
        let client = MetadataClient::new(&endpoint.kafka)?;
        client.describe(&endpoint.topic)?;
        create_progress_topic(&client, &endpoint.kafka, replicas)?;
        Ok(())
    })
    .await
}

/// Prepares the backup's sinks to run, or else returns the edits that drop them.
async fn prepare_or_drop_sinks(catalog: &Catalog, settings: &Settings, drops_sinks: bool) -> Result<Vec<Edit>> {
    let mut drops = Vec::new();
    for sink in catalog.collections().filter(|collection| collection.kind == CollectionKind::Sink) {
        if drops_sinks {
            drops.push(Edit::Drop { id: sink.id, name: sink.name.clone() });
        } else if let Err(error) = prepare_sink(sink, settings).await {
            bail!(Invalid, "{sink}: {error}; fix that, or restore with --drop-sinks");
        }
    }
    let failed_sinks = catalog.failed_views().filter(|failed| failed.collection.kind == CollectionKind::Sink);
    drops.extend(failed_sinks.filter(|_| drops_sinks).map(|failed| Edit::ForgetFailure(failed.collection.id)));
    Ok(catalog.without_orphans(drops))
}

/// Writes entries in as many transactions as they need, each only if `condition` holds.
async fn write_entries(kv: &dyn Kv, condition: &Txn, entries: Vec<(String, Option<Bytes>)>) -> Result<()> {
    let size = |(key, value): &(String, Option<Bytes>)| key.len() + value.as_ref().map_or(0, Bytes::len);
    let mut entries = entries.into_iter().peekable();
    while let Some(first) = entries.next() {
        let mut bytes = size(&first);
        let mut set = vec![first];
        while let Some(entry) =
            entries.next_if(|next| set.len() < Txn::LENGTH_MAX && bytes + size(next) <= TXN_BYTES_MAX)
        {
            bytes += size(&entry);
            set.push(entry);
        }
        if !kv.commit(Txn { set, ..condition.clone() }).await? {
            bail!(Exists, "another process has begun to use it");
        }
    }
    Ok(())
}

async fn restore_into(kv: &dyn Kv, settings: &Settings, backup: CheckedBackup, drops_sinks: bool) -> Result<Manifest> {
    let CheckedBackup { files, id, mut manifest, metadata } = backup;
    let id = if drops_sinks { format!("{id} without sinks") } else { id };
    let unfinished = check_empty(kv, settings, &id).await?;
    let drops = prepare_or_drop_sinks(&manifest.replay_point.catalog, settings, drops_sinks).await?;
    create_topics(settings).await?;

    let store = objects::open(&settings.store_location(), &settings.s3_options())?;
    let is_new = unfinished.is_none();
    let mut identity = match unfinished {
        Some(identity) => identity,
        None => Identity::new(settings)?,
    };
    identity.restoring = Some(id);
    let (key, marked) = identity.entry();
    if is_new {
        write_entries(kv, &Txn::default().expect(&key, None), vec![identity.entry()]).await?;
    }
    manifest.rebase(identity.cluster, &drops);
    let finish = async {
        identity.mark_owner(store.as_ref()).await?;
        ticklane_checkpoints::copy_files(files.as_ref(), store.as_ref(), &manifest.distinct_files()).await?;
        let (manifest_file, _) = manifest.write(store.as_ref(), &manifest).await?;
        if settings.etcd.is_none() {
            folder::initialize_restored(settings, identity.cluster).await?;
        }
        let is_still_marked = Txn::default().expect(key, marked);
        let entries = restored_entries(metadata, &manifest, manifest_file, &drops, Clock::system().now().wall_ms)?;
        write_entries(kv, &is_still_marked, entries).await?;
        identity.restoring = None;
        write_entries(kv, &is_still_marked, vec![identity.entry()]).await
    };
    finish.await.map_err(|error| err!(Io, "{error}; the restore is unfinished, and the same command finishes it"))?;
    Ok(manifest)
}

async fn restore_into_folder(settings: &Settings, backup: CheckedBackup, drops_sinks: bool) -> Result<Manifest> {
    let _lock = folder::lock(settings)?;
    let kv = folder::open_kv(settings).await?;
    restore_into(&kv, settings, backup, drops_sinks).await
}

/// Restores the backup at `location` into the backend that the settings name, and returns its checkpoint.
pub async fn restore(location: &str, settings: &Settings, drops_sinks: bool) -> Result<Manifest> {
    if settings.etcd.is_some() && (settings.kafka.is_none() || settings.store.is_none()) {
        bail!(Invalid, "a cluster needs --kafka, --etcd and --store; a data folder needs none of them");
    }
    let backup =
        CheckedBackup::open(location, settings).await.map_err(|error| error.at(format_args!("backup {location}")))?;
    match settings.etcd_options() {
        Some(etcd) => restore_into(&EtcdKv::new(etcd)?, settings, backup, drops_sinks)
            .await
            .map_err(|error| error.at(format_args!("cluster {}", settings.cluster))),
        None => restore_into_folder(settings, backup, drops_sinks)
            .await
            .map_err(|error| error.at(format_args!("data folder {}", settings.data.display()))),
    }
}
