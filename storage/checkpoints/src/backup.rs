//! A backup: one checkpoint and what the KV store adds to it, in a store of its own.
//!
//! ```text
//! backup.json                      the label: a format, and the checksums of the next two
//! meta                             what the KV store adds
//! manifests/*, tables/*, state/*   the checkpoint, as in the store that it came from
//! ```
//!
//! The label is written last, so a backup that has one is complete. From server to client a backup travels in chunks:
//! the label, and then the bytes of `meta`, of the manifest, and of its files in name order. No chunk spans two files.

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::{ErrorKind, Result, bail, err};

use crate::files::StoredFile;
use crate::manifest::Manifest;
use crate::verify::{CONCURRENT_FILES, find_corrupt_files};
use crate::versioned::decode_versioned;

const FORMAT: u32 = 1;
const LABEL: &str = "backup.json";
const META: &str = "meta";
const CHUNK_BYTES_MAX: usize = 1 << 20;

/// The chunks of a backup, on their way from server to client.
pub type BackupStream = BoxStream<'static, Result<Bytes>>;

/// The contents of `backup.json`.
#[derive(Serialize, Deserialize)]
struct BackupLabel {
    /// The version of the backup's format.
    format: u32,
    /// The file with the coordinator's metadata.
    meta: StoredFile,
    /// The checkpoint's manifest.
    manifest: StoredFile,
}

/// What a backup holds, apart from the files that its manifest lists.
pub struct Backup {
    /// Distinguishes it from any other backup.
    pub id: String,
    /// Its checkpoint.
    pub manifest: Manifest,
    /// The metadata from the KV store, which the coordinator has encoded.
    pub meta: Bytes,
}

fn split_into_chunks(bytes: Bytes) -> BackupStream {
    let starts = (0..bytes.len()).step_by(CHUNK_BYTES_MAX);
    stream::iter(starts.map(move |start| Ok(bytes.slice(start..bytes.len().min(start + CHUNK_BYTES_MAX))))).boxed()
}

async fn next_chunk(chunks: &mut BackupStream) -> Result<Bytes> {
    chunks.try_next().await?.ok_or_else(|| err!(Unavailable, "the server has stopped sending"))
}

async fn receive_file(chunks: &mut BackupStream, file: &StoredFile) -> Result<Bytes> {
    let mut bytes = Vec::new();
    while (bytes.len() as u64) < file.bytes {
        bytes.extend_from_slice(&next_chunk(chunks).await?);
    }
    if !file.matches(&bytes) {
        bail!(Damaged, "{} was damaged on the way", file.name);
    }
    Ok(bytes.into())
}

impl Backup {
    /// Streams a backup of a committed checkpoint. Its files are read as the stream is polled, and must be kept until
    /// then.
    pub async fn send(store: Arc<dyn ObjectStore>, manifest: StoredFile, meta: Bytes) -> Result<BackupStream> {
        let json = manifest.get(store.as_ref()).await?;
        let files = Manifest::decode(&manifest.name, &json)?.distinct_files();
        let label = serde_json::json!(BackupLabel {
            format: FORMAT,
            meta: StoredFile::describing(META.to_owned(), &meta),
            manifest
        });
        let reads = stream::iter(files).map(move |file| {
            let store = store.clone();
            async move { file.get(store.as_ref()).await }
        });
        let all = stream::iter([Ok(meta), Ok(json)]).chain(reads.buffered(CONCURRENT_FILES));
        Ok(stream::iter([Ok(format!("{label:#}\n").into())]).chain(all.map_ok(split_into_chunks).try_flatten()).boxed())
    }

    /// Writes the stream from [`send`](Self::send) to an empty store, and verifies all of it.
    pub async fn receive(mut chunks: BackupStream, store: &dyn ObjectStore) -> Result<Manifest> {
        let text = next_chunk(&mut chunks).await?;
        let label: BackupLabel = decode_versioned("the server's backup", &text, FORMAT)?;
        store.put(&label.meta.name, receive_file(&mut chunks, &label.meta).await?).await?;
        let json = receive_file(&mut chunks, &label.manifest).await?;
        let manifest = Manifest::decode(&label.manifest.name, &json)?;
        let files = (chunks, manifest.distinct_files().into_iter());
        let arrivals = stream::try_unfold(files, |(mut chunks, mut files)| async move {
            let Some(file) = files.next() else { return Ok(None) };
            let bytes = receive_file(&mut chunks, &file).await?;
            Ok(Some(((bytes, file.name), (chunks, files))))
        });
        let put = |(bytes, name): (Bytes, String)| async move { store.put(&name, bytes).await };
        arrivals.try_for_each_concurrent(CONCURRENT_FILES, put).await?;
        store.put(&label.manifest.name, json).await?;
        store.put(LABEL, text).await?;
        Ok(manifest)
    }

    /// The backup in a store, if there is a complete one.
    pub async fn read(store: &dyn ObjectStore) -> Result<Option<Self>> {
        let BackupLabel { meta, manifest, .. } = match store.get(LABEL).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            text => decode_versioned(LABEL, &text?, FORMAT)?,
        };
        if let Some(corrupt) = find_corrupt_files(store, &[meta.clone(), manifest.clone()]).await?.pop() {
            bail!(Damaged, "its file {} is damaged ({}); use another backup", corrupt.file, corrupt.problem);
        }
        Ok(Some(Self {
            id: format!("{:08x}{:08x}", manifest.crc, meta.crc),
            manifest: Manifest::decode(&manifest.name, &manifest.get(store).await?)?,
            meta: meta.get(store).await?,
        }))
    }
}
