//! Carries out SQL statements, each through its queue.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use arrow_select::concat::concat_batches;
use futures::{StreamExt, TryStreamExt, stream};
use ticklane_core::catalog::{Alteration, Collection, IfExists, Request, Steer, quote_name};
use ticklane_core::message::{Claim, SourceId};
use ticklane_core::schema::{quote, size_in_bytes};
use ticklane_core::{ErrorKind, Result, Timestamp, err};
use ticklane_sql::{Context, Plan, Rows, Statement};
use tokio::time::{Instant, sleep};

use super::limits::Curfew;
use super::{Change, Proxy};
use crate::coordinator::RETRY_PAUSE;

/// What a statement gave.
pub enum Outcome {
    Rows(Rows),
    /// What was done in words, and to how many rows if that is known.
    Done(String, Option<u64>),
}

/// What makes a statement safe to repeat.
#[derive(Clone, Debug, Default)]
pub enum Repeat {
    /// Nothing: it runs again.
    #[default]
    Runs,
    /// A client's request id, with its time in Unix milliseconds. A write that has it commits once.
    Request(u64, String),
    /// It is part of a start-up script, under this name. A write commits once for as long as its
    /// collection exists, and a definition must match the one that exists.
    Script(String),
}

impl Repeat {
    /// The same, for the statement with this number in a request of several.
    pub fn nth(&self, number: usize) -> Self {
        match self {
            Self::Request(issued_ms, name) if number > 0 => Self::Request(*issued_ms, format!("{name} {number}")),
            other => other.clone(),
        }
    }

    fn claim(&self, collection: &Collection) -> Option<Claim> {
        let source = match self.clone() {
            Self::Runs => return None,
            Self::Request(issued_ms, name) => SourceId::Request { issued_ms, name },
            Self::Script(name) => SourceId::Named { collection: collection.id, name, partition: 0 },
        };
        Some(Claim { source, from: 0, to: 1 })
    }
}

pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn done_before() -> Outcome {
    Outcome::Done("this write has committed before, and was not repeated".to_owned(), None)
}

impl Proxy {
    async fn context(&self, reads: bool, as_of: Option<Timestamp>) -> Result<Context> {
        let (catalog, snapshot) = match (reads, as_of) {
            (true, _) => self.snapshot().await.map(|(point, snapshot)| (point.catalog, Some(snapshot as _)))?,
            (false, Some(time)) => (self.catalog_as_of(time).await?, None),
            (false, None) => (self.newest(false).await?.catalog, None),
        };
        let now_ms = self.clock.now().wall_ms;
        Ok(Context { catalog, snapshot, now_ms, shards: self.settings.shards, parameters: None })
    }

    /// The columns that a statement would give, if it is a query.
    pub async fn describe(&self, statement: &Statement, parameters: Option<RecordBatch>) -> Result<Option<SchemaRef>> {
        if let Some(errand) = statement.errand().filter(|_| statement.is_query())
            && let Outcome::Rows(rows) = self.run_errand(errand).await?
        {
            return Ok(Some(rows.schema));
        }
        self.sql.describe(statement, &Context { parameters, ..self.context(false, statement.as_of()).await? })
    }

    /// Plans a statement, and runs a query up to its first rows. Until then it can start over, if the workers change.
    async fn start(
        &self,
        statement: &Statement,
        parameters: Option<&RecordBatch>,
        deadline: Instant,
    ) -> Result<(Context, Plan)> {
        loop {
            let parameters = parameters.map(|parameters| parameters.slice(0, 1));
            let context = Context { parameters, ..self.context(statement.reads(), statement.as_of()).await? };
            let started = async {
                let curfew = Curfew::new(&self.settings);
                let mut plan = curfew.keep(self.sql.plan(statement, &context)).await?;
                if let Plan::Query(Rows { batches, .. }) | Plan::Insert { rows: Rows { batches, .. }, .. } = &mut plan {
                    let mut rest = curfew.keep_all(std::mem::replace(batches, stream::empty().boxed()));
                    *batches = stream::iter(rest.try_next().await?.map(Ok)).chain(rest).boxed();
                }
                Result::<_>::Ok(plan)
            };
            match started.await {
                Err(error) if error.kind() == ErrorKind::Unavailable && Instant::now() < deadline => {
                    sleep(RETRY_PAUSE).await
                }
                plan => return Ok((context, plan?)),
            }
        }
    }

    /// Runs a statement. `parameters` has one row; for an `INSERT` it may have many, which become one write.
    pub async fn execute(
        self: &Arc<Self>,
        statement: &Statement,
        parameters: Option<&RecordBatch>,
        repeat: &Repeat,
    ) -> Result<Outcome> {
        if let Some(errand) = statement.errand() {
            return self.run_errand(errand).await;
        }
        let deadline = Instant::now() + self.settings.read_timeout;
        let turn = if statement.reads() { Some(self.scheduler.queries.admit(1, deadline).await?) } else { None };
        let completed = self.complete(statement).await?;
        let (context, plan) = self.start(completed.as_ref().unwrap_or(statement), parameters, deadline).await?;
        let with_row =
            |row| Context { parameters: parameters.map(|parameters| parameters.slice(row, 1)), ..context.clone() };
        match plan {
            Plan::Query(Rows { schema, batches }) => {
                let holding_turn = batches.inspect(move |_| _ = &turn);
                Ok(Outcome::Rows(Rows { schema, batches: holding_turn.boxed() }))
            }
            Plan::Define(Request::Create(definition, if_exists)) if definition.connector.is_some() => {
                self.connect(definition, if_exists, repeat).await
            }
            Plan::Reset(collection, to) => self.reset(&collection, to.as_deref(), repeat).await,
            Plan::Define(request) => self.run_ddl(request, repeat).await,
            Plan::Insert { collection, mut rows } => {
                let mut more = Vec::new();
                for row in 1..parameters.map_or(0, RecordBatch::num_rows) {
                    let plan = self.sql.plan(statement, &with_row(row)).await;
                    if let Plan::Insert { rows, .. } =
                        plan.map_err(|error| error.at(format_args!("parameter row {}", row + 1)))?
                    {
                        more.push(rows.batches);
                    }
                }
                rows.batches = rows.batches.chain(stream::iter(more).flatten()).boxed();
                let rows = self.gather(rows).await?;
                drop((turn, context));
                self.insert(collection, rows, repeat).await
            }
            Plan::Mutate { collection, action, keys } => {
                let claim = repeat.claim(&collection);
                self.mutate(Change { collection, action, rows: keys, claim, can_wait: false }).await
            }
        }
    }

    /// Gathers the rows of one write, up to the limit on its size.
    pub async fn gather(&self, mut rows: Rows) -> Result<RecordBatch> {
        let (mut batches, mut bytes) = (Vec::new(), 0);
        while let Some(batch) = rows.batches.try_next().await? {
            bytes += size_in_bytes(&batch);
            self.check_write_size(bytes)?;
            batches.push(batch);
        }
        Ok(if batches.len() == 1 { batches.remove(0) } else { concat_batches(&rows.schema, &batches)? })
    }

    pub async fn insert(
        self: &Arc<Self>,
        collection: Arc<Collection>,
        rows: RecordBatch,
        repeat: &Repeat,
    ) -> Result<Outcome> {
        let (inserted, claim) = (rows.num_rows() as u64, repeat.claim(&collection));
        match self.write(Change::put(collection, rows, claim)).await {
            Err(error) if error.kind() == ErrorKind::Misplaced => Ok(done_before()),
            written => written.map(|_| Outcome::Done(format!("inserted {}", count(inserted, "row")), Some(inserted))),
        }
    }

    async fn mutate(self: &Arc<Self>, change: Change) -> Result<Outcome> {
        let collection = change.collection.clone();
        let verb = if change.action.deletes() { "deleted" } else { "updated" };
        let receipt = match self.write(change).await {
            Err(error) if error.kind() == ErrorKind::Misplaced => return Ok(done_before()),
            written => written?,
        };
        Ok(match self.counts(&collection, receipt).await {
            Ok(counts) if counts.failed == 0 => {
                Outcome::Done(format!("{verb} {}", count(counts.changed, "row")), Some(counts.changed))
            }
            Ok(counts) => {
                let (changed, failed) = (count(counts.changed, "row"), count(counts.failed, "row"));
                Outcome::Done(
                    format!("{verb} {changed}; {failed} failed and stayed unchanged, see dead_letters"),
                    Some(counts.changed),
                )
            }
            // The write has committed, so this must not look like a failure.
            Err(error) => {
                Outcome::Done(format!("committed, but the number of rows {verb} is not known: {error}"), None)
            }
        })
    }

    pub(super) async fn run_ddl(&self, mut request: Request, repeat: &Repeat) -> Result<Outcome> {
        if let (Some(if_exists @ IfExists::Fail), Repeat::Script(_)) = (request.if_exists_mut(), repeat) {
            *if_exists = IfExists::MustMatch;
        }
        let changed = self.define(request.clone()).await?;
        let message = match request {
            Request::Create(definition, _) if changed => {
                format!("created {} {}", definition.kind, quote_name(&definition.name))
            }
            Request::Create(definition, _) => format!("{} exists already", quote_name(&definition.name)),
            Request::Drop { names, kind, .. } if changed => format!("dropped {kind} {}", names.join(", ")),
            Request::Drop { .. } => "there was nothing to drop".to_owned(),
            Request::Install { .. } => return Err(err!(Internal, "SQL cannot install graphs")),
            _ if !changed => "there was nothing to change".to_owned(),
            Request::Alter(name, alteration) => altered(&quote_name(&name), &alteration),
            Request::CreateDatabase(name, ..) => format!("created database {}", quote(&name)),
            Request::DropDatabase { name, .. } => format!("dropped database {}", quote(&name)),
            Request::CreateAlias { alias, collection, .. } | Request::MoveAlias { alias, collection } => {
                format!("{} now stands for {}", quote_name(&alias), quote_name(&collection))
            }
            Request::DropAlias { alias, .. } => format!("dropped alias {}", quote_name(&alias)),
        };
        Ok(Outcome::Done(message, Some(0)))
    }
}

fn altered(collection: &str, alteration: &Alteration) -> String {
    match alteration {
        Alteration::AddColumn(column, ..) => format!("added column {} to {collection}", quote(&column.name)),
        Alteration::CreatePartition(name, _) => format!("added partition {} to {collection}", quote(name)),
        Alteration::DropPartition { name, .. } => format!("dropped partition {} of {collection}", quote(name)),
        Alteration::CreateIndex(index, _) => format!("created index {} on {collection}", quote(&index.name)),
        Alteration::DropIndex { name, .. } => format!("dropped index {} on {collection}", quote(name)),
        Alteration::Steer(Steer::Pause) => format!("paused the source of {collection}"),
        Alteration::Steer(_) => format!("resumed the source of {collection}"),
        Alteration::Load { .. } => format!("changed what is loaded of {collection}"),
    }
}
