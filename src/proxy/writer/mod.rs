//! The write path: check a write, split it into parts, get a timestamp, append the parts, and report them.
//!
//! A write is retried, under a new timestamp, only once a tick has passed the old timestamp without committing it. So
//! every error says truthfully whether nothing was written or the outcome is unknown.

mod allocators;
mod backlog;
mod collect;
mod commit;
mod ddl;
mod split;
mod stored;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use arrow_array::{ArrayRef, RecordBatch};
use parking_lot::Mutex;
use ticklane_connectors::log::Log;
use ticklane_connectors::retry::Retry;
use ticklane_core::catalog::{Collection, ColumnComputer};
use ticklane_core::message::{Action, PositionAdvance, SourceProgress};
use ticklane_core::schema::{Column, size_in_bytes};
use ticklane_core::{Error, Result, Timestamp, bail, err};
use ticklane_sql::Sql;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use self::allocators::{IdAllocator, TimestampAllocator};
use self::backlog::Backlog;
pub use self::collect::filled_bytes;
use self::split::PreparedWrite;
use super::Dependencies;
use super::metadata::Metadata;
use super::scheduler::{Permit, Queue, Scheduler};
use crate::clock::Clock;
use crate::coordinator::{Caller, Coordination, with_timeout};
use crate::settings::Settings;
use crate::supervisor::TaskContext;
use crate::worker::Workers;

/// A write's least weight in its queue, which bounds how many writes run at once.
const WRITE_BYTES_MIN: usize = 64 << 10;

/// One insert, upsert, update or delete.
pub struct WriteRequest {
    pub collection: Arc<Collection>,
    pub action: Action,
    /// For a put, any of the collection's columns, by name. For a mutation, its keys.
    pub rows: RecordBatch,
    /// If set, the write commits only from this position of a source.
    pub advance: Option<PositionAdvance>,
    /// Sources and loads are the first to wait when the workers fall behind.
    pub is_low_priority: bool,
}

impl WriteRequest {
    pub fn put(collection: Arc<Collection>, rows: RecordBatch, advance: Option<PositionAdvance>) -> Self {
        Self { collection, action: Action::Put, rows, advance, is_low_priority: false }
    }
}

/// What a source has read from several partitions. It commits as one write, together with the offsets.
pub struct PartitionedWrite {
    pub collection: Arc<Collection>,
    /// Its puts in order, then its deletes and dead letters.
    pub actions: Vec<(Action, RecordBatch)>,
    pub progress: SourceProgress,
    /// The size of the records that it reads in place, or of their rows if that is more.
    pub in_place_bytes: usize,
}

/// Proof that a write has committed.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    /// The write's own timestamp.
    pub time: Timestamp,
    /// The tick that committed it.
    pub tick: Timestamp,
}

/// Commits writes and DDL.
pub struct Writer {
    pub settings: Arc<Settings>,
    pub metadata: Arc<Metadata>,
    /// Wakes the assignment of sources when the catalog has changed.
    pub catalog_changed: Notify,
    log: Arc<dyn Log>,
    coordinator: Arc<dyn Coordination>,
    workers: Arc<dyn Workers>,
    pub(super) sql: Arc<Sql>,
    clock: Clock,
    write_queue: Arc<Queue>,
    ddl_queue: Arc<Queue>,
    timestamps: TimestampAllocator,
    ids: IdAllocator,
    backlog: Mutex<Backlog>,
    commits: TaskTracker,
    /// Spreads writes that have no key over the shards.
    round_robin: AtomicUsize,
}

impl Writer {
    pub(super) fn new(deps: &Dependencies, metadata: Arc<Metadata>, scheduler: &Scheduler) -> Self {
        Self {
            settings: deps.settings.clone(),
            metadata,
            catalog_changed: Notify::new(),
            log: deps.log.clone(),
            coordinator: deps.coordinator.clone(),
            workers: deps.workers.clone(),
            sql: deps.sql.clone(),
            clock: deps.clock.clone(),
            write_queue: scheduler.writes.clone(),
            ddl_queue: scheduler.ddl.clone(),
            timestamps: TimestampAllocator::new(deps.lease.clone()),
            ids: IdAllocator::default(),
            backlog: Mutex::default(),
            commits: TaskTracker::new(),
            round_robin: AtomicUsize::new(0),
        }
    }

    /// Allocates timestamps until told to stop. It then waits for the commits in progress, and closes all its grants.
    pub(super) async fn run(&self, task: &TaskContext) -> Result<()> {
        self.timestamps.run(self.coordinator.as_ref(), task).await;
        self.commits.close();
        self.commits.wait().await;
        with_timeout(self.coordinator.release(Caller { safe: Timestamp::MAX, ..self.timestamps.caller() })).await
    }

    /// Writes, and returns once the write is durable.
    pub async fn write(self: &Arc<Self>, request: WriteRequest) -> Result<Receipt> {
        self.write_with_rejected(request, None).await
    }

    /// The same for a source. What it has `rejected` becomes dead letters in the same write.
    pub async fn write_with_rejected(
        self: &Arc<Self>,
        request: WriteRequest,
        rejected: Option<RecordBatch>,
    ) -> Result<Receipt> {
        let deadline = self.deadline();
        request.collection.check_writable()?;
        self.check_size(size_in_bytes(&request.rows))?;
        self.metadata.wait_while_paused(request.collection.id, deadline).await.map_err(nothing_written)?;
        self.wait_for_workers(request.is_low_priority, deadline).await.map_err(nothing_written)?;
        if !request.action.deletes() {
            self.metadata.check_worker_memory().await.map_err(nothing_written)?;
        }
        self.write_now(request, rejected, deadline).await
    }

    /// Writes the answers of a service. They free the workers' memory, and so wait for no back-pressure.
    pub async fn write_answers(self: &Arc<Self>, request: WriteRequest) -> Result<Receipt> {
        self.write_now(request, None, self.deadline()).await
    }

    async fn write_now(
        self: &Arc<Self>,
        mut request: WriteRequest,
        rejected: Option<RecordBatch>,
        deadline: Instant,
    ) -> Result<Receipt> {
        let bytes = size_in_bytes(&request.rows);
        let permit = self.admit(bytes, deadline).await.map_err(nothing_written)?;
        // A write that was checked against an outdated schema is checked again.
        loop {
            request.collection = self.latest_revision(&request.collection);
            let mut write = self
                .prepare(&request, 0, Some(self.sql.as_ref()), bytes, deadline)
                .await
                .map_err(|error| error.at(&request.collection))?;
            if let Some(rows) = rejected.clone() {
                let reject = WriteRequest {
                    action: Action::Reject,
                    ..WriteRequest::put(request.collection.clone(), rows, None)
                };
                write.parts.extend(self.prepare(&reject, 0, None, bytes, deadline).await?.parts);
            }
            if let Some(receipt) = self.spawn_commit(write, permit.clone(), deadline).await? {
                return Ok(receipt);
            }
            if Instant::now() >= deadline {
                bail!(Unavailable, "{} kept changing; nothing was written", request.collection);
            }
            self.metadata.newest().await.map_err(nothing_written)?;
        }
    }

    /// Writes what a source has read. It fails as `Misplaced` if the source has been altered, or is at other offsets.
    pub async fn write_partitioned(self: &Arc<Self>, write: PartitionedWrite) -> Result<()> {
        let PartitionedWrite { collection, actions, progress, in_place_bytes } = write;
        let deadline = self.deadline();
        let bytes = actions.iter().map(|(_, rows)| size_in_bytes(rows)).sum();
        self.wait_for_workers(true, deadline).await?;
        self.metadata.newest().await?;
        self.metadata.check_worker_memory().await?;
        self.metadata.wait_while_paused(collection.id, deadline).await?;
        let permit = self.admit(bytes, deadline).await?;

        let mut parts = Vec::new();
        let mut rows_put = 0;
        for (action, rows) in actions.into_iter().filter(|(_, rows)| rows.num_rows() > 0) {
            let first_row = if action == Action::Put { rows_put } else { 0 };
            rows_put += rows.num_rows() as u32;
            let request = WriteRequest { action, ..WriteRequest::put(collection.clone(), rows, None) };
            parts.extend(self.prepare(&request, first_row, None, bytes, deadline).await?.parts);
        }
        let write = PreparedWrite {
            collection,
            parts,
            event_times: None,
            advance: None,
            progress: Some(progress),
            in_place_bytes,
        };
        match self.spawn_commit(write, permit, deadline).await? {
            Some(_) => Ok(()),
            None => bail!(Misplaced, "the source has changed"),
        }
    }

    /// Fails if a write of this size is over the limit.
    pub fn check_size(&self, bytes: usize) -> Result<()> {
        let bytes_max = self.settings.write_bytes_max;
        if bytes > bytes_max {
            bail!(Invalid, "one write may have {bytes_max} bytes at most (setting write.bytes_max); split it up");
        }
        Ok(())
    }

    /// The largest part that the log takes.
    pub fn message_bytes_max(&self) -> usize {
        self.log.message_bytes_max()
    }

    /// The wall clock that defaults such as `now()` use, in Unix milliseconds.
    pub fn now_ms(&self) -> u64 {
        self.clock.now().wall_ms
    }

    /// A column's default for each of `rows` rows, if it has one.
    pub fn default_values(&self, column: &Column, rows: usize) -> Result<Option<ArrayRef>> {
        self.default_values_at(column, rows, self.now_ms())
    }

    /// Like [`Self::default_values`], at a given time.
    pub fn default_values_at(&self, column: &Column, rows: usize, now_ms: u64) -> Result<Option<ArrayRef>> {
        self.sql.default_values(column, rows, now_ms)
    }

    /// What computes a collection's computed columns, if it has any.
    pub fn column_computer(&self, collection: &Collection) -> Result<Option<ColumnComputer>> {
        let compile = || ColumnComputer::new(&collection.columns, &collection.computed, self.sql.as_ref());
        (!collection.computed.is_empty()).then(compile).transpose()
    }

    /// A range of ids that have never been used.
    pub(super) async fn allocate_ids(&self, count: u64, deadline: Instant) -> Result<Range<u64>> {
        Retry::RPC.call(deadline, || self.ids.allocate(count, self.coordinator.as_ref())).await
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.settings.write_timeout
    }

    async fn admit(&self, bytes: usize, deadline: Instant) -> Result<Arc<Permit>> {
        self.write_queue.admit(bytes.max(WRITE_BYTES_MIN), deadline).await.map(Arc::new)
    }

    /// The latest revision of a collection that this proxy has seen.
    fn latest_revision(&self, collection: &Arc<Collection>) -> Arc<Collection> {
        match self.metadata.cached_catalog().by_id(collection.id) {
            Some(cached) if cached.revision > collection.revision => cached.clone(),
            _ => collection.clone(),
        }
    }

    /// Back-pressure: waits while the workers have too much of this proxy's writes still to process.
    async fn wait_for_workers(&self, is_low_priority: bool, deadline: Instant) -> Result<()> {
        let bytes_max = self.settings.backlog_bytes_max / if is_low_priority { 2 } else { 1 };
        loop {
            let Some(oldest) = self.backlog.lock().oldest_if_over(bytes_max) else { return Ok(()) };
            let finished = Retry::RPC
                .call(deadline, || self.workers.wait_until_finished(oldest))
                .await
                .map_err(|error| error.at("the workers are too far behind"))?;
            self.backlog.lock().remove_up_to(finished);
        }
    }

    /// Commits in a task of its own, so that a client that disconnects leaves no grant open.
    async fn spawn_commit(
        self: &Arc<Self>,
        write: PreparedWrite,
        permit: Arc<Permit>,
        deadline: Instant,
    ) -> Result<Option<Receipt>> {
        let writer = self.clone();
        let commit = self.commits.spawn(async move {
            let _permit = permit;
            writer.commit(write, deadline).await
        });
        commit.await.map_err(outcome_unknown)?
    }
}

fn nothing_written(error: Error) -> Error {
    Error::new(error.kind(), format!("{error}; nothing was written"))
}

fn outcome_unknown(cause: impl std::fmt::Display) -> Error {
    err!(OutcomeUnknown, "the outcome is unknown: {cause}; look before you retry, or send a request id")
}
