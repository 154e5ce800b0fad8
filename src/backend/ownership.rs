//! Refuses to run a copy of a data folder that shares a log, a store or a sink with its original.
//!
//! It writes nothing outside the folder until it has checked. A folder that has been moved has no original, and runs.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ticklane_checkpoints::Manifest;
use ticklane_connectors::io_error;
use ticklane_core::catalog::CollectionKind;
use ticklane_core::message::Channel;
use ticklane_core::protocol::TickChain;
use ticklane_core::{Result, Timestamp, bail};

use super::Backend;
use super::owned_store::{OWNER_OBJECT, OwnedStore, read_owner};
use super::timelines::TimelineHistory;
use crate::coordinator::{check_stored_state, stored_bound, stored_catalog};
use crate::settings::Settings;

/// The file with the cluster id, and the path at which the folder last ran.
const LOCATION_FILE: &str = "location";
const HOW_TO_COPY: &str = "make a copy that can run beside it with `ticklane backup` and `ticklane restore`";

/// Checks that the folder owns all that it uses outside itself, and begins a timeline.
pub(super) async fn claim(backend: &mut Backend, settings: &Settings) -> Result<()> {
    let folder = fs::canonicalize(&settings.data).map_err(io_error("find", &settings.data))?;
    let store = settings.store_location();
    let has_own_store = fs::canonicalize(&store).is_ok_and(|store| store.starts_with(&folder));
    let cluster = backend.identity.cluster_hex();
    if let Some(original) = find_original(&folder, &cluster)
        && let Some(shared) = describe_shared(backend, settings, has_own_store).await?
    {
        let original = original.display();
        bail!(
            Invalid,
            "it is a copy of {original}, and would share {shared} with it. If the copy replaces that folder, \
             first remove or rename that one; otherwise {HOW_TO_COPY}"
        );
    }

    let mut timelines = TimelineHistory::read(backend.kv.as_ref()).await?;
    let last_tick = last_tick(backend, settings).await?;
    // A log on Kafka has one owner, which the coordinator checks, and so its store has too.
    let marks_store = !has_own_store && settings.kafka.is_none();
    if marks_store {
        check_store(backend, &store, &timelines, last_tick).await?;
    }
    let timeline = timelines.begin_timeline(backend.kv.as_ref(), last_tick).await?;
    if marks_store {
        backend.store = Arc::new(OwnedStore::claim(backend.store.clone(), timeline).await?);
    }
    let path = folder.join(LOCATION_FILE);
    let location = [cluster.as_bytes(), folder.as_os_str().as_bytes()].join(&b' ');
    // Writing only a change lets a folder start on a disk that is full.
    if fs::read(&path).ok().as_ref() != Some(&location) {
        fs::write(&path, location).map_err(io_error("write", &path))?;
    }
    backend.timelines = Arc::new(timelines);
    Ok(())
}

/// The folder that this one was copied from, if that is still where it was.
fn find_original(folder: &Path, cluster: &str) -> Option<PathBuf> {
    let location = fs::read(folder.join(LOCATION_FILE)).ok()?;
    let original = Path::new(OsStr::from_bytes(location.strip_prefix(cluster.as_bytes())?.strip_prefix(b" ")?));
    // One folder may be mounted at two paths.
    let inode = |folder: &Path| fs::metadata(folder).ok().map(|folder| (folder.dev(), folder.ino()));
    let is_another = inode(original)? != inode(folder)?;
    (is_another && fs::read(original.join(LOCATION_FILE)).ok()? == location).then(|| original.to_owned())
}

/// Something that the folder writes outside itself, in words.
async fn describe_shared(backend: &Backend, settings: &Settings, has_own_store: bool) -> Result<Option<String>> {
    if settings.kafka.is_some() {
        return Ok(Some("its log on Kafka".to_owned()));
    }
    if !has_own_store {
        return Ok(Some(format!("the store {}", settings.store_location())));
    }
    let catalog = stored_catalog(backend.kv.clone()).await?;
    let sink = catalog.collections().find(|collection| collection.kind == CollectionKind::Sink);
    Ok(sink.map(|sink| sink.to_string()))
}

/// Fails if the store has a checkpoint or a timeline that the folder lacks.
async fn check_store(backend: &Backend, store: &str, timelines: &TimelineHistory, last_tick: Timestamp) -> Result<()> {
    if Manifest::latest_tick(backend.store.as_ref()).await?.is_some_and(|tick| tick > last_tick) {
        bail!(
            Invalid,
            "it is a copy, or an older state, of a folder that has since written a checkpoint to the store {store}; \
             run that folder, or restore a backup"
        );
    }
    if read_owner(backend.store.as_ref()).await?.is_some_and(|owner| !timelines.contains(owner)) {
        bail!(
            Invalid,
            "it is a copy, or an older state, of a folder that has used the store {store} since. If that folder is \
             gone for good, delete the store's object `{OWNER_OBJECT}`; otherwise {HOW_TO_COPY}"
        );
    }
    Ok(())
}

/// The folder's last tick. For a log on Kafka the oracle's bound stands in, which is no lower.
async fn last_tick(backend: &Backend, settings: &Settings) -> Result<Timestamp> {
    if settings.kafka.is_some() {
        return stored_bound(backend.kv.clone()).await;
    }
    let log = &backend.log;
    let end = log.end(Channel::Ticks).await?;
    if log.start(Channel::Ticks).await? < end {
        let (offset, bytes) = log.read(Channel::Ticks, end - 1)?.next().await?;
        return Ok(TickChain::decode(offset, &bytes)?.time);
    }
    // The log is trimmed only as far as the last checkpoint.
    let (checkpoint, _) = check_stored_state(backend.kv.clone()).await?;
    Ok(checkpoint.map_or(Timestamp::MIN, |manifest| manifest.checkpoint_id().tick))
}
