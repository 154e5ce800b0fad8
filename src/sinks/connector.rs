//! The sinks that `CREATE SINK` makes. Each process of a generation writes the lanes that it owns.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use indicatif::HumanBytes;
use ticklane_core::Result;
use ticklane_core::catalog::{Collection, ConnectorKind};

use super::file::FileSinkWriter;
use super::kafka::KafkaSinkWriter;
use super::postgres::PostgresSinkWriter;
use super::target::SinkTarget;
use super::task::{Sink, SinkContext, SinkTask, SinkWriter};
use crate::backend::TimelineHistory;
use crate::lease::Lease;
use crate::proxy::Writer;
use crate::supervisor::{Component, Heartbeat, TaskContext, TaskSet};
use crate::worker::{GenerationState, SinkId, Worker};

/// Keeps a task running for each such sink that has an outbox in the current generation.
pub struct ConnectorSinks {
    worker: Arc<Worker>,
    writer: Arc<Writer>,
    lease: Arc<dyn Lease>,
    cluster: u64,
    timelines: Arc<TimelineHistory>,
    tasks: TaskSet<SinkId>,
}

impl ConnectorSinks {
    pub fn new(
        worker: Arc<Worker>,
        writer: Arc<Writer>,
        lease: Arc<dyn Lease>,
        cluster: u64,
        timelines: Arc<TimelineHistory>,
    ) -> Self {
        Self { worker, writer, lease, cluster, timelines, tasks: TaskSet::default() }
    }

    async fn follow_generations(&self) {
        let mut last_generation = 0;
        loop {
            let generation = self.worker.wait_for_generation_after(last_generation).await;
            let mut known = Vec::new();
            while let Ok(sinks) = generation.wait_for_other_connector_sinks(&known).await {
                known = sinks.iter().map(|sink| sink.id).collect();
                self.reconcile(&generation, sinks);
            }
            self.tasks.abort_all();
            last_generation = generation.number;
        }
    }

    fn reconcile(&self, generation: &Arc<GenerationState>, sinks: Vec<Arc<Collection>>) {
        let wanted = sinks.into_iter().map(|sink| (SinkId::Connector(sink.id), sink));
        self.tasks.reconcile(wanted, |_, sink| {
            let name = format!("sink {}", sink.name);
            let target = SinkTarget::new(sink, self.cluster, self.timelines.clone(), self.writer.clone());
            let sink = ConnectorSink { target: Arc::new(target), generation: generation.clone() };
            (name, Arc::new(SinkTask::new(sink, self.lease.clone())))
        });
    }
}

#[async_trait]
impl Component for ConnectorSinks {
    async fn run(&self, task: &TaskContext) -> Result<()> {
        task.until_stopped(self.follow_generations()).await;
        self.tasks.abort_all();
        Ok(())
    }

    fn children(&self) -> Option<Vec<Heartbeat>> {
        Some(self.tasks.heartbeats())
    }
}

/// This process's lanes of one sink, for one generation.
struct ConnectorSink {
    target: Arc<SinkTarget>,
    generation: Arc<GenerationState>,
}

#[async_trait]
impl Sink for ConnectorSink {
    fn id(&self) -> SinkId {
        SinkId::Connector(self.target.sink.id)
    }

    /// [`ConnectorSinks`] starts another task for the next generation.
    async fn wait_for_assignment(&self, _: &TaskContext) -> Option<Arc<GenerationState>> {
        (!self.generation.has_ended()).then(|| self.generation.clone())
    }

    async fn open(&self, context: &SinkContext) -> Result<Box<dyn SinkWriter>> {
        let target = self.target.clone();
        Ok(match target.connector.kind() {
            ConnectorKind::Kafka => Box::new(KafkaSinkWriter::open(target, context).await?),
            ConnectorKind::Postgres => Box::new(PostgresSinkWriter::open(target, context).await?),
            ConnectorKind::File => Box::new(FileSinkWriter::open(target, context).await?),
        })
    }

    fn write_bytes_max(&self) -> usize {
        self.target.limits.lock().bytes_max
    }

    fn has_another_owner(&self) -> bool {
        self.target.has_another_owner.load(Relaxed)
    }

    fn describe(&self) -> String {
        let Some(outbox) = self.generation.outbox_status(&self.id()) else { return String::new() };
        let records = self.target.records_written.load(Relaxed);
        let unit = if self.target.connector.kind() == ConnectorKind::Kafka { "records" } else { "rows" };
        let mut text =
            format!("{records} {unit}; {} ticks waiting, of {}", outbox.ticks, HumanBytes(outbox.bytes as u64));
        if let rows @ 1.. = self.target.unpublished_rows.load(Relaxed) {
            text += &format!("; {rows} rows wait for their files");
        }
        if let Some(tick) = outbox.first_discarded {
            text += &format!("; it will replay from tick {tick}");
        }
        text
    }
}
