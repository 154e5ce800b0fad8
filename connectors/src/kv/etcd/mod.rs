//! A key-value store in etcd 3.4 or later, under one prefix.
//!
//! A call takes about 5 s at most, and rides out a stall or the loss of a member within that time. An
//! outage is `Unavailable`; a refused password or certificate is `Invalid`. History is never compacted
//! from here, because others may share the etcd.
//!
//! The client is our own, on tonic. The `etcd-client` crate cannot be built without `protoc`, which every program that
//! depends on Ticklane would then need, and we use only seven of etcd's calls.

mod client;
mod lease;
mod options;
mod proto;
mod watch;

use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;
use client::Client;
pub(crate) use lease::Lease;
pub use options::EtcdOptions;
use proto::{Compare, Delete, Operation, Put, Range, Transaction};
use ticklane_core::{ErrorKind, Result, bail};

use super::{Kv, Txn};

const PAGE_KEYS: i64 = 256;
const LIST_TRIES: usize = 3;

/// Values by key.
pub(crate) type Entries = BTreeMap<String, Bytes>;

/// A [`Kv`] in etcd.
pub struct EtcdKv {
    client: Client,
    root: String,
}

impl EtcdKv {
    /// Checks the options. Nothing is contacted before the first call.
    pub fn new(options: EtcdOptions) -> Result<Self> {
        let root = format!("{}/", options.prefix);
        let probe = Range { key: root.clone().into(), ..Range::default() };
        Ok(Self { client: Client::new(&options, probe)?, root })
    }

    /// etcd's key for one of our names.
    fn key(&self, name: &str) -> Vec<u8> {
        [&self.root, name].concat().into()
    }

    /// Our name for one of etcd's keys.
    fn name(&self, key: &[u8]) -> String {
        String::from_utf8_lossy(key.get(self.root.len()..).unwrap_or_default()).into_owned()
    }

    /// All keys under a prefix.
    fn range(&self, prefix: &str) -> Range {
        let mut end = self.key(prefix);
        // The root is never empty, and UTF-8 has no byte 255.
        if let Some(last) = end.last_mut() {
            *last += 1;
        }
        Range { key: self.key(prefix), end, ..Range::default() }
    }

    /// The entries under a prefix, and the revision that they are all from.
    async fn snapshot(&self, prefix: &str) -> Result<(Entries, i64)> {
        for _ in 0..LIST_TRIES {
            match self.read_pages(prefix).await {
                Err(error) if error.kind() == ErrorKind::Misplaced => {}
                snapshot => return snapshot,
            }
        }
        bail!(Unavailable, "etcd was compacted during each of {LIST_TRIES} listings; let it keep more history")
    }

    /// Reads all pages at the revision of the first. `Misplaced` means that etcd has compacted that revision.
    async fn read_pages(&self, prefix: &str) -> Result<(Entries, i64)> {
        let mut entries = Entries::new();
        let mut range = Range { limit: PAGE_KEYS, ..self.range(prefix) };
        loop {
            let page = self.client.call_idempotent(&range).await?;
            if range.revision == 0 {
                range.revision = page.header.revision;
            }
            let next_key = page.entries.last().filter(|_| page.more).map(|last| [&last.key[..], &[0]].concat());
            entries.extend(page.entries.into_iter().map(|entry| (self.name(&entry.key), entry.value)));
            match next_key {
                Some(key) => range.key = key,
                None => return Ok((entries, range.revision)),
            }
        }
    }

    /// Commits, and ties the keys that `lease_of` gives a lease for to that lease.
    pub(crate) async fn commit_leased(&self, txn: Txn, lease_of: impl Fn(&str) -> Option<Lease>) -> Result<bool> {
        let compare = txn.expect.into_iter().map(|(name, value)| Compare {
            target: if value.is_some() { Compare::VALUE } else { Compare::CREATE_REVISION },
            key: self.key(&name),
            create_revision: value.is_none().then_some(0),
            value,
        });
        let changes = txn.set.into_iter().map(|(name, value)| {
            let key = self.key(&name);
            let lease = lease_of(&name).map_or(0, |lease| lease.id);
            match value {
                Some(value) => Operation { put: Some(Put { key, value, lease }), ..Operation::default() },
                None => Operation { delete: Some(Delete { key }), ..Operation::default() },
            }
        });
        let mut transaction = Transaction { compare: compare.collect(), success: changes.collect() };
        if transaction.success.is_empty() {
            // A member evaluates bare conditions on its own copy, which may be stale. A read makes it linearizable.
            let range = Some(Range { key: self.key(""), ..Range::default() });
            transaction.success.push(Operation { range, ..Operation::default() });
        }
        Ok(self.client.call_once(&transaction).await?.succeeded)
    }
}

#[async_trait]
impl Kv for EtcdKv {
    async fn get(&self, key: &str) -> Result<Option<Bytes>> {
        let mut reply = self.client.call_idempotent(&Range { key: self.key(key), ..Range::default() }).await?;
        Ok(reply.entries.pop().map(|entry| entry.value))
    }

    async fn list(&self, prefix: &str) -> Result<Vec<(String, Bytes)>> {
        Ok(self.snapshot(prefix).await?.0.into_iter().collect())
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        self.commit_leased(txn, |_| None).await
    }
}
