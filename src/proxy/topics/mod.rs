//! Kafka sources: each proxy reads its share of every source's partitions, as a client of itself.
//!
//! Shares follow from the sessions that are there, so they move when a proxy comes or goes. Two proxies may read a
//! partition for a moment. That does no harm, as a write commits only from the position that the coordinator holds.

mod harvester;
mod pump;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ticklane_core::Result;
use ticklane_core::catalog::{Catalog, CollectionId};
use tokio::time::sleep;

use self::pump::Pump;
use super::Proxy;
use crate::lease::Lease;
use crate::supervisor::{Component, Crew, Heartbeat, Life};

/// How soon another proxy's DDL is noticed.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);

/// All that a pump is made for. When any of it changes, another takes its place.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Task {
    collection: CollectionId,
    revision: u32,
    partitions: Vec<u32>,
    idleness: Option<&'static str>,
}

pub struct Sources {
    proxy: Arc<Proxy>,
    lease: Arc<dyn Lease>,
    pumps: Crew<Task>,
}

impl Sources {
    pub fn new(proxy: Arc<Proxy>, lease: Arc<dyn Lease>) -> Self {
        Self { proxy, lease, pumps: Crew::default() }
    }

    /// Runs the share of the proxy at `place` among `proxies`.
    fn align(&self, catalog: &Catalog, (place, proxies): (Option<usize>, usize)) {
        let tasks = catalog.collections().filter_map(|collection| {
            let is_own =
                |&partition: &u32| place == Some((collection.id.0 as usize + partition as usize) % proxies.max(1));
            let partitions = Vec::from_iter((0..collection.source()?.partitions()).filter(is_own));
            let task = Task {
                collection: collection.id,
                revision: collection.revision,
                partitions,
                idleness: catalog.idleness(collection),
            };
            (!task.partitions.is_empty()).then_some((task, collection))
        });
        self.pumps.align(tasks, |task, collection| {
            (
                format!("source {}", collection.name),
                Arc::new(Pump::new(self.proxy.clone(), collection.clone(), task.clone())),
            )
        });
    }

    async fn follow(&self) {
        let mut known: Option<(Arc<Catalog>, _)> = None;
        loop {
            let (present, id) = (self.lease.present().lock().proxies.clone(), self.lease.id());
            let share = (present.iter().position(|&proxy| proxy == id), present.len());
            // Without a coordinator the pumps say so themselves.
            if let Ok(point) = self.proxy.newest(false).await
                && known.as_ref().is_none_or(|(catalog, old)| !Arc::ptr_eq(catalog, &point.catalog) || *old != share)
            {
                self.align(&point.catalog, share);
                known = Some((point.catalog, share));
            }
            tokio::select! {
                () = self.proxy.redefined.notified() => {}
                () = self.lease.present().until(|now| (now.proxies != present).then_some(())) => {}
                () = sleep(LOOK_INTERVAL) => {}
            }
        }
    }
}

#[async_trait]
impl Component for Sources {
    async fn run(&self, life: &Life) -> Result<()> {
        life.attend(self.follow()).await;
        self.pumps.dismiss();
        Ok(())
    }

    fn crew(&self) -> Option<Vec<Heartbeat>> {
        Some(self.pumps.heartbeats())
    }
}
