//! Runs a user's sink, off the dataflow threads: whole ticks, in order, skipping those that it has stored.
//!
//! A tick that a sink has yet to write counts as in flight. So a stalled sink first only buffers, and
//! then, at the worker's bound, holds time back.

use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use ticklane_connectors::blocking;
use ticklane_dataflows::graph::Outlet;
use ticklane_dataflows::{Result, Timestamp, err};

use super::Worker;
use crate::supervisor::{Component, Life};

pub struct SinkTask {
    worker: Arc<Worker>,
    outlet: Arc<Outlet>,
    /// The last tick that it is known to have written.
    written: Mutex<Timestamp>,
}

impl SinkTask {
    pub fn new(worker: Arc<Worker>, outlet: Arc<Outlet>) -> Self {
        Self { worker, outlet, written: Mutex::default() }
    }

    async fn drain(&self, life: &Life) -> Result<()> {
        let (generation, name) = (self.worker.generation().await?, &self.outlet.name);
        let outlet = self.outlet.clone();
        let stored = blocking(move || outlet.open()).await?.max(*self.written.lock());
        loop {
            if generation.progress.lock().deliveries.get(name).is_none_or(|queue| queue.is_empty()) {
                life.healthy();
            }
            let delivery = generation.until(|progress| progress.deliveries.get(name)?.front().cloned()).await?;
            let (outlet, tick) = (self.outlet.clone(), delivery.tick);
            if tick > stored {
                blocking(move || outlet.write(&delivery)).await?;
                life.healthy();
            }
            *self.written.lock() = tick.max(stored);
            generation.progress.update(|progress| progress.deliveries.get_mut(name).map(|queue| queue.pop_front()));
        }
    }
}

#[async_trait]
impl Component for SinkTask {
    async fn run(&self, life: &Life) -> Result<()> {
        // Whatever the sink's trouble is, it may pass, so it is always tried again.
        life.attend(self.drain(life)).await.unwrap_or(Ok(())).map_err(|error| err!(Unavailable, "{error}"))
    }

    fn statistics(&self) -> String {
        let waiting = self.worker.running().map_or(0, |(generation, _)| {
            generation.progress.lock().deliveries.get(&self.outlet.name).map_or(0, |queue| queue.len())
        });
        format!("{waiting} ticks waiting; last written {}", self.written.lock())
    }
}
