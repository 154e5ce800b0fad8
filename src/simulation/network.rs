//! A process's links to the other roles. It often calls a coordinator that has lost the lease.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use ticklane_core::catalog::Collection;
use ticklane_core::{Result, Timestamp, bail};

use super::world::Process;
use crate::coordinator::{Call, Coordinator, Courier};
use crate::worker::{Changes, Reads, Workers};

/// The coordinators that are alive.
pub type Directory = Arc<Mutex<Vec<(Arc<Process>, Arc<Coordinator>)>>>;

pub struct Link {
    pub from: Arc<Process>,
    pub coordinators: Directory,
    /// The process that it last took for the leader.
    pub known: Mutex<Option<u64>>,
}

#[async_trait]
impl Courier for Link {
    async fn carry(&self, call: Call) -> Result<Bytes> {
        let world = &self.from.world;
        // Taken, so that a call which fails or is given up sends the next one to the true holder.
        let known = self.known.lock().take().filter(|_| world.below(20) > 0);
        let id = known.or(*world.lease.lock());
        let found = self.coordinators.lock().iter().find(|(process, _)| Some(process.id) == id).cloned();
        let Some((process, coordinator)) = found else { bail!(Unavailable, "no coordinator is known") };
        let served = async move {
            let serve = async {
                process.awake().await;
                let reply = call.answer(coordinator.as_ref()).await;
                process.awake().await;
                reply
            };
            process.death.run_until_cancelled(serve).await.unwrap_or_else(|| bail!(Unavailable, "the connection broke"))
        };
        self.from.call(served).await.inspect(|_| *self.known.lock() = id)
    }
}

/// Workers that are never behind. The engine runs on threads of its own, which no seed could order.
pub struct NoWorkers;

#[async_trait]
impl Workers for NoWorkers {
    async fn snapshot(&self, _: Timestamp) -> Result<Arc<dyn Reads>> {
        bail!(Invalid, "the simulation reads rows from the log")
    }

    async fn finished(&self, tick: Timestamp) -> Result<Timestamp> {
        Ok(tick)
    }

    async fn follow(&self, _: Arc<Collection>, _: Timestamp) -> Result<BoxStream<'static, Result<Changes>>> {
        bail!(Invalid, "the simulation reads rows from the log")
    }
}
