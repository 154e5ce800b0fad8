//! Object stores, for checkpoints: a folder, an S3 bucket, or memory.
//!
//! A put is whole or absent. Nothing is atomic across names and a listing is no snapshot, so what is
//! current must be recorded elsewhere.

mod adapter;
mod folder;
mod s3;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use object_store::memory::InMemory;
pub use s3::S3Options;
use ticklane_core::{Result, bail, err};

use crate::io_error;

/// An object store. A name is a relative path such as `tables/7/1.parquet`, with no `#` in it.
#[async_trait]
pub trait ObjectStore: Send + Sync {
    /// Creates or replaces an object, atomically and durably. After an error it may or may not be there.
    async fn put(&self, name: &str, bytes: Bytes) -> Result<()>;

    /// A whole object. The error is `NotFound` only if the store says that it is absent.
    async fn get(&self, name: &str) -> Result<Bytes>;

    /// A range of an object. Past the object's end it gives fewer bytes, or an error.
    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Bytes>;

    /// The full names of all objects at any depth under a folder such as `""` or `"tables"`, sorted.
    async fn list(&self, prefix: &str) -> Result<Vec<String>>;

    /// Removes an object, if it is there.
    async fn delete(&self, name: &str) -> Result<()>;
}

/// Opens a folder, which is created if it is missing, or `s3://BUCKET/PREFIX`, which is not contacted yet.
pub fn open(location: &str, s3: &S3Options) -> Result<Arc<dyn ObjectStore>> {
    match location.split_once("://") {
        Some(("s3", bucket_and_prefix)) => Ok(Arc::new(s3::open(bucket_and_prefix, s3)?)),
        Some((scheme, _)) => bail!(Invalid, "a store cannot be at {scheme}://; give a folder or s3://BUCKET/PREFIX"),
        None if location.is_empty() => bail!(Invalid, "the store has no location; give a folder or s3://BUCKET/PREFIX"),
        None => Ok(Arc::new(folder::FolderStore::open(Path::new(location))?)),
    }
}

/// Like [`open`], but a folder that is missing is an error.
pub fn open_existing(location: &str, s3: &S3Options) -> Result<Arc<dyn ObjectStore>> {
    if !location.contains("://") && !Path::new(location).is_dir() {
        bail!(NotFound, "there is no such folder");
    }
    open(location, s3)
}

/// Whether nothing is at a location. A folder is not listed as a store, as that sweeps it, and it may not be ours.
pub async fn is_empty(location: &str, s3: &S3Options) -> Result<bool> {
    if location.contains("://") {
        return Ok(open(location, s3)?.list("").await?.is_empty());
    }
    match std::fs::read_dir(location) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(true),
        Err(error) => Err(io_error("list", Path::new(location))(error)),
        // The root of a new file system has this one.
        Ok(mut entries) => Ok(entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found"))),
    }
}

/// A store that lasts as long as its process. It uses no threads or timers, so a seeded simulation repeats exactly.
pub fn memory() -> Arc<dyn ObjectStore> {
    Arc::new(adapter::StoreAdapter::new(InMemory::new(), "memory".into(), |error| err!(Internal, "{error}")))
}
