//! A transaction reads at one tick, and its writes wait here until `COMMIT` makes them one write.
//!
//! Whatever would break that is refused: writes that cannot be one, and reads that would miss them. DDL commits at once, and
//! a rollback that would have to undo some is an error.

use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use futures::{StreamExt, stream};
use ticklane_core::catalog::Collection;
use ticklane_core::schema::{Column, convert, find_column, quote, size_in_bytes};
use ticklane_sql::{RequestMemory, Reservation, Rows};
use tokio::time::Instant;

use super::command::Parsed;
use super::failure::{Answer, Failure, refuse};
use crate::proxy::{Idempotency, Outcome, Proxy, ReadTick};

const SAVEPOINTS_MAX: usize = 256;
/// What a column of a batch takes beside its values.
const ARRAY_BYTES: usize = 512;

/// Rows that will be one write.
pub struct HeldRows {
    collection: Arc<Collection>,
    /// All have one schema.
    batches: Vec<RecordBatch>,
    bytes: usize,
    memory: RequestMemory,
    reservation: Reservation,
}

fn cannot_be_one_write() -> Failure {
    refuse!(
        UNSUPPORTED,
        "these writes cannot commit together; a transaction may insert into the same columns of one collection, or have \
         one UPDATE, DELETE or TRUNCATE. Commit between them, or use autocommit"
    )
}

/// The column that checks given values early. The writer has the last word on those that it fills in itself.
pub fn column_to_fill(collection: &Collection, name: &str) -> Answer<Column> {
    let index = find_column(&collection.columns, name)?;
    let is_filled = collection.is_computed(index) || (collection.automatic_key && collection.key.contains(&index));
    let column = &collection.columns[index];
    Ok(Column::new(&column.name, column.data_type.clone(), column.nullable || is_filled))
}

impl HeldRows {
    pub fn new(collection: Arc<Collection>, proxy: &Proxy) -> Self {
        let memory = proxy.request_memory();
        let reservation = memory.reservation(proxy.settings.write_timeout);
        Self { collection, batches: Vec::new(), bytes: 0, memory, reservation }
    }

    /// The account of these rows. What is on its way to them reserves from it too, and so does not wait for their turn to end.
    pub fn memory(&self) -> &RequestMemory {
        &self.memory
    }

    pub async fn add(&mut self, rows: RecordBatch, proxy: &Proxy) -> Answer<()> {
        let mut columns = Vec::new();
        for (field, values) in rows.schema_ref().fields().iter().zip(rows.columns()) {
            let column = column_to_fill(&self.collection, field.name())?;
            let values = convert(values, &column).map_err(ticklane_core::Error::from)?;
            columns.push((column.name, values, true));
        }
        columns.sort_by(|left, right| left.0.cmp(&right.0));
        let rows = RecordBatch::try_from_iter_with_nullable(columns)?;
        if self.batches.first().is_some_and(|first| first.schema_ref() != rows.schema_ref()) {
            return Err(cannot_be_one_write());
        }
        let bytes = self.bytes + size_in_bytes(&rows);
        proxy.writer.check_size(bytes)?;
        self.reservation.resize(bytes + (self.batches.len() + 1) * rows.num_columns() * ARRAY_BYTES).await?;
        self.bytes = bytes;
        self.batches.push(rows);
        Ok(())
    }

    pub async fn commit(self, proxy: &Proxy) -> Answer<()> {
        let Some(schema) = self.batches.first().map(RecordBatch::schema) else { return Ok(()) };
        // The writer reserves the rows itself.
        drop(self.reservation);
        let rows = Rows { schema, batches: stream::iter(self.batches).map(Ok).boxed() };
        let (rows, _reservation) =
            proxy.writer.collect_rows(rows, &self.memory).await?.for_write(&self.collection).await?;
        proxy.insert(self.collection, rows, &Idempotency::None).await?;
        Ok(())
    }
}

/// An `UPDATE`, a `DELETE` or a `TRUNCATE` that has not run yet.
pub struct HeldMutation {
    pub parsed: Arc<Parsed>,
    pub parameters: Option<RecordBatch>,
    /// How many rows the client was told that it changes.
    pub count: Option<u64>,
    pub _reservation: Reservation,
}

/// How far a transaction has come.
#[derive(Clone, Copy, Default)]
struct Mark {
    batches: usize,
    has_mutation: bool,
    definitions: usize,
}

#[derive(Default)]
pub struct Transaction {
    pub is_read_only: bool,
    /// After an error, only a rollback is accepted.
    pub has_failed: bool,
    tick: Option<ReadTick>,
    /// Whether DDL has run since `tick`, which does not show it.
    is_tick_outdated: bool,
    rows: Option<HeldRows>,
    mutation: Option<HeldMutation>,
    /// How many statements of DDL it has run.
    definitions: usize,
    savepoints: Vec<(String, Mark)>,
    /// When it must give up its tick and its writes.
    pub deadline: Option<Instant>,
    /// Set once it has, to whether there were any writes.
    expired_with_writes: Option<bool>,
}

impl Transaction {
    pub fn new(is_read_only: bool) -> Self {
        Self { is_read_only, ..Self::default() }
    }

    fn mark(&self) -> Mark {
        let batches = self.rows.as_ref().map_or(0, |rows| rows.batches.len());
        Mark { batches, has_mutation: self.mutation.is_some(), definitions: self.definitions }
    }

    fn has_writes(&self) -> bool {
        self.mark().batches > 0 || self.mutation.is_some()
    }

    fn start_clock(&mut self, limit: Duration) {
        self.deadline.get_or_insert_with(|| Instant::now() + limit);
    }

    pub fn expire(&mut self) {
        let expired_with_writes = Some(self.has_writes());
        *self =
            Self { has_failed: self.has_failed, definitions: self.definitions, expired_with_writes, ..Self::default() };
    }

    pub fn check_usable(&self) -> Answer<()> {
        if self.has_failed {
            return Err(refuse!(FAILED_TRANSACTION, "the transaction has failed, and takes no statement but ROLLBACK"));
        }
        self.expired_with_writes.map_or(Ok(()), |_| Err(expired()))
    }

    pub fn check_writable(&self) -> Answer<()> {
        if self.is_read_only { Err(refuse!(READ_ONLY, "the transaction is READ ONLY")) } else { Ok(()) }
    }

    /// A `TAIL` has no end, so it must not keep a tick or writes waiting.
    pub fn check_may_tail(&self) -> Answer<()> {
        self.deadline
            .map_or(Ok(()), |_| Err(refuse!(IN_TRANSACTION, "TAIL cannot follow a transaction's reads or writes")))
    }

    /// The tick of all its reads, which the first one chooses.
    pub async fn tick(&mut self, proxy: &Proxy) -> Answer<ReadTick> {
        if self.has_writes() {
            return Err(refuse!(
                UNSUPPORTED,
                "a transaction cannot read after it has written; COMMIT first, or use autocommit"
            ));
        }
        if self.is_tick_outdated {
            return Err(refuse!(UNSUPPORTED, "the transaction reads at a tick from before its DDL; COMMIT first"));
        }
        let tick = match self.tick.take() {
            Some(tick) => tick,
            None => proxy.read_tick().await?,
        };
        self.start_clock(proxy.settings.query_timeout);
        Ok(self.tick.insert(tick).clone())
    }

    /// Where rows for this collection are to be held.
    pub fn rows_for(&mut self, collection: &Arc<Collection>, proxy: &Proxy) -> Answer<&mut HeldRows> {
        self.rows.take_if(|rows| rows.batches.is_empty());
        if self.mutation.is_some() || self.rows.as_ref().is_some_and(|rows| rows.collection.id != collection.id) {
            return Err(cannot_be_one_write());
        }
        self.start_clock(proxy.settings.query_timeout);
        Ok(self.rows.get_or_insert_with(|| HeldRows::new(collection.clone(), proxy)))
    }

    pub fn check_may_mutate(&self) -> Answer<()> {
        if self.has_writes() { Err(cannot_be_one_write()) } else { Ok(()) }
    }

    pub fn hold_mutation(&mut self, mutation: HeldMutation, proxy: &Proxy) {
        self.start_clock(proxy.settings.query_timeout);
        self.mutation = Some(mutation);
    }

    pub fn check_may_define(&self) -> Answer<()> {
        if self.has_writes() {
            return Err(refuse!(
                UNSUPPORTED,
                "DDL commits at once, and so cannot follow a transaction's writes; COMMIT first"
            ));
        }
        Ok(())
    }

    pub fn note_definition(&mut self) {
        self.definitions += 1;
        self.is_tick_outdated |= self.tick.take().is_some();
    }

    pub fn savepoint(&mut self, name: &str) -> Answer<()> {
        if self.savepoints.len() == SAVEPOINTS_MAX {
            return Err(refuse!(LIMIT, "a transaction may have {SAVEPOINTS_MAX} savepoints"));
        }
        self.savepoints.push((name.to_owned(), self.mark()));
        Ok(())
    }

    fn find_savepoint(&self, name: &str) -> Answer<usize> {
        let index = self.savepoints.iter().rposition(|(known, _)| known == name);
        index.ok_or_else(|| refuse!(NO_SAVEPOINT, "there is no savepoint {}", quote(name)))
    }

    pub fn release(&mut self, name: &str) -> Answer<()> {
        self.find_savepoint(name).map(|index| self.savepoints.truncate(index))
    }

    pub fn roll_back_to(&mut self, name: &str) -> Answer<()> {
        if self.expired_with_writes.is_some() {
            return Err(expired());
        }
        let index = self.find_savepoint(name)?;
        self.savepoints.truncate(index + 1);
        self.undo(self.savepoints[index].1)?;
        self.has_failed = false;
        Ok(())
    }

    pub fn roll_back(mut self) -> Answer<()> {
        self.undo(Mark::default())
    }

    fn undo(&mut self, mark: Mark) -> Answer<()> {
        self.mutation.take_if(|_| !mark.has_mutation);
        if let Some(rows) = &mut self.rows {
            let undone = rows.batches.drain(mark.batches.min(rows.batches.len())..);
            rows.bytes -= undone.map(|batch| size_in_bytes(&batch)).sum::<usize>();
        }
        if self.definitions > mark.definitions {
            return Err(refuse!(
                UNSUPPORTED,
                "the transaction's DDL has committed and is not undone; its writes are discarded"
            ));
        }
        Ok(())
    }

    /// Commits its writes. Returns a warning if they did not do what the client was told.
    pub async fn commit(self, proxy: &Proxy) -> Answer<Option<Failure>> {
        if self.expired_with_writes == Some(true) {
            return Err(expired());
        }
        drop(self.tick);
        if let Some(rows) = self.rows {
            rows.commit(proxy).await?;
        }
        let Some(held) = self.mutation else { return Ok(None) };
        let Some(statement) = held.parsed.statement() else { return Ok(None) };
        let outcome =
            proxy.execute(statement, held.parameters.as_ref(), &Idempotency::None, &proxy.request_memory()).await?;
        Ok(match (outcome, held.count) {
            (Outcome::Done(message, count), Some(told)) if count != Some(told) => {
                Some(refuse!(WARNING, "the statement was reported with {told} rows, but at COMMIT: {message}"))
            }
            _ => None,
        })
    }
}

fn expired() -> Failure {
    refuse!(
        EXPIRED_TRANSACTION,
        "the transaction was open for longer than the setting query.timeout, and wrote nothing"
    )
}
