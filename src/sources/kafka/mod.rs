//! Kafka sources. The partitions of every source are assigned to the live proxies.
//!
//! The assignment follows from the set of sessions alone, so it changes when a proxy joins or leaves. Two proxies may
//! read one partition for a moment, and then only one of them commits.

mod monitor;
mod reader;
mod tombstones;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::FutureExt;
use ticklane_connectors::compute;
use ticklane_core::catalog::{Catalog, Collection, CollectionId};
use ticklane_core::{Error, ErrorKind, Result};
use tokio::time::sleep;

use self::reader::KafkaSourceReader;
use super::task::{Positions, Recovery, Source, SourceAssignment, SourceReader, SourceStatistics, SourceTask};
use crate::lease::Lease;
use crate::plural::count;
use crate::proxy::{Metadata, Writer};
use crate::supervisor::{Component, Heartbeat, TaskContext, TaskSet};

/// How soon DDL through another proxy is noticed.
const CATALOG_POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Keeps a task running for each source that has partitions assigned to this proxy.
pub struct KafkaSources {
    writer: Arc<Writer>,
    lease: Arc<dyn Lease>,
    tasks: TaskSet<TaskKey>,
}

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
                    self.reconcile(&catalog, slot);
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

    fn reconcile(&self, catalog: &Catalog, slot: ProxySlot) {
        let mut wanted = Vec::new();
        for collection in catalog.collections() {
            let Some(source) = collection.source() else { continue };
            let partitions: Vec<_> =
                (0..source.partitions()).filter(|&partition| slot.owns(collection.id, partition)).collect();
            if !partitions.is_empty() {
                let pause_reason = catalog.pause_reason(collection);
                let key =
                    TaskKey { collection: collection.id, revision: collection.revision, partitions, pause_reason };
                wanted.push((key, collection.clone()));
            }
        }
        self.tasks.reconcile(wanted, |key, collection| {
            let name = format!("source {}", collection.name);
            let source = KafkaSource {
                writer: self.writer.clone(),
                collection,
                partitions: key.partitions.clone(),
                pause_reason: key.pause_reason,
            };
            (name, Arc::new(SourceTask::new(source, self.writer.clone())))
        });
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

/// This proxy's partitions of one revision of a source.
struct KafkaSource {
    writer: Arc<Writer>,
    collection: Arc<Collection>,
    partitions: Vec<u32>,
    pause_reason: Option<&'static str>,
}

#[async_trait]
impl Source for KafkaSource {
    /// The assignment never changes, as [`KafkaSources`] replaces the whole task.
    async fn wait_for_assignment(&self, _: &Metadata, task: &TaskContext) -> Result<SourceAssignment> {
        if self.pause_reason.is_some() {
            task.report_standby();
            return std::future::pending().await;
        }
        Ok(SourceAssignment {
            collection: self.collection.clone(),
            partitions: self
                .partitions
                .iter()
                .map(|&partition| (partition, self.collection.source_id(partition)))
                .collect(),
            revoked: std::future::pending().boxed(),
        })
    }

    async fn open(&self, collection: Arc<Collection>, positions: Positions) -> Result<Box<dyn SourceReader>> {
        // Setting up a format, or TLS, takes CPU time.
        Ok(Box::new(compute(KafkaSourceReader::open(self.writer.clone(), collection, positions)).await?))
    }

    fn reads_ahead(&self) -> bool {
        true
    }

    fn recovery(&self, error: &Error) -> Recovery {
        match error.kind() {
            // Another proxy has read further, or the source has changed and this task is about to be replaced.
            ErrorKind::Misplaced | ErrorKind::NotFound => Recovery::Reopen,
            // A user has to decide: about a bad record, lost records, or another topic under the same name.
            ErrorKind::Damaged => Recovery::Fail,
            _ => Recovery::Restart,
        }
    }

    fn describe(&self, statistics: &SourceStatistics) -> String {
        if let Some(reason) = self.pause_reason {
            return reason.to_owned();
        }
        let SourceStatistics { records, bad_records, lag, .. } = statistics;
        let partitions = count(self.partitions.len() as u64, "partition");
        format!("{partitions}; {records} records; {bad_records} bad; {lag} behind")
    }
}
