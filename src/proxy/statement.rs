//! Plans a SQL statement, and runs it on the part of the proxy that it needs.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use futures::{StreamExt, TryStreamExt, stream};
use ticklane_connectors::retry::{Retry, is_unavailable};
use ticklane_core::catalog::{
    Alteration, BuildStep, Catalog, Collection, DdlRequest, IfExists, Rename, Renamed, SourceCommand, quote_name,
};
use ticklane_core::schema::quote;
use ticklane_core::{ErrorKind, Result, Timestamp, bail};
use ticklane_sql::{AdminCommand, Context, Plan, RequestMemory, Reservation, Rows, Statement};
use tokio::time::Instant;

use super::Proxy;
use super::idempotency::Idempotency;
use super::queries::{Pinning, QueryDeadline};
use super::writer::WriteRequest;
use crate::plural::count;

/// The result of a statement.
pub enum Outcome {
    Rows(Rows),
    /// A message that says what was done, and the number of rows affected if that is known.
    Done(String, Option<u64>),
}

/// Whether a statement is known to change nothing. `ALLOCATE` returns rows, but uses up what it returns.
pub fn only_reads(statement: &Statement) -> bool {
    statement.is_query()
        && matches!(statement.admin_command(), None | Some(AdminCommand::Indexes(_) | AdminCommand::Segments(_)))
}

impl Proxy {
    /// The schema of a statement's result, if it is a query. It changes nothing.
    pub async fn describe(
        &self,
        statement: &Statement,
        parameters: Option<RecordBatch>,
        memory: &RequestMemory,
    ) -> Result<Option<SchemaRef>> {
        if let Some(command) = statement.admin_command() {
            return self.admin.describe(command).await;
        }
        let _plan_memory = self.reserve_plan(statement, memory).await?;
        let context = Context { parameters, ..self.planning_context(None, statement.as_of()).await? };
        self.sql.describe(statement, &context)
    }

    /// Runs a statement. `parameters` has one row; for an `INSERT` it may have many, which become one write.
    pub async fn execute(
        &self,
        statement: &Statement,
        parameters: Option<&RecordBatch>,
        idempotency: &Idempotency,
        memory: &RequestMemory,
    ) -> Result<Outcome> {
        if let Some(command) = statement.admin_command() {
            return Ok(match self.admin.execute(command).await? {
                Some(rows) => Outcome::Rows(rows.into()),
                None => Outcome::Done("flushed all collections".to_owned(), Some(0)),
            });
        }
        if statement.is_rename() && matches!(idempotency, Idempotency::Script(_)) {
            bail!(Invalid, "this script runs at every start, and a RENAME can run only once; use `ticklane sql`");
        }
        let plan_memory = self.reserve_plan(statement, memory).await?;
        let deadline = self.metadata.read_deadline();
        let permit = if statement.reads() { Some(self.queries.admit(deadline).await?) } else { None };
        let with_columns = self.admin.with_registry_columns(statement).await?;
        let (context, plan) = self.plan(with_columns.as_ref().unwrap_or(statement), parameters, deadline).await?;
        // A query that waits for its client, or for memory, does not count as running.
        let resume = |Rows { schema, batches }| Rows {
            schema,
            batches: if statement.reads() { self.scheduler.queries.resume(batches) } else { batches },
        };
        match plan {
            Plan::Query(rows) => {
                let Rows { schema, batches } = resume(rows);
                let batches = batches
                    .inspect(move |_| {
                        let _held = &plan_memory;
                    })
                    .boxed();
                Ok(Outcome::Rows(Rows { schema, batches }))
            }
            Plan::Define(request) => self.execute_ddl(request, idempotency).await,
            Plan::CreateAs { table, if_exists, rows } => {
                drop(permit);
                if self.is_filled(&table, idempotency).await? {
                    return Ok(already_committed());
                }
                let rows = self.writer.collect_rows(resume(rows), memory).await?;
                drop(context);
                drop(plan_memory);
                let (rows, _reservation) = rows.for_write(&Collection::draft(table.clone())?).await?;
                self.create_with_rows(table, if_exists, rows, idempotency).await
            }
            Plan::Reset(collection, to) => self.reset_source(&collection, to.as_deref(), idempotency).await,
            Plan::Insert { collection, mut rows } => {
                if let Some(parameters) = parameters {
                    rows = self.chain_parameter_rows(rows, statement, parameters, &context).await?;
                }
                drop(permit);
                let rows = self.writer.collect_rows(resume(rows), memory).await?;
                drop(context);
                drop(plan_memory);
                let (rows, _reservation) = rows.for_write(&collection).await?;
                self.insert(collection, rows, idempotency).await
            }
            Plan::Mutate { collection, action, keys } => {
                let advance = idempotency.position_advance(&collection, self.writer.now_ms());
                if statement.is_truncate() {
                    if let Some(advance) = &advance
                        && self.metadata.position(&advance.source).await? != advance.from
                    {
                        return Ok(already_committed());
                    }
                    self.check_truncate(&collection, &context.catalog).await?;
                }
                self.mutate(WriteRequest { collection, action, rows: keys, advance, is_low_priority: false }).await
            }
        }
    }

    /// Inserts or upserts rows as one write.
    pub async fn insert(
        &self,
        collection: Arc<Collection>,
        rows: RecordBatch,
        idempotency: &Idempotency,
    ) -> Result<Outcome> {
        let inserted = rows.num_rows() as u64;
        let advance = idempotency.position_advance(&collection, self.writer.now_ms());
        match self.writer.write(WriteRequest::put(collection, rows, advance)).await {
            Ok(_) => Ok(Outcome::Done(format!("inserted {}", count(inserted, "row")), Some(inserted))),
            Err(error) if error.kind() == ErrorKind::Misplaced => Ok(already_committed()),
            Err(error) => Err(error),
        }
    }

    pub(super) async fn reserve_plan(&self, statement: &Statement, memory: &RequestMemory) -> Result<Reservation> {
        let mut reservation = memory.reservation(self.settings.read_timeout);
        reservation.grow(statement.plan_bytes()).await?;
        Ok(reservation)
    }

    /// It has a snapshot if `pinning` is given.
    pub(super) async fn planning_context(&self, pinning: Option<Pinning>, as_of: Option<Timestamp>) -> Result<Context> {
        let (catalog, snapshot) = if let Some(pinning) = pinning {
            let (newest, snapshot) = self.queries.snapshot(pinning).await?;
            (newest.catalog, Some(snapshot as _))
        } else if let Some(time) = as_of {
            (self.metadata.catalog_as_of(time).await?, None)
        } else {
            (self.metadata.catalog().await?, None)
        };
        let now_ms = self.clock.now().wall_ms;
        Ok(Context { catalog, snapshot, now_ms, shards: self.settings.shards, parameters: None })
    }

    /// Plans a statement for its first row of parameters.
    ///
    /// A query runs up to its first batch. Until then it starts over if the workers' generation ends. `deadline` limits
    /// only those retries: an attempt may run for as long as a query may.
    pub(super) async fn plan(
        &self,
        statement: &Statement,
        parameters: Option<&RecordBatch>,
        deadline: Instant,
    ) -> Result<(Context, Plan)> {
        let mut backoff = Retry::RPC.backoff();
        let mut pinning = if statement.is_query() { Pinning::AsNeeded } else { Pinning::Everywhere };
        loop {
            let parameters = parameters.map(|parameters| parameters.slice(0, 1));
            let context = self.planning_context(statement.reads().then_some(pinning), statement.as_of()).await?;
            let context = Context { parameters, ..context };
            // Planning may take longer than the read window, and would then fail every time.
            pinning = Pinning::Everywhere;
            match self.plan_and_prefetch(statement, &context).await {
                Ok(plan) => return Ok((context, plan)),
                Err(error) if is_unavailable(&error) && Instant::now() < deadline => backoff.sleep().await,
                Err(error) => return Err(error),
            }
        }
    }

    pub(super) async fn plan_and_prefetch(&self, statement: &Statement, context: &Context) -> Result<Plan> {
        let deadline = QueryDeadline::starting_now(&self.settings);
        let mut plan = deadline.limit(self.sql.plan(statement, context)).await?;
        if let Plan::Query(rows) | Plan::Insert { rows, .. } | Plan::CreateAs { rows, .. } = &mut plan {
            let mut rest = deadline.limit_stream(std::mem::replace(&mut rows.batches, stream::empty().boxed()));
            let first = rest.try_next().await?;
            rows.batches = stream::iter(first.map(Ok)).chain(rest).boxed();
        }
        Ok(plan)
    }

    /// Appends to an `INSERT`'s rows those that it gives for each row of parameters after the first.
    async fn chain_parameter_rows(
        &self,
        first: Rows,
        statement: &Statement,
        parameters: &RecordBatch,
        context: &Context,
    ) -> Result<Rows> {
        let mut streams = vec![first.batches];
        for row in 1..parameters.num_rows() {
            let context = Context { parameters: Some(parameters.slice(row, 1)), ..context.clone() };
            let plan = self.sql.plan(statement, &context).await;
            let plan = plan.map_err(|error| error.at(format_args!("parameter row {}", row + 1)))?;
            if let Plan::Insert { rows, .. } = plan {
                streams.push(rows.batches);
            }
        }
        Ok(Rows { schema: first.schema, batches: stream::iter(streams).flatten().boxed() })
    }

    /// The request of a definition, as it would be against a catalog that need not be the present one.
    pub async fn plan_definition(&self, statement: &Statement, catalog: Arc<Catalog>) -> Result<DdlRequest> {
        let with_columns = self.admin.with_registry_columns(statement).await?;
        let context = Context { catalog, ..self.planning_context(None, None).await? };
        match self.sql.plan(with_columns.as_ref().unwrap_or(statement), &context).await? {
            Plan::Define(request) => Ok(request),
            _ => bail!(Internal, "the statement is no definition"),
        }
    }

    pub async fn execute_ddl(&self, mut request: DdlRequest, idempotency: &Idempotency) -> Result<Outcome> {
        let is_startup = matches!(idempotency, Idempotency::Script(_));
        if is_startup && let Some(if_exists @ IfExists::Fail) = request.if_exists_mut() {
            *if_exists = IfExists::MustMatch;
        }
        let connector = match &mut request {
            DdlRequest::Alter(_, Alteration::ResetWatermark) if is_startup => bail!(
                Invalid,
                "this script runs at every start, and so would reset the watermark each time; use `ticklane sql`"
            ),
            DdlRequest::CreateView(view) if view.is_forced && is_startup => {
                bail!(Invalid, "this script runs at every start, and so would backfill each time; use `ticklane sql`")
            }
            DdlRequest::CreateView(view) => {
                return Ok(Outcome::Done(self.create_view(view.clone(), is_startup).await?, Some(0)));
            }
            DdlRequest::Create(definition, _) => self.admin.resolve_connector(definition).await?,
            _ => None,
        };
        let changed = self.writer.define(request.clone()).await?;
        let mut message = describe_ddl(request, changed)?;
        if let Some(connector) = connector {
            message += &format!("; {connector}");
        }
        Ok(Outcome::Done(message, Some(0)))
    }

    async fn reset_source(
        &self,
        collection: &Collection,
        to: Option<&str>,
        idempotency: &Idempotency,
    ) -> Result<Outcome> {
        if let Idempotency::Script(_) = idempotency {
            bail!(
                Invalid,
                "this script runs at every start, and so would reset the source each time; use `ticklane sql`"
            );
        }
        let position = self.admin.reset_source(collection, to).await?;
        Ok(Outcome::Done(format!("the source of {collection} now reads {position}"), Some(0)))
    }
}

pub(super) fn already_committed() -> Outcome {
    Outcome::Done("this write has committed before, and was not repeated".to_owned(), None)
}

fn describe_ddl(request: DdlRequest, changed: bool) -> Result<String> {
    Ok(match request {
        DdlRequest::Create(definition, _) if changed => {
            format!("created {} {}", definition.kind, quote_name(&definition.name))
        }
        DdlRequest::Create(definition, _) => format!("{} exists already", quote_name(&definition.name)),
        DdlRequest::CreatePlainView(view, _) if changed => format!("created {view}"),
        DdlRequest::CreatePlainView(view, _) => format!("{} exists already", quote_name(&view.name)),
        DdlRequest::Rename(Rename { name, what: Renamed::Whole { to }, .. }) => {
            format!("renamed {} to {}", quote_name(&name), quote_name(&to))
        }
        DdlRequest::Rename(Rename { name, what: Renamed::Column { from, to }, .. }) => {
            format!("renamed column {} of {} to {}", quote(&from), quote_name(&name), quote(&to))
        }
        DdlRequest::Drop { names, kind, .. } if changed => format!("dropped {kind} {}", names.join(", ")),
        DdlRequest::Drop { .. } => "there was nothing to drop".to_owned(),
        DdlRequest::Install { .. } => bail!(Internal, "SQL cannot install graphs"),
        DdlRequest::SetProperties(..) => bail!(Internal, "SQL cannot set properties"),
        DdlRequest::Fail(_) | DdlRequest::Suspend(_) => bail!(Internal, "SQL cannot fail a view"),
        DdlRequest::Resume { name, kind, .. } if changed => format!("resumed {kind} {}", quote_name(&name)),
        DdlRequest::Resume { name, .. } => format!("{} is running already", quote_name(&name)),
        _ if !changed => "there was nothing to change".to_owned(),
        DdlRequest::Build(BuildStep::Cancel { name, kind }) => {
            format!("dropped the new version of {kind} {}", quote_name(&name))
        }
        DdlRequest::CreateView(_) | DdlRequest::Build(_) => bail!(Internal, "a build describes itself"),
        DdlRequest::Alter(name, alteration) => describe_alteration(&quote_name(&name), &alteration),
        DdlRequest::CreateDatabase(name, ..) => format!("created database {}", quote(&name)),
        DdlRequest::DropDatabase { name, .. } => format!("dropped database {}", quote(&name)),
        DdlRequest::CreateAlias { alias, collection, .. } | DdlRequest::MoveAlias { alias, collection } => {
            format!("{} now stands for {}", quote_name(&alias), quote_name(&collection))
        }
        DdlRequest::DropAlias { alias, .. } => format!("dropped alias {}", quote_name(&alias)),
    })
}

fn describe_alteration(collection: &str, alteration: &Alteration) -> String {
    match alteration {
        Alteration::AddColumn(column, ..) => format!("added column {} to {collection}", quote(&column.name)),
        Alteration::CreatePartition(name, _) => format!("added partition {} to {collection}", quote(name)),
        Alteration::DropPartition { name, .. } => format!("dropped partition {} of {collection}", quote(name)),
        Alteration::CreateIndex(index, _) => format!("created index {} on {collection}", quote(&index.name)),
        Alteration::DropIndex { name, .. } => format!("dropped index {} on {collection}", quote(name)),
        Alteration::Source(SourceCommand::Pause) => format!("paused the source of {collection}"),
        Alteration::Source(SourceCommand::SkipLost) => {
            format!("a replay now skips what the topic of {collection} has lost of the records read so far")
        }
        Alteration::Source(_) => format!("resumed the source of {collection}"),
        Alteration::SetWatermarkOptions(_) => format!("changed the options of {collection}"),
        Alteration::ResetWatermark => format!("the watermark of {collection} starts again from its next rows"),
        Alteration::Load { .. } => format!("changed what is loaded of {collection}"),
    }
}
