//! Runs a user's sink, off the dataflow threads: whole ticks, in order, skipping those that it has stored.
//!
//! A tick that a sink has yet to write counts as in flight. So a stalled sink first only buffers, and
//! then, at the worker's bound, holds time back. The first worker of each generation runs all sinks.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use ticklane_connectors::blocking;
use ticklane_core::{Result, Timestamp, bail, err};
use ticklane_dataflows::graph::Outlet;

use super::{Run, Worker};
use crate::lease::Lease;
use crate::supervisor::{Component, Life};

pub struct SinkTask {
    worker: Arc<Worker>,
    lease: Arc<dyn Lease>,
    outlet: Arc<Outlet>,
    /// The last tick that it is known to have written.
    written: Mutex<Timestamp>,
}

impl SinkTask {
    pub fn new(worker: Arc<Worker>, lease: Arc<dyn Lease>, outlet: Arc<Outlet>) -> Self {
        Self { worker, lease, outlet, written: Mutex::default() }
    }

    async fn drain_while_first(&self, life: &Life) -> Result<()> {
        loop {
            self.drain(&*self.worker.as_first(life).await, life).await?;
        }
    }

    /// Writes until the generation ends.
    async fn drain(&self, run: &Run, life: &Life) -> Result<()> {
        let (name, outlet) = (&self.outlet.name, self.outlet.clone());
        let stored = blocking(move || outlet.open()).await?.max(*self.written.lock());
        loop {
            if run.progress.lock().deliveries.get(name).is_none_or(|queue| queue.is_empty()) {
                life.healthy();
            }
            let next = run
                .until(|progress| progress.deliveries.get(name)?.front().cloned().filter(|_| progress.ended.is_none()));
            let Ok(delivery) = next.await else { return Ok(()) };
            let (outlet, tick) = (self.outlet.clone(), delivery.tick);
            if tick > stored {
                if !self.lease.is_live() {
                    bail!(Unavailable, "this worker's session may have run out, and another may have the sink");
                }
                blocking(move || outlet.write(&delivery)).await?;
                life.healthy();
            }
            *self.written.lock() = tick.max(stored);
            run.progress.update(|progress| progress.deliveries.get_mut(name).map(|queue| queue.pop_front()));
        }
    }
}

#[async_trait]
impl Component for SinkTask {
    async fn run(&self, life: &Life) -> Result<()> {
        // Whatever the sink's trouble is, it may pass, so it is always tried again.
        life.attend(self.drain_while_first(life)).await.unwrap_or(Ok(())).map_err(|error| err!(Unavailable, "{error}"))
    }

    fn statistics(&self) -> String {
        let waiting = self
            .worker
            .running()
            .map_or(0, |(run, _)| run.progress.lock().deliveries.get(&self.outlet.name).map_or(0, |queue| queue.len()));
        format!("{waiting} ticks waiting; last written {}", self.written.lock())
    }
}
