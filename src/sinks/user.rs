//! A sink that a user has written in Rust. The first worker of each generation runs it, one tick at a time.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use ticklane_connectors::blocking;
use ticklane_core::{Result, Timestamp, bail};
use ticklane_dataflows::graph::DynSink;

use super::task::{Sink, SinkContext, SinkWriter, WriteOutcome};
use crate::supervisor::TaskContext;
use crate::worker::{GenerationState, SinkId, SinkInput, Worker};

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
        SinkId::User(self.sink.name.clone())
    }

    async fn wait_for_assignment(&self, task: &TaskContext) -> Option<Arc<GenerationState>> {
        Some(self.worker.wait_until_first(task).await)
    }

    async fn open(&self, _: &SinkContext) -> Result<Box<dyn SinkWriter>> {
        let sink = self.sink.clone();
        let stored = blocking(move || sink.open()).await?;
        let skip_up_to = stored.max(*self.last_written.lock());
        Ok(Box::new(UserSinkWriter { sink: self.sink.clone(), skip_up_to, last_written: self.last_written.clone() }))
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
    last_written: Arc<Mutex<Timestamp>>,
}

#[async_trait]
impl SinkWriter for UserSinkWriter {
    async fn write(&mut self, ticks: Vec<SinkInput>, context: &SinkContext) -> Result<WriteOutcome> {
        for input in ticks {
            let SinkInput::Rows(rows) = input else { bail!(Internal, "a Rust sink was given a Kafka sink's changes") };
            let tick = rows.tick;
            if tick > self.skip_up_to {
                // Nothing fences user code, so this is checked before every write.
                context.check_ownership()?;
                let sink = self.sink.clone();
                blocking(move || sink.write(&rows)).await?;
            }
            *self.last_written.lock() = tick.max(self.skip_up_to);
        }
        Ok(WriteOutcome::Written { pause: Duration::ZERO })
    }
}
