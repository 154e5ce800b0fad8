//! A process's connections to the other roles. It often calls a coordinator that has lost the lease.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use ticklane_core::catalog::Collection;
use ticklane_core::{Result, Timestamp, bail};

use super::world::SimProcess;
use crate::coordinator::{Coordinator, CoordinatorCall, CoordinatorTransport};
use crate::worker::{ChangeStream, Workers, WorkersSnapshot};

/// The coordinators that are alive.
pub type LiveCoordinators = Arc<Mutex<Vec<(Arc<SimProcess>, Arc<Coordinator>)>>>;

pub struct SimTransport {
    pub from: Arc<SimProcess>,
    pub coordinators: LiveCoordinators,
    /// The process that it last took for the leader.
    pub last_leader: Mutex<Option<u64>>,
}

#[async_trait]
impl CoordinatorTransport for SimTransport {
    async fn call_leader(&self, call: CoordinatorCall) -> Result<Bytes> {
        let world = &self.from.world;
        // Taken, so that a call which fails or is given up sends the next one to the true holder.
        let last_leader = self.last_leader.lock().take().filter(|_| world.random_below(20) > 0);
        let id = last_leader.or(*world.lease.lock());
        let found = self.coordinators.lock().iter().find(|(process, _)| Some(process.id) == id).cloned();
        let Some((process, coordinator)) = found else { bail!(Unavailable, "no coordinator is known") };
        let served = async move {
            let serve = async {
                process.wait_while_frozen().await;
                let reply = call.answer(coordinator.as_ref()).await;
                process.wait_while_frozen().await;
                reply
            };
            process
                .killed
                .run_until_cancelled(serve)
                .await
                .unwrap_or_else(|| bail!(Unavailable, "the connection broke"))
        };
        let reply = self.from.call(served).await?;
        *self.last_leader.lock() = id;
        Ok(reply)
    }
}

/// Workers that are never behind. The engine runs on threads of its own, which no seed could order.
pub struct StubWorkers;

#[async_trait]
impl Workers for StubWorkers {
    async fn snapshot(&self, _: Timestamp) -> Result<Arc<dyn WorkersSnapshot>> {
        bail!(Invalid, "the simulation reads rows from the log")
    }

    async fn wait_until_finished(&self, tick: Timestamp) -> Result<Timestamp> {
        Ok(tick)
    }

    async fn subscribe(&self, _: Arc<Collection>, _: Timestamp) -> Result<ChangeStream> {
        bail!(Invalid, "the simulation reads rows from the log")
    }
}
