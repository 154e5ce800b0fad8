//! Leases: etcd removes a lease's keys when it has not been renewed for its time to live.

use std::time::Duration;

use ticklane_core::{Result, bail};
use tokio::time::Instant;

use super::proto::{self, LeaseGrant, LeaseKeepAlive, LeaseRevoke};
use super::{Entries, EtcdKv};

/// A lease that, unless it is revoked, lasts for at least `ttl` from `since`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lease {
    pub id: i64,
    /// When the grant or renewal was sent: its reply may have been delayed.
    pub since: Instant,
    pub ttl: Duration,
}

impl Lease {
    fn new(reply: &proto::Lease, since: Instant) -> Self {
        Self { id: reply.id, since, ttl: Duration::from_secs(reply.ttl_seconds.clamp(0, u32::MAX.into()) as u64) }
    }
}

impl EtcdKv {
    /// Takes a new lease. etcd counts in whole seconds, and has a minimum of its own.
    pub(crate) async fn grant(&self, ttl: Duration) -> Result<Lease> {
        let since = Instant::now();
        let grant = LeaseGrant { ttl_seconds: ttl.as_secs_f64().ceil() as i64 };
        Ok(Lease::new(&self.client.call_once(&grant).await?, since))
    }

    /// Renews a lease and then reads the few entries under `prefix`. Returns `None` if the lease is gone.
    ///
    /// A leader renews without asking the others, even when it has been deposed and does not know. So a
    /// renewal counts only if a linearizable read after it finds the same term.
    pub(crate) async fn renew(&self, lease: Lease, prefix: &str) -> Result<Option<(Lease, Entries)>> {
        let attempt = |member| async move {
            let since = Instant::now();
            let renewed = self.client.send(member, &LeaseKeepAlive { lease: lease.id }).await?;
            let read = self.client.send(member, &self.range(prefix)).await?;
            if renewed.header.raft_term != read.header.raft_term {
                bail!(Unavailable, "etcd has changed its leader");
            }
            let entries = read.entries.into_iter().map(|entry| (self.name(&entry.key), entry.value));
            Ok((renewed.ttl_seconds > 0).then(|| (Lease::new(&renewed, since), entries.collect())))
        };
        self.client.hedge(attempt).await
    }

    /// Ends a lease at once.
    pub(crate) async fn revoke(&self, lease: Lease) -> Result<()> {
        self.client.call_idempotent(&LeaseRevoke { lease: lease.id }).await
    }
}
