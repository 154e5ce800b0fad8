//! The [`Harness`] that runs SQL. It plans as a server does, but a source is a plain input and a sink a plain output.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::DataType;
use arrow_select::filter::filter_record_batch;
use async_trait::async_trait;
use futures::future::BoxFuture;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use ticklane_core::catalog::{CollectionKind, DdlRequest, Definition, IfExists, SourceCommand};
use ticklane_core::expr::Compiler;
use ticklane_core::message::Action;
use ticklane_core::schema::{Column, find_column};
use ticklane_core::{Result, bail, err};
use ticklane_dataflows::function::Function;
use ticklane_dataflows::graph::Plan as GraphPlan;
use ticklane_dataflows::harness::{Contents, Deployment, Environment, HarnessIn};
use ticklane_dataflows::node_state::StateScan;
use ticklane_sql::{Context, Plan, Scan, ScanPartition, Snapshot, Sql, Statement};
use ticklane_storage::table::LazySlice;
use tokio::runtime::Runtime;

use crate::roles::InputStatements;
use crate::runtime;

/// A script of writes and pauses for a whole job: its graphs, their SQL, and its functions. It needs no server.
///
/// A Kafka source is an input that the test writes, and a Kafka sink an output that it reads.
pub type Harness = HarnessIn<WithSql>;

/// The environment of `ticklane`.
pub struct WithSql {
    sql: Arc<Sql>,
    /// It is there until this is dropped.
    runtime: Option<Runtime>,
    /// The text of each write of a graph's SQL that has run, with how often it came before in its script.
    written: Mutex<BTreeSet<(String, usize)>>,
}

impl Drop for WithSql {
    /// A test may itself run on tokio, where waiting for a runtime is a panic.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

fn parse<'a>(scripts: impl Iterator<Item = &'a str> + Send) -> Result<Vec<Statement>> {
    runtime::on_own_thread("harness", || {
        let scripts = scripts.map(ticklane_sql::parse).collect::<Result<Vec<_>>>()?;
        Ok(scripts.into_iter().flatten().collect())
    })
}

impl WithSql {
    fn wait_for<T: Send>(&self, future: impl Future<Output = Result<T>> + Send) -> Result<T> {
        let runtime = self.runtime.as_ref().ok_or_else(|| err!(Internal, "the runtime is gone"))?;
        runtime::on_own_thread("harness", || runtime.block_on(future))
    }

    fn context_of(&self, contents: Contents, shards: u16) -> Context {
        let (catalog, now_ms) = (contents.catalog.clone(), contents.tables.tick().millis());
        let snapshot = Arc::new(ContentsSnapshot { contents, sql: self.sql.clone() });
        Context { catalog, snapshot: Some(snapshot), now_ms, shards, parameters: None }
    }

    fn run_all<'a>(
        &self,
        mut statements: impl Iterator<Item = &'a Statement>,
        is_startup: bool,
        deployment: &mut Deployment,
    ) -> Result<()> {
        statements.try_for_each(|statement| {
            let outcome = self.run(statement, is_startup, deployment);
            outcome.map_err(|error| error.at(format_args!("SQL, line {}", statement.line)))
        })
    }

    fn run(&self, statement: &Statement, is_startup: bool, deployment: &mut Deployment) -> Result<()> {
        if statement.source_without_columns().is_some() {
            if statement.creates().is_some_and(|name| deployment.is_declared(name)) {
                return Ok(());
            }
            bail!(Invalid, "a test asks no schema registry for columns; declare them with Harness::stream or table");
        }
        if statement.admin_command().is_some() {
            return Ok(());
        }
        let shards = deployment.shards();
        let context = if statement.reads() {
            self.context_of(deployment.contents()?, shards)
        } else {
            let (catalog, now_ms) = (deployment.catalog().clone(), deployment.now().millis());
            Context { catalog, snapshot: None, now_ms, shards, parameters: None }
        };
        match self.wait_for(self.sql.plan(statement, &context))? {
            Plan::Query(rows) => self.wait_for(rows.batches.try_for_each(async |_| Ok(()))),
            Plan::Define(request) => define(request, is_startup, deployment),
            Plan::CreateAs { table, if_exists, rows } => {
                let batches: Vec<_> = self.wait_for(rows.batches.try_collect())?;
                let name = table.name.clone();
                define(DdlRequest::Create(table, if_exists), is_startup, deployment)?;
                let table = deployment.catalog().get(&name)?.clone();
                batches.iter().try_for_each(|rows| deployment.write(&table, &Action::Put, rows))
            }
            Plan::Reset(..) => bail!(Invalid, "a test's sources have no position"),
            Plan::Insert { collection, rows } => {
                let batches: Vec<_> = self.wait_for(rows.batches.try_collect())?;
                batches.iter().try_for_each(|rows| deployment.write(&collection, &Action::Put, rows))
            }
            Plan::Mutate { collection, action, keys } => deployment.write(&collection, &action, &keys),
        }
    }
}

fn define(mut request: DdlRequest, is_startup: bool, deployment: &mut Deployment) -> Result<()> {
    if let Some(definition) = request.definition_mut() {
        if deployment.is_declared(&definition.name) {
            return add_undeclared_columns(definition, deployment);
        }
        definition.connector.take_if(|_| definition.kind != CollectionKind::Sink);
        if let Some(sink) = &mut definition.connector {
            let topic = SourceCommand::Reset { topic_id: Default::default(), partitions: 1, offsets: Vec::new() };
            sink.state.apply(&topic, 0);
        }
    }
    if is_startup && let Some(if_exists @ IfExists::Fail) = request.if_exists_mut() {
        *if_exists = IfExists::MustMatch;
    }
    deployment.define(&request)
}

/// What a test has declared stands, and gains the further columns that SQL gives it, as views may need those.
fn add_undeclared_columns(in_sql: &Definition, deployment: &mut Deployment) -> Result<()> {
    let declared = deployment.catalog().get(&in_sql.name)?;
    let further = in_sql.columns.iter().filter(|column| find_column(&declared.columns, &column.name).is_err());
    let further: Vec<_> = further.map(|column| Column::new(&column.name, column.data_type.clone(), true)).collect();
    if further.is_empty() {
        return Ok(());
    }
    let (stop, drop, create, start) = Default::default();
    let add_columns = vec![(declared.id, further)];
    deployment.define(&DdlRequest::Install { stop, drop, create, start, add_columns, backfills: Vec::new() })
}

impl Environment for WithSql {
    fn new(functions: &[Function]) -> Result<Self> {
        ticklane_sql::check_functions(functions)?;
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(runtime::start_error)?;
        Ok(Self { sql: Arc::new(Sql::new(functions)), runtime: Some(runtime), written: Mutex::default() })
    }

    fn compiler(&self) -> Option<Arc<dyn Compiler>> {
        Some(self.sql.clone())
    }

    fn create_inputs(&self, plan: &GraphPlan, deployment: &mut Deployment) -> Result<()> {
        let statements = parse(plan.scripts().map(String::as_str))?;
        let inputs = InputStatements::new(plan, statements.iter().collect());
        self.run_all(statements.iter().filter(|it| inputs.comes_before_outputs(it)), true, deployment)?;
        if inputs.has_views() {
            deployment.define(&inputs.create_outputs(deployment.catalog(), deployment.shards())?)?;
            self.run_all(statements.iter().filter(|it| inputs.comes_after_outputs(it)), true, deployment)?;
        }
        Ok(())
    }

    fn run_scripts(&self, plan: &GraphPlan, deployment: &mut Deployment) -> Result<()> {
        let statements = parse(plan.scripts().map(String::as_str))?;
        let mut earlier = Vec::new();
        let is_new = |statement: &&Statement| {
            let Some(text) = statement.write_text() else { return true };
            earlier.push(text.clone());
            let occurrence = earlier.iter().filter(|other| **other == text).count();
            self.written.lock().insert((text, occurrence))
        };
        self.run_all(statements.iter().filter(is_new), true, deployment)
    }

    fn execute(&self, script: &str, deployment: &mut Deployment) -> Result<()> {
        self.run_all(parse([script].into_iter())?.iter(), false, deployment)
    }

    fn query(&self, query: &str, contents: Contents) -> Result<Vec<RecordBatch>> {
        let context = self.context_of(contents, 1);
        match &parse([query].into_iter())?[..] {
            [statement] if let Plan::Query(rows) = self.wait_for(self.sql.plan(statement, &context))? => {
                self.wait_for(rows.batches.try_collect())
            }
            _ => bail!(Invalid, "this must be one query"),
        }
    }

    fn default_values(&self, column: &Column, rows: usize, now_ms: u64) -> Result<Option<ArrayRef>> {
        self.sql.default_values(column, rows, now_ms)
    }

    fn block_on(&self, future: BoxFuture<'_, ()>) -> Result<()> {
        self.wait_for(async {
            future.await;
            Ok(())
        })
    }
}

struct ContentsSnapshot {
    contents: Contents,
    sql: Arc<Sql>,
}

fn one_partition(batches: Vec<RecordBatch>) -> Vec<ScanPartition> {
    vec![Box::new(move || stream::iter(batches.clone()).map(Ok).boxed())]
}

#[async_trait]
impl Snapshot for ContentsSnapshot {
    async fn scan(&self, scan: Scan) -> Result<Vec<ScanPartition>> {
        let filter = scan.filter.map(|filter| self.sql.compile(&filter, scan.collection.schema())).transpose()?;
        let mut batches = Vec::new();
        for slice in LazySlice::load_all(self.contents.tables.read(&scan.collection, scan.keys.as_ref())?) {
            let mut rows = slice?.read(None)?;
            if let Some(filter) = &filter {
                rows = filter_record_batch(&rows, arrow_cast::cast(&filter(&rows)?, &DataType::Boolean)?.as_boolean())?;
            }
            batches.push(rows.project(&scan.columns)?);
        }
        Ok(one_partition(batches))
    }

    async fn node_state(&self, scan: StateScan) -> Result<Vec<ScanPartition>> {
        let parts =
            self.contents.states.get(&scan.node).ok_or_else(|| err!(NotFound, "there is no node {}", scan.node))?;
        let mut batches = Vec::new();
        for part in parts {
            part.read(scan.keys.as_deref(), |rows| {
                batches.push(rows);
                Ok(())
            })?;
        }
        Ok(one_partition(batches))
    }
}
