//! What a client's requests do, apart from their framing in Flight SQL or HTTP.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_flight::sql::{CommandStatementIngest, TableExistsOption, TableNotExistOption};
use arrow_schema::{Schema, SchemaRef};
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use ticklane_core::catalog::{Collection, DEFAULT_DATABASE, Definition, IfExists, Kind, Request, qualified};
use ticklane_core::message::{Claim, SourceId};
use ticklane_core::schema::{Column, conform, quote};
use ticklane_core::{Result, bail, err};
use ticklane_sql::{Rows, Statement};
use tonic::metadata::MetadataMap;

use crate::proxy::{Change, Outcome, Proxy, Repeat};
use crate::wire::{self, Target};

const NAME_BYTES_MAX: usize = 128;

/// One request of a client.
#[derive(Clone)]
pub(super) struct Session {
    pub proxy: Arc<Proxy>,
    repeat: Repeat,
}

fn named_source(collection: &Collection, name: &str) -> SourceId {
    SourceId::Named { collection: collection.id, name: format!("client {name}"), partition: 0 }
}

impl Session {
    pub fn new(proxy: Arc<Proxy>, headers: &MetadataMap) -> Result<Self> {
        let Some(header) = headers.get(wire::REQUEST_ID) else { return Ok(Self { proxy, repeat: Repeat::Runs }) };
        let parts = header
            .to_str()
            .ok()
            .filter(|id| id.len() <= NAME_BYTES_MAX && !id.contains(' '))
            .and_then(|id| id.split_once('-'));
        let repeat = parts.and_then(|(millis, name)| Some(Repeat::Request(millis.parse().ok()?, name.to_owned())));
        let malformed = || {
            err!(
                Invalid,
                "{} must be UNIX_MILLIS-NAME, with no spaces and at most {NAME_BYTES_MAX} bytes",
                wire::REQUEST_ID
            )
        };
        Ok(Self { proxy, repeat: repeat.ok_or_else(malformed)? })
    }

    pub fn check_script_size(&self, bytes: usize) -> Result<()> {
        let bytes_max = self.proxy.settings.script_bytes_max;
        if bytes > bytes_max {
            bail!(
                Invalid,
                "the script has over {bytes_max} bytes, the setting script.bytes_max; split it, or use `ticklane load`"
            );
        }
        Ok(())
    }

    pub fn parse(&self, script: &str) -> Result<Vec<Statement>> {
        self.check_script_size(script.len()).and_then(|()| ticklane_sql::parse(script))
    }

    /// Runs statements in turn, each once the one before has been read, and stops at the first that fails.
    pub fn run(
        self,
        statements: Vec<Statement>,
        parameters: Option<RecordBatch>,
    ) -> BoxStream<'static, Result<Outcome>> {
        let several = statements.len() > 1;
        let defined: Arc<[_]> =
            statements.iter().filter_map(|statement| statement.defines().map(str::to_owned)).collect();
        // A client need not read the queries that end a script.
        let last_change = statements.iter().rposition(|statement| !statement.is_query());
        let outcomes = stream::try_unfold(statements.into_iter().enumerate(), move |mut statements| {
            let (session, parameters, defined) = (self.clone(), parameters.clone(), defined.clone());
            async move {
                let Some((number, statement)) = statements.next() else { return Ok(None) };
                let outcome = session.execute(&statement, parameters.as_ref(), number).await;
                if outcome.is_ok() && last_change == Some(number) {
                    session.proxy.release_sources(&defined).await?;
                }
                let locate = |error: ticklane_core::Error| {
                    if several {
                        error.at(format_args!("statement {} (line {})", number + 1, statement.line))
                    } else {
                        error
                    }
                };
                Ok(Some((outcome.map_err(locate)?, statements)))
            }
        });
        outcomes.boxed()
    }

    async fn execute(&self, statement: &Statement, parameters: Option<&RecordBatch>, number: usize) -> Result<Outcome> {
        let repeat = self.repeat.nth(number);
        match parameters {
            Some(rows) if rows.num_rows() == 0 => Ok(Outcome::Done("there were no parameters".to_owned(), Some(0))),
            Some(rows) if rows.num_rows() > 1 && statement.is_query() => {
                bail!(Invalid, "a query takes one row of parameters")
            }
            Some(rows) if rows.num_rows() > 1 && !statement.is_insert() => {
                let mut total = Some(0);
                for row in 0..rows.num_rows() {
                    let outcome =
                        self.proxy.execute(statement, Some(&rows.slice(row, 1)), &repeat.nth(1).nth(row + 1)).await;
                    if let Outcome::Done(_, count) =
                        outcome.map_err(|error| error.at(format_args!("parameter row {}", row + 1)))?
                    {
                        total = total.zip(count).map(|(total, count)| total + count);
                    }
                }
                Ok(Outcome::Done("done".to_owned(), total))
            }
            _ => self.proxy.execute(statement, parameters, &repeat).await,
        }
    }

    /// Runs statements for their effect, and gives the number of rows that the last one changed, or -1.
    pub async fn update(self, statements: Vec<Statement>, parameters: Option<RecordBatch>) -> Result<i64> {
        let count = async |_, outcome| match outcome {
            Outcome::Rows(rows) => rows.batches.try_for_each(async |_| Ok(())).await.map(|()| -1),
            Outcome::Done(_, count) => Ok(count.map_or(-1, |count| count as i64)),
        };
        self.run(statements, parameters).try_fold(0, count).await
    }

    /// Runs all but a last statement that is a query, and gives that query's columns.
    ///
    /// Drivers ask for a result before they fetch it, and may never fetch an empty one. So whatever
    /// changes something has to happen at the asking.
    pub async fn begin(self, script: &str, parameters: Option<RecordBatch>) -> Result<Option<SchemaRef>> {
        let mut statements = self.parse(script)?;
        let query = statements.pop_if(|last| last.is_query());
        self.clone().update(statements, parameters.clone()).await?;
        match query {
            Some(query) => self.proxy.describe(&query, parameters.filter(|rows| rows.num_rows() == 1)).await,
            None => Ok(None),
        }
    }

    /// Runs the query that [`Self::begin`] left.
    pub async fn fetch(self, script: &str, parameters: Option<RecordBatch>) -> Result<Rows> {
        let query = self.parse(script)?.pop().filter(Statement::is_query);
        match self.run(Vec::from_iter(query), parameters).try_next().await? {
            Some(Outcome::Rows(rows)) => Ok(rows),
            _ => Ok(Rows { schema: Arc::new(Schema::empty()), batches: stream::empty().boxed() }),
        }
    }

    /// Writes a stream of batches as one write, first making its table if the command says so.
    pub async fn ingest(self, command: CommandStatementIngest, rows: Rows) -> Result<i64> {
        let database = command.schema.as_deref().filter(|name| !name.is_empty()).unwrap_or(DEFAULT_DATABASE);
        let (proxy, name) = (&self.proxy, &qualified(database, &command.table));
        if command.temporary || command.transaction_id.is_some() || command.catalog.iter().any(|name| !name.is_empty())
        {
            bail!(Invalid, "there are no temporary tables, transactions or catalogs");
        }
        let rows = proxy.gather(rows).await?;
        let options = command.table_definition_options.unwrap_or_default();
        let mut catalog = proxy.newest(false).await?.catalog;
        let creates = match (catalog.resolve(name).ok(), options.if_exists()) {
            (Some(old), TableExistsOption::Fail) => bail!(Exists, "{old} already exists"),
            (Some(_), if_exists) => if_exists == TableExistsOption::Replace,
            (None, _) => options.if_not_exist() == TableNotExistOption::Create,
        };
        if creates {
            let table =
                Definition::new(name, Kind::Table, Column::from_arrow(rows.schema_ref())?, proxy.settings.shards);
            // Rows that do not fit must not cost a table that they were to replace.
            table.check().map_err(|error| error.at(quote(name)))?;
            conform(&rows, &table.columns, &Column::to_arrow(&table.columns), |_| Ok(None))?;
            if catalog.resolve(name).is_ok() {
                proxy
                    .define(Request::Drop {
                        names: vec![name.clone()],
                        kind: Kind::Table,
                        if_exists: true,
                        cascade: false,
                    })
                    .await?;
            }
            proxy.define(Request::Create(table, IfExists::MustMatch)).await?;
            catalog = proxy.newest(false).await?.catalog;
        }

        let (collection, count) = (catalog.resolve(name)?.clone(), rows.num_rows() as i64);
        let Some(claim) = command.options.get(wire::CLAIM) else {
            return proxy.insert(collection, rows, &self.repeat).await.map(|_| count);
        };
        let parse = || {
            let mut words = claim.splitn(3, ' ');
            let (from, to) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
            words.next().filter(|name| from < to && name.len() <= NAME_BYTES_MAX).map(|name| Claim {
                source: named_source(&collection, name),
                from,
                to,
            })
        };
        let claim = parse().ok_or_else(|| err!(Invalid, "{} must be FROM TO NAME, with TO above FROM", wire::CLAIM))?;
        proxy.write(Change { can_wait: true, ..Change::put(collection, rows, Some(claim)) }).await.map(|_| count)
    }

    pub async fn target(&self, name: &str, source: &str) -> Result<Target> {
        let collection =
            self.proxy.newest(true).await?.catalog.resolve(name).ok().map(|collection| Collection::clone(collection));
        let position = match &collection {
            Some(collection) => self.proxy.position(&named_source(collection, source)).await?,
            None => 0,
        };
        Ok(Target {
            collection,
            position,
            shards: self.proxy.settings.shards,
            message_bytes_max: self.proxy.log.message_bytes_max(),
        })
    }
}
