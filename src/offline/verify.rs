//! Reads and checks all that startup or a restore would need, in a backup, an object store or a stopped data folder.
//!
//! It runs no graph, so any program can verify any data. Nothing is repaired, except that opening a log truncates
//! its torn tail, as startup would.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use ticklane_checkpoints::{Backup, CorruptFile, Manifest};
use ticklane_connectors::kv::FileKv;
use ticklane_connectors::log::PackReader;
use ticklane_connectors::objects::{self, ObjectStore};
use ticklane_core::catalog::Catalog;
use ticklane_core::message::{Channel, from_msgpack};
use ticklane_core::{Result, bail, err};

use crate::backend::{Backend, DataFolder, Identity, folder};
use crate::coordinator::{BackupMetadata, check_stored_state};
use crate::settings::Settings;

/// How often the check of an object store that is in use moves on to a newer checkpoint.
const ATTEMPTS_MAX: usize = 8;

/// What has been checked, and the files that failed.
pub struct VerifyReport {
    /// What was at the location: a backup, a store or a data folder.
    pub kind: &'static str,
    pub manifest: Manifest,
    /// The newest catalog that was read.
    pub catalog: Arc<Catalog>,
    /// How many ticks the log has after the checkpoint, if it was read.
    pub ticks: Option<u64>,
    pub corrupt_files: Vec<CorruptFile>,
}

async fn verify_checkpoint(kind: &'static str, store: &dyn ObjectStore, manifest: Manifest) -> Result<VerifyReport> {
    Ok(VerifyReport {
        kind,
        corrupt_files: ticklane_checkpoints::find_corrupt_files(store, &manifest.distinct_files()).await?,
        catalog: manifest.replay_point.catalog.clone(),
        manifest,
        ticks: None,
    })
}

/// Clean-up may delete files meanwhile, so a file counts as corrupt only if the newest checkpoint still needs it.
async fn verify_store(store: &dyn ObjectStore) -> Result<VerifyReport> {
    let newest = async || Manifest::newest(store).await?.ok_or_else(|| err!(NotFound, "it has no checkpoint yet"));
    let mut manifest = newest().await?;
    let mut intact = BTreeSet::new();
    for _ in 0..ATTEMPTS_MAX {
        let mut files = manifest.distinct_files();
        files.retain(|file| !intact.contains(&file.name));
        let corrupt = ticklane_checkpoints::find_corrupt_files(store, &files).await?;
        intact.extend(files.into_iter().map(|file| file.name));
        for corrupt in &corrupt {
            intact.remove(&corrupt.file);
        }
        let later = if corrupt.is_empty() { manifest.clone() } else { newest().await? };
        let needed: BTreeSet<_> = later.files.files().map(|file| &file.name).collect();
        if corrupt.iter().all(|corrupt| needed.contains(&corrupt.file)) {
            let catalog = manifest.replay_point.catalog.clone();
            return Ok(VerifyReport { kind: "store", manifest, catalog, ticks: None, corrupt_files: corrupt });
        }
        manifest = later;
    }
    bail!(Unavailable, "its files change faster than they can be read; take a backup, and verify that")
}

async fn verify_folder(settings: Settings) -> Result<VerifyReport> {
    let lock = folder::lock(&settings)?;
    FileKv::check(&settings.data.join(folder::KV_FILE)).await?;
    drop(lock);
    let folder = DataFolder::open_existing(settings).await?;
    let Backend { identity, log, kv, store, .. } = &folder.backend;
    let (file, applied) = check_stored_state(kv.clone()).await?;
    let manifest = Manifest::read(store.as_ref(), file.as_ref(), identity.cluster).await?;

    let mut packs = PackReader::new(log.clone(), &manifest.replay_point)?;
    let end = log.end(Channel::Ticks).await?;
    let mut ticks = 0;
    let mut last = manifest.replay_point.tick();
    let mut catalog = manifest.replay_point.catalog.clone();
    while let Some(pack) = packs.next_before(end).await? {
        ticks += 1;
        last = pack.time;
        catalog = pack.catalog.clone();
    }
    if last < applied || end < manifest.replay_point.chain.next_offset() {
        bail!(Damaged, "the log has lost its end: it had reached tick {}; restore from a backup", applied.max(last));
    }
    Ok(VerifyReport {
        ticks: Some(ticks),
        catalog,
        ..verify_checkpoint("data folder", store.as_ref(), manifest).await?
    })
}

async fn verify_backup_or_store(location: &str, settings: &Settings) -> Result<VerifyReport> {
    let store = objects::open_existing(location, &settings.s3_options())?;
    if let Some(Backup { manifest, meta, .. }) = Backup::read(store.as_ref()).await? {
        from_msgpack::<BackupMetadata>(&meta)?;
        return verify_checkpoint("backup", store.as_ref(), manifest).await;
    }
    match Identity::owner_of(store.as_ref()).await? {
        Some(_) => verify_store(store.as_ref()).await,
        None => bail!(NotFound, "it is no data folder, no store, and no whole backup, which would have backup.json"),
    }
}

/// Checks whatever is at `location`. Corruption that leaves nothing more to check is an error.
pub async fn verify(location: &str, settings: Settings) -> Result<VerifyReport> {
    let data = Path::new(location);
    if data.join(folder::KV_FILE).exists() {
        return verify_folder(Settings { data: data.to_owned(), ..settings }).await;
    }
    verify_backup_or_store(location, &settings).await.map_err(|error| error.at(location))
}
