//! Tests a graph without a server, on the operators that run in production.
//!
//! A script is run five times: on one worker, on two, on three with rows serialized between them, with a restart from
//! saved state after every tick, and with no state kept in memory. Any difference is an error.

mod log;
mod outcome;
mod run;

use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use ticklane_core::batch::{ChangeBatch, Row, RowType};
use ticklane_core::catalog::{CollectionKind, DdlRequest, Definition, IfExists};
use ticklane_core::event_time::EventTime;
use ticklane_core::schema::{Column, Type, find_column, quote};
use ticklane_core::{Result, bail};

use self::log::Log;
pub use self::outcome::{DeadLetter, Outcome};
use self::run::{Run, run};
use crate::graph::{DynSink, Graph, Plan, SinkRows};

const SHARDS: u16 = 4;

/// A script of writes and pauses for a graph.
///
/// Its clock starts at midnight UTC on 1 January 2025. The graph's sources are read first, until they
/// wait or end, and its sinks get the first run's output. The graph's SQL is not run.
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
#[must_use = "a harness does nothing until it is run"]
pub struct Harness {
    graphs: Vec<Graph>,
    /// The tables and streams to create first.
    inputs: Vec<Result<Definition>>,
    script: Vec<ScriptStep>,
}

enum ScriptStep {
    Write { collection: String, rows: Result<RecordBatch>, delete: bool },
    Advance(Duration),
}

impl Harness {
    /// An empty script for a graph.
    pub fn new(graph: Graph) -> Self {
        Self { graphs: vec![graph], inputs: Vec::new(), script: Vec::new() }
    }

    /// Runs another graph beside the first.
    pub fn graph(mut self, graph: Graph) -> Self {
        self.graphs.push(graph);
        self
    }

    /// Creates a table with the fields of `T` and this key. Inputs that are not declared become streams.
    pub fn table<'k, T: Row>(mut self, name: &str, key: impl IntoIterator<Item = &'k str>) -> Self {
        let table = RowType::of::<T>()
            .columns()
            .map(|columns| Definition::new(name, CollectionKind::Table, columns.to_vec(), SHARDS));
        self.inputs.push(table.and_then(|table| table.keyed_by(&key.into_iter().collect::<Vec<_>>())));
        self
    }

    /// Creates a stream with the fields of `T`, of which `event_time` is an `i64` of Unix microseconds.
    ///
    /// Its watermark stays `lateness` behind the highest time of the ticks so far.
    pub fn stream<T: Row>(mut self, name: &str, event_time: &str, lateness: Duration) -> Self {
        self.inputs.push(RowType::of::<T>().columns().map(<[_]>::to_vec).and_then(|mut columns| {
            let column = find_column(&columns, event_time)?;
            if columns[column].data_type != Type::Int64 {
                bail!(Invalid, "the event time {} must be an i64", quote(event_time));
            }
            columns[column] = Column::new(&columns[column].name, Type::TimestampTz, false);
            let event_time = Some(EventTime { column, lateness, ahead: Duration::MAX });
            Ok(Definition { event_time, ..Definition::new(name, CollectionKind::Stream, columns, SHARDS) })
        }));
        self
    }

    /// Writes rows, as one write. Writes share a tick until [`advance`](Self::advance) is called.
    pub fn write<T: Row>(self, collection: &str, rows: impl IntoIterator<Item = T>) -> Self {
        self.add(collection, &rows.into_iter().collect::<Vec<_>>(), false)
    }

    /// Deletes from a table the rows with the keys of these.
    pub fn delete<T: Row>(self, table: &str, rows: impl IntoIterator<Item = T>) -> Self {
        self.add(table, &rows.into_iter().collect::<Vec<_>>(), true)
    }

    fn add<T: Row>(mut self, collection: &str, rows: &[T], delete: bool) -> Self {
        self.script.push(ScriptStep::Write {
            collection: collection.to_owned(),
            rows: ChangeBatch::from_rows(rows).map(|batch| batch.rows),
            delete,
        });
        self
    }

    /// Ends the tick, moves the clock on, and ticks again, so that timers fire.
    pub fn advance(mut self, by: Duration) -> Self {
        self.script.push(ScriptStep::Advance(by));
        self
    }

    /// Runs the script in several ways, and fails if the graph is invalid or the runs differ.
    pub fn run(self) -> Result<Outcome> {
        let plan = Arc::new(Plan::new(self.graphs)?);
        let mut log = Log::new();
        for input in self.inputs {
            log.define(&DdlRequest::Create(input?, IfExists::Fail))?;
        }
        if let Some(install) = plan.install(&log.catalog, SHARDS)? {
            log.define(&install)?;
        }
        for source in plan.sources() {
            log.drain(source).map_err(|error| error.at(format_args!("source {}", source.name)))?;
        }
        for step in self.script {
            match step {
                ScriptStep::Write { collection, rows, delete } => {
                    rows.and_then(|rows| log.write(&collection, &rows, delete))
                        .map_err(|error| error.at(quote(&collection)))?;
                }
                ScriptStep::Advance(by) => {
                    log.tick(Vec::new());
                    log.now = log.now + by;
                    log.tick(Vec::new());
                }
            }
        }
        log.tick(Vec::new());

        let plain = Run { workers: &[1], serializes: false, evicts: false };
        let first = run(&plan, &log, plain)?;
        for (how, other) in [
            ("on 2 workers", Run { workers: &[2], ..plain }),
            ("on 3 workers", Run { workers: &[3], serializes: true, ..plain }),
            ("through restarts", Run { workers: &[2, 1, 3], ..plain }),
            ("with its state evicted from memory", Run { workers: &[2], evicts: true, ..plain }),
        ] {
            let other = run(&plan, &log, other).map_err(|error| error.at(how))?;
            first.outcome.compare(&other.outcome).map_err(|error| error.at(how))?;
        }
        for sink in plan.sinks() {
            write_sink(sink, &first.sink_rows).map_err(|error| error.at(format_args!("sink {}", sink.name)))?;
        }
        Ok(first.outcome)
    }
}

/// Gives a sink those of its ticks that it has not stored.
fn write_sink(sink: &DynSink, ticks: &[SinkRows]) -> Result<()> {
    let stored = sink.open()?;
    for rows in ticks.iter().filter(|rows| rows.sink == sink.name && rows.tick > stored) {
        sink.write(rows)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests;
