//! The life cycle of a sink: wait until it is assigned here, open it, then write its outbox until the generation ends.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ticklane_core::{Result, Timestamp, bail, err};
use tokio::time::timeout;

use crate::lease::Lease;
use crate::supervisor::{Component, TaskContext};
use crate::worker::{GenerationState, OutboxEvent, SinkId, SinkInput};

/// A kind of sink.
#[async_trait]
pub trait Sink: Send + Sync + 'static {
    fn id(&self) -> SinkId;

    /// Waits, on standby, for a generation in which this process writes the sink. Returns `None` if none will come.
    async fn wait_for_assignment(&self, task: &TaskContext) -> Option<Arc<GenerationState>>;

    /// Connects, and finds out which ticks are stored already.
    async fn open(&self, context: &SinkContext) -> Result<Box<dyn SinkWriter>>;

    /// One write gets the waiting ticks up to the first that takes it to this size, and at least one.
    fn write_bytes_max(&self) -> usize;

    /// Whether it has found that its output belongs to another writer. Opening it again would disturb that writer.
    fn has_another_owner(&self) -> bool {
        false
    }

    /// Its line in `status`.
    fn describe(&self) -> String;
}

/// An open sink.
#[async_trait]
pub trait SinkWriter: Send {
    /// Durably writes whole ticks, and skips those that are stored already.
    async fn write(&mut self, ticks: Vec<SinkInput>, context: &SinkContext) -> Result<WriteOutcome>;

    /// Stores what it has left [uncommitted](WriteOutcome::Uncommitted).
    async fn commit(&mut self, _context: &SinkContext) -> Result<()> {
        Ok(())
    }

    /// The time at which it is to [publish](Self::publish) what it has staged, if no later tick comes.
    fn deadline(&self) -> Option<Timestamp> {
        None
    }

    /// Lets readers see what is due at `time`, up to which it has had every tick. A drop is the end of time.
    async fn publish(&mut self, _time: Timestamp, _context: &SinkContext) -> Result<()> {
        Ok(())
    }
}

pub enum WriteOutcome {
    /// The ticks are stored, with all before them. Later ones may gather for the `pause`, unless they fill a write sooner.
    Written { pause: Duration },
    /// The ticks are stored only by a later commit.
    Uncommitted,
    /// Nothing was written, and the sink must be opened again first. This is no error.
    Reopen,
}

/// What a sink knows of the process that it runs in.
pub struct SinkContext {
    pub generation: Arc<GenerationState>,
    lease: Arc<dyn Lease>,
}

impl SinkContext {
    /// Fails if this worker may have been replaced. Call it before any step that would disturb a successor.
    pub fn check_ownership(&self) -> Result<()> {
        if !self.lease.is_live() {
            bail!(Unavailable, "this worker's session may have run out, and another may have the sink");
        }
        Ok(())
    }
}

/// Runs one sink in this process.
pub struct SinkTask {
    sink: Box<dyn Sink>,
    id: SinkId,
    lease: Arc<dyn Lease>,
}

impl SinkTask {
    pub fn new(sink: impl Sink, lease: Arc<dyn Lease>) -> Self {
        Self { id: sink.id(), sink: Box::new(sink), lease }
    }

    async fn follow_assignments(&self, task: &TaskContext) -> Result<()> {
        while let Some(generation) = self.sink.wait_for_assignment(task).await {
            let context = SinkContext { generation, lease: self.lease.clone() };
            match self.drain_outbox(&context, task).await {
                // The next generation replays whatever was not written.
                _ if context.generation.has_ended() => {}
                Ok(()) => break,
                Err(error) => {
                    let is_final = self.sink.has_another_owner();
                    context.generation.update_outboxes(|outboxes| outboxes.mark_stalled(&self.id, is_final));
                    if is_final {
                        return Err(error);
                    }
                    // Any other error of a sink may be transient, so the supervisor is to restart it.
                    bail!(Unavailable, "{error}");
                }
            }
        }
        Ok(())
    }

    /// Writes until the sink has been dropped or the generation ends.
    async fn drain_outbox(&self, context: &SinkContext, task: &TaskContext) -> Result<()> {
        let generation = &context.generation;
        let mut writer = self.open(context, task).await?;
        loop {
            match generation.next_outbox_event(&self.id, self.sink.write_bytes_max(), writer.deadline()).await? {
                OutboxEvent::Ticks(ticks) => {
                    let count = ticks.len();
                    match writer.write(ticks, context).await? {
                        WriteOutcome::Written { pause } => {
                            self.acknowledge(count, generation, task);
                            if !pause.is_zero() {
                                let full = generation.wait_until_outbox_has(&self.id, self.sink.write_bytes_max());
                                _ = timeout(pause, full).await;
                            }
                        }
                        WriteOutcome::Uncommitted => {
                            generation.update_outboxes(|outboxes| outboxes.mark_uncommitted(&self.id, count));
                        }
                        WriteOutcome::Reopen => {
                            drop(writer);
                            writer = self.open(context, task).await?;
                        }
                    }
                }
                OutboxEvent::Commit => {
                    writer.commit(context).await?;
                    self.acknowledge(0, generation, task);
                }
                OutboxEvent::Deadline(time) => {
                    writer.publish(time, context).await?;
                    writer.commit(context).await?;
                    self.acknowledge(0, generation, task);
                }
                OutboxEvent::NeedsReplay { sink } => {
                    generation.end(err!(
                        Unavailable,
                        "sink {sink} has recovered, and needs a replay of the ticks that it discarded"
                    ));
                    return Ok(());
                }
                OutboxEvent::Dropped => break writer.publish(Timestamp::MAX, context).await?,
                OutboxEvent::Abandoned => break,
            }
        }
        generation.update_outboxes(|outboxes| outboxes.remove(&self.id));
        Ok(())
    }

    async fn open(&self, context: &SinkContext, task: &TaskContext) -> Result<Box<dyn SinkWriter>> {
        let writer = self.sink.open(context).await?;
        context.generation.update_outboxes(|outboxes| outboxes.rewind(&self.id));
        // While ticks are waiting, only a write shows that an earlier error is over.
        if context.generation.outbox_status(&self.id).is_some_and(|outbox| outbox.ticks == 0) {
            self.acknowledge(0, &context.generation, task);
        }
        Ok(writer)
    }

    fn acknowledge(&self, ticks: usize, generation: &GenerationState, task: &TaskContext) {
        generation.update_outboxes(|outboxes| outboxes.acknowledge(&self.id, ticks));
        task.report_healthy();
    }
}

#[async_trait]
impl Component for SinkTask {
    async fn run(&self, task: &TaskContext) -> Result<()> {
        task.until_stopped(self.follow_assignments(task)).await.unwrap_or(Ok(()))
    }

    fn statistics(&self) -> String {
        self.sink.describe()
    }
}
