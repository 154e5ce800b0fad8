//! Object stores, for checkpoints: a folder, an S3 bucket, or memory.
//!
//! A put is whole or absent. Nothing is atomic across names and a listing is no snapshot, so what is
//! current must be recorded elsewhere.

mod folder;
mod s3;
mod store;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use object_store::memory::InMemory;
pub use s3::S3Options;
use ticklane_dataflows::{Result, bail, err};

/// Named runs of bytes. A name is a relative path such as `tables/7/1.parquet`, with no `#` in it.
#[async_trait]
pub trait Objects: Send + Sync {
    /// Creates or replaces an object, atomically and durably. After an error it may or may not be there.
    async fn put(&self, name: &str, bytes: Bytes) -> Result<()>;

    /// A whole object. The error is `NotFound` only if the store says that it is absent.
    async fn get(&self, name: &str) -> Result<Bytes>;

    /// The full names of all objects at any depth under a folder such as `""` or `"tables"`, sorted.
    async fn list(&self, prefix: &str) -> Result<Vec<String>>;

    /// Removes an object, if it is there.
    async fn delete(&self, name: &str) -> Result<()>;
}

/// Opens a folder, which is created if it is missing, or `s3://BUCKET/PREFIX`, which is not contacted yet.
pub fn open(location: &str, s3: &S3Options) -> Result<Arc<dyn Objects>> {
    match location.split_once("://") {
        Some(("s3", place)) => Ok(Arc::new(s3::open(place, s3)?)),
        Some((scheme, _)) => bail!(Invalid, "a store cannot be at {scheme}://; give a folder or s3://BUCKET/PREFIX"),
        None if location.is_empty() => bail!(Invalid, "the store has no location; give a folder or s3://BUCKET/PREFIX"),
        None => Ok(Arc::new(folder::Folder::open(Path::new(location))?)),
    }
}

/// A store that lasts as long as its process. It uses no threads or timers, so a seeded simulation repeats exactly.
pub fn memory() -> Arc<dyn Objects> {
    Arc::new(store::Store::new(InMemory::new(), "memory".into(), |error| err!(Internal, "{error}")))
}
