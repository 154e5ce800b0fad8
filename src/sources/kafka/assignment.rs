//! Assigns the partitions of every Kafka source to processes, and keeps a task running for each source that has some here.
//!
//! The assignment follows from the proxies' sessions, or from the generation of the workers, so it changes when a process
//! joins or leaves. Two may read one partition for a moment, and then only one of them commits.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ticklane_core::Result;
use ticklane_core::catalog::{Catalog, CollectionId};
use tokio::time::sleep;

use super::retention::InPlaceContext;
use super::source::KafkaSource;
use crate::lease::Lease;
use crate::proxy::Writer;
use crate::sources::task::SourceTask;
use crate::supervisor::{Component, Heartbeat, TaskContext, TaskSet};
use crate::worker::{GenerationState, Worker};

/// How soon DDL through another proxy is noticed.
const CATALOG_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// All that a task depends on. When any of it changes, the task is replaced.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct TaskKey {
    collection: CollectionId,
    revision: u32,
    partitions: Vec<u32>,
    /// Why the source is not to be read now, such as that it is paused.
    pause_reason: Option<&'static str>,
}

/// This proxy's place among the live proxies.
#[derive(Clone, Copy, PartialEq)]
struct ProxySlot {
    /// `None` while it has no session.
    index: Option<usize>,
    proxies: usize,
}

impl ProxySlot {
    fn new(id: u64, proxies: &BTreeSet<u64>) -> Self {
        Self { index: proxies.iter().position(|&proxy| proxy == id), proxies: proxies.len() }
    }

    /// Partitions are assigned round-robin, from a start that differs by collection.
    fn owns(self, collection: CollectionId, partition: u32) -> bool {
        self.index.is_some_and(|index| (collection.0 as usize + partition as usize) % self.proxies == index)
    }
}

/// Which sources a process runs, and which of their partitions.
#[derive(Clone, Copy)]
enum Owner<'a> {
    Proxy(ProxySlot),
    Worker(&'a Arc<GenerationState>),
}

fn reconcile(tasks: &TaskSet<TaskKey>, writer: &Arc<Writer>, catalog: &Catalog, owner: Owner) {
    let mut wanted = Vec::new();
    for collection in catalog.collections() {
        let Some(source) = collection.source() else { continue };
        let owns = |&partition: &u32| match (owner, &source.in_place) {
            (Owner::Proxy(slot), None) => slot.owns(collection.id, partition),
            (Owner::Worker(generation), Some(_)) => generation.owns_partition(collection.id, partition),
            _ => false,
        };
        let partitions: Vec<_> = (0..source.partitions()).filter(owns).collect();
        if !partitions.is_empty() {
            let pause_reason = catalog.pause_reason(collection);
            let key = TaskKey { collection: collection.id, revision: collection.revision, partitions, pause_reason };
            wanted.push((key, collection.clone()));
        }
    }
    tasks.reconcile(wanted, |key, collection| {
        let name = format!("source {}", collection.name);
        let in_place = match owner {
            Owner::Proxy(_) => None,
            Owner::Worker(generation) => Some(Arc::new(InPlaceContext::new(generation.clone()))),
        };
        let (partitions, pause_reason) = (key.partitions.clone(), key.pause_reason);
        let source = KafkaSource {
            writer: writer.clone(),
            collection,
            partitions,
            pause_reason,
            in_place,
            offline: Arc::default(),
        };
        (name, Arc::new(SourceTask::new(source, writer.clone())))
    });
}

/// Runs a proxy's partitions of the sources whose rows are logged.
pub struct KafkaSources {
    writer: Arc<Writer>,
    lease: Arc<dyn Lease>,
    tasks: TaskSet<TaskKey>,
}

impl KafkaSources {
    pub fn new(writer: Arc<Writer>, lease: Arc<dyn Lease>) -> Self {
        Self { writer, lease, tasks: TaskSet::default() }
    }

    async fn follow_catalog_and_proxies(&self) {
        let mut assigned: Option<(Arc<Catalog>, ProxySlot)> = None;
        loop {
            let proxies = self.lease.live_processes().lock().proxies.clone();
            let slot = ProxySlot::new(self.lease.id(), &proxies);
            // If there is no coordinator, the tasks report that themselves.
            if let Ok(catalog) = self.writer.metadata.catalog().await {
                let is_current =
                    assigned.as_ref().is_some_and(|(old, old_slot)| Arc::ptr_eq(old, &catalog) && *old_slot == slot);
                if !is_current {
                    reconcile(&self.tasks, &self.writer, &catalog, Owner::Proxy(slot));
                    assigned = Some((catalog, slot));
                }
            }
            tokio::select! {
                () = self.writer.catalog_changed.notified() => {}
                () = self.lease.live_processes().until(|live| (live.proxies != proxies).then_some(())) => {}
                () = sleep(CATALOG_POLL_INTERVAL) => {}
            }
        }
    }
}

#[async_trait]
impl Component for KafkaSources {
    async fn run(&self, task: &TaskContext) -> Result<()> {
        task.until_stopped(self.follow_catalog_and_proxies()).await;
        self.tasks.abort_all();
        Ok(())
    }

    fn children(&self) -> Option<Vec<Heartbeat>> {
        Some(self.tasks.heartbeats())
    }
}

/// Runs a worker's partitions of the sources that are read in place.
pub struct InPlaceSources {
    writer: Arc<Writer>,
    worker: Arc<Worker>,
    tasks: TaskSet<TaskKey>,
}

impl InPlaceSources {
    pub fn new(writer: Arc<Writer>, worker: Arc<Worker>) -> Self {
        Self { writer, worker, tasks: TaskSet::default() }
    }

    async fn follow_generations(&self) {
        let mut last_generation = 0;
        loop {
            let generation = self.worker.wait_for_generation_after(last_generation).await;
            let mut known = Arc::default();
            while let Ok(catalog) = generation.wait_for_other_catalog(&known).await {
                reconcile(&self.tasks, &self.writer, &catalog, Owner::Worker(&generation));
                known = catalog;
            }
            self.tasks.abort_all();
            last_generation = generation.number;
        }
    }
}

#[async_trait]
impl Component for InPlaceSources {
    async fn run(&self, task: &TaskContext) -> Result<()> {
        task.until_stopped(self.follow_generations()).await;
        self.tasks.abort_all();
        Ok(())
    }

    fn children(&self) -> Option<Vec<Heartbeat>> {
        Some(self.tasks.heartbeats())
    }
}
