//! The life of a write: check, split, stamp, append, report.
//!
//! A write is tried again, under a new timestamp, only once a tick has passed the old one without it. So
//! every error says truly whether nothing was written, or the outcome is unknown.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use futures::future::try_join_all;
use ticklane_connectors::blocking;
use ticklane_core::catalog::{Collection, Request};
use ticklane_core::message::{Action, Claim, Reading, UnstampedPart, Write, repack};
use ticklane_core::protocol::Verdict;
use ticklane_core::schema::{Column, conform, find_column, size_in_bytes};
use ticklane_core::{Error, ErrorKind, Result, Timestamp, bail, err};
use ticklane_storage::table::Counts;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Proxy, limits};
use crate::coordinator::{RETRY_PAUSE, ask, persist};

/// Larger writes are encoded off the async threads.
const INLINE_BYTES_MAX: usize = 8 << 20;
const COLUMN_BYTES: usize = 4 << 10;
/// A large write asks for a grant long enough to append it at this rate, rather than fail once to learn so.
const BYTES_PER_SECOND_MIN: f64 = 32e6;

/// One insert, upsert, update or delete.
pub struct Change {
    pub collection: Arc<Collection>,
    pub action: Action,
    /// For a put, any of the collection's columns, by name. For a mutation, its keys.
    pub rows: RecordBatch,
    pub claim: Option<Claim>,
    /// Whether it is a source's, and so is the first to wait when the workers fall behind.
    pub can_wait: bool,
}

impl Change {
    pub fn put(collection: Arc<Collection>, rows: RecordBatch, claim: Option<Claim>) -> Self {
        Self { collection, action: Action::Put, rows, claim, can_wait: false }
    }
}

/// A write that has committed.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    pub time: Timestamp,
    pub tick: Timestamp,
}

/// A write that is ready to be stamped.
struct Split {
    parts: Vec<UnstampedPart>,
    /// Its rows' event times. Which of them count depends on the stamp.
    times: Option<ArrayRef>,
    reading: Option<Reading>,
}

fn nothing_written(error: Error) -> Error {
    Error::new(error.kind(), format!("{error}; nothing was written"))
}

impl Proxy {
    /// Writes, and returns once the write is durable.
    pub async fn write(self: &Arc<Self>, mut change: Change) -> Result<Receipt> {
        let deadline = Instant::now() + self.settings.write_timeout;
        let bytes = size_in_bytes(&change.rows);
        change.collection.check_writable()?;
        self.check_write_size(bytes)?;
        self.await_workers(change.can_wait, deadline).await.map_err(nothing_written)?;
        if !change.action.deletes() {
            self.check_memory().await.map_err(nothing_written)?;
        }
        let turn = Arc::new(self.scheduler.admit_write(bytes, deadline).await.map_err(nothing_written)?);
        loop {
            change.collection = self.revised(&change.collection);
            let split = self.split(&change, bytes, deadline).await.map_err(|error| error.at(&change.collection))?;

            // In a task of its own, so that a caller who leaves does not leave a grant open.
            let (proxy, turn, collection, claim) =
                (self.clone(), turn.clone(), change.collection.clone(), change.claim.clone());
            let task = self.under_way.spawn(async move {
                let _turn = turn;
                proxy.commit(&collection, split, claim, deadline).await
            });
            match task.await.map_err(|error| err!(OutcomeUnknown, "the outcome of the write is unknown: {error}"))?? {
                Some(receipt) => return Ok(receipt),
                None if Instant::now() < deadline => _ = self.newest(false).await.map_err(nothing_written)?,
                None => bail!(Unavailable, "{} kept changing; nothing was written", change.collection),
            }
        }
    }

    /// Writes what a source has read: rows, and `others` that go with them. `Misplaced` means that the source has
    /// changed, or stands elsewhere.
    pub(super) async fn write_reading(
        self: &Arc<Self>,
        collection: Arc<Collection>,
        rows: RecordBatch,
        others: Vec<(Action, RecordBatch)>,
        reading: Reading,
    ) -> Result<()> {
        let deadline = Instant::now() + self.settings.write_timeout;
        let bytes = others.iter().map(|(_, rows)| rows).chain([&rows]).map(size_in_bytes).sum();
        self.await_workers(true, deadline).await?;
        self.newest(false).await?;
        self.check_memory().await?;
        let turn = self.scheduler.admit_write(bytes, deadline).await?;
        let mut all = Split { parts: Vec::new(), times: None, reading: Some(reading) };
        for (action, rows) in [(Action::Put, rows)].into_iter().chain(others).filter(|(_, rows)| rows.num_rows() > 0) {
            let change = Change { action, ..Change::put(collection.clone(), rows, None) };
            all.parts.append(&mut self.split(&change, bytes, deadline).await?.parts);
        }
        let proxy = self.clone();
        let task = self.under_way.spawn(async move {
            let _turn = turn;
            proxy.commit(&collection, all, None, deadline).await
        });
        task.await.map_err(unknown)??.map(drop).ok_or_else(|| err!(Misplaced, "the source has changed"))
    }

    /// The latest revision of a collection that this proxy has heard of.
    fn revised(&self, collection: &Arc<Collection>) -> Arc<Collection> {
        let known = self.catalog.lock();
        let known = known.as_ref().and_then(|(_, catalog)| catalog.by_id(collection.id));
        known.filter(|known| known.revision > collection.revision).unwrap_or(collection).clone()
    }

    /// What an `UPDATE` or `DELETE` that has just committed did.
    pub async fn counts(&self, table: &Collection, write: Receipt) -> Result<Counts> {
        self.workers.snapshot(write.tick).await?.counts(table, write.time).await
    }

    /// A column's default for each of `rows` rows, if it has one.
    pub fn default_values(&self, column: &Column, rows: usize) -> Result<Option<ArrayRef>> {
        self.sql.default_values(column, rows, self.clock.now().wall_ms)
    }

    pub fn check_write_size(&self, bytes: usize) -> Result<()> {
        if bytes > self.settings.write_bytes_max {
            bail!(
                Invalid,
                "one write may have {} bytes at most (setting write.bytes_max); split it up",
                self.settings.write_bytes_max
            );
        }
        Ok(())
    }

    /// Fails while a worker is out of memory. Every request asks for the newest tick first, and so keeps this fresh.
    async fn check_memory(&self) -> Result<()> {
        if self.full.lock().is_some() {
            self.newest(false).await?;
        }
        self.full.lock().clone().map_or(Ok(()), Err)
    }

    /// Holds a write back while too much of what this proxy has committed is still to be processed.
    async fn await_workers(&self, can_wait: bool, deadline: Instant) -> Result<()> {
        let bytes_max = self.settings.backlog_bytes_max / if can_wait { 2 } else { 1 };
        loop {
            let Some(oldest) = self.backlog.lock().oldest_beyond(bytes_max) else { return Ok(()) };
            let finished = persist(deadline, || self.workers.finished(oldest)).await;
            let finished = finished.map_err(|error| error.at("the workers are too far behind"))?;
            self.backlog.lock().forget(finished);
        }
    }

    async fn split(&self, change: &Change, bytes: usize, deadline: Instant) -> Result<Split> {
        let (collection, action, count) = (change.collection.clone(), change.action.clone(), change.rows.num_rows());
        let mut rows = change.rows.clone();
        if action == Action::Put {
            let is_given = |key| {
                rows.schema_ref().fields().iter().any(|field| find_column(&collection.columns, field.name()) == Ok(key))
            };
            let mut ids = None;
            if collection.automatic_key && !is_given(collection.key[0]) {
                let range = persist(deadline, || self.ids.take(count as u64, self.coordinator.as_ref())).await?;
                ids = Some(Arc::new(Int64Array::from_iter_values(range.map(|id| id as i64))) as ArrayRef);
            }
            let now_ms = self.clock.now().wall_ms;
            let missing = |column| match ids.take_if(|_| column == collection.key[0]) {
                Some(ids) => Ok(Some(ids)),
                None => self.sql.default_values(&collection.columns[column], count, now_ms),
            };
            rows = conform(&rows, &collection.columns, collection.schema(), missing)?;
            if collection.partition_column().is_some() {
                self.newest(false).await?.catalog.check_partitions(&collection, &rows)?;
            }
        }
        let (turn, bytes_max) =
            (self.turn.fetch_add(1, std::sync::atomic::Ordering::Relaxed), self.log.message_bytes_max());
        // Each column of each part costs as much as a good many rows.
        let bytes = bytes + count.min(collection.shards.into()) * collection.columns.len() * COLUMN_BYTES;
        let split = move || {
            let parts = repack(&collection, &action, &rows, turn, bytes_max)?;
            let times = collection.event_time.as_ref().filter(|_| action == Action::Put);
            Ok(Split { parts, times: times.map(|declared| rows.column(declared.column).clone()), reading: None })
        };
        if bytes <= INLINE_BYTES_MAX { split() } else { blocking(split).await }
    }

    /// Gives `None` if the collection has changed since the write was checked, and so nothing was written.
    async fn commit(
        &self,
        collection: &Collection,
        Split { mut parts, times, reading }: Split,
        claim: Option<Claim>,
        deadline: Instant,
    ) -> Result<Option<Receipt>> {
        let bytes: usize = parts.iter().map(UnstampedPart::size_in_bytes).sum();
        let mut patience = self.settings.grant_timeout + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND_MIN);
        loop {
            let stamp = persist(deadline, || self.stamps.take(patience)).await.map_err(nothing_written)?;
            let time = stamp.time;
            let timed = collection.event_time.as_ref().zip(times.as_ref());
            let reach = timed.map(|(declared, times)| declared.reach(times, time)).transpose()?;
            let appends = parts.iter_mut().map(|part| {
                let (channel, message) =
                    (collection.channel(part.shard.into(), self.settings.channels), part.stamp(time));
                async move { Ok((channel, self.log.append(channel, message).await?)) }
            });
            let appended: Result<_> = try_join_all(appends).await;
            let write = appended.clone().ok().map(|parts| Write {
                time,
                collection: collection.id,
                parts,
                claim: claim.clone(),
                bytes: bytes as u64,
                reach,
                reading: reading.clone(),
            });

            let cause = match (self.settle(time, write.zip(Some(collection.revision)), deadline).await, appended) {
                (Ok(Verdict::Committed(tick)), _) => {
                    self.backlog.lock().add(tick, bytes);
                    return Ok(Some(Receipt { time, tick }));
                }
                // A write that was never reported cannot commit, whatever became of its parts.
                (_, Err(error)) if error.kind() != ErrorKind::Unavailable => return Err(nothing_written(error)),
                (_, Err(error)) => error,
                (Ok(Verdict::Failed), _) => err!(Unavailable, "the log did not take the write within {patience:?}"),
                (Ok(Verdict::Misplaced(position)), _) => {
                    bail!(Misplaced, "its source stands at position {position}, so nothing was written")
                }
                (Ok(Verdict::Outdated), _) => return Ok(None),
                (Ok(Verdict::Refused(error)), _) => return Err(error.at(collection)),
                (Ok(Verdict::Unknown | Verdict::Needless), _) => return Err(unknown("its tick is no longer known")),
                (Err(error), _) => return Err(unknown(error)),
            };
            drop(stamp);
            sleep(RETRY_PAUSE).await;
            if Instant::now() >= deadline {
                return Err(nothing_written(cause));
            }
            patience = (patience * 2).min(self.settings.write_timeout);
        }
    }

    /// Reports until some coordinator gives a verdict. Silence and errors prove nothing.
    async fn settle(&self, time: Timestamp, write: Option<(Write, u32)>, deadline: Instant) -> Result<Verdict> {
        persist(deadline, || ask(self.coordinator.report(self.stamps.caller(), time, write.clone()))).await
    }

    /// Runs one DDL request, and says whether it changed anything.
    pub async fn define(&self, request: Request) -> Result<bool> {
        let deadline = Instant::now() + self.settings.write_timeout;
        let _turn = self.scheduler.ddl.admit(1, deadline).await?;
        loop {
            // Unlike a report, this call cannot be repeated: it may have been stamped although no reply came.
            limits::check_definition(&request, &self.newest(false).await?.catalog, &self.settings)?;
            let stamped = timeout_at(deadline, self.coordinator.define(request.clone())).await;
            let time = stamped.map_err(|_| unknown("the coordinator did not answer in time"))?.map_err(unknown)?;
            match self.settle(time, None, deadline).await.map_err(unknown)? {
                Verdict::Committed(_) => {
                    self.redefined.notify_one();
                    return Ok(true);
                }
                Verdict::Needless => return Ok(false),
                Verdict::Refused(error) => return Err(error),
                Verdict::Failed if Instant::now() < deadline => {}
                Verdict::Failed => bail!(Unavailable, "the coordinator kept changing; nothing was changed"),
                Verdict::Unknown | Verdict::Misplaced(_) | Verdict::Outdated => {
                    return Err(unknown("its tick is no longer known"));
                }
            }
        }
    }
}

fn unknown(cause: impl std::fmt::Display) -> Error {
    err!(OutcomeUnknown, "the outcome is unknown: {cause}; look before you retry, or send a request id")
}

/// Writes that have committed, until the workers are known to be done with them.
#[derive(Default)]
pub(super) struct Backlog {
    ticks: std::collections::BTreeMap<Timestamp, usize>,
    bytes: usize,
}

impl Backlog {
    fn add(&mut self, tick: Timestamp, bytes: usize) {
        *self.ticks.entry(tick).or_default() += bytes;
        self.bytes += bytes;
    }

    fn oldest_beyond(&self, bytes_max: usize) -> Option<Timestamp> {
        self.ticks.keys().next().copied().filter(|_| self.bytes > bytes_max)
    }

    fn forget(&mut self, finished: Timestamp) {
        self.bytes -= self.ticks.extract_if(..=finished, |_, _| true).map(|(_, bytes)| bytes).sum::<usize>();
    }
}
