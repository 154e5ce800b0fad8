//! The life cycle of a source: wait until it is assigned here, open it at its committed positions, then read and commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::future::{BoxFuture, try_join_all};
use parking_lot::Mutex;
use ticklane_connectors::retry::Retry;
use ticklane_core::catalog::{Collection, SourceCommand};
use ticklane_core::message::SourceId;
use ticklane_core::{Error, Result, bail};
use tokio::time::sleep;

use crate::proxy::{Metadata, PartitionedWrite, WriteRequest, Writer};
use crate::supervisor::{Component, TaskContext};
use crate::worker::{DecodedWrite, GenerationState};

/// The position of each partition. What a position means is up to the kind of source, but each starts at 0.
pub type Positions = BTreeMap<u32, u64>;

/// A kind of source.
#[async_trait]
pub trait Source: Send + Sync + 'static {
    /// Waits, on standby, until this process is to read the source.
    async fn wait_for_assignment(&self, metadata: &Metadata, task: &TaskContext) -> Result<SourceAssignment>;

    /// Opens a reader at the committed positions.
    async fn open(&self, collection: Arc<Collection>, positions: Positions) -> Result<Box<dyn SourceReader>>;

    /// Whether the next batch is read while the last one commits.
    fn reads_ahead(&self) -> bool;

    fn recovery(&self, error: &Error) -> Recovery;

    /// Its line in `status`.
    fn describe(&self, statistics: &SourceStatistics) -> String;
}

/// An open source.
#[async_trait]
pub trait SourceReader: Send {
    /// Reads the next batch. If the source reads ahead, `committed` may lack the last batch.
    ///
    /// It takes the reader and gives it back, so that it can move it to another thread.
    async fn read(self: Box<Self>, committed: &Positions) -> Result<(Box<dyn SourceReader>, SourceEvent)>;
}

/// What one process reads of a source.
pub struct SourceAssignment {
    pub collection: Arc<Collection>,
    /// The id under which the coordinator keeps each partition's position.
    pub partitions: BTreeMap<u32, SourceId>,
    /// Completes when this process is no longer to read them.
    pub revoked: BoxFuture<'static, ()>,
}

pub enum SourceEvent {
    Batch(Box<SourceBatch>),
    /// There is nothing to read for this long.
    Idle(Duration),
    /// There will never be more.
    End,
}

/// The result of one read. Its fields take effect in this order.
#[derive(Default)]
pub struct SourceBatch {
    pub write: Option<SourceWrite>,
    pub records: u64,
    pub bad_records: u64,
    /// How many records are known to lie beyond this batch.
    pub lag: u64,
    /// A change to the source's catalog entry, such as new partitions.
    pub command: Option<SourceCommand>,
    /// Why the source must go no further.
    pub error: Option<Error>,
}

/// Rows, and the positions that they advance. The log has a form for one position, and one for many.
pub enum SourceWrite {
    /// Advances partition 0 to `position`.
    Single {
        request: WriteRequest,
        rejected: Option<arrow_array::RecordBatch>,
        position: u64,
    },
    Partitioned(PartitionedWrite),
    /// Its rows go to this process's worker, and not into the log.
    InPlace {
        write: PartitionedWrite,
        rows: DecodedWrite,
        generation: Arc<GenerationState>,
    },
}

/// What follows an error.
pub enum Recovery {
    /// The error is routine: open the source again, and report nothing.
    Reopen,
    /// Show the error in `status`, and open the source again after a growing pause.
    Restart,
    /// Stop until a user acts. The error must be of a kind that the supervisor takes as permanent.
    Fail,
}

/// What a task has committed, across restarts.
#[derive(Default)]
pub struct SourceStatistics {
    pub positions: Positions,
    pub records: u64,
    pub bad_records: u64,
    /// The lag of the last batch.
    pub lag: u64,
}

/// Runs one source in this process.
pub struct SourceTask {
    source: Box<dyn Source>,
    writer: Arc<Writer>,
    statistics: Mutex<SourceStatistics>,
}

impl SourceTask {
    pub fn new(source: impl Source, writer: Arc<Writer>) -> Self {
        Self { source: Box::new(source), writer, statistics: Mutex::default() }
    }

    /// Returns `Ok` at the source's end.
    async fn run_to_end(&self, task: &TaskContext) -> Result<()> {
        let mut backoff = Retry::BACKGROUND.backoff();
        loop {
            let Err(error) = self.follow_assignments(task).await else { return Ok(()) };
            match self.source.recovery(&error) {
                Recovery::Reopen => {
                    // The source may have been altered through another proxy, which calls for another task.
                    self.writer.catalog_changed.notify_one();
                    backoff.sleep().await;
                }
                Recovery::Restart => bail!(Unavailable, "{error}"),
                Recovery::Fail => return Err(error),
            }
        }
    }

    async fn follow_assignments(&self, task: &TaskContext) -> Result<()> {
        loop {
            let SourceAssignment { collection, partitions, revoked } =
                self.source.wait_for_assignment(&self.writer.metadata, task).await?;
            tokio::select! {
                outcome = self.read_and_commit(&collection, &partitions, task) => return outcome,
                () = revoked => {}
            }
        }
    }

    async fn read_and_commit(
        &self,
        collection: &Arc<Collection>,
        partitions: &BTreeMap<u32, SourceId>,
        task: &TaskContext,
    ) -> Result<()> {
        let mut reader = self.open(collection.clone(), partitions).await?;
        let mut uncommitted = None;
        loop {
            if !self.source.reads_ahead() {
                self.commit(collection, uncommitted.take(), task).await?;
            }
            let positions = self.statistics.lock().positions.clone();
            let commit = self.commit(collection, uncommitted.take(), task);
            let (read, committed) = tokio::join!(reader.read(&positions), commit);
            committed?;
            let event;
            (reader, event) = read?;
            match event {
                SourceEvent::Batch(batch) => uncommitted = Some(*batch),
                SourceEvent::Idle(pause) => {
                    task.report_healthy();
                    sleep(pause).await;
                }
                SourceEvent::End => return Ok(()),
            }
        }
    }

    async fn open(
        &self,
        collection: Arc<Collection>,
        partitions: &BTreeMap<u32, SourceId>,
    ) -> Result<Box<dyn SourceReader>> {
        let lookups: Vec<_> = partitions.values().map(|id| self.writer.metadata.position(id)).collect();
        let committed = try_join_all(lookups).await?;
        let positions: Positions = partitions.keys().copied().zip(committed).collect();
        self.statistics.lock().positions.clone_from(&positions);
        self.source.open(collection, positions).await
    }

    async fn commit(&self, collection: &Collection, batch: Option<SourceBatch>, task: &TaskContext) -> Result<()> {
        let Some(batch) = batch else { return Ok(()) };
        let advanced = match batch.write {
            Some(write) => self.write(write).await?,
            None => Positions::new(),
        };
        {
            let mut statistics = self.statistics.lock();
            statistics.positions.extend(advanced);
            statistics.records += batch.records;
            statistics.bad_records += batch.bad_records;
            statistics.lag = batch.lag;
        }
        if let Some(command) = batch.command {
            self.writer.alter_connector(collection, command).await?;
        }
        if let Some(error) = batch.error {
            return Err(error);
        }
        task.report_healthy();
        Ok(())
    }

    /// Commits a write, and returns the positions that it has advanced.
    async fn write(&self, write: SourceWrite) -> Result<Positions> {
        match write {
            SourceWrite::Single { request, rejected, position } => {
                // This learns whether a worker is out of memory.
                self.writer.metadata.newest().await?;
                self.writer.write_with_rejected(request, rejected).await?;
                Ok([(0, position)].into())
            }
            SourceWrite::Partitioned(write) => self.write_partitioned(write).await,
            SourceWrite::InPlace { write, rows, generation } => {
                let kept = generation.keep_decoded(rows);
                let advanced = self.write_partitioned(write).await?;
                kept.committed();
                Ok(advanced)
            }
        }
    }

    async fn write_partitioned(&self, write: PartitionedWrite) -> Result<Positions> {
        let advanced = write.progress.ranges.iter().map(|range| (range.partition, range.to)).collect();
        self.writer.write_partitioned(write).await?;
        Ok(advanced)
    }
}

#[async_trait]
impl Component for SourceTask {
    async fn run(&self, task: &TaskContext) -> Result<()> {
        task.until_stopped(self.run_to_end(task)).await.unwrap_or(Ok(()))
    }

    fn statistics(&self) -> String {
        self.source.describe(&self.statistics.lock())
    }
}
