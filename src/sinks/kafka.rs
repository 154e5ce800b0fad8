//! Writes the waiting ticks of a Kafka sink, in one transaction for each lane.
//!
//! Opening fences each lane's earlier producer, and then reads the last tick that the lane has committed. Every process
//! makes the same records of the same ticks, so even one that has been replaced can write nothing wrong.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use ticklane_connectors::compute;
use ticklane_connectors::topic::{Lane, RecordSerializer, SinkOptions, TopicMetadata, TopicOptions, read_progress};
use ticklane_core::batch::{ChangeBatch, SinkBatch};
use ticklane_core::catalog::{Collection, ProgressTopic, SourceCommand};
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, Timestamp, bail};
use tokio::time::Instant;

use super::limits::Attempt;
use super::pacing::pause_after;
use super::target::SinkTarget;
use super::task::{SinkContext, SinkWriter, WriteOutcome};
use crate::worker::SinkInput;

/// How often a sink that has rows to write checks its topic for new partitions.
const PARTITION_CHECK_INTERVAL: Duration = Duration::from_secs(4);

impl SinkTarget {
    fn progress_topic_id(&self) -> Option<&str> {
        let logged = self.sink.connector.as_ref().and_then(|sink| sink.state.progress_topic_id(self.cluster));
        logged.or(self.found_progress_topic_id.get().map(String::as_str))
    }

    /// Logs the progress topic of a sink that comes from a backup, or from a release that did not log it.
    ///
    /// Writing does not wait for that. If it fails, the next generation tries again.
    fn adopt_progress_topic(&self, topic_id: String) {
        _ = self.found_progress_topic_id.set(topic_id.clone());
        let command = SourceCommand::SetProgressTopic(ProgressTopic { cluster: self.cluster, topic_id });
        let writer = self.catalog_writer.clone();
        let sink = self.sink.clone();
        tokio::spawn(async move { writer.alter_connector(&sink, command).await });
    }
}

struct OpenLane {
    producer: Lane,
    /// The last tick that the lane had committed when it was opened.
    skip_up_to: Timestamp,
}

pub(super) struct KafkaSinkWriter {
    target: Arc<SinkTarget>,
    options: SinkOptions,
    topic: String,
    metadata: TopicMetadata,
    /// Behind a lock only so that another thread can borrow it.
    serializer: Arc<Mutex<RecordSerializer>>,
    /// The revision of the sink whose columns the serializer has.
    revision: u32,
    /// This process's lanes, by number.
    lanes: Arc<BTreeMap<u32, OpenLane>>,
    /// That of the lanes.
    transaction_timeout: Duration,
    /// The topic's partition count when the lanes were opened.
    partitions: u32,
    partitions_checked_at: Instant,
}

#[async_trait]
impl SinkWriter for KafkaSinkWriter {
    async fn write(&mut self, ticks: Vec<SinkInput>, _: &SinkContext) -> Result<WriteOutcome> {
        let batches = SinkInput::into_changes(ticks)?;
        let logged_partitions = batches.last().map_or(0, |(batch, _)| batch.partitions);
        if logged_partitions > self.partitions {
            // More lanes may have partitions now.
            self.check_partitions(logged_partitions).await?;
            return Ok(WriteOutcome::Reopen);
        }
        if self.partitions_checked_at.elapsed() >= PARTITION_CHECK_INTERVAL {
            let partitions = self.check_partitions(logged_partitions).await?;
            if partitions > logged_partitions {
                self.log_new_partitions(partitions).await;
            }
            self.partitions_checked_at = Instant::now();
        }
        let rows = batches.iter().flat_map(|(tick, _)| &tick.batches).map(ChangeBatch::len).sum();
        let started = Instant::now();
        for of_version in batches.chunk_by(|(_, a), (_, b)| a.revision == b.revision) {
            self.use_version(&of_version[0].1).await?;
            self.commit_and_adapt(of_version.iter().map(|(batch, _)| batch.clone()).collect()).await?;
        }
        let interval_max = self.target.catalog_writer.settings.sink_commit_interval;
        Ok(WriteOutcome::Written { pause: pause_after(rows, started.elapsed(), interval_max) })
    }
}

impl KafkaSinkWriter {
    pub async fn open(target: Arc<SinkTarget>, context: &SinkContext) -> Result<Self> {
        let connector = target.sink.connector.clone().unwrap_or_default();
        let options = SinkOptions::new(&connector.options, &target.catalog_writer.settings.connections())?;
        let (serializer, revision) = (new_serializer(&options, &target.sink).await?, target.sink.revision);
        let topic = options.endpoint.topic.clone();
        let mut metadata = TopicMetadata::new(&options.endpoint.kafka, &topic);
        let partitions = metadata.describe().await?.partitions;
        let partitions_checked_at = Instant::now();

        let mut lanes = context.generation.own_lanes(&target.sink);
        lanes.retain(|&lane| lane < partitions);
        // Opening a lane fences its other producers, so a replaced worker must not do it.
        context.check_ownership()?;
        let transaction_timeout = target.limits.lock().timeout(options.endpoint.kafka.transaction_timeout());
        let kafka = options.endpoint.kafka.clone().with_transaction_timeout(transaction_timeout);
        let lanes = Arc::new(open_lanes(&target, &TopicOptions { kafka, ..options.endpoint.clone() }, lanes).await?);
        Ok(Self {
            target,
            options,
            topic,
            metadata,
            serializer,
            revision,
            lanes,
            transaction_timeout,
            partitions,
            partitions_checked_at,
        })
    }

    /// Gets ready for the rows of a version of the sink, which may have other columns than the last.
    async fn use_version(&mut self, version: &Collection) -> Result<()> {
        if version.revision != self.revision {
            self.serializer = new_serializer(&self.options, version).await?;
            self.revision = version.revision;
        }
        Ok(())
    }

    /// The topic's partition count now. It fails if that is below the count in the log.
    async fn check_partitions(&mut self, logged: u32) -> Result<u32> {
        let topic = &self.topic;
        let found = self.metadata.describe().await?.partitions;
        if found < logged {
            bail!(
                Unavailable,
                "topic {topic} has {found} partitions, but had {logged}; add them, or create the sink again"
            );
        }
        Ok(found)
    }

    /// If this fails, the next check tries again.
    async fn log_new_partitions(&mut self, partitions: u32) {
        let sink = &self.target.sink;
        let topic_id = sink.connector.clone().unwrap_or_default().state.topic_id;
        _ = self
            .target
            .catalog_writer
            .alter_connector(sink, SourceCommand::AddPartitions { topic_id, partitions })
            .await;
    }

    /// Commits the ticks, and sets the limits of later transactions by how long that has taken.
    async fn commit_and_adapt(&mut self, batches: Vec<Arc<SinkBatch>>) -> Result<()> {
        let bytes = batches.iter().flat_map(|tick| &tick.batches).map(|rows| size_in_bytes(&rows.to_arrow())).sum();
        let (ticks, timeout, started) = (batches.len(), self.transaction_timeout, Instant::now());
        let outcome = self.commit(batches).await;
        let attempt = Attempt { ticks, bytes, took: started.elapsed(), timeout, has_failed: outcome.is_err() };
        self.target.limits.lock().observe(attempt);
        outcome
    }

    /// Serializes the ticks once, and commits each lane's records. Partition `p` belongs to lane `p % lane_count`.
    async fn commit(&mut self, batches: Vec<Arc<SinkBatch>>) -> Result<()> {
        let lane_count = u32::from(self.target.sink.shards);
        let lanes = self.lanes.clone();
        let serializer = self.serializer.clone();
        let records = compute(async move {
            let mut serializer = serializer.lock();
            let mut records = Vec::new();
            for batch in batches {
                let needs_tick = |lane| lanes.get(&lane).is_some_and(|lane| batch.tick > lane.skip_up_to);
                let is_needed: Vec<_> = (0..lane_count).map(needs_tick).collect();
                if is_needed.contains(&true) {
                    records.extend(
                        serializer.serialize(&batch, |partition| is_needed[(partition % lane_count) as usize])?,
                    );
                }
            }
            Ok(Arc::<[_]>::from(records))
        })
        .await?;

        let mut transactions = Vec::new();
        for (&number, lane) in self.lanes.iter() {
            let owns = move |partition| partition % lane_count == number;
            transactions.push(lane.producer.write(&self.topic, records.clone(), owns));
        }
        for written in join_all(transactions).await {
            self.target.records_written.fetch_add(written?, Relaxed);
        }
        Ok(())
    }
}

async fn new_serializer(options: &SinkOptions, sink: &Collection) -> Result<Arc<Mutex<RecordSerializer>>> {
    let mut serializer = RecordSerializer::new(options, sink)?;
    serializer.register_schemas().await?;
    Ok(Arc::new(Mutex::new(serializer)))
}

/// Fences the lanes, and only then reads their progress, which can no longer change.
async fn open_lanes(
    target: &SinkTarget,
    endpoint: &TopicOptions,
    numbers: Vec<u32>,
) -> Result<BTreeMap<u32, OpenLane>> {
    let kafka = &endpoint.kafka;
    let mut opening = Vec::new();
    for number in &numbers {
        let transactional_id = format!("{}.{:016x}.sink-{}.{number}", kafka.prefix, target.cluster, target.sink.id.0);
        opening.push(Lane::open(kafka, transactional_id, target.timelines.current()));
    }
    let producers = try_join_all(opening).await.inspect_err(|_| target.limits.lock().lower_timeout())?;

    let ids: Vec<_> = producers.iter().map(Lane::id).collect();
    let progress = read_progress(kafka, &ids, target.progress_topic_id()).await?;
    target.check_timelines(&progress.lanes, &format!("topic {}", endpoint.topic))?;
    if target.progress_topic_id().is_none() {
        target.adopt_progress_topic(progress.topic_id);
    }
    let lanes = producers.into_iter().zip(progress.lanes.into_iter().map(|lane| lane.last_tick));
    Ok(numbers.into_iter().zip(lanes.map(|(producer, skip_up_to)| OpenLane { producer, skip_up_to })).collect())
}
