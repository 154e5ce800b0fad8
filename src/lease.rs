//! A process's lease: its id, the other live processes, and the election of the leading coordinator.

use std::collections::BTreeSet;

use async_trait::async_trait;
use ticklane_connectors::Signal;
use ticklane_connectors::kv::Txn;
use ticklane_core::Result;

/// The ids of the processes that have a session, as last seen.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LiveProcesses {
    pub all: BTreeSet<u64>,
    pub workers: BTreeSet<u64>,
    pub proxies: BTreeSet<u64>,
}

/// One process's session. When it expires, another takes its place under a higher id.
#[async_trait]
pub trait Lease: Send + Sync {
    fn id(&self) -> u64;

    /// Whether the session surely still exists, by the monotonic clock.
    fn is_live(&self) -> bool;

    fn live_processes(&self) -> &Signal<LiveProcesses>;

    /// Waits until this process is the leader: the one coordinator that answers reads.
    async fn acquire_leadership(&self) -> Result<()>;

    /// Conditions that hold in the KV store only while this process is the leader.
    fn leader_condition(&self) -> Txn;

    /// Whether it is surely still the leader, by the monotonic clock.
    fn is_leader(&self) -> bool;

    /// Waits until leadership is known to be lost.
    async fn leadership_lost(&self);
}

/// The lease of a single process that has all roles. The lock on the data folder keeps others out.
pub struct LocalLease(Signal<LiveProcesses>);

const LOCAL_ID: u64 = 1;

impl Default for LocalLease {
    fn default() -> Self {
        let only = BTreeSet::from([LOCAL_ID]);
        Self(Signal::new(LiveProcesses { all: only.clone(), workers: only.clone(), proxies: only }))
    }
}

#[async_trait]
impl Lease for LocalLease {
    fn id(&self) -> u64 {
        LOCAL_ID
    }

    fn is_live(&self) -> bool {
        true
    }

    fn live_processes(&self) -> &Signal<LiveProcesses> {
        &self.0
    }

    async fn acquire_leadership(&self) -> Result<()> {
        Ok(())
    }

    fn leader_condition(&self) -> Txn {
        Txn::default()
    }

    fn is_leader(&self) -> bool {
        true
    }

    async fn leadership_lost(&self) {
        std::future::pending().await
    }
}
