//! Sends one sink's outbox: all the ticks that have gathered, in one transaction for each lane.
//!
//! After any failure it fences, reads how far each lane has come, and skips that much. Every process makes the
//! same records of the same ticks, so even one that has been replaced can write nothing wrong.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::{join_all, try_join_all};
use indicatif::HumanBytes;
use ticklane_connectors::blocking;
use ticklane_connectors::topic::{Description, Endpoint, Exporter, Lane, Scout, SinkOptions, read_progress};
use ticklane_core::batch::Shipment;
use ticklane_core::catalog::{Collection, Steer};
use ticklane_core::{Result, Timestamp, bail, err};
use ticklane_dataflows::engine::Host;
use tokio::time::Instant;

use super::Sinks;
use super::outbox::Outbox;
use crate::lease::Lease;
use crate::proxy::Proxy;
use crate::supervisor::{Component, Life};
use crate::worker::Run;

/// The rows of one transaction, unless a single tick has more.
const GROUP_BYTES_MAX: usize = 8 << 20;
/// How often a sink that has rows looks for new partitions.
const LOOK_INTERVAL: Duration = Duration::from_secs(4);

/// This process's lanes by number, each with the last tick that it had written when it was opened.
type Lanes = BTreeMap<u32, (Arc<Lane>, Timestamp)>;

pub(super) struct Sender {
    run: Arc<Run>,
    sink: Arc<Collection>,
    proxy: Arc<Proxy>,
    lease: Arc<dyn Lease>,
    cluster: u64,
    records: AtomicU64,
}

impl Sender {
    pub fn new(sinks: &Sinks, run: Arc<Run>, sink: Arc<Collection>) -> Self {
        let (proxy, lease) = (sinks.proxy.clone(), sinks.lease.clone());
        Self { run, sink, proxy, lease, cluster: sinks.cluster, records: AtomicU64::new(0) }
    }

    fn update<T>(&self, change: impl FnOnce(&mut Outbox) -> T) -> Option<T> {
        self.run.progress.update(|progress| progress.outboxes.0.get_mut(&self.sink.id).map(change))
    }

    fn close(&self) {
        self.run.progress.update(|progress| progress.outboxes.0.remove(&self.sink.id));
    }

    /// Fences the lanes that have partitions, and only then reads how far they have come.
    async fn open(&self, scout: &Scout, Endpoint { kafka, .. }: &Endpoint, partitions: u32) -> Result<Lanes> {
        if !self.lease.is_live() {
            bail!(Unavailable, "this worker's session may have run out, and another may have the sink");
        }
        let mut numbers = self.update(|outbox| outbox.lanes.clone()).unwrap_or_default();
        numbers.retain(|&lane| lane < partitions);
        let opening = numbers.iter().map(|lane| {
            let (id, kafka) =
                (format!("{}.{:016x}.sink-{}.{lane}", kafka.prefix, self.cluster, self.sink.id.0), kafka.clone());
            blocking(move || Lane::open(&kafka, id).map(Arc::new))
        });
        let (lanes, scout, kafka) = (try_join_all(opening).await?, scout.clone(), kafka.clone());
        blocking(move || {
            let written = read_progress(&scout, &kafka, &Vec::from_iter(lanes.iter().map(|lane| lane.id())))?;
            Ok(numbers.into_iter().zip(lanes.into_iter().zip(written)).collect())
        })
        .await
    }

    /// The next ticks to send. There are none once the sink is dropped, or must be replayed.
    async fn next_group(&self) -> Result<Vec<Arc<Shipment>>> {
        let finished = || self.run.store.finished();
        let next = self.run.until(|progress| match progress.outboxes.0.get(&self.sink.id) {
            Some(outbox) if outbox.len() > 0 => Some(outbox.oldest(GROUP_BYTES_MAX)),
            Some(Outbox { discarded: None, dropped, .. }) if dropped.is_none_or(|tick| finished() < tick) => None,
            _ => Some(Vec::new()),
        });
        next.await
    }

    async fn commit(
        &self,
        mut exporter: Exporter,
        lanes: &Arc<Lanes>,
        topic: &str,
        group: Vec<Arc<Shipment>>,
    ) -> Result<Exporter> {
        let (count, own) = (u32::from(self.sink.shards), lanes.clone());
        let (exporter, records) = blocking(move || {
            let mut records = Vec::new();
            for shipment in group {
                let is_due = |lane| own.get(&lane).is_some_and(|(_, written)| shipment.tick > *written);
                let due = Vec::from_iter((0..count).map(is_due));
                if due.contains(&true) {
                    records.extend(exporter.records(&shipment, |partition| due[(partition % count) as usize])?);
                }
            }
            Ok((exporter, Arc::new(records)))
        })
        .await?;
        let writes = lanes.iter().map(|(&number, (lane, _))| {
            let (lane, topic, records) = (lane.clone(), topic.to_owned(), records.clone());
            blocking(move || lane.write(&topic, &records, |partition| partition % count == number))
        });
        for written in join_all(writes).await {
            self.records.fetch_add(written?, Relaxed);
        }
        Ok(exporter)
    }

    /// Sends until the topic has more partitions than it has opened lanes for, which it then says, or until the end.
    async fn send(&self, life: &Life) -> Result<bool> {
        let connector = self.sink.connector.clone().unwrap_or_default();
        let options = SinkOptions::new(&connector.options, &self.run.settings.connections())?;
        let (endpoint, mut exporter) = (&options.endpoint, Exporter::new(&options, &self.sink)?);
        exporter.prepare().await?;
        let (scout, topic) = (Scout::new(&endpoint.kafka)?, &endpoint.topic);
        let look = async || {
            let (scout, topic) = (scout.clone(), topic.clone());
            blocking(move || scout.describe(&topic)).await.map(|Description { partitions, .. }| partitions)
        };
        let (partitions, mut looked) = (look().await?, Instant::now());
        let lanes = Arc::new(self.open(&scout, endpoint, partitions).await?);
        // With ticks waiting, only a commit shows that the trouble is over.
        if self.update(|outbox| (outbox.len() == 0).then(|| outbox.sent(0))).flatten().is_some() {
            life.healthy();
        }
        loop {
            let group = self.next_group().await?;
            let Some(logged) = group.last().map(|shipment| shipment.partitions) else { return Ok(false) };
            if logged > partitions || looked.elapsed() >= LOOK_INTERVAL {
                let found = look().await?;
                if found < logged {
                    bail!(
                        Unavailable,
                        "topic {topic} has {found} partitions, but had {logged}; add them, or make the sink anew"
                    );
                } else if logged > partitions {
                    return Ok(true);
                } else if found > logged {
                    // If this fails, the next look tries again.
                    let topic_id = connector.course.topic_id.clone();
                    _ = self.proxy.steer(&self.sink, Steer::Grow { topic_id, partitions: found }).await;
                }
                looked = Instant::now();
            }
            let count = group.len();
            exporter = self.commit(exporter, &lanes, topic, group).await?;
            self.update(|outbox| outbox.sent(count));
            life.healthy();
        }
    }

    async fn send_all(&self, life: &Life) -> Result<()> {
        while self.send(life).await? {}
        if self.update(|outbox| outbox.dropped.is_none()) == Some(true) {
            self.run.failed(err!(
                Unavailable,
                "{} is back, and needs the ticks again that it had no room for",
                self.sink
            ));
        } else {
            self.close();
        }
        Ok(())
    }
}

#[async_trait]
impl Component for Sender {
    async fn run(&self, life: &Life) -> Result<()> {
        let Some(Err(error)) = life.attend(self.send_all(life)).await else { return Ok(()) };
        let is_dropped = self.update(|outbox| {
            outbox.is_stalled = true;
            outbox.dropped.is_some()
        });
        if is_dropped == Some(true) {
            self.close();
        }
        // Whatever the trouble is, it may pass, so it is tried again for as long as the generation lasts.
        if self.run.progress.lock().ended.is_some() { Ok(()) } else { Err(err!(Unavailable, "{error}")) }
    }

    fn statistics(&self) -> String {
        let progress = self.run.progress.lock();
        let Some(outbox) = progress.outboxes.0.get(&self.sink.id) else { return String::new() };
        let discarded = outbox.discarded.map_or_else(String::new, |tick| format!("; it will replay from tick {tick}"));
        let (records, bytes) = (self.records.load(Relaxed), HumanBytes(outbox.bytes as u64));
        format!("{records} records; {} ticks waiting, of {bytes}{discarded}", outbox.len())
    }
}
