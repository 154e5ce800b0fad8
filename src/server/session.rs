//! Runs a client's SQL and ingests, whether they came by Flight SQL or by HTTP.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_flight::sql::{CommandStatementIngest, TableExistsOption, TableNotExistOption};
use arrow_schema::{Schema, SchemaRef};
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use ticklane_core::catalog::{
    Collection, CollectionKind, DEFAULT_DATABASE, DdlRequest, Definition, IfExists, qualified,
};
use ticklane_core::message::{PositionAdvance, SourceId};
use ticklane_core::schema::{Column, conform, quote};
use ticklane_core::{Result, bail, err};
use ticklane_sql::{RequestMemory, Reservation, Rows, Statement};
use tonic::metadata::MetadataMap;

use crate::access::Access;
use crate::proxy::{Idempotency, Outcome, Proxy, WriteRequest, only_reads};
use crate::wire::{self, LoadTarget};

const NAME_BYTES_MAX: usize = 128;

/// One request of a client.
#[derive(Clone)]
pub(super) struct Session {
    pub proxy: Arc<Proxy>,
    pub memory: RequestMemory,
    pub access: Access,
    idempotency: Idempotency,
    /// In a repeated request, how many statements have been answered before.
    resumes_at: Option<usize>,
}

/// Parsed statements that the client may run, and the reservation of their memory.
pub(super) struct Script {
    statements: Vec<Statement>,
    reservation: Reservation,
}

impl Script {
    pub fn statements(&self) -> &[Statement] {
        &self.statements
    }
}

impl Session {
    pub fn new(proxy: Arc<Proxy>, access: Access, headers: &MetadataMap, memory: RequestMemory) -> Result<Self> {
        let idempotency = match headers.get(wire::REQUEST_ID) {
            Some(header) => header.to_str().ok().and_then(parse_request_id).ok_or_else(|| {
                err!(
                    Invalid,
                    "{} must be UNIX_MILLIS-NAME, with no spaces and at most {NAME_BYTES_MAX} bytes",
                    wire::REQUEST_ID
                )
            })?,
            None => Idempotency::None,
        };
        let attempt = headers.get(wire::RESUME_AT).and_then(|header| header.to_str().ok());
        let idempotency =
            if attempt == Some(wire::FIRST_ATTEMPT) { idempotency.for_first_attempt() } else { idempotency };
        Ok(Self { proxy, memory, access, idempotency, resumes_at: attempt.and_then(|text| text.parse().ok()) })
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

    /// An empty reservation, which waits for as long as a read may.
    pub fn reservation(&self) -> Reservation {
        self.memory.reservation(self.proxy.settings.read_timeout)
    }

    pub async fn parse(&self, script: &str) -> Result<Script> {
        self.check_script_size(script.len())?;
        let mut reservation = self.reservation();
        let statements = ticklane_sql::parse_request(script, &mut reservation).await?;
        if let Some(change) = statements.iter().find(|statement| !only_reads(statement)) {
            self.access.check_full(format_args!("the statement at line {}", change.line))?;
        }
        Ok(Script { statements, reservation })
    }

    /// Runs statements in order, each once the one before has been read, and stops at the first that fails.
    pub fn run(self, script: Script, parameters: Option<RecordBatch>) -> BoxStream<'static, Result<Outcome>> {
        let Script { statements, reservation } = script;
        let has_several = statements.len() > 1;
        let answered = self.resumes_at.unwrap_or(0);
        // A second DROP and CREATE would lose the rows of a write that is then not repeated.
        let is_ddl = |statement: &&Statement| !statement.is_query() && statement.writes().is_none();
        if let Some(ddl) = statements.iter().skip(answered).find(is_ddl).filter(|_| self.resumes_at.is_some()) {
            let error = err!(Invalid, "the statement at line {} may have run, and is not safe to run twice", ddl.line);
            return stream::iter([Err(error)]).boxed();
        }
        let defined: Arc<[_]> =
            statements.iter().filter_map(|statement| statement.defines().map(str::to_owned)).collect();
        // Sources are released after the last change, as a client need not read the queries that end a script.
        let last_change = statements.iter().rposition(|statement| !statement.is_query());
        let rest = (statements.into_iter().enumerate().skip(answered), reservation);
        let outcomes = stream::try_unfold(rest, move |(mut statements, reservation)| {
            let session = self.clone();
            let parameters = parameters.clone();
            let defined = defined.clone();
            async move {
                let Some((index, statement)) = statements.next() else { return Ok(None) };
                let outcome = match session.execute(&statement, parameters.as_ref(), index).await {
                    Err(error) if has_several => {
                        return Err(error.at(format_args!("statement {} (line {})", index + 1, statement.line)));
                    }
                    outcome => outcome?,
                };
                if last_change == Some(index) {
                    session.proxy.admin.release_sources(&defined).await?;
                }
                Ok(Some((outcome, (statements, reservation))))
            }
        });
        outcomes.boxed()
    }

    async fn execute(&self, statement: &Statement, parameters: Option<&RecordBatch>, index: usize) -> Result<Outcome> {
        let idempotency = self.idempotency.nth(index);
        match parameters {
            Some(rows) if rows.num_rows() == 0 => Ok(Outcome::Done("there were no parameters".to_owned(), Some(0))),
            Some(rows) if rows.num_rows() > 1 && statement.is_query() => {
                bail!(Invalid, "a query takes one row of parameters")
            }
            Some(rows) if rows.num_rows() > 1 && !statement.is_insert() => {
                self.execute_for_each_row(statement, rows, &idempotency).await
            }
            _ => self.proxy.execute(statement, parameters, &idempotency, &self.memory).await,
        }
    }

    async fn execute_for_each_row(
        &self,
        statement: &Statement,
        parameters: &RecordBatch,
        idempotency: &Idempotency,
    ) -> Result<Outcome> {
        let mut total = Some(0);
        for row in 0..parameters.num_rows() {
            // Two levels deep, so that no row has the key of a later statement.
            let idempotency = idempotency.nth(1).nth(row + 1);
            let outcome =
                self.proxy.execute(statement, Some(&parameters.slice(row, 1)), &idempotency, &self.memory).await;
            let outcome = outcome.map_err(|error| error.at(format_args!("parameter row {}", row + 1)))?;
            if let Outcome::Done(_, count) = outcome {
                total = total.zip(count).map(|(total, count)| total + count);
            }
        }
        Ok(Outcome::Done("done".to_owned(), total))
    }

    /// Runs statements for their effect. Returns the number of rows that the last one changed, or -1 if that is unknown.
    pub async fn update(self, script: Script, parameters: Option<RecordBatch>) -> Result<i64> {
        let mut outcomes = self.run(script, parameters);
        let mut changed = 0;
        while let Some(outcome) = outcomes.try_next().await? {
            changed = match outcome {
                Outcome::Rows(mut rows) => {
                    while rows.batches.try_next().await?.is_some() {}
                    -1
                }
                Outcome::Done(_, count) => count.map_or(-1, |count| count as i64),
            };
        }
        Ok(changed)
    }

    /// Runs a script, except for a final query, and returns that query's schema.
    ///
    /// Drivers ask for a result before they fetch it, and may never fetch an empty one. So whatever
    /// changes something has to happen in this first call.
    pub async fn begin(self, script: &str, parameters: Option<RecordBatch>) -> Result<Option<SchemaRef>> {
        let Script { mut statements, reservation: _held } = self.parse(script).await?;
        let query = statements.pop_if(|last| last.is_query());
        self.clone().update(Script { statements, reservation: self.reservation() }, parameters.clone()).await?;
        match query {
            Some(query) => {
                self.proxy.describe(&query, parameters.filter(|rows| rows.num_rows() == 1), &self.memory).await
            }
            None => Ok(None),
        }
    }

    /// Runs the query that [`Self::begin`] left.
    pub async fn fetch(self, script: &str, parameters: Option<RecordBatch>) -> Result<Rows> {
        let mut script = self.parse(script).await?;
        script.statements = script.statements.pop().filter(Statement::is_query).into_iter().collect();
        match self.run(script, parameters).try_next().await? {
            Some(Outcome::Rows(rows)) => Ok(rows),
            _ => Ok(Rows { schema: Arc::new(Schema::empty()), batches: stream::empty().boxed() }),
        }
    }

    /// Writes a stream of batches as one write, and first creates its table if the command says so.
    pub async fn ingest(self, command: CommandStatementIngest, rows: Rows) -> Result<i64> {
        self.access.check_full("an ingest")?;
        let database = command.schema.as_deref().filter(|name| !name.is_empty()).unwrap_or(DEFAULT_DATABASE);
        let name = qualified(database, &command.table);
        if command.temporary || command.transaction_id.is_some() || command.catalog.iter().any(|name| !name.is_empty())
        {
            bail!(Invalid, "there are no temporary tables, transactions or catalogs");
        }
        let collected = self.proxy.writer.collect_rows(rows, &self.memory).await?;
        let options = command.table_definition_options.unwrap_or_default();
        let mut catalog = self.proxy.metadata.catalog().await?;
        let existing = catalog.resolve(&name).ok();
        let creates = match (existing, options.if_exists()) {
            (Some(existing), TableExistsOption::Fail) => bail!(Exists, "{existing} already exists"),
            (Some(_), if_exists) => if_exists == TableExistsOption::Replace,
            (None, _) => options.if_not_exist() == TableNotExistOption::Create,
        };
        if creates {
            self.create_table_for(&name, &collected.rows, existing.is_some()).await?;
            catalog = self.proxy.metadata.catalog().await?;
        }

        let collection = catalog.resolve(&name)?.clone();
        let (rows, _reservation) = collected.for_write(&collection).await?;
        let count = rows.num_rows() as i64;
        if let Some(text) = command.options.get(wire::POSITION_ADVANCE) {
            let advance = parse_position_advance(text, &collection)
                .ok_or_else(|| err!(Invalid, "{} must be FROM TO NAME, with TO above FROM", wire::POSITION_ADVANCE))?;
            let request = WriteRequest { is_low_priority: true, ..WriteRequest::put(collection, rows, Some(advance)) };
            self.proxy.writer.write(request).await?;
        } else {
            self.proxy.insert(collection, rows, &self.idempotency).await?;
        }
        Ok(count)
    }

    async fn create_table_for(&self, name: &str, rows: &RecordBatch, replaces: bool) -> Result<()> {
        let columns = Column::from_arrow(rows.schema_ref())?;
        let table = Definition::new(name, CollectionKind::Table, columns, self.proxy.settings.shards);
        // Checked first, so that rows that do not fit do not cost the table that they were to replace.
        table.check().map_err(|error| error.at(quote(name)))?;
        conform(rows, &table.columns, &Column::to_arrow(&table.columns), |_| Ok(None))?;
        if replaces {
            let drop = DdlRequest::Drop {
                names: vec![name.to_owned()],
                kind: CollectionKind::Table,
                if_exists: true,
                cascade: false,
            };
            self.proxy.writer.define(drop).await?;
        }
        self.proxy.writer.define(DdlRequest::Create(table, IfExists::MustMatch)).await?;
        Ok(())
    }

    /// What a load into the collection `name` needs to know, with the position of its `source`.
    pub async fn load_target(&self, name: &str, source: &str) -> Result<LoadTarget> {
        let catalog = self.proxy.metadata.newest_linearizable().await?.catalog;
        let collection = catalog.resolve(name).ok().map(|collection| Collection::clone(collection));
        let position = match &collection {
            Some(collection) => self.proxy.metadata.position(&client_source(collection, source)).await?,
            None => 0,
        };
        let message_bytes_max = self.proxy.writer.message_bytes_max();
        Ok(LoadTarget { collection, position, shards: self.proxy.settings.shards, message_bytes_max })
    }
}

/// A source that a client has named. The prefix keeps it apart from the server's own.
fn client_source(collection: &Collection, name: &str) -> SourceId {
    SourceId::Named { collection: collection.id, name: format!("client {name}"), partition: 0 }
}

/// Parses `UNIX_MILLIS-NAME`.
fn parse_request_id(id: &str) -> Option<Idempotency> {
    if id.len() > NAME_BYTES_MAX || id.contains(' ') {
        return None;
    }
    let (millis, name) = id.split_once('-')?;
    Some(Idempotency::Request { issued_ms: millis.parse().ok()?, name: name.to_owned() })
}

/// Parses `FROM TO NAME`.
fn parse_position_advance(text: &str, collection: &Collection) -> Option<PositionAdvance> {
    let mut words = text.splitn(3, ' ');
    let from = words.next()?.parse().ok()?;
    let to = words.next()?.parse().ok()?;
    let name = words.next()?;
    (from < to && name.len() <= NAME_BYTES_MAX).then(|| PositionAdvance {
        source: client_source(collection, name),
        from,
        to,
    })
}
