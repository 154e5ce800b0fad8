//! Reads all that a start or a restore would need, and checks it: of a backup, a store, or a stopped data folder.
//!
//! It runs no graph, so any program can verify any data. Nothing is mended, except that opening a log cuts its
//! torn tail, as a start would.

use std::collections::BTreeSet;
use std::path::Path;

use ticklane_connectors::kv::FileKv;
use ticklane_connectors::log::PackReader;
use ticklane_connectors::objects::{self, Objects};
use ticklane_core::message::{Channel, unpack};
use ticklane_core::{Result, bail, err};
use ticklane_storage::checkpoint::{self, Backup, Flaw, Manifest};

use crate::backend::{Backend, Folder, Identity, folder};
use crate::coordinator::{Heritage, survey};
use crate::settings::Settings;

/// How often the check of a store that is in use moves on to a newer checkpoint.
const TRIES_MAX: usize = 8;

/// What has been checked, and the files that failed.
pub struct Findings {
    pub kind: &'static str,
    pub manifest: Manifest,
    /// How many ticks the log has after the checkpoint, if it was read.
    pub ticks: Option<u64>,
    pub flaws: Vec<Flaw>,
}

async fn of_checkpoint(kind: &'static str, store: &dyn Objects, manifest: Manifest) -> Result<Findings> {
    Ok(Findings { kind, flaws: checkpoint::check(store, &manifest.distinct_files()).await?, manifest, ticks: None })
}

/// A file that clean-up has removed meanwhile is no flaw, so any flaw must be one of the newest checkpoint still.
async fn of_store(store: &dyn Objects) -> Result<Findings> {
    let newest = async || Manifest::newest(store).await?.ok_or_else(|| err!(NotFound, "it has no checkpoint yet"));
    let (mut manifest, mut sound) = (newest().await?, BTreeSet::new());
    for _ in 0..TRIES_MAX {
        let mut files = manifest.distinct_files();
        files.retain(|file| !sound.contains(&file.name));
        let flaws = checkpoint::check(store, &files).await?;
        sound.extend(files.into_iter().map(|file| file.name));
        flaws.iter().for_each(|flaw| _ = sound.remove(&flaw.file));
        let later = if flaws.is_empty() { manifest.clone() } else { newest().await? };
        let needed = BTreeSet::from_iter(later.files.files().map(|file| &file.name));
        if flaws.iter().all(|flaw| needed.contains(&flaw.file)) {
            return Ok(Findings { kind: "store", manifest, ticks: None, flaws });
        }
        manifest = later;
    }
    bail!(Unavailable, "its files change faster than they can be read; take a backup, and verify that")
}

async fn of_folder(settings: Settings) -> Result<Findings> {
    let lock = folder::lock(&settings)?;
    FileKv::check(&settings.data.join(folder::KV)).await?;
    drop(lock);
    let folder = Folder::open_existing(settings).await?;
    let Backend { identity, log, kv, store, .. } = &folder.backend;
    let (file, applied) = survey(kv.clone()).await?;
    let manifest = Manifest::read(store.as_ref(), file.as_ref(), identity.cluster).await?;

    let (mut packs, end) = (PackReader::new(log.clone(), &manifest.bookmark)?, log.end(Channel::Ticks).await?);
    let (mut ticks, mut last) = (0, manifest.bookmark.tick());
    while let Some(pack) = packs.next_before(end).await? {
        (ticks, last) = (ticks + 1, pack.time);
    }
    if last < applied || end < manifest.bookmark.chain.next_offset() {
        bail!(Damaged, "the log has lost its end: it had reached tick {}; restore from a backup", applied.max(last));
    }
    Ok(Findings { ticks: Some(ticks), ..of_checkpoint("data folder", store.as_ref(), manifest).await? })
}

async fn of_objects(location: &str, settings: &Settings) -> Result<Findings> {
    let store = objects::open_existing(location, &settings.s3_options())?;
    if let Some(Backup { manifest, meta, .. }) = Backup::read(store.as_ref()).await? {
        unpack::<Heritage>(&meta)?;
        return of_checkpoint("backup", store.as_ref(), manifest).await;
    }
    match Identity::owner_of(store.as_ref()).await? {
        Some(_) => of_store(store.as_ref()).await,
        None => bail!(NotFound, "it is no data folder, no store, and no whole backup, which would have backup.json"),
    }
}

/// Checks whatever is at `location`. Damage that leaves nothing more to check is an error.
pub async fn verify(location: &str, settings: Settings) -> Result<Findings> {
    let data = Path::new(location);
    if data.join(folder::KV).exists() {
        return of_folder(Settings { data: data.to_owned(), ..settings }).await;
    }
    of_objects(location, &settings).await.map_err(|error| error.at(location))
}
