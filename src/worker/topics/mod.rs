//! Kafka sinks: each process of a generation sends what its lanes own, off the dataflow threads.
//!
//! ```text
//! engine -> outbox -> sender -> lanes -> the topic, and the progress topic
//! ```

mod outbox;
mod sender;

use std::sync::Arc;

use async_trait::async_trait;
pub(super) use outbox::Outboxes;
use ticklane_core::Result;
use ticklane_core::catalog::CollectionId;

use self::sender::Sender;
use super::Worker;
use crate::lease::Lease;
use crate::proxy::Proxy;
use crate::supervisor::{Component, Crew, Heartbeat, Life};

/// Keeps a sender running for each outbox of the current generation.
pub struct Sinks {
    worker: Arc<Worker>,
    proxy: Arc<Proxy>,
    lease: Arc<dyn Lease>,
    cluster: u64,
    senders: Crew<CollectionId>,
}

impl Sinks {
    pub fn new(worker: Arc<Worker>, proxy: Arc<Proxy>, lease: Arc<dyn Lease>, cluster: u64) -> Self {
        Self { worker, proxy, lease, cluster, senders: Crew::default() }
    }

    async fn follow(&self) {
        let mut done = 0;
        loop {
            let next =
                |current: &mut super::Current| Some(current.running.clone()?.0).filter(|run| run.generation > done);
            let (run, mut known) = (self.worker.current.until(next).await, Vec::new());
            while let Ok(sinks) = run.until(|progress| progress.outboxes.sinks_unless(&known)).await {
                known = sinks.iter().map(|sink| sink.id).collect();
                self.senders.align(sinks.into_iter().map(|sink| (sink.id, sink)), |_, sink| {
                    let name = format!("sink {}", sink.name);
                    (name, Arc::new(Sender::new(self, run.clone(), sink)))
                });
            }
            self.senders.dismiss();
            done = run.generation;
        }
    }
}

#[async_trait]
impl Component for Sinks {
    async fn run(&self, life: &Life) -> Result<()> {
        life.attend(self.follow()).await;
        self.senders.dismiss();
        Ok(())
    }

    fn crew(&self) -> Option<Vec<Heartbeat>> {
        Some(self.senders.heartbeats())
    }
}
