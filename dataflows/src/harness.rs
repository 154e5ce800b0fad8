//! Tests a graph without a server, on the operators that run in production.
//!
//! A script is played four times: on one worker, on two, on three with rows serialized between them,
//! and with a restart from saved state after every tick. Any difference is an error.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use arrow_array::RecordBatch;
use bytes::Bytes;

use crate::catalog::{Catalog, DEAD_LETTERS, Definition, IfExists, Kind, Request, Writer};
use crate::engine::{Engine, Host, Layout, Network, Setup};
use crate::event_time::{EventTime, Progress};
use crate::graph::{Delivery, Fetched, Graph, Plan};
use crate::message::{Action, Message, Pack, Part, Write, repack};
use crate::node::row::RowType;
use crate::node::{Batch, Change, Row};
use crate::saved::{self, Layer};
use crate::schema::{Column, Type, conform, find_column, quote};
use crate::store::Store;
use crate::{Error, Result, Timestamp, bail, err};

const SHARDS: u16 = 4;
const CHANNELS: u16 = 8;
const KEY_GROUPS: usize = 128;
/// 2025-01-01T00:00:00Z.
const START_MS: u64 = 1_735_689_600_000;
const SOURCE_READS_MAX: usize = 10_000;
const TICK_TIME_MAX: Duration = Duration::from_secs(120);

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
/// # Ok::<(), ticklane_dataflows::Error>(())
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
        let mut log = Log { now: Timestamp::from_millis(START_MS), ..Log::default() };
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

/// Stands in for the proxy, the coordinator and the log.
#[derive(Default)]
struct Log {
    now: Timestamp,
    catalog: Arc<Catalog>,
    parts: Vec<Part>,
    /// Those of the next tick that move event time.
    writes: Vec<Write>,
    progress: Progress,
    packs: Vec<Arc<Pack>>,
}

impl Log {
    fn stamp(&mut self) -> Timestamp {
        self.now = self.now.step(1);
        self.now
    }

    fn tick(&mut self, edits: Vec<crate::catalog::Edit>) {
        edits.iter().for_each(|edit| Arc::make_mut(&mut self.catalog).apply(edit));
        let pack = Pack {
            time: self.stamp(),
            edits,
            catalog: self.catalog.clone(),
            parts: std::mem::take(&mut self.parts),
            bytes: 0,
            mark: None,
            watermarks: self.progress.watermarks(&self.writes, &self.catalog),
        };
        self.progress.apply(&std::mem::take(&mut self.writes), &self.catalog);
        self.packs.push(Arc::new(pack));
    }

    fn define(&mut self, request: &Request) -> Result<()> {
        let edits = self.catalog.plan(request, self.catalog.collections().count() as u64, self.now.step(1))?;
        self.tick(edits);
        Ok(())
    }

    fn write(&mut self, name: &str, rows: &RecordBatch, delete: bool) -> Result<()> {
        let collection = self.catalog.get(name)?.clone();
        collection.check_writable()?;
        let rows =
            conform(&with_event_time(rows, &collection)?, &collection.columns, collection.schema(), |_| Ok(None))?;
        let (action, rows) = match delete {
            false => (Action::Put, rows),
            true if collection.key.is_empty() => bail!(Invalid, "it has no key to delete by"),
            true => (Action::MutateKeys(Arc::default()), rows.project(&collection.key)?),
        };
        let time = self.stamp();
        if let Some(declared) = &collection.event_time {
            let reach = Some(declared.reach(rows.column(declared.column), time)?);
            self.writes.push(Write {
                time,
                collection: collection.id,
                parts: Vec::new(),
                claim: None,
                bytes: 0,
                reach,
                reading: None,
            });
        }
        for mut part in repack(&collection, &action, &rows, self.packs.len() + self.parts.len(), 1 << 20)? {
            if let Message::Part(part) = Message::decode(&part.stamp(time))? {
                self.parts.push(part);
            }
        }
        Ok(())
    }

    fn drain(&mut self, inlet: &crate::graph::Inlet) -> Result<()> {
        let mut position = 0;
        for _ in 0..SOURCE_READS_MAX {
            let Fetched::Rows { rows, next } = inlet.read(position)? else { return Ok(()) };
            self.write(&inlet.name, &rows, false)?;
            self.tick(Vec::new());
            position = next;
        }
        bail!(Invalid, "it neither waits nor ends within {SOURCE_READS_MAX} reads")
    }
}

/// Turns the numbers that a row type has for a stream's event time into timestamps.
fn with_event_time(rows: &RecordBatch, stream: &Definition) -> Result<RecordBatch> {
    let Some(time) = stream.event_time.as_ref().map(|declared| &stream.columns[declared.column]) else {
        return Ok(rows.clone());
    };
    let column = |(field, values): (&arrow_schema::FieldRef, &arrow_array::ArrayRef)| {
        let kind = if *field.name() == time.name { time.kind.to_arrow() } else { values.data_type().clone() };
        Ok((field.name().clone(), arrow_cast::cast(values, &kind)?))
    };
    Ok(RecordBatch::try_from_iter(
        rows.schema_ref().fields().iter().zip(rows.columns()).map(column).collect::<Result<Vec<_>>>()?,
    )?)
}

enum Event {
    Progressed,
    Failed(Error),
    Delivered(Delivery),
}

impl Host for mpsc::Sender<Event> {
    fn progressed(&self) {
        _ = self.send(Event::Progressed);
    }

    fn failed(&self, error: Error) {
        _ = self.send(Event::Failed(error));
    }

    fn deliver(&self, delivery: Delivery) {
        _ = self.send(Event::Delivered(delivery));
    }
}

/// Plays the log. Given several worker counts, it restarts after each tick on the next of them.
fn play(plan: &Arc<Plan>, log: &Log, workers: &[usize], serialize: bool) -> Result<(Outcome, Vec<Delivery>)> {
    let store = Store::new(Duration::ZERO, Timestamp::MIN);
    let derived = log.catalog.collections().filter(|collection| collection.writer != Writer::Clients);
    let followers: Vec<_> =
        derived.map(|collection| (collection.name.clone(), store.follow(collection.id, usize::MAX))).collect();
    let (mut start, mut deliveries) = Default::default();
    let mut layers = BTreeMap::<String, Vec<Layer>>::new();

    let runs = log.packs.chunks(if workers.len() == 1 { log.packs.len() } else { 1 });
    for (packs, &workers) in runs.zip(workers.iter().cycle()) {
        let (host, events) = mpsc::channel();
        let engine = Engine::start(Setup {
            layout: Layout { processes: 1, threads: workers, channels: CHANNELS, key_groups: KEY_GROUPS },
            network: if serialize { Network::Serialized } else { Network::Threads },
            plan: plan.clone(),
            installed: log.catalog.clone(),
            start,
            store: store.clone(),
            saved: layers
                .iter()
                .map(|(name, layers)| Ok((name.clone(), saved::records(layers)?)))
                .collect::<Result<_>>()?,
            compiler: None,
            host: Arc::new(host),
        })?;
        packs.iter().for_each(|pack| engine.feed(pack.clone()));
        let last = &packs[packs.len() - 1];
        loop {
            // A delivery is sent before its tick finishes, so none is left behind.
            let event = if store.finished() < last.time {
                events
                    .recv_timeout(TICK_TIME_MAX)
                    .map_err(|_| err!(Unavailable, "a node has not returned within {TICK_TIME_MAX:?}"))?
            } else {
                let Ok(event) = events.try_recv() else { break };
                event
            };
            match event {
                Event::Progressed => {}
                Event::Failed(error) => return Err(error),
                Event::Delivered(delivery) => Vec::push(&mut deliveries, delivery),
            }
        }
        start = (last.time, last.catalog.clone());
        engine.save()?.into_iter().for_each(|(name, delta)| layers.entry(name).or_default().push(delta.finish()));
        engine.join();
    }

    let mut outcome = Outcome { collections: BTreeMap::new(), sinks: BTreeMap::new() };
    for (name, follower) in followers {
        let ticks = follower.take(Timestamp::MAX)?.into_iter();
        outcome.collections.insert(
            name,
            ticks.flat_map(|(tick, batches)| batches.into_iter().map(move |batch| (tick, batch))).collect(),
        );
    }
    for delivery in &deliveries {
        outcome.sinks.insert((delivery.sink.clone(), delivery.tick), delivery.rows.lock().pack()?);
    }
    Ok((outcome, deliveries))
}

/// What the graphs of a [`Harness`] wrote.
#[derive(Debug)]
pub struct Outcome {
    collections: BTreeMap<String, Vec<(Timestamp, Batch)>>,
    sinks: BTreeMap<(String, Timestamp), Bytes>,
}

/// A row of `dead_letters`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct DeadLetter {
    /// The graph and the node that failed.
    pub node: String,
    /// The error or panic.
    pub reason: String,
    /// The row, or the key and timer, as JSON.
    pub input: String,
}

impl Outcome {
    /// Every change to one of the graph's outputs, in order, each with its tick.
    pub fn changes<T>(&self, collection: &str) -> Result<Vec<(Timestamp, Change<T>)>>
    where
        Change<T>: Row,
    {
        let batches =
            self.collections.get(collection).ok_or_else(|| err!(NotFound, "no graph writes {}", quote(collection)))?;
        let mut changes = Vec::new();
        for (tick, batch) in batches {
            changes.extend(batch.to_rows()?.into_iter().map(|change| (*tick, change)));
        }
        Ok(changes)
    }

    /// The rows that an output has in the end, in the order that they were written. For a stream, all that passed.
    pub fn rows<T: PartialEq>(&self, collection: &str) -> Result<Vec<T>>
    where
        Change<T>: Row,
    {
        let mut rows = Vec::new();
        for (_, change) in self.changes::<T>(collection)? {
            match change {
                Change::Add(row) => rows.push(row),
                Change::Remove(row) => _ = rows.iter().position(|other| *other == row).map(|place| rows.remove(place)),
            }
        }
        Ok(rows)
    }

    /// The rows on which a node failed, in order.
    pub fn dead_letters(&self) -> Result<Vec<DeadLetter>> {
        self.rows(DEAD_LETTERS)
    }

    fn compare(&self, other: &Self) -> Result<()> {
        const WHY: &str = "a node must depend on nothing but its input and state, and all its state must serialize";
        for (name, batches) in &self.collections {
            let (mut ours, mut theirs) = (each_row(batches), each_row(&other.collections[name]));
            loop {
                match (ours.next(), theirs.next()) {
                    (None, None) => break,
                    (one, another) if one == another => {}
                    (one, another) => {
                        let tick = one.iter().chain(&another).map(|row| row.0).min().unwrap_or_default();
                        bail!(Invalid, "{} differs from the play on 1 worker at tick {tick}; {WHY}", quote(name));
                    }
                }
            }
        }
        match self.sinks.keys().chain(other.sinks.keys()).find(|&key| self.sinks.get(key) != other.sinks.get(key)) {
            Some((sink, tick)) => {
                bail!(Invalid, "the input of sink {sink} differs from the play on 1 worker at tick {tick}; {WHY}")
            }
            None => Ok(()),
        }
    }
}

/// Row by row, as the cuts between batches may differ.
fn each_row(batches: &[(Timestamp, Batch)]) -> impl Iterator<Item = (Timestamp, i64, RecordBatch)> {
    batches
        .iter()
        .flat_map(|(tick, batch)| (0..batch.len()).map(move |row| (*tick, batch.diff(row), batch.rows.slice(row, 1))))
}
