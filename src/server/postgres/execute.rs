//! Runs a session's commands. What changes nothing can be cancelled. A write that has begun to commit cannot, so its answer is true.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{RecordBatch, StringArray};
use futures::{StreamExt, TryStreamExt};
use ticklane_connectors::blocking;
use ticklane_core::schema::{excerpt, quote, size_in_bytes};
use ticklane_core::{ErrorKind, bail};
use ticklane_sql::{Client, Plan, RequestMemory, Rows, Statement, query_catalog};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::command::{self, Command, Control, Parsed, Query};
use super::copy::{CopyFormat, CopyReader};
use super::cursor::{Cursor, Description, start_copy};
use super::failure::{Answer, refuse};
use super::transaction::{HeldMutation, HeldRows, Transaction, column_to_fill};
use super::variables::Variables;
use super::wire::{Fields, Wire};
use crate::access::Access;
use crate::proxy::{Idempotency, Outcome, Proxy};

/// A command, with what it runs with.
pub struct Request {
    pub parsed: Arc<Parsed>,
    pub parameters: Option<RecordBatch>,
    pub memory: RequestMemory,
}

pub struct Executor {
    pub proxy: Arc<Proxy>,
    pub access: Access,
    pub transaction: Option<Transaction>,
    variables: Variables,
    /// Whether the session only reads, where a transaction does not say otherwise.
    is_read_only: bool,
    user: String,
    process_id: i32,
}

impl Executor {
    pub fn new(proxy: Arc<Proxy>, access: Access, variables: Variables, user: String, process_id: i32) -> Self {
        Self { proxy, access, transaction: None, variables, is_read_only: false, user, process_id }
    }

    pub fn check_usable(&self, command: &Command) -> Answer<()> {
        match command {
            Command::Empty | Command::Control(Control::Commit | Control::Rollback | Control::RollbackTo(_)) => Ok(()),
            _ => self.transaction.as_ref().map_or(Ok(()), Transaction::check_usable),
        }
    }

    fn check_writable(&self) -> Answer<()> {
        match &self.transaction {
            Some(transaction) => transaction.check_writable(),
            None if self.is_read_only => Err(refuse!(READ_ONLY, "the session is READ ONLY")),
            None => Ok(()),
        }
    }

    /// The columns of a query's result. It reads no collection.
    pub async fn describe(&mut self, query: &Query, request: &Request) -> Answer<Description> {
        let schema = match query {
            Query::Sql(statement) => {
                self.proxy.describe(statement, request.parameters.clone(), &request.memory).await?
            }
            _ => Some(self.rows(query, request).await?.schema),
        };
        Description::of(&schema.unwrap_or_else(|| Arc::new(arrow_schema::Schema::empty())))
    }

    /// Starts a query.
    pub async fn open(&mut self, wire: &mut Wire, query: &Query, request: &Request) -> Answer<Cursor> {
        let rows = wire.watch(self.rows(query, request)).await?;
        let mut cursor = Cursor::new(rows, request.memory.reservation(self.proxy.settings.read_timeout))?;
        cursor.is_endless = matches!(query, Query::Tail(_));
        Ok(cursor)
    }

    async fn rows(&mut self, query: &Query, request: &Request) -> Answer<Rows> {
        match query {
            Query::Sql(statement) => self.sql_rows(statement, request).await,
            Query::Catalog(text) => self.catalog_rows(text.clone(), request).await,
            Query::Tail(name) => {
                self.transaction.as_ref().map_or(Ok(()), Transaction::check_may_tail)?;
                Ok(self.proxy.queries.tail(name).await?)
            }
            Query::Show(name) => {
                let value = Arc::new(StringArray::from(vec![self.variables.get(name)]));
                Ok(RecordBatch::try_from_iter([(name, value as _)])?.into())
            }
        }
    }

    async fn sql_rows(&mut self, statement: &Statement, request: &Request) -> Answer<Rows> {
        if self.transaction.is_some() && statement.reads() {
            if let Plan::Query(rows) = self.plan(statement, request).await? {
                return Ok(rows);
            }
        } else if let Outcome::Rows(rows) = execute(&self.proxy, statement, request).await? {
            return Ok(rows);
        }
        Err(refuse!(INTERNAL, "the query gave no rows"))
    }

    /// Plans a query or a write, at the transaction's tick if there is one.
    async fn plan(&mut self, statement: &Statement, request: &Request) -> Answer<Plan> {
        let tick = match &mut self.transaction {
            Some(transaction) if statement.reads() => Some(transaction.tick(&self.proxy).await?),
            _ => None,
        };
        Ok(self.proxy.plan_at(statement, request.parameters.as_ref(), tick.as_ref(), &request.memory).await?)
    }

    async fn catalog_rows(&mut self, text: String, request: &Request) -> Answer<Rows> {
        let catalog = self.proxy.metadata.catalog().await?;
        let variables = self.variables.all().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        let client = Client { user: self.user.clone(), process_id: self.process_id, variables };
        let (parameters, limit) = (request.parameters.clone(), self.proxy.settings.query_timeout);
        let mut reservation = request.memory.reservation(self.proxy.settings.read_timeout);
        let (start, abandoned) = (Instant::now(), CancellationToken::new());
        let _abandon = abandoned.clone().drop_guard();
        let run = move || {
            let check_stop = || {
                if abandoned.is_cancelled() || start.elapsed() > limit {
                    bail!(Invalid, "the query has run for {limit:?}, the setting query.timeout, and was stopped");
                }
                Ok(())
            };
            let rows = query_catalog(&text, parameters.as_ref(), &catalog, &client, &mut reservation, &check_stop)?;
            let Rows { schema, batches } = rows.into();
            Ok(Rows { schema, batches: batches.inspect(move |_| _ = &reservation).boxed() })
        };
        Ok(blocking(run).await?)
    }

    /// Runs a write or DDL, or holds it for `COMMIT`.
    pub async fn change(&mut self, wire: &mut Wire, request: &Request) -> Answer<()> {
        let Command::Change { statement, tag, count_query } = &request.parsed.command else { return Ok(()) };
        self.check_writable()?;
        wire.check_cancelled()?;
        let count = if statement.is_insert() {
            self.insert(wire, statement, request).await?
        } else if statement.writes().is_some() && self.transaction.is_some() {
            wire.watch(self.hold_mutation(statement, count_query.as_deref(), request)).await?
        } else {
            self.change_now(wire, statement, request).await?
        };
        wire.complete(&if statement.is_insert() || count_query.is_some() {
            format!("{tag} {count}")
        } else {
            tag.clone()
        });
        Ok(())
    }

    async fn change_now(&mut self, wire: &mut Wire, statement: &Statement, request: &Request) -> Answer<u64> {
        let mut transaction = self.transaction.as_mut().filter(|_| statement.admin_command().is_none());
        if let Some(transaction) = &transaction {
            transaction.check_may_define()?;
            if statement.reads() {
                return Err(refuse!(IN_TRANSACTION, "CREATE TABLE AS cannot run in a transaction; use autocommit"));
            }
        }
        let outcome = execute(&self.proxy, statement, request).await;
        if let Some(transaction) = &mut transaction
            && outcome.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::OutcomeUnknown)
        {
            transaction.note_definition();
            wire.warn(&refuse!(WARNING, "DDL commits at once, and ROLLBACK will not undo it"));
        }
        let Outcome::Done(message, count) = outcome? else { return Ok(0) };
        // What follows a semicolon is more than the command's tag can say, such as rows that failed.
        if count.is_none() || message.split('"').step_by(2).any(|unquoted| unquoted.contains("; ")) {
            wire.report(b'N', "NOTICE", &refuse!(WARNING, "{message}"));
        }
        Ok(count.unwrap_or(0))
    }

    async fn insert(&mut self, wire: &mut Wire, statement: &Statement, request: &Request) -> Answer<u64> {
        let Plan::Insert { collection, mut rows } = wire.watch(self.plan(statement, request)).await? else {
            return Err(refuse!(INTERNAL, "the INSERT gave no rows"));
        };
        let proxy = &self.proxy;
        let Some(transaction) = &mut self.transaction else {
            let collected = wire.watch(proxy.writer.collect_rows(rows, &request.memory)).await?;
            let (rows, _reservation) = wire.watch(collected.for_write(&collection)).await?;
            let count = rows.num_rows() as u64;
            proxy.insert(collection, rows, &Idempotency::None).await?;
            return Ok(count);
        };
        let held = transaction.rows_for(&collection, proxy)?;
        let mut count = 0;
        while let Some(batch) = wire.watch(rows.batches.try_next()).await? {
            count += batch.num_rows() as u64;
            wire.watch(held.add(batch, proxy)).await?;
        }
        Ok(count)
    }

    /// Returns how many rows it would change at the transaction's tick.
    async fn hold_mutation(
        &mut self,
        statement: &Statement,
        count_query: Option<&str>,
        request: &Request,
    ) -> Answer<u64> {
        self.transaction.as_ref().map_or(Ok(()), Transaction::check_may_mutate)?;
        self.plan(statement, request).await?;
        let mut reservation = request.memory.reservation(self.proxy.settings.read_timeout);
        let mut count = None;
        if let Some(text) = count_query {
            let query = command::sql(text, &mut reservation).await?;
            let counted: Vec<_> = self.sql_rows(&query, request).await?.batches.try_collect().await?;
            let counts = counted.iter().filter_map(|batch| batch.columns().first()?.as_primitive_opt::<Int64Type>());
            count = Some(counts.flatten().flatten().sum::<i64>() as u64);
        }
        let parameters = request.parameters.clone();
        reservation.resize(parameters.as_ref().map_or(0, size_in_bytes)).await?;
        if let Some(transaction) = &mut self.transaction {
            let held = HeldMutation { parsed: request.parsed.clone(), parameters, count, _reservation: reservation };
            transaction.hold_mutation(held, &self.proxy);
        }
        Ok(count.unwrap_or(0))
    }

    /// Reads the rows of a `COPY`, which are one write.
    pub async fn copy_in(&mut self, wire: &mut Wire, table: &str, names: &[String], format: &CopyFormat) -> Answer<()> {
        self.check_writable()?;
        let proxy = &self.proxy;
        let collection = wire.watch(proxy.metadata.catalog()).await?.resolve(table)?.clone();
        collection.check_writable()?;
        // With no list, the columns are those that `COPY … TO` gives.
        let all = collection.columns.iter().map(|column| &column.name).filter(|_| names.is_empty());
        let mut columns: Vec<ticklane_core::schema::Column> = Vec::new();
        for name in names.iter().chain(all) {
            let column = column_to_fill(&collection, name)?;
            if columns.contains(&column) {
                return Err(refuse!(SYNTAX, "column {} is given twice", quote(name)));
            }
            columns.push(column);
        }
        let mut own = HeldRows::new(collection.clone(), proxy);
        let held = match &mut self.transaction {
            Some(transaction) => transaction.rows_for(&collection, proxy)?,
            None => &mut own,
        };
        start_copy(wire, b'G', format, columns.len());
        wire.flush().await?;
        let count = receive_rows(wire, CopyReader::new(format.clone(), columns), held, proxy).await?;
        own.commit(proxy).await?;
        wire.complete(&format!("COPY {count}"));
        Ok(())
    }

    /// Runs a statement about the session or its transaction, and returns its tag.
    pub async fn control(&mut self, wire: &mut Wire, control: &Control) -> Answer<&'static str> {
        let none_open = || refuse!(NO_TRANSACTION, "no transaction is open; each statement has committed by itself");
        let open = self.transaction.as_mut().ok_or_else(none_open);
        Ok(match control {
            Control::Begin(is_read_only) => {
                match open {
                    Ok(_) => wire.warn(&refuse!(IN_TRANSACTION, "a transaction is open already")),
                    Err(_) => self.transaction = Some(Transaction::new(is_read_only.unwrap_or(self.is_read_only))),
                }
                "BEGIN"
            }
            Control::Commit | Control::Rollback => match self.transaction.take() {
                Some(transaction) if matches!(control, Control::Commit) && !transaction.has_failed => {
                    transaction.commit(&self.proxy).await?.iter().for_each(|warning| wire.warn(warning));
                    "COMMIT"
                }
                Some(transaction) => transaction.roll_back().map(|()| "ROLLBACK")?,
                None => {
                    wire.warn(&none_open());
                    if matches!(control, Control::Commit) { "COMMIT" } else { "ROLLBACK" }
                }
            },
            Control::Savepoint(name) => open?.savepoint(name).map(|()| "SAVEPOINT")?,
            Control::Release(name) => open?.release(name).map(|()| "RELEASE")?,
            Control::RollbackTo(name) => open?.roll_back_to(name).map(|()| "ROLLBACK")?,
            Control::SetTransaction(is_read_only) => {
                let transaction = open?;
                transaction.is_read_only = is_read_only.unwrap_or(transaction.is_read_only);
                "SET"
            }
            Control::SetCharacteristics(is_read_only) => {
                self.is_read_only = is_read_only.unwrap_or(self.is_read_only);
                "SET"
            }
            Control::Set(name, value) => {
                self.variables.set(name, value.as_deref())?;
                self.variables.report_all(wire);
                if value.is_some() { "SET" } else { "RESET" }
            }
            Control::Deallocate(name) => name.as_ref().map_or("DEALLOCATE ALL", |_| "DEALLOCATE"),
            Control::DiscardAll if open.is_ok() => {
                return Err(refuse!(IN_TRANSACTION, "DISCARD ALL cannot run in a transaction"));
            }
            Control::DiscardAll => {
                (self.variables, self.is_read_only) = (Variables::new(&[])?, false);
                "DISCARD ALL"
            }
        })
    }
}

async fn execute(proxy: &Proxy, statement: &Statement, request: &Request) -> ticklane_core::Result<Outcome> {
    proxy.execute(statement, request.parameters.as_ref(), &Idempotency::None, &request.memory).await
}

/// Adds the rows of a `COPY` to `held`, and returns how many there were.
async fn receive_rows(wire: &mut Wire, mut reader: CopyReader, held: &mut HeldRows, proxy: &Proxy) -> Answer<usize> {
    let settings = &proxy.settings;
    let (bytes_max, deadline) = (settings.script_bytes_max, Instant::now() + settings.query_timeout);
    let mut reading = held.memory().reservation(settings.write_timeout);
    loop {
        if !wire.wait_for_message(Some(deadline)).await? {
            return Err(refuse!(
                CANCELLED,
                "the COPY has run for {:?}, the setting query.timeout",
                settings.query_timeout
            ));
        }
        let mut reservation = held.memory().reservation(settings.write_timeout);
        let (tag, body) = wire.receive(bytes_max, &mut reservation).await?;
        wire.check_cancelled()?;
        match tag {
            b'd' => reader.push(&body?),
            b'c' => {}
            b'f' => {
                let body = body?;
                return Err(refuse!(
                    CANCELLED,
                    "the client has given up the COPY: {}",
                    excerpt(Fields(&body).text()?).0
                ));
            }
            // A client may send these before it knows that the statement is a `COPY`.
            b'H' | b'S' => continue,
            _ => return Err(refuse!(PROTOCOL, "a message of type {:?} came during COPY", tag as char).fatal()),
        }
        drop(reservation);
        wire.watch(reading.resize(reader.bytes_needed())).await?;
        while let Some(batch) = reader.next_batch(tag == b'c')? {
            wire.watch(held.add(batch, proxy)).await?;
            tokio::task::yield_now().await;
        }
        if tag == b'c' {
            return Ok(reader.rows);
        }
        if reader.unread_bytes() > bytes_max.max(1 << 20) {
            return Err(refuse!(LIMIT, "a row has over {bytes_max} bytes, the setting script.bytes_max"));
        }
    }
}
