//! Key-value stores, for the little that is not in the log: epochs, bounds, ids and the meta table.

pub(crate) mod etcd;
mod file;
mod memory;
mod timestamped;

use async_trait::async_trait;
use bytes::Bytes;
pub use etcd::{EtcdKv, EtcdOptions};
pub use file::FileKv;
pub use memory::MemoryKv;
use ticklane_core::Result;
pub use timestamped::VersionedKeys;

/// Changes that happen together, and only if some keys still have the values that were seen.
#[derive(Clone, Debug, Default)]
pub struct Txn {
    /// Keys, each with the value that it must have, or `None` if it must be absent.
    pub expect: Vec<(String, Option<Bytes>)>,
    /// Keys, each with its new value, or `None` to remove it. No key may be listed twice.
    pub set: Vec<(String, Option<Bytes>)>,
}

impl Txn {
    /// The most conditions, and the most changes, that every key-value store takes at once.
    pub const LENGTH_MAX: usize = 128;

    /// Adds a condition.
    #[must_use]
    pub fn expect(mut self, key: impl Into<String>, value: Option<Bytes>) -> Self {
        self.expect.push((key.into(), value));
        self
    }

    /// Adds a new value.
    #[must_use]
    pub fn put(mut self, key: impl Into<String>, value: impl Into<Bytes>) -> Self {
        self.set.push((key.into(), Some(value.into())));
        self
    }
}

/// An ordered, durable map with linearizable reads and conditional writes.
#[async_trait]
pub trait Kv: Send + Sync {
    /// The value of a key.
    async fn get(&self, key: &str) -> Result<Option<Bytes>>;

    /// All entries whose keys start with `prefix`, in key order, as of one moment.
    async fn list(&self, prefix: &str) -> Result<Vec<(String, Bytes)>>;

    /// Applies a transaction if its conditions hold, and returns whether they did.
    ///
    /// After an error the outcome is unknown: it may yet take effect, even behind later calls.
    async fn commit(&self, txn: Txn) -> Result<bool>;
}
