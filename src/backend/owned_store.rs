//! A store outside a data folder, which the folder changes only while it is the store's owner.
//!
//! A copy of the folder on another machine can take the store over at any time. This folder's checkpoints then fail
//! with that cause, and its clean-up deletes none of the new owner's files.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use ticklane_connectors::objects::ObjectStore;
use ticklane_core::{ErrorKind, Result, bail};

/// The object with the id of the timeline that last used the store.
pub(super) const OWNER_OBJECT: &str = "owner";

pub(super) async fn read_owner(store: &dyn ObjectStore) -> Result<Option<u64>> {
    match store.get(OWNER_OBJECT).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => Ok(u64::from_str_radix(String::from_utf8_lossy(&found?).trim(), 16).ok()),
    }
}

pub(super) struct OwnedStore {
    store: Arc<dyn ObjectStore>,
    timeline: u64,
}

impl OwnedStore {
    /// Makes `timeline` the owner of a store.
    pub async fn claim(store: Arc<dyn ObjectStore>, timeline: u64) -> Result<Self> {
        store.put(OWNER_OBJECT, format!("{timeline:016x}\n").into()).await?;
        Ok(Self { store, timeline })
    }

    async fn check_owner(&self) -> Result<()> {
        if read_owner(self.store.as_ref()).await?.is_some_and(|owner| owner != self.timeline) {
            bail!(
                Invalid,
                "a copy of this data folder has taken over its store; move clients to that copy, and stop this server"
            );
        }
        Ok(())
    }
}

#[async_trait]
impl ObjectStore for OwnedStore {
    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.check_owner().await?;
        self.store.put(name, bytes).await
    }

    async fn get(&self, name: &str) -> Result<Bytes> {
        self.store.get(name).await
    }

    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Bytes> {
        self.store.get_range(name, range).await
    }

    async fn list(&self, prefix: &str) -> Result<Vec<String>> {
        self.store.list(prefix).await
    }

    async fn delete(&self, name: &str) -> Result<()> {
        self.check_owner().await?;
        self.store.delete(name).await
    }
}
