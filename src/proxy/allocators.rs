//! The proxy's allocators of timestamps and ids.
//!
//! Waiting writes share one call to the oracle, but none gets a timestamp that was granted before it
//! asked. So timestamp order respects real time, also across proxies.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ticklane_core::protocol::ProxyId;
use ticklane_core::{Result, Timestamp, err};
use tokio::sync::{mpsc, oneshot};

use crate::coordinator::{Caller, Coordination, ask};
use crate::lease::Lease;
use crate::supervisor::Life;

const GRANTS_PER_CALL_MAX: usize = 1024;
const IDS_PER_LEASE_MIN: u64 = 1 << 16;

#[derive(Default)]
struct Open {
    /// Writes finish in any order, so the lowest has to be tracked, not assumed.
    times: BTreeSet<Timestamp>,
    /// Above all timestamps received, and so no higher than those of a call under way.
    next: Timestamp,
}

/// A timestamp whose write is under way.
pub(super) struct Stamp {
    pub time: Timestamp,
    open: Arc<Mutex<Open>>,
}

impl Drop for Stamp {
    fn drop(&mut self) {
        self.open.lock().times.remove(&self.time);
    }
}

type Wish = (Duration, oneshot::Sender<Result<Stamp>>);

pub(super) struct Stamps {
    lease: Arc<dyn Lease>,
    open: Arc<Mutex<Open>>,
    wishes: mpsc::Sender<Wish>,
    inbox: tokio::sync::Mutex<mpsc::Receiver<Wish>>,
}

impl Stamps {
    pub fn new(lease: Arc<dyn Lease>) -> Self {
        let (wishes, inbox) = mpsc::channel(GRANTS_PER_CALL_MAX);
        Self { lease, open: Arc::default(), wishes, inbox: inbox.into() }
    }

    pub fn caller(&self) -> Caller {
        let open = self.open.lock();
        Caller { proxy: ProxyId(self.lease.id()), safe: open.times.first().copied().unwrap_or(open.next) }
    }

    /// A new timestamp, whose grant stays open for `patience`.
    pub async fn take(&self, patience: Duration) -> Result<Stamp> {
        let (reply, stamp) = oneshot::channel();
        _ = self.wishes.send((patience, reply)).await;
        stamp.await.map_err(|_| err!(Unavailable, "the proxy is stopping"))?
    }

    /// Makes the calls, one at a time, until told to stop.
    pub async fn serve(&self, coordinator: &dyn Coordination, life: &Life) {
        let (mut inbox, mut wishes) = (self.inbox.lock().await, Vec::new());
        while life.attend(inbox.recv_many(&mut wishes, GRANTS_PER_CALL_MAX)).await.is_some() {
            let granted = ask(coordinator.grant(self.caller(), wishes.iter().map(|wish| wish.0).collect())).await;
            for (step, (_, reply)) in (0..).zip(wishes.drain(..)) {
                let stamp = granted.clone().map(|first| {
                    let (time, mut open) = (first.step(step), self.open.lock());
                    open.times.insert(time);
                    open.next = time.step(1);
                    Stamp { time, open: self.open.clone() }
                });
                // If its write has given up, the stamp is dropped, and the next safe timestamp closes its grant.
                _ = reply.send(stamp);
            }
        }
    }
}

/// Ids, leased from the coordinator in ranges.
#[derive(Default)]
pub(super) struct Ids(tokio::sync::Mutex<Range<u64>>);

impl Ids {
    pub async fn take(&self, count: u64, coordinator: &dyn Coordination) -> Result<Range<u64>> {
        let mut leased = self.0.lock().await;
        if leased.end - leased.start < count {
            let length = count.saturating_mul(16).max(IDS_PER_LEASE_MIN);
            let first = ask(coordinator.lease_ids(length)).await?;
            *leased = first..first + length;
        }
        leased.start += count;
        Ok(leased.start - count..leased.start)
    }
}
