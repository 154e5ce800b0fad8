//! [`Deployment`]: a harness's first run. It follows the log as that grows, since answers and SQL depend on what has run.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::{ArrayRef, RecordBatch};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::catalog::{Catalog, Collection, DdlRequest, Definition, IfExists};
use ticklane_core::expr::Compiler;
use ticklane_core::message::Action;
use ticklane_core::schema::Column;
use ticklane_core::{Result, Timestamp, bail, err};

use super::log::Log;
use super::run::{Contents, Program, Run, RunMode};
use crate::function::Function;
use crate::graph::{Answer, DynSource, FetchedRows, Plan, UpgradeLeave, UserCall};

pub(super) const SHARDS: u16 = 4;
const SOURCE_READS_MAX: usize = 10_000;
/// How often in a row answers may lead to further calls.
const CALL_ROUNDS_MAX: usize = 1000;

/// Gives the encoded response to an encoded request, or why the call is given up.
pub(super) type ScriptedService = Box<dyn FnMut(&[u8]) -> Result<Bytes, String> + Send>;

/// Runs SQL and async code for a harness.
pub trait Environment: Send + Sync + 'static {
    /// An environment whose SQL has these functions.
    fn new(functions: &[Function]) -> Result<Self>
    where
        Self: Sized;

    /// Compiles the expressions of views and writes.
    fn compiler(&self) -> Option<Arc<dyn Compiler>>;

    /// Runs those of a program's statements that must come before its graphs start.
    fn create_inputs(&self, plan: &Plan, deployment: &mut Deployment) -> Result<()>;

    /// Runs the rest.
    fn run_scripts(&self, plan: &Plan, deployment: &mut Deployment) -> Result<()>;

    /// Runs a test's own statements.
    fn execute(&self, script: &str, deployment: &mut Deployment) -> Result<()>;

    /// The rows of a query.
    fn query(&self, query: &str, contents: Contents) -> Result<Vec<RecordBatch>>;

    /// A column's default for each of `rows` rows, if it has one.
    fn default_values(&self, column: &Column, rows: usize, now_ms: u64) -> Result<Option<ArrayRef>>;

    /// Runs a future to its end.
    fn block_on(&self, future: BoxFuture<'_, ()>) -> Result<()>;
}

impl dyn Environment {
    /// Makes one call of a user's source or sink.
    pub(super) fn call<T: Send>(&self, call: impl Future<Output = UserCall<T>>) -> Result<T> {
        let future = match call.now_or_never() {
            Some(UserCall::Blocking(call)) => return call(),
            Some(UserCall::Async(future)) => future,
            None => bail!(Internal, "an earlier call has not ended"),
        };
        let mut outcome = Err(err!(Internal, "the call has not ended"));
        self.block_on(Box::pin(async { outcome = future.await }))?;
        outcome
    }
}

/// A log, and the engine that runs it.
pub struct Deployment {
    pub(super) log: Log,
    pub(super) run: Run,
    /// Each program that has been started. All but the last have been upgraded.
    pub(super) programs: Vec<Program>,
    pub(super) services: BTreeMap<&'static str, ScriptedService>,
    environment: Arc<dyn Environment>,
    declared: Vec<String>,
    /// The position of each partition of a source.
    positions: BTreeMap<(String, u32), u64>,
}

impl Deployment {
    pub(super) fn new(environment: Arc<dyn Environment>) -> Self {
        let run = Run::new(RunMode::PLAIN, environment.compiler());
        let (programs, services, declared, positions) = Default::default();
        Self { log: Log::new(), run, programs, services, environment, declared, positions }
    }

    pub(super) fn declare(&mut self, input: Definition) -> Result<()> {
        self.declared.push(input.name.clone());
        self.define(&DdlRequest::Create(input, IfExists::Fail))
    }

    /// Whether the test has declared this collection itself.
    pub fn is_declared(&self, name: &str) -> bool {
        self.declared.iter().any(|declared| declared == name)
    }

    /// The newest catalog.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.log.catalog
    }

    /// The time on the test's clock.
    pub fn now(&self) -> Timestamp {
        self.log.now
    }

    /// The number of shards of a new collection.
    pub fn shards(&self) -> u16 {
        SHARDS
    }

    /// Commits DDL, in a tick of its own.
    pub fn define(&mut self, request: &DdlRequest) -> Result<()> {
        self.log.define(request)
    }

    /// Adds a write to the next tick. The rows of a put have any of the collection's columns, by name.
    pub fn write(&mut self, collection: &Collection, action: &Action, rows: &RecordBatch) -> Result<()> {
        let (environment, now_ms) = (&self.environment, self.log.now.millis());
        let defaults = |column: &_| environment.default_values(column, rows.num_rows(), now_ms);
        self.log.write(collection, action, rows, environment.compiler().as_deref(), &defaults)
    }

    /// Ends the tick, and gives all collections as of it.
    pub fn contents(&mut self) -> Result<Contents> {
        if self.log.has_writes() {
            self.log.tick(Vec::new());
        }
        self.run.follow(&self.log, &self.programs)?;
        self.run.contents()
    }

    /// Starts a program as a server does, after a clean stop of any before it.
    pub(super) fn start(&mut self, plan: Arc<Plan>, runs_sql: bool, leave: &UpgradeLeave) -> Result<()> {
        let first_tick = if self.programs.is_empty() { 0 } else { self.settle().map(|()| self.log.packs.len())? };
        let saved = self.run.stop()?;
        plan.check_upgrade(&self.log.catalog, saved.iter().map(String::as_str), false, leave)?;
        let environment = self.environment.clone();
        if runs_sql {
            environment.create_inputs(&plan, self)?;
        }
        if let Some(install) = plan.install(&self.log.catalog, SHARDS)? {
            self.define(&install)?;
        }
        self.programs.push(Program { plan: plan.clone(), installed: self.log.catalog.clone(), first_tick });
        if runs_sql {
            environment.run_scripts(&plan, self)?;
        }
        for source in plan.sources() {
            self.drain(source).map_err(|error| error.at(format_args!("source {}", source.partition.name)))?;
        }
        Ok(())
    }

    /// Reads a source until it waits or ends. Each read gets a tick.
    fn drain(&mut self, source: &DynSource) -> Result<()> {
        let stream = self.log.catalog.get(&source.stream)?.clone();
        let partition = (source.stream.clone(), source.partition.number);
        for _ in 0..SOURCE_READS_MAX {
            let position = self.positions.get(&partition).copied().unwrap_or(0);
            let fetched = self.environment.call(source.read(position, stream.clone()))?;
            let FetchedRows::Rows { rows, rejected, next } = fetched else { return Ok(()) };
            self.write(&stream, &Action::Put, &rows)?;
            rejected.map_or(Ok(()), |rejected| self.write(&stream, &Action::Reject, &rejected))?;
            self.log.tick(Vec::new());
            self.positions.insert(partition.clone(), next);
        }
        bail!(Invalid, "it neither waits nor ends within {SOURCE_READS_MAX} reads")
    }

    pub(super) fn advance(&mut self, by: Duration) -> Result<()> {
        self.settle()?;
        self.log.now = self.log.now + by;
        self.settle()
    }

    /// Ends the tick, and answers calls until none is pending.
    pub(super) fn settle(&mut self) -> Result<()> {
        for _ in 0..CALL_ROUNDS_MAX {
            self.log.tick(Vec::new());
            self.run.follow(&self.log, &self.programs)?;
            if !self.answer_calls()? {
                return Ok(());
            }
        }
        bail!(Invalid, "answers have led to further calls {CALL_ROUNDS_MAX} times in a row")
    }

    /// Writes an answer for each new call, and returns whether there was any.
    fn answer_calls(&mut self) -> Result<bool> {
        let calls = self.run.take_calls();
        let Some(plan) = self.programs.last().map(|program| program.plan.clone()) else { return Ok(false) };
        for service in plan.services() {
            let Some(calls) = calls.get(&service.name) else { continue };
            let Some(scripted) = self.services.get_mut(service.options.name) else {
                bail!(
                    Invalid,
                    "service {} is called, but a test calls nobody; script it with Harness::answer",
                    service.name
                );
            };
            let answers: Vec<_> = calls.iter().map(|(id, request)| Answer::new(*id, scripted(request))).collect();
            let stream = self.log.catalog.get(&service.stream)?.clone();
            self.write(&stream, &Action::Put, &ChangeBatch::from_rows(&answers)?.rows)?;
        }
        Ok(!calls.is_empty())
    }
}
