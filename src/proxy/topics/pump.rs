//! Moves one proxy's share of one source into the log: one write commits while the next is read and decoded.
//!
//! After any failure it starts again from the positions that the coordinator holds, so no record is lost or repeated.
//! Only what a user has to decide stops it for good: a bad record, lost records, or another topic under the name.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use futures::future::try_join_all;
use parking_lot::Mutex;
use ticklane_connectors::blocking;
use ticklane_core::catalog::Collection;
use ticklane_core::{ErrorKind, Result, err};
use tokio::time::sleep;

use super::Task;
use super::harvester::{Harvest, Harvester};
use crate::coordinator::RETRY_PAUSE;
use crate::proxy::{Proxy, count};
use crate::supervisor::{Component, Life};

#[derive(Default)]
struct Counts {
    records: u64,
    bad: u64,
    /// How many offsets lay ahead at the last look.
    lag: u64,
}

pub(super) struct Pump {
    proxy: Arc<Proxy>,
    collection: Arc<Collection>,
    task: Task,
    counts: Mutex<Counts>,
}

impl Pump {
    pub fn new(proxy: Arc<Proxy>, collection: Arc<Collection>, task: Task) -> Self {
        Self { proxy, collection, task, counts: Mutex::default() }
    }

    async fn commit(&self, harvest: Harvest, positions: &mut BTreeMap<u32, u64>) -> Result<()> {
        let Harvest { rows, others, reading, records, bad, lag, growth, stop } = harvest;
        if !reading.spans.is_empty() {
            let moved = Vec::from_iter(reading.spans.iter().map(|span| (span.partition, span.to)));
            self.proxy.write_reading(self.collection.clone(), rows, others, reading).await?;
            positions.extend(moved);
        }
        {
            let counts = &mut *self.counts.lock();
            *counts = Counts { records: counts.records + records, bad: counts.bad + bad, lag };
        }
        if let Some(growth) = growth {
            self.proxy.steer(&self.collection, growth).await?;
        }
        stop.map_or(Ok(()), Err)
    }

    async fn pump(&self, life: &Life) -> Result<()> {
        let (proxy, collection) = (self.proxy.clone(), self.collection.clone());
        let position = async |&partition: &u32| {
            Result::<_>::Ok((partition, proxy.position(&collection.source_id(partition)).await?))
        };
        let mut positions = BTreeMap::from_iter(try_join_all(self.task.partitions.iter().map(position)).await?);
        let (from, runtime) = (positions.clone(), tokio::runtime::Handle::current());
        let mut harvester = blocking(move || Harvester::new(proxy, collection, from, runtime)).await?;
        let mut last = None;
        loop {
            let committed = positions.clone();
            let reading = blocking(move || harvester.next(&committed).map(|harvest| (harvester, harvest)));
            let committing = async {
                if let Some(harvest) = last.take() {
                    self.commit(harvest, &mut positions).await?;
                    life.healthy();
                }
                Result::<_>::Ok(())
            };
            let (read, committed) = tokio::join!(reading, committing);
            (harvester, last) = committed.and(read).map(|(harvester, harvest)| (harvester, Some(harvest)))?;
        }
    }

    async fn persist(&self, life: &Life) -> Result<()> {
        loop {
            match self.pump(life).await {
                // Another proxy has read on, or the source has changed and this pump is about to be replaced.
                Err(error) if matches!(error.kind(), ErrorKind::Misplaced | ErrorKind::NotFound) => {
                    self.proxy.redefined.notify_one();
                    sleep(4 * RETRY_PAUSE).await;
                }
                Err(error) if error.kind() != ErrorKind::Damaged => return Err(err!(Unavailable, "{error}")),
                ended => return ended,
            }
        }
    }
}

#[async_trait]
impl Component for Pump {
    async fn run(&self, life: &Life) -> Result<()> {
        if self.task.idleness.is_some() {
            life.standby();
            life.attend(std::future::pending::<()>()).await;
        }
        life.attend(self.persist(life)).await.unwrap_or(Ok(()))
    }

    fn statistics(&self) -> String {
        let Counts { records, bad, lag } = *self.counts.lock();
        let partitions = count(self.task.partitions.len() as u64, "partition");
        self.task
            .idleness
            .map_or_else(|| format!("{partitions}; {records} records; {bad} bad; {lag} behind"), str::to_owned)
    }
}
