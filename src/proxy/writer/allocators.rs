//! The proxy's allocators of timestamps and ids.
//!
//! Waiting writes share one call to the oracle, but none gets a timestamp that was granted before it asked. So
//! timestamp order respects real time, also across proxies.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ticklane_core::protocol::ProxyId;
use ticklane_core::{Result, Timestamp, err};
use tokio::sync::{mpsc, oneshot};

use crate::coordinator::{Caller, Coordination, with_timeout};
use crate::lease::Lease;
use crate::supervisor::TaskContext;

const GRANTS_PER_CALL_MAX: usize = 1024;
const IDS_PER_LEASE_MIN: u64 = 1 << 16;

#[derive(Default)]
struct OpenGrants {
    /// Writes finish in any order, so the lowest timestamp has to be tracked.
    times: BTreeSet<Timestamp>,
    /// Above every timestamp received, and so no higher than those of a call in flight.
    next: Timestamp,
}

/// The timestamp of a write in progress. Dropping it lets the proxy's safe timestamp pass it.
pub(super) struct Grant {
    pub time: Timestamp,
    open: Arc<Mutex<OpenGrants>>,
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.open.lock().times.remove(&self.time);
    }
}

struct GrantRequest {
    timeout: Duration,
    reply: oneshot::Sender<Result<Grant>>,
}

pub(super) struct TimestampAllocator {
    lease: Arc<dyn Lease>,
    open: Arc<Mutex<OpenGrants>>,
    sender: mpsc::Sender<GrantRequest>,
    receiver: tokio::sync::Mutex<mpsc::Receiver<GrantRequest>>,
}

impl TimestampAllocator {
    pub fn new(lease: Arc<dyn Lease>) -> Self {
        let (sender, receiver) = mpsc::channel(GRANTS_PER_CALL_MAX);
        Self { lease, open: Arc::default(), sender, receiver: receiver.into() }
    }

    /// This proxy's id and safe timestamp.
    pub fn caller(&self) -> Caller {
        let open = self.open.lock();
        Caller { proxy: ProxyId(self.lease.id()), safe: open.times.first().copied().unwrap_or(open.next) }
    }

    /// A new timestamp, whose grant stays open for `timeout`. It needs [`Self::run`] to be running.
    pub async fn allocate(&self, timeout: Duration) -> Result<Grant> {
        let (reply, grant) = oneshot::channel();
        _ = self.sender.send(GrantRequest { timeout, reply }).await;
        grant.await.map_err(|_| err!(Unavailable, "the proxy is stopping"))?
    }

    /// Calls the oracle for all waiting requests, one call at a time, until told to stop.
    pub async fn run(&self, coordinator: &dyn Coordination, task: &TaskContext) {
        let mut receiver = self.receiver.lock().await;
        let mut requests = Vec::new();
        while task.until_stopped(receiver.recv_many(&mut requests, GRANTS_PER_CALL_MAX)).await.is_some() {
            let timeouts = requests.iter().map(|request| request.timeout).collect();
            let first = with_timeout(coordinator.grant(self.caller(), timeouts)).await;
            for (index, request) in (0..).zip(requests.drain(..)) {
                let grant = first.clone().map(|first| self.open_grant(first.step(index)));
                // If the write has given up, the grant is dropped, and the next safe timestamp closes it.
                _ = request.reply.send(grant);
            }
        }
    }

    fn open_grant(&self, time: Timestamp) -> Grant {
        let mut open = self.open.lock();
        open.times.insert(time);
        open.next = time.step(1);
        Grant { time, open: self.open.clone() }
    }
}

/// Ids, leased from the coordinator in ranges.
#[derive(Default)]
pub(super) struct IdAllocator {
    unused: tokio::sync::Mutex<Range<u64>>,
}

impl IdAllocator {
    pub async fn allocate(&self, count: u64, coordinator: &dyn Coordination) -> Result<Range<u64>> {
        let mut unused = self.unused.lock().await;
        if unused.end - unused.start < count {
            let length = count.saturating_mul(16).max(IDS_PER_LEASE_MIN);
            let first = with_timeout(coordinator.lease_ids(length)).await?;
            *unused = first..first + length;
        }
        let first = unused.start;
        unused.start += count;
        Ok(first..first + count)
    }
}
