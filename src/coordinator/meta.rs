//! All that a coordinator keeps in the KV store: its epoch, the oracle's bound, ids, the meta table,
//! and the workers' assignment.
//!
//! Every write is conditional on the `epoch` key and changes it. So a deposed coordinator writes
//! nothing, and a write that timed out cannot land behind a later one.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_checkpoints::{Manifest, StoredFile};
use ticklane_connectors::kv::{Kv, Txn, VersionedKeys};
use ticklane_core::catalog::{Catalog, CollectionKind, Edit};
use ticklane_core::message::{Epoch, from_msgpack, to_msgpack};
use ticklane_core::protocol::Generation;
use ticklane_core::{Result, Timestamp, bail, err};
use tokio::sync::Mutex;

use super::api::Assignment;
use super::backup::BackupMetadata;

const EPOCH: &str = "epoch";
/// No timestamp above this has been allocated.
const BOUND: &str = "oracle-bound";
const ASSIGNMENT: &str = "orders";
const NEXT_ID: &str = "next-id";
/// The tick up to which the meta table is complete.
const LAST_APPLIED: &str = "meta-applied";
const META_TABLE: VersionedKeys = VersionedKeys("meta");

/// A key, and its new value or `None` to delete it.
type KvEntry = (String, Option<Bytes>);

async fn get<T: DeserializeOwned>(kv: &dyn Kv, key: &str) -> Result<Option<T>> {
    let Some(bytes) = kv.get(key).await? else { return Ok(None) };
    from_msgpack(&bytes).map(Some).map_err(|error| error.at(format_args!("the stored key {key}")))
}

/// Whether any coordinator has committed a tick.
pub async fn has_ticked(kv: &dyn Kv) -> Result<bool> {
    Ok(kv.get(LAST_APPLIED).await?.is_some())
}

/// Reads all that a coordinator would. Returns the last checkpoint, and a tick that the log must have reached.
pub async fn check_stored_state(kv: Arc<dyn Kv>) -> Result<(Option<StoredFile>, Timestamp)> {
    let meta = MetaStore::read_only(kv);
    let applied = meta.last_applied().await?;
    meta.bound().await?;
    meta.catalog(applied).await?;
    Ok((meta.assignment().await?.checkpoint, applied))
}

/// The catalog as the meta table has it, which may lack the last ticks of the log.
pub async fn stored_catalog(kv: Arc<dyn Kv>) -> Result<Catalog> {
    let meta = MetaStore::read_only(kv);
    meta.catalog(meta.last_applied().await?).await
}

/// The oracle's bound, which no tick is above.
pub async fn stored_bound(kv: Arc<dyn Kv>) -> Result<Timestamp> {
    MetaStore::read_only(kv).bound().await
}

/// The KV entries of a cluster that starts from a restored checkpoint, whose tick is taken to have made `edits`.
pub fn restored_entries(
    backup: BackupMetadata,
    manifest: &Manifest,
    manifest_file: StoredFile,
    edits: &[Edit],
    wall_ms: u64,
) -> Result<Vec<KvEntry>> {
    // Files are ordered by the generation in their names, so generations continue from the checkpoint's.
    let generation = Generation { number: manifest.generation, members: Vec::new() };
    let own = [
        (ASSIGNMENT, to_msgpack(&Assignment { generation, checkpoint: Some(manifest_file), is_clean: true })?),
        (BOUND, to_msgpack(&backup.last_timestamp)?),
        (NEXT_ID, to_msgpack(&backup.first_id(wall_ms))?),
    ];
    let history = backup.history.into_iter().map(|(time, key, value)| META_TABLE.version(&key, time, Some(value)));
    let own = own.map(|(key, value)| (key.to_owned(), Some(value)));
    Ok(history.chain(own).chain(meta_table_entries(manifest.replay_point.tick(), edits)?).collect())
}

/// What a tick adds to the meta table. The last entry makes the others visible.
fn meta_table_entries(tick: Timestamp, edits: &[Edit]) -> Result<Vec<KvEntry>> {
    let mut entries = Vec::new();
    for edit in edits {
        let (key, exists) = match edit {
            Edit::Create(collection) | Edit::Alter(collection) => (format!("collection/{}", collection.id.0), true),
            Edit::Replace(replace) => (format!("collection/{}", replace.view.id.0), true),
            Edit::Drop { id, .. } => (format!("collection/{}", id.0), false),
            Edit::StartGraph(graph) => (format!("graph/{}", graph.name), true),
            Edit::StopGraph(name) => (format!("graph/{name}"), false),
            // These sort after their collections, as they must to be read back.
            Edit::CreatePartition(of, partition) => (format!("partition/{}/{}", of.0, partition.id), true),
            Edit::DropPartition { collection, id, .. } => (format!("partition/{}/{id}", collection.0), false),
            Edit::CreateIndex(of, index) => (format!("index/{}/{}", of.0, index.id), true),
            Edit::DropIndex { collection, id } => (format!("index/{}/{id}", collection.0), false),
            Edit::Load(of, _) => (format!("load/{}", of.0), true),
            Edit::CreateDatabase(database) => (format!("database/{}", database.name), true),
            Edit::DropDatabase(name) => (format!("database/{name}"), false),
            Edit::SetAlias(alias, _) => (format!("alias/{alias}"), true),
            Edit::DropAlias(alias) => (format!("alias/{alias}"), false),
            Edit::RecordFailure(failed) => (format!("failure/{}", failed.collection.id.0), true),
            Edit::ForgetFailure(id) => (format!("failure/{}", id.0), false),
            Edit::SetPlainView(view) => (format!("plain-view/{}", view.name), true),
            Edit::DropPlainView(name) => (format!("plain-view/{name}"), false),
        };
        entries.push(META_TABLE.version(&key, tick, exists.then(|| to_msgpack(edit)).transpose()?));
    }
    entries.push((LAST_APPLIED.to_owned(), Some(to_msgpack(&tick)?)));
    Ok(entries)
}

/// The KV store, during one epoch.
pub(super) struct MetaStore {
    kv: Arc<dyn Kv>,
    pub epoch: Epoch,
    /// How many writes this epoch has made, or `None` once the outcome of one is unknown.
    writes: Arc<Mutex<Option<u64>>>,
    next_id: Mutex<u64>,
}

impl MetaStore {
    fn read_only(kv: Arc<dyn Kv>) -> Self {
        Self { kv, epoch: Epoch::default(), writes: Arc::default(), next_id: Mutex::default() }
    }

    /// Takes the next epoch, if the conditions of `is_leader` hold.
    pub async fn elect(kv: Arc<dyn Kv>, is_leader: Txn) -> Result<Self> {
        let current = kv.get(EPOCH).await?;
        let (Epoch(last), _writes): (Epoch, u64) =
            current.as_deref().map(from_msgpack).transpose()?.unwrap_or_default();
        let epoch = Epoch(last + 1);
        if !kv.commit(is_leader.expect(EPOCH, current).put(EPOCH, to_msgpack(&(epoch, 0))?)).await? {
            bail!(Unavailable, "the election for epoch {} was lost", epoch.0);
        }
        let next_id = Mutex::new(get(kv.as_ref(), NEXT_ID).await?.unwrap_or(1));
        Ok(Self { kv, epoch, writes: Arc::new(Mutex::new(Some(0))), next_id })
    }

    /// A write that has begun goes on if its caller is dropped, as when a client leaves. Its outcome would be unknown otherwise.
    async fn write(&self, set: Vec<KvEntry>) -> Result<()> {
        let mut writes = self.writes.clone().lock_owned().await;
        let (kv, epoch) = (self.kv.clone(), self.epoch);
        let write = tokio::spawn(async move {
            let Some(count) = writes.take() else { bail!(Unavailable, "an earlier write to the KV store has failed") };
            let txn = Txn { expect: Vec::new(), set }.expect(EPOCH, Some(to_msgpack(&(epoch, count))?));
            if !kv.commit(txn.put(EPOCH, to_msgpack(&(epoch, count + 1))?)).await? {
                bail!(Unavailable, "a coordinator of a later epoch than {} has taken over", epoch.0);
            }
            *writes = Some(count + 1);
            Ok(())
        });
        write.await.map_err(|error| err!(Unavailable, "a write to the KV store was cut off: {error}"))?
    }

    async fn put(&self, key: &str, value: impl Serialize) -> Result<()> {
        self.write(vec![(key.to_owned(), Some(to_msgpack(&value)?))]).await
    }

    pub async fn bound(&self) -> Result<Timestamp> {
        Ok(get(self.kv.as_ref(), BOUND).await?.unwrap_or_default())
    }

    pub async fn save_bound(&self, bound: Timestamp) -> Result<()> {
        self.put(BOUND, bound).await
    }

    pub async fn assignment(&self) -> Result<Assignment> {
        Ok(get(self.kv.as_ref(), ASSIGNMENT).await?.unwrap_or_default())
    }

    pub async fn save_assignment(&self, assignment: &Assignment) -> Result<()> {
        self.put(ASSIGNMENT, assignment).await
    }

    /// The first of `count` ids that have never been used.
    pub async fn lease_ids(&self, count: u64) -> Result<u64> {
        let mut next = self.next_id.lock().await;
        let first = *next;
        if count > 0 {
            *next += count;
            self.put(NEXT_ID, *next).await?;
        }
        Ok(first)
    }

    /// The lowest id that has never been used.
    pub async fn next_id(&self) -> u64 {
        *self.next_id.lock().await
    }

    /// The versions in the meta table, up to a tick that it has.
    pub async fn history(&self, tick: Timestamp) -> Result<Vec<(Timestamp, String, Bytes)>> {
        META_TABLE.history(self.kv.as_ref(), tick).await
    }

    /// The last tick that the meta table has.
    pub async fn last_applied(&self) -> Result<Timestamp> {
        Ok(get(self.kv.as_ref(), LAST_APPLIED).await?.unwrap_or_default())
    }

    /// The catalog as of a tick that the meta table has.
    pub async fn catalog(&self, tick: Timestamp) -> Result<Catalog> {
        let mut edits: Vec<Edit> = Vec::new();
        for (key, bytes) in META_TABLE.read(self.kv.as_ref(), tick).await? {
            edits.push(from_msgpack(&bytes).map_err(|error| error.at(format_args!("the meta table's {key}")))?);
        }
        Ok(Catalog::from(edits))
    }

    /// The last tick that has dropped a sink to `location`, up to a tick that the meta table has.
    pub async fn last_sink_drop(&self, location: &str, tick: Timestamp) -> Result<Option<Timestamp>> {
        let (mut keys, mut last_drop) = (BTreeSet::new(), None);
        for (time, key, value) in self.history(tick).await? {
            if value.is_empty() {
                last_drop = if keys.contains(&key) { Some(time) } else { last_drop };
            } else if let Edit::Create(created) = from_msgpack(&value)?
                && created.kind == CollectionKind::Sink
                && created.connector.as_ref().is_some_and(|connector| connector.location() == location)
            {
                keys.insert(key);
            }
        }
        Ok(last_drop)
    }

    /// Adds the edits of a tick to the meta table. They are visible only once all are there.
    pub async fn apply(&self, tick: Timestamp, edits: &[Edit]) -> Result<()> {
        for entries in meta_table_entries(tick, edits)?.chunks(Txn::LENGTH_MAX - 1) {
            self.write(entries.to_vec()).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use ticklane_connectors::kv::MemoryKv;

    use super::*;

    #[tokio::test]
    async fn a_deposed_coordinator_writes_nothing_and_ids_are_never_reused() {
        let kv = Arc::new(MemoryKv::default());
        let old = MetaStore::elect(kv.clone(), Txn::default()).await.unwrap();
        old.save_bound(5.into()).await.unwrap();
        let first = old.lease_ids(10).await.unwrap();

        let new = MetaStore::elect(kv, Txn::default()).await.unwrap();
        assert!(new.epoch > old.epoch);
        assert!(old.save_bound(9.into()).await.is_err() && old.lease_ids(1).await.is_err());
        assert_eq!(new.bound().await, Ok(5.into()));
        assert_eq!(new.lease_ids(1).await, Ok(first + 10));
    }

    #[tokio::test]
    async fn a_write_whose_caller_is_dropped_holds_up_no_later_one() {
        let folder = tempfile::tempdir().unwrap();
        let kv = Arc::new(ticklane_connectors::kv::FileKv::open(&folder.path().join("kv")).await.unwrap());
        let meta = MetaStore::elect(kv, Txn::default()).await.unwrap();
        assert_eq!(futures::FutureExt::now_or_never(meta.lease_ids(10)), None);
        assert_eq!(meta.lease_ids(1).await, Ok(11));
    }
}
