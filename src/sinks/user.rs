//! One partition of a sink that a user has written in Rust. It gets one tick at a time.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use ticklane_core::{Result, Timestamp, bail};
use ticklane_dataflows::graph::{DynSink, UserCall};

use super::task::{Sink, SinkContext, SinkWriter, WriteOutcome};
use crate::supervisor::TaskContext;
use crate::user_call;
use crate::worker::{GenerationState, SinkId, SinkInput, Worker};

/// A sink whose call takes this long counts as stalled, so that it no longer holds back ticks.
const STALL_TIME: Duration = Duration::from_secs(5);

fn id_of(sink: &DynSink) -> SinkId {
    SinkId::User(sink.partition.name.clone())
}

async fn call<T: Send + 'static>(
    sink: &DynSink,
    call: impl Future<Output = UserCall<T>>,
    context: &SinkContext,
) -> Result<T> {
    let mut call = std::pin::pin!(async { user_call::run(call.await).await });
    if let Ok(outcome) = tokio::time::timeout(STALL_TIME, &mut call).await {
        return outcome;
    }
    context.generation.update_outboxes(|outboxes| outboxes.mark_stalled(&id_of(sink), false));
    tokio::select! {
        outcome = call => outcome,
        // The next generation must learn of the stall too.
        cause = context.generation.wait_until_ended() => Err(cause),
    }
}

pub struct UserSink {
    sink: Arc<DynSink>,
    worker: Arc<Worker>,
    /// The last tick that it is known to have written. So a sink that stores no tick repeats none within one process.
    last_written: Arc<Mutex<Timestamp>>,
}

impl UserSink {
    pub fn new(sink: Arc<DynSink>, worker: Arc<Worker>) -> Self {
        Self { sink, worker, last_written: Arc::default() }
    }
}

#[async_trait]
impl Sink for UserSink {
    fn id(&self) -> SinkId {
        id_of(&self.sink)
    }

    async fn wait_for_assignment(&self, task: &TaskContext) -> Option<Arc<GenerationState>> {
        Some(self.worker.wait_for_partition(self.sink.partition.number, task).await)
    }

    async fn open(&self, context: &SinkContext) -> Result<Box<dyn SinkWriter>> {
        let stored = call(&self.sink, self.sink.open(), context).await?;
        let skip_up_to = stored.unwrap_or_default().max(*self.last_written.lock());
        let (sink, last_written) = (self.sink.clone(), self.last_written.clone());
        Ok(Box::new(UserSinkWriter { sink, skip_up_to, uncommitted: None, last_written }))
    }

    /// One tick at a time, so that each leaves the outbox as soon as it is written.
    fn write_bytes_max(&self) -> usize {
        0
    }

    fn describe(&self) -> String {
        let outbox = self.worker.current_generation().and_then(|generation| generation.outbox_status(&self.id()));
        let waiting = outbox.map_or(0, |outbox| outbox.ticks);
        format!("{waiting} ticks waiting; last written {}", self.last_written.lock())
    }
}

struct UserSinkWriter {
    sink: Arc<DynSink>,
    skip_up_to: Timestamp,
    /// The last tick that has been written, if it is not committed.
    uncommitted: Option<Timestamp>,
    last_written: Arc<Mutex<Timestamp>>,
}

#[async_trait]
impl SinkWriter for UserSinkWriter {
    async fn write(&mut self, ticks: Vec<SinkInput>, context: &SinkContext) -> Result<WriteOutcome> {
        for input in ticks {
            let SinkInput::Rows(rows) = input else {
                bail!(Internal, "a Rust sink was given a connector sink's changes")
            };
            let tick = rows.tick;
            if tick > self.skip_up_to {
                // Nothing fences user code, so this is checked before every write.
                context.check_ownership()?;
                call(&self.sink, self.sink.write(rows), context).await?;
                if self.sink.commits_at_checkpoints {
                    self.uncommitted = Some(tick);
                    continue;
                }
            }
            *self.last_written.lock() = tick.max(self.skip_up_to);
        }
        Ok(self.uncommitted.map_or(WriteOutcome::Written { pause: Duration::ZERO }, |_| WriteOutcome::Uncommitted))
    }

    async fn commit(&mut self, context: &SinkContext) -> Result<()> {
        let Some(last) = self.uncommitted.take() else { return Ok(()) };
        context.check_ownership()?;
        call(&self.sink, self.sink.commit(last), context).await?;
        *self.last_written.lock() = last;
        Ok(())
    }
}
