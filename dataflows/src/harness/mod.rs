//! Tests a graph without a server, on the operators that run in production.
//!
//! A script is played four times: on one worker, on two, on three with rows serialized between them,
//! and with a restart from saved state after every tick. Any difference is an error.

mod log;
mod outcome;
mod play;

use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use ticklane_core::batch::row::RowType;
use ticklane_core::batch::{Batch, Row};
use ticklane_core::catalog::{Definition, IfExists, Kind, Request};
use ticklane_core::event_time::EventTime;
use ticklane_core::schema::{Column, Type, find_column, quote};
use ticklane_core::{Result, bail};

use self::log::Log;
pub use self::outcome::{DeadLetter, Outcome};
use self::play::play;
use crate::graph::{Graph, Plan};

const SHARDS: u16 = 4;

/// A script of writes and pauses for a graph.
///
/// Its clock starts at midnight UTC on 1 January 2025. The graph's sources are read first, until they
/// wait or end, and its sinks get the first play's output. The graph's SQL is not run.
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
    tables: Vec<Result<Definition>>,
    script: Vec<Line>,
}

enum Line {
    Write { collection: String, rows: Result<RecordBatch>, delete: bool },
    Advance(Duration),
}

impl Harness {
    /// An empty script for a graph.
    pub fn new(graph: Graph) -> Self {
        Self { graphs: vec![graph], tables: Vec::new(), script: Vec::new() }
    }

    /// Runs another graph beside the first.
    pub fn graph(mut self, graph: Graph) -> Self {
        self.graphs.push(graph);
        self
    }

    /// Creates a table with the fields of `T` and this key. Inputs that are not declared become streams.
    pub fn table<'k, T: Row>(mut self, name: &str, key: impl IntoIterator<Item = &'k str>) -> Self {
        let table = RowType::of::<T>().columns.map(|columns| Definition::new(name, Kind::Table, columns, SHARDS));
        self.tables.push(table.and_then(|table| table.keyed_by(&Vec::from_iter(key))));
        self
    }

    /// Creates a stream with the fields of `T`, of which `event_time` is an `i64` of Unix microseconds.
    ///
    /// Its watermark stays `lateness` behind the highest time of the ticks so far.
    pub fn stream<T: Row>(mut self, name: &str, event_time: &str, lateness: Duration) -> Self {
        self.tables.push(RowType::of::<T>().columns.and_then(|mut columns| {
            let column = find_column(&columns, event_time)?;
            if columns[column].kind != Type::Int64 {
                bail!(Invalid, "the event time {} must be an i64", quote(event_time));
            }
            columns[column] = Column::new(&columns[column].name, Type::TimestampTz, false);
            let event_time = Some(EventTime { column, lateness, ahead: Duration::MAX });
            Ok(Definition { event_time, ..Definition::new(name, Kind::Stream, columns, SHARDS) })
        }));
        self
    }

    /// Writes rows, as one write. Writes share a tick until [`advance`](Self::advance) is called.
    pub fn write<T: Row>(self, collection: &str, rows: impl IntoIterator<Item = T>) -> Self {
        self.add(collection, &Vec::from_iter(rows), false)
    }

    /// Deletes from a table the rows with the keys of these.
    pub fn delete<T: Row>(self, table: &str, rows: impl IntoIterator<Item = T>) -> Self {
        self.add(table, &Vec::from_iter(rows), true)
    }

    fn add<T: Row>(mut self, collection: &str, rows: &[T], delete: bool) -> Self {
        self.script.push(Line::Write {
            collection: collection.to_owned(),
            rows: Batch::from_rows(rows).map(|batch| batch.rows),
            delete,
        });
        self
    }

    /// Ends the tick, moves the clock on, and ticks again, so that timers fire.
    pub fn advance(mut self, by: Duration) -> Self {
        self.script.push(Line::Advance(by));
        self
    }

    /// Plays the script, and fails if the graph is faulty or the plays differ.
    pub fn run(self) -> Result<Outcome> {
        let plan = Arc::new(Plan::new(self.graphs)?);
        let mut log = Log::new();
        for table in self.tables {
            log.define(&Request::Create(table?, IfExists::Fail))?;
        }
        if let Some(install) = plan.install(&log.catalog, SHARDS)? {
            log.define(&install)?;
        }
        for inlet in plan.inlets() {
            log.drain(inlet).map_err(|error| error.at(format_args!("source {}", inlet.name)))?;
        }
        for line in self.script {
            match line {
                Line::Write { collection, rows, delete } => {
                    rows.and_then(|rows| log.write(&collection, &rows, delete))
                        .map_err(|error| error.at(quote(&collection)))?;
                }
                Line::Advance(by) => {
                    log.tick(Vec::new());
                    log.now = log.now + by;
                    log.tick(Vec::new());
                }
            }
        }
        log.tick(Vec::new());

        let (outcome, deliveries) = play(&plan, &log, &[1], false)?;
        for (how, workers, serialize) in
            [("on 2 workers", &[2][..], false), ("on 3 workers", &[3], true), ("through restarts", &[2, 1, 3], false)]
        {
            let (other, _) = play(&plan, &log, workers, serialize).map_err(|error| error.at(how))?;
            outcome.compare(&other).map_err(|error| error.at(how))?;
        }
        for outlet in plan.outlets() {
            let mut own = deliveries.iter().filter(|delivery| delivery.sink == outlet.name);
            let written = outlet.open().and_then(|stored| {
                own.try_for_each(|delivery| if delivery.tick > stored { outlet.write(delivery) } else { Ok(()) })
            });
            written.map_err(|error| error.at(format_args!("sink {}", outlet.name)))?;
        }
        Ok(outcome)
    }
}

#[cfg(test)]
mod tests;
