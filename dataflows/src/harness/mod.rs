//! Tests a job without a server, on the operators that run in production.
//!
//! A script is run five times: on one worker, on two, on three with rows serialized between them, with a restart from
//! saved state after every tick, and with no state kept in memory. Any difference is an error.

mod deployment;
mod log;
mod outcome;
mod run;
mod without_sql;
mod written;

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use bytes::Bytes;
use ticklane_core::batch::row::to_columns;
use ticklane_core::batch::{Row, RowType};
use ticklane_core::catalog::{Collection, CollectionKind, Definition};
use ticklane_core::message::Action;
use ticklane_core::schema::{conform, quote};
use ticklane_core::{Result, bail};

pub use self::deployment::{Deployment, Environment};
use self::deployment::{SHARDS, ScriptedService};
pub use self::outcome::{DeadLetter, Outcome};
pub use self::run::Contents;
use self::run::{Run, RunMode};
pub use self::without_sql::WithoutSql;
use crate::function::{Function, SqlAggregate, SqlFunction};
use crate::graph::{DynSink, Graph, Plan, SinkRows, UpgradeLeave, event_time_of};
use crate::node::{self, Service};
use crate::operator::{decode_row, encode_row};

/// A script of writes and pauses for a graph.
///
/// Its clock starts at midnight UTC on 1 January 2025. The graph's sources are read first, until they
/// wait or end, and its sinks get the first run's output. It cannot run SQL, as that of the crate `ticklane` can.
///
/// ```
/// # use ticklane_dataflows::{graph::Graph, harness::Harness};
/// #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
/// struct Number { n: i64 }
///
/// let graph = Graph::new("doubler");
/// graph.read::<Number>("numbers").map(|row| Number { n: row.n * 2 }).append_to("doubled");
///
/// let outcome = Harness::new(graph).write("numbers", [Number { n: 21 }]).run()?;
/// assert_eq!(outcome.rows::<Number>("doubled")?, [Number { n: 42 }]);
/// # Ok::<(), ticklane_core::Error>(())
/// ```
pub type Harness = HarnessIn<WithoutSql>;

/// A [`Harness`] in some environment.
#[must_use = "a harness does nothing until it is run"]
pub struct HarnessIn<E> {
    graphs: Vec<Graph>,
    functions: Vec<Function>,
    runs_sql: bool,
    leave: UpgradeLeave,
    /// The tables and streams to create first.
    inputs: Vec<Result<Definition>>,
    /// The answers that are scripted before any other step, and so hold from the start.
    services: Vec<(&'static str, ScriptedService)>,
    script: Vec<ScriptStep>,
    environment: PhantomData<fn() -> E>,
}

/// Gives rows as columns for a collection.
type MakeRows = Box<dyn FnOnce(&Collection) -> Result<RecordBatch> + Send>;

enum ScriptStep {
    Write { collection: String, rows: MakeRows, delete: bool },
    Advance(Duration),
    Sql(String),
    Answer(&'static str, ScriptedService),
    Upgrade(Vec<Graph>),
}

impl<E: Environment> HarnessIn<E> {
    /// An empty script for a graph.
    pub fn new(graph: Graph) -> Self {
        let (functions, leave, inputs, services, script, environment) = Default::default();
        Self { graphs: vec![graph], functions, runs_sql: true, leave, inputs, services, script, environment }
    }

    /// Runs another graph beside the first.
    pub fn graph(mut self, graph: Graph) -> Self {
        self.graphs.push(graph);
        self
    }

    /// Lets SQL call a Rust function, as `App::function` does.
    pub fn function<Arguments>(mut self, name: &str, function: impl SqlFunction<Arguments>) -> Self {
        self.functions.push(function.into_function(name));
        self
    }

    /// Lets SQL call a Rust aggregate, as `App::aggregate` does.
    pub fn aggregate<A: SqlAggregate>(mut self, name: &str) -> Self {
        self.functions.push(Function::aggregate::<A>(name));
        self
    }

    /// Leaves out the graphs' SQL.
    pub fn without_sql(self) -> Self {
        Self { runs_sql: false, ..self }
    }

    /// Creates a table with the fields of `T` and this key. It stands in for one that SQL creates.
    pub fn table<'k, T: Row>(mut self, name: &str, key: impl IntoIterator<Item = &'k str>) -> Self {
        let table = RowType::of::<T>()
            .columns()
            .map(|columns| Definition::new(name, CollectionKind::Table, columns.to_vec(), SHARDS));
        self.inputs.push(table.and_then(|table| table.keyed_by(&key.into_iter().collect::<Vec<_>>())));
        self
    }

    /// Creates a stream with the fields of `T`, of which `event_time` is a time, or an `i64` of Unix microseconds.
    ///
    /// Its watermark stays `lateness` behind the highest time of the ticks so far.
    pub fn stream<T: Row>(mut self, name: &str, event_time: &str, lateness: Duration) -> Self {
        self.inputs.push(RowType::of::<T>().columns().map(<[_]>::to_vec).and_then(|mut columns| {
            let event_time = Some(event_time_of(&mut columns, event_time, lateness)?);
            Ok(Definition { event_time, ..Definition::new(name, CollectionKind::Stream, columns, SHARDS) })
        }));
        self
    }

    /// Writes rows, as one write. Writes share a tick until [`advance`](Self::advance) is called.
    pub fn write<T: Row>(self, collection: &str, rows: impl IntoIterator<Item = T>) -> Self {
        self.add(collection, rows.into_iter().collect(), false)
    }

    /// Deletes from a table the rows with the keys of these.
    pub fn delete<T: Row>(self, table: &str, rows: impl IntoIterator<Item = T>) -> Self {
        self.add(table, rows.into_iter().collect(), true)
    }

    fn add<T: Row>(mut self, collection: &str, rows: Vec<T>, delete: bool) -> Self {
        let rows =
            Box::new(move |target: &Collection| to_columns(&rows, &RowType::of::<T>().schema_for(&target.columns)));
        self.script.push(ScriptStep::Write { collection: collection.to_owned(), rows, delete });
        self
    }

    /// Runs statements, such as an `UPDATE` or a `CREATE VIEW`.
    pub fn sql(mut self, script: impl Into<String>) -> Self {
        self.script.push(ScriptStep::Sql(script.into()));
        self
    }

    /// Answers a service's calls from here on, before the clock moves. An error gives the call up.
    ///
    /// The graph's own code for the service never runs in a test.
    pub fn answer<Request: Row, Response: Row>(
        mut self,
        service: Service<Request, Response>,
        mut answer: impl FnMut(Request) -> node::Result<Response> + Send + 'static,
    ) -> Self {
        let mut encoded =
            move |request: &[u8]| node::Result::Ok(Bytes::from(encode_row(&answer(decode_row(request)?)?)?));
        let scripted = Box::new(move |request: &[u8]| {
            encoded(request).map_err(|error: Box<dyn std::error::Error + Send + Sync>| error.to_string())
        });
        if self.script.is_empty() {
            self.services.push((service.options.name, scripted));
        } else {
            self.script.push(ScriptStep::Answer(service.options.name, scripted));
        }
        self
    }

    /// Stops cleanly, and starts a program with these graphs. It fails where a server would refuse to start.
    pub fn upgrade(mut self, graphs: impl IntoIterator<Item = Graph>) -> Self {
        self.script.push(ScriptStep::Upgrade(graphs.into_iter().collect()));
        self
    }

    /// Lets an upgrade discard a graph, a node or an output, as the setting `graph.discard` does.
    pub fn discard(mut self, name: &str) -> Self {
        self.leave.discard.push(name.to_owned());
        self
    }

    /// Ends the tick, moves the clock on, and ticks again, so that timers fire.
    pub fn advance(mut self, by: Duration) -> Self {
        self.script.push(ScriptStep::Advance(by));
        self
    }

    /// Runs the script in several ways, and fails if the graph is invalid or the runs differ.
    pub fn run(self) -> Result<Outcome> {
        let environment: Arc<dyn Environment> = Arc::new(E::new(&self.functions)?);
        let plan = Arc::new(Plan::new(self.graphs)?);
        let mut deployment = Deployment::new(environment.clone());
        deployment.services.extend(self.services);
        for input in self.inputs {
            deployment.declare(input?)?;
        }
        deployment.start(plan, self.runs_sql, &self.leave)?;
        for step in self.script {
            match step {
                ScriptStep::Write { collection, rows, delete } => {
                    write(&mut deployment, &collection, rows, delete).map_err(|error| error.at(quote(&collection)))?;
                }
                ScriptStep::Advance(by) => deployment.advance(by)?,
                ScriptStep::Sql(script) => environment.execute(&script, &mut deployment)?,
                ScriptStep::Answer(service, scripted) => _ = deployment.services.insert(service, scripted),
                ScriptStep::Upgrade(graphs) => {
                    let started =
                        Plan::new(graphs).and_then(|plan| deployment.start(plan.into(), self.runs_sql, &self.leave));
                    started.map_err(|error| error.at("at an upgrade"))?;
                }
            }
        }
        deployment.settle()?;
        let (contents, metrics) = (deployment.contents()?, deployment.run.node_metrics());
        let written = deployment.run.finish()?;

        for (how, mode) in OTHER_RUNS {
            let mut run = Run::new(mode, environment.compiler());
            let other = run.follow(&deployment.log, &deployment.programs).and_then(|()| run.finish());
            other.and_then(|other| written.compare(&other)).map_err(|error| error.at(how))?;
        }
        write_sinks(deployment, &*environment)?;
        Ok(Outcome { written, metrics, contents, environment })
    }
}

const OTHER_RUNS: [(&str, RunMode); 4] = [
    ("on 2 workers", RunMode { workers: &[2], ..RunMode::PLAIN }),
    ("on 3 workers", RunMode { workers: &[3], serializes: true, ..RunMode::PLAIN }),
    ("through restarts", RunMode { workers: &[2, 1, 3], ..RunMode::PLAIN }),
    ("with its state evicted from memory", RunMode { workers: &[2], evicts: true, ..RunMode::PLAIN }),
];

fn write(deployment: &mut Deployment, name: &str, rows: MakeRows, delete: bool) -> Result<()> {
    let collection = deployment.catalog().get(name)?.clone();
    collection.check_writable()?;
    let rows = rows(&collection)?;
    if !delete {
        return deployment.write(&collection, &Action::Put, &rows);
    }
    if collection.key.is_empty() {
        bail!(Invalid, "it has no key to delete by");
    }
    let rows = conform(&rows, &collection.columns, collection.schema(), |_| Ok(None))?;
    deployment.write(&collection, &Action::MutateKeys(Arc::default()), &rows.project(&collection.key)?)
}

/// Gives each program's sinks the output of its ticks.
fn write_sinks(deployment: Deployment, environment: &(dyn Environment + 'static)) -> Result<()> {
    let mut output: Vec<_> = deployment.run.sink_rows.into_iter().map(Arc::new).collect();
    for (number, program) in deployment.programs.iter().enumerate() {
        let next_start = deployment.programs.get(number + 1).map(|next| deployment.log.packs[next.first_tick].time);
        let ticks: Vec<_> = output.extract_if(.., |rows| next_start.is_none_or(|start| rows.tick < start)).collect();
        for sink in program.plan.sinks() {
            let written = write_sink(sink, &ticks, environment);
            written.map_err(|error| error.at(format_args!("sink {}", sink.partition.name)))?;
        }
    }
    Ok(())
}

/// Gives a sink those of its ticks that it has not stored.
fn write_sink(sink: &DynSink, ticks: &[Arc<SinkRows>], environment: &(dyn Environment + 'static)) -> Result<()> {
    let stored = environment.call(sink.open())?;
    let mut last = None;
    for rows in ticks.iter().filter(|rows| rows.sink == sink.partition.name && Some(rows.tick) > stored) {
        environment.call(sink.write(rows.clone()))?;
        last = Some(rows.tick);
    }
    last.filter(|_| sink.commits_at_checkpoints).map_or(Ok(()), |last| environment.call(sink.commit(last)))
}

#[cfg(test)]
mod tests;
