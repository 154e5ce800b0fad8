//! A layer over any key-value store that keeps every version of a key, to be read as of a timestamp.
//!
//! A version is stored under `ROOT/TIMESTAMP/KEY`, with the timestamp in 16 hex digits. An empty value
//! marks a removal.

use std::collections::BTreeMap;

use bytes::Bytes;
use ticklane_core::{Result, Timestamp, err};

use super::Kv;

/// The versions of the keys under one root, which is its field.
#[derive(Clone, Copy, Debug)]
pub struct VersionedKeys(pub &'static str);

impl VersionedKeys {
    /// The entry of a [`Txn`](super::Txn) that gives `key` a value from `time` on, or removes it.
    pub fn version(self, key: &str, time: Timestamp, value: Option<Bytes>) -> (String, Option<Bytes>) {
        (format!("{}/{:016x}/{key}", self.0, u64::from(time)), Some(value.unwrap_or_default()))
    }

    /// All versions up to `time`, oldest first. An empty value is a removal.
    pub async fn history(self, kv: &dyn Kv, time: Timestamp) -> Result<Vec<(Timestamp, String, Bytes)>> {
        let mut versions = Vec::new();
        for (name, value) in kv.list(&format!("{}/", self.0)).await? {
            let versioned_key = &name[self.0.len() + 1..];
            let parsed =
                versioned_key.split_once('/').and_then(|(hex, key)| Some((u64::from_str_radix(hex, 16).ok()?, key)));
            let (since, key) = parsed.ok_or_else(|| err!(Damaged, "the stored key {name:?} has no timestamp"))?;
            if since > time.into() {
                break;
            }
            versions.push((since.into(), key.to_owned(), value));
        }
        Ok(versions)
    }

    /// All keys and values as of `time`.
    pub async fn read(self, kv: &dyn Kv, time: Timestamp) -> Result<BTreeMap<String, Bytes>> {
        let mut values = BTreeMap::new();
        for (_, key, value) in self.history(kv, time).await? {
            if value.is_empty() {
                values.remove(&key);
            } else {
                values.insert(key, value);
            }
        }
        Ok(values)
    }
}
