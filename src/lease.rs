//! A process's standing among the others: its id, who else is there, and the right to coordinate.

use std::collections::BTreeSet;

use async_trait::async_trait;
use ticklane_connectors::Signal;
use ticklane_connectors::kv::Txn;
use ticklane_core::Result;

/// The ids of the processes that have a session, as last seen.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Present {
    pub all: BTreeSet<u64>,
    pub workers: BTreeSet<u64>,
    pub proxies: BTreeSet<u64>,
}

/// One process's session. When it is lost, another takes its place under a higher id.
#[async_trait]
pub trait Lease: Send + Sync {
    fn id(&self) -> u64;

    /// Whether the session surely still exists, by the monotonic clock.
    fn is_live(&self) -> bool;

    fn present(&self) -> &Signal<Present>;

    /// Waits for the right to be the one coordinator that answers reads.
    async fn acquire(&self) -> Result<()>;

    /// Conditions that hold in the KV store only while that right is held.
    fn condition(&self) -> Txn;

    /// Whether it is surely still held, by the monotonic clock.
    fn is_held(&self) -> bool;

    /// Waits until it is known to be lost.
    async fn lost(&self);
}

/// In one process, the lock on the data folder is the lease, and there is nobody else.
pub struct Alone(Signal<Present>);

impl Default for Alone {
    fn default() -> Self {
        Self(Signal::new(Present { all: [1].into(), workers: [1].into(), proxies: [1].into() }))
    }
}

#[async_trait]
impl Lease for Alone {
    fn id(&self) -> u64 {
        1
    }

    fn is_live(&self) -> bool {
        true
    }

    fn present(&self) -> &Signal<Present> {
        &self.0
    }

    async fn acquire(&self) -> Result<()> {
        Ok(())
    }

    fn condition(&self) -> Txn {
        Txn::default()
    }

    fn is_held(&self) -> bool {
        true
    }

    async fn lost(&self) {
        std::future::pending().await
    }
}
