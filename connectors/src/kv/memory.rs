//! A key-value store that lasts as long as its process.

use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use ticklane_core::Result;

use super::{Kv, Txn};

/// A [`Kv`] in memory.
#[derive(Debug, Default)]
pub struct MemoryKv(Mutex<BTreeMap<String, Bytes>>);

#[async_trait]
impl Kv for MemoryKv {
    async fn get(&self, key: &str) -> Result<Option<Bytes>> {
        Ok(self.0.lock().get(key).cloned())
    }

    async fn list(&self, prefix: &str) -> Result<Vec<(String, Bytes)>> {
        let entries = self.0.lock();
        let matching = entries.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
        Ok(matching.map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        let mut entries = self.0.lock();
        if txn.expect.iter().any(|(key, value)| entries.get(key) != value.as_ref()) {
            return Ok(false);
        }
        for (key, value) in txn.set {
            match value {
                Some(value) => entries.insert(key, value),
                None => entries.remove(&key),
            };
        }
        Ok(true)
    }
}
