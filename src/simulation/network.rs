//! A proxy's links to the other roles. It often calls a coordinator that has lost the lease.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use ticklane_dataflows::catalog::{Collection, Request};
use ticklane_dataflows::message::{SourceId, Write};
use ticklane_dataflows::node::Batch;
use ticklane_dataflows::protocol::Verdict;
use ticklane_dataflows::{Result, Timestamp, bail};

use super::world::Process;
use crate::coordinator::{Caller, Coordination, Coordinator, Point};
use crate::worker::{Reads, Workers};

/// The coordinators that are alive.
pub type Directory = Arc<Mutex<Vec<(Arc<Process>, Arc<Coordinator>)>>>;

pub struct Link {
    pub from: Arc<Process>,
    pub coordinators: Directory,
    /// The process that it last took for the leader.
    pub known: Mutex<Option<u64>>,
}

impl Link {
    async fn call<T: Send + 'static, F>(&self, call: impl FnOnce(Arc<Coordinator>) -> F + Send + 'static) -> Result<T>
    where
        F: Future<Output = Result<T>> + Send,
    {
        let world = &self.from.world;
        // Taken, so that a call which fails or is given up sends the next one to the true holder.
        let known = self.known.lock().take().filter(|_| world.below(20) > 0);
        let id = known.or(*world.lease.lock());
        let found = self.coordinators.lock().iter().find(|(process, _)| Some(process.id) == id).cloned();
        let Some((process, coordinator)) = found else { bail!(Unavailable, "no coordinator is known") };
        let served = async move {
            let serve = async {
                process.awake().await;
                let reply = call(coordinator).await;
                process.awake().await;
                reply
            };
            process.death.run_until_cancelled(serve).await.unwrap_or_else(|| bail!(Unavailable, "the connection broke"))
        };
        self.from.call(served).await.inspect(|_| *self.known.lock() = id)
    }
}

#[async_trait]
impl Coordination for Link {
    async fn grant(&self, caller: Caller, patiences: Vec<Duration>) -> Result<Timestamp> {
        self.call(async move |to| to.grant(caller, patiences).await).await
    }

    async fn report(&self, caller: Caller, time: Timestamp, write: Option<Write>) -> Result<Verdict> {
        self.call(async move |to| to.report(caller, time, write).await).await
    }

    async fn release(&self, caller: Caller) -> Result<()> {
        self.call(async move |to| to.release(caller).await).await
    }

    async fn define(&self, request: Request) -> Result<Timestamp> {
        self.call(async move |to| to.define(request).await).await
    }

    async fn newest(&self, strong: bool) -> Result<Point> {
        self.call(async move |to| to.newest(strong).await).await
    }

    async fn position(&self, source: SourceId) -> Result<u64> {
        self.call(async move |to| to.position(source).await).await
    }

    async fn lease_ids(&self, count: u64) -> Result<u64> {
        self.call(async move |to| to.lease_ids(count).await).await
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

    async fn follow(&self, _: Arc<Collection>, _: Timestamp) -> Result<BoxStream<'static, Result<(Timestamp, Batch)>>> {
        bail!(Invalid, "the simulation reads rows from the log")
    }
}
